//! One round with its storage, and the barrier that keeps rules 10 and 11.
//!
//! Whoever changes the round gets a [`CommitIndex`]: the length of its journal just then. Nothing
//! learnt from the round may leave before [`DurableRound::durable`] has passed that index. The backend
//! commits outside the round's lock, so one commit serves everyone who waits. The storage is read and
//! written outside that lock too, through a [`DeferredIo`].

use std::{
    collections::BTreeSet,
    mem,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use ringsum_aggregator::{self as aggregator, Abort, Area, Phase, Round, internals::Replica};
use ringsum_operator::outcome::ReadRound;
use tokio::sync::{Notify, watch};
use tracing::warn;

use super::{claims::Claims, clock::RoundClock, deferred::DeferredIo, summary::SummaryCache};
use crate::{
    base::{
        Context, Error, FAULT_LASTS,
        error::{Damaged, Unavailable},
    },
    storage::{RoundRecord, RoundStorage},
};

/// A position in a round's journal: the number of entries before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
#[must_use = "wait for it with `DurableRound::durable`"]
pub struct CommitIndex(usize);

impl CommitIndex {
    /// For what was learnt from no round.
    pub const START: Self = Self(0);
}

/// What came of a call that uses the round's storage.
pub struct Staged<T> {
    pub result: Result<T, aggregator::Error>,
    /// What must be durable before the result leaves.
    pub index: CommitIndex,
}

/// How far a round has been committed.
#[derive(Clone, Copy)]
pub struct Committed {
    index: CommitIndex,
    phase: Phase,
}

/// The journal entries of one commit, and where they bring the round.
pub struct Batch {
    /// The index of the first.
    pub first: usize,
    pub entries: Vec<Vec<u8>>,
    pub phase: Phase,
    /// The standing cohort that the round has founded.
    pub cohort: Option<Vec<u8>>,
}

pub struct DurableRound {
    pub number: u64,
    pub record: RoundRecord,
    pub storage: Box<dyn RoundStorage>,
    pub summary: SummaryCache,
    /// The revoked clients that the round counts as having answered.
    pub(super) revoked: Mutex<BTreeSet<u64>>,
    context: Arc<Context>,
    state: Mutex<State>,
    claims: Claims,
    needs_commit: Notify,
    /// An error is final: memory is then ahead of what is stored, and the round must be restored.
    committed: watch::Sender<Result<Committed, Error>>,
}

struct State {
    round: Replica,
    clock: RoundClock,
    /// The journal's last entries, which no batch has taken yet.
    pending: Vec<Vec<u8>>,
}

impl DurableRound {
    /// Wraps a round whose journal is stored so far. Its phase shows only with the first commit.
    pub fn new(
        round: Replica,
        record: RoundRecord,
        storage: Box<dyn RoundStorage>,
        context: Arc<Context>,
    ) -> Self {
        // A round of days cannot start its wait afresh at each restart, and need not: nobody has to
        // be online for it.
        let keeps_time = round.plan().trustees() > 0 && round.phase() == Phase::Upload;
        let age = if keeps_time { record.age(context.clock.unix_time()) } else { Duration::ZERO };
        let clock = RoundClock::start(context.clock.now(), age);
        let committed = Committed { index: CommitIndex(round.journal_len()), phase: Phase::Join };
        Self {
            number: round.spec().number,
            record,
            storage,
            summary: SummaryCache::default(),
            revoked: Mutex::default(),
            context,
            state: Mutex::new(State { round, clock, pending: Vec::new() }),
            claims: Claims::default(),
            needs_commit: Notify::new(),
            committed: watch::Sender::new(Ok(committed)),
        }
    }

    fn lock(&self) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.state.lock().map_err(|_| {
            // The driver then finds it so, and restores it.
            self.needs_commit.notify_one();
            Unavailable::RoundPanicked { round: self.number }
        })?;
        self.committed_phase()?;
        Ok(state)
    }
}

/// Using the round. Each closure runs under its lock, and gets the time on its clock.
impl DurableRound {
    /// Looks at the round as memory has it, which may be ahead of what is durable.
    pub fn read<T>(&self, look: impl FnOnce(&Round, Duration) -> T) -> Result<T, Error> {
        let state = self.lock()?;
        Ok(look(&state.round, state.clock.read(self.context.clock.now())))
    }

    /// Looks at the round, and returns only once what was seen may leave.
    pub async fn read_durable<T>(
        &self,
        look: impl FnOnce(&Round, Duration) -> T,
    ) -> Result<T, Error> {
        let (value, index) = self.update(|round, now| look(round, now))?;
        self.durable(index).await?;
        Ok(value)
    }

    /// Changes the round.
    pub fn update<T>(
        &self,
        change: impl FnOnce(&mut Replica, Duration) -> T,
    ) -> Result<(T, CommitIndex), Error> {
        let mut state = self.lock()?;
        let State { round, clock, pending } = &mut *state;
        let value = change(round, clock.read(self.context.clock.now()));
        let entries = round.take_journal();
        if !entries.is_empty() {
            pending.extend(entries);
            self.needs_commit.notify_one();
        }
        Ok((value, CommitIndex(round.journal_len())))
    }

    /// Lets `work` use the round and its storage. It is called again after each wait for that.
    pub fn with_storage<'a, T>(
        &'a self,
        mut work: impl FnMut(&mut Replica, Duration, &DeferredIo<'a>) -> Result<T, aggregator::Error>,
    ) -> Result<Staged<T>, Error> {
        let io = DeferredIo::new(&*self.storage, &self.claims);
        loop {
            if let Some(staged) = self.attempt(&io, &mut work)? {
                return Ok(staged);
            }
            io.run();
        }
    }

    /// The same, but `None` in place of waiting.
    pub fn try_with_storage<'a, T>(
        &'a self,
        work: impl FnOnce(&mut Replica, Duration, &DeferredIo<'a>) -> Result<T, aggregator::Error>,
    ) -> Result<Option<Staged<T>>, Error> {
        self.attempt(&DeferredIo::new(&*self.storage, &self.claims), work)
    }

    fn attempt<'a, T>(
        &self,
        io: &DeferredIo<'a>,
        work: impl FnOnce(&mut Replica, Duration, &DeferredIo<'a>) -> Result<T, aggregator::Error>,
    ) -> Result<Option<Staged<T>>, Error> {
        let (result, index) = self.update(|round, now| work(round, now, io))?;
        let must_wait = result.is_err() && io.is_pending();
        Ok((!must_wait).then_some(Staged { result, index }))
    }

    /// Reads the round's documents, waiting for the storage if need be.
    pub fn read_documents<'a, T>(
        &'a self,
        mut read: impl FnMut(&Round, &DeferredIo<'a>) -> Result<T, aggregator::Error>,
    ) -> Result<T, Error> {
        let staged = self.with_storage(|round, _, io| read(round, io))?;
        staged.result.map_err(|error| self.storage.explain(error))
    }
}

/// Waiting for commits.
impl DurableRound {
    /// Waits until all that the holder of `index` has seen is durable.
    pub async fn durable(&self, index: CommitIndex) -> Result<(), Error> {
        self.wait_until(|committed| committed.index >= index).await;
        self.committed_phase().map(drop)
    }

    /// Waits until another phase than `phase` is durable, or the round has failed.
    pub async fn phase_left(&self, phase: Phase) {
        self.wait_until(|committed| committed.phase != phase).await;
    }

    async fn wait_until(&self, is_enough: impl Fn(&Committed) -> bool) {
        let mut commits = self.commits();
        let _ = commits.wait_for(|committed| committed.as_ref().map_or(true, &is_enough)).await;
    }

    /// Changes with each commit, and when the round fails.
    pub fn commits(&self) -> watch::Receiver<Result<Committed, Error>> {
        self.committed.subscribe()
    }

    /// The phase that is durable, or why the round has failed.
    pub fn committed_phase(&self) -> Result<Phase, Error> {
        self.committed.borrow().clone().map(|committed| committed.phase)
    }
}

/// Committing, which is the backend's job. Only one thread at a time may have a batch.
impl DurableRound {
    /// Resolves once the round has entries that no batch has taken.
    pub async fn needs_commit(&self) {
        self.needs_commit.notified().await;
    }

    /// Ends a phase that is due, and takes the entries to commit. On a node, that ends the turn.
    pub fn take_batch(&self) -> Result<Batch, Error> {
        let mut state = self.lock()?;
        let State { round, clock, pending } = &mut *state;
        round.tick(clock.read(self.context.clock.now()));
        round.set_turn(false);
        pending.extend(round.take_journal());
        Ok(Batch {
            first: round.journal_len() - pending.len(),
            entries: mem::take(pending),
            phase: round.phase(),
            cohort: round.cohort().map(|cohort| cohort.to_bytes()),
        })
    }

    /// Lets out whatever waits for a batch that is now durable.
    pub fn publish(&self, batch: &Batch) {
        self.set_committed(batch.first + batch.entries.len(), batch.phase);
    }

    fn set_committed(&self, entries: usize, phase: Phase) {
        self.committed.send_modify(|committed| {
            if let Ok(committed) = committed {
                *committed = Committed { index: CommitIndex(entries), phase };
            }
        });
    }

    /// Deletes what the round has no more use for, once `phase` is durable.
    pub fn delete_spent(&self, phase: Phase) -> Result<(), Error> {
        let spent = match phase {
            Phase::Done => &[Area::Uploads][..],
            Phase::Aborted => match self.read(|round, _| round.status().abort)? {
                // It may be the journal that was lost, and the result that is whole.
                Some(Abort::StateLost) => &[Area::Uploads][..],
                _ => &[Area::Uploads, Area::Result],
            },
            _ => &[],
        };
        if let Err(error) = spent.iter().try_for_each(|&area| self.storage.delete(area)) {
            warn!(round = self.number, %error, "what is spent stays for now");
        }
        Ok(())
    }

    /// On a node, applies entries that are durable. They start at index `first`, and were written when
    /// the cluster's clock showed `at`.
    pub fn replay(&self, first: usize, entries: &[Vec<u8>], at: Duration) -> Result<(), Error> {
        let mut state = self.lock()?;
        let round = &mut state.round;
        for entry in entries.iter().skip(round.journal_len().saturating_sub(first)) {
            round.replay(entry, at).map_err(|error| Damaged::Journal {
                round: self.number,
                cause: error.to_string(),
            })?;
        }
        self.set_committed(round.journal_len(), round.phase());
        Ok(())
    }

    /// On a node, lets the round change until the next batch is taken.
    pub fn begin_turn(&self) -> Result<(), Error> {
        self.lock()?.round.set_turn(true);
        Ok(())
    }
}

/// Deadlines, and failures.
impl DurableRound {
    /// When the phase's time is up.
    pub fn deadline(&self) -> Option<Instant> {
        let state = self.lock().ok()?;
        state.clock.when(state.round.deadline()?)
    }

    /// On a node, takes the time from the cluster's clock.
    pub fn set_clock(&self, reading: Duration) -> Result<(), Error> {
        self.lock()?.clock = RoundClock::start(self.context.clock.now(), reading);
        Ok(())
    }

    /// Reports that the round's storage has failed, and stops its deadlines for a while.
    pub fn storage_failed(&self, error: aggregator::Error) {
        if let Ok(mut state) = self.lock() {
            state.clock.pause(self.context.clock.now(), FAULT_LASTS);
        }
        self.context.report_fault(self.storage.explain(error));
    }

    /// Refuses all further use, and releases those who wait.
    pub fn fail(&self, error: Error) {
        // Under the lock, so that no write begins after this. Those under way are among the claims.
        let _state = self.state.lock();
        self.committed.send_modify(|committed| *committed = Err(error));
    }

    /// After [`Self::fail`], blocks until no write to its storage is under way.
    pub fn wait_for_writes(&self) {
        self.claims.wait_for_all();
    }
}

impl<'a> ReadRound for &'a DurableRound {
    type Staging = DeferredIo<'a>;

    fn with_round<T>(
        &self,
        work: impl FnMut(&Round, &DeferredIo<'a>) -> Result<T, aggregator::Error>,
    ) -> Result<T, ringsum_operator::Error> {
        Ok(self.read_documents(work)?)
    }
}
