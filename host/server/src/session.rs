//! One round with its files, and the barrier that keeps rules 10 and 11.
//!
//! Whoever touches the round gets a [`Ticket`]: the length of its journal just then. Nothing learnt
//! from the round may leave before [`Session::durable`] has passed that ticket. One committer
//! syncs the staging and stores the journal, outside the round's lock, so one sync serves everyone
//! who waits. The staging is read and written outside that lock too, by a [`Detour`].

use std::{
    collections::BTreeSet,
    mem,
    path::Path,
    sync::{Arc, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use ringsum_aggregator::{self as aggregator, Abort, Area, Phase, Round, Spec, internals::Replica};
use tokio::sync::{Notify, watch};
use tracing::warn;

use super::{
    Error,
    bulk::{Bulk, Shelf},
    clock::Clock,
    detour::Detour,
    directory::fresh_secret,
    findings::Noted,
    staging::{self, Files},
    store::{Record, Store},
};
use ringsum_operator::outcome::Lend;

/// A number of journal entries.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
#[must_use = "wait for it with `Session::durable`"]
pub(super) struct Ticket(usize);

impl Ticket {
    /// For what was learnt from no round.
    pub const NONE: Self = Self(0);
}

/// What a call that uses the staging gave, and the ticket for it.
pub(super) type Staged<T> = (Result<T, aggregator::Error>, Ticket);

/// What the disk holds.
#[derive(Clone, Copy)]
pub(super) struct Stored {
    entries: Ticket,
    phase: Phase,
}

/// The entries of one commit, and where they bring the round.
pub(super) struct Batch {
    /// The index of the first.
    pub first: usize,
    pub entries: Vec<Vec<u8>>,
    pub phase: Phase,
    /// The standing cohort that the round has founded.
    pub cohort: Option<Vec<u8>>,
}

pub(super) struct Session {
    pub number: u64,
    pub record: Record,
    pub files: Arc<Bulk>,
    /// The revoked clients that the round counts as having answered.
    pub revoked: Mutex<BTreeSet<u64>>,
    pub noted: Noted,
    /// Wakes the committer.
    pub work: Notify,
    state: Mutex<State>,
    /// An error is final: memory is then ahead of the disk, and the round must be restored.
    stored: watch::Sender<Result<Stored, Error>>,
}

struct State {
    round: Replica,
    clock: Clock,
    /// The journal's last entries, which the committer has yet to take.
    pending: Vec<Vec<u8>>,
}

impl Session {
    /// Opens a round. It is on disk when this returns.
    pub fn open(
        spec: Spec,
        record: Record,
        dir: &Path,
        store: &Store,
        is_disposable: bool,
    ) -> Result<Self, Error> {
        let [uploads, result] = [Area::Uploads, Area::Result].map(|area| spec.staged_bytes(area));
        let number = spec.number;
        store.reserve(number)?;
        let begin = || {
            let mut files = Files::create(dir, number, uploads, result)?;
            files.is_disposable = is_disposable;
            let opened = Round::open(spec, *fresh_secret(), Duration::ZERO, &files);
            let files = Bulk::new(Shelf::Files(files));
            let mut round = opened.map_err(|error| files.blame(error))?;
            files.sync()?;
            store.begin(number, &record, &round.take_journal())?;
            Ok(Self::new(Replica::alone(round), record, files.shelf))
        };
        begin().or_else(|error| staging::remove(dir, number).and(Err(error)))
    }

    /// Takes a round up where the disk has it. Commit it before it is used.
    pub fn restore(number: u64, record: Record, dir: &Path, store: &Store) -> Result<Self, Error> {
        let files = Files::open(dir, number)?;
        files.forget_cache();
        let files = Bulk::new(Shelf::Files(files));
        let restored = Round::restore(store.journal(number)?, Duration::ZERO, &files);
        let round = restored.map_err(|error| match error {
            aggregator::Error::Journal(_) => Error::NotFound(format!("round {number}: {error}")),
            other => files.blame(other),
        })?;
        Ok(Self::new(Replica::alone(round), record, files.shelf))
    }

    pub fn new(round: Replica, record: Record, shelf: Shelf) -> Self {
        // A round of days cannot start its wait afresh at each restart, and need not: nobody has to
        // be online for it.
        let goes_on = round.plan().trustees() > 0 && round.phase() == Phase::Upload;
        let clock =
            Clock::start(Instant::now(), if goes_on { record.age() } else { Duration::ZERO });
        let stored = Stored { entries: Ticket(round.journal_len()), phase: Phase::Join };
        Self {
            number: round.spec().number,
            record,
            files: Arc::new(Bulk::new(shelf)),
            revoked: Mutex::default(),
            noted: Noted::default(),
            work: Notify::new(),
            state: Mutex::new(State { round, clock, pending: vec![] }),
            stored: watch::Sender::new(Ok(stored)),
        }
    }

    /// Lets `work` use the round at the present time.
    pub fn with<T>(
        &self,
        work: impl FnOnce(&mut Replica, Duration) -> T,
    ) -> Result<(T, Ticket), Error> {
        let mut state = self.lock()?;
        let State { round, clock, pending } = &mut *state;
        let value = work(round, clock.read(Instant::now()));
        let entries = round.take_journal();
        if !entries.is_empty() {
            pending.extend(entries);
            self.work.notify_one();
        }
        Ok((value, Ticket(round.journal_len())))
    }

    /// Lets `work` use the round and its staging. It is called again after each wait for the disk.
    pub fn with_staging<T>(
        &self,
        mut work: impl FnMut(&mut Replica, Duration, &Detour) -> Result<T, aggregator::Error>,
    ) -> Result<Staged<T>, Error> {
        let detour = Detour::new(self.files.clone());
        loop {
            let staged = self.with(|round, now| work(round, now, &detour))?;
            if staged.0.is_ok() || !detour.is_wanted() {
                return Ok(staged);
            }
            detour.run();
        }
    }

    /// The same, but `None` in place of waiting.
    pub fn without_waiting<T>(
        &self,
        work: impl FnOnce(&mut Replica, Duration, &Detour) -> Result<T, aggregator::Error>,
    ) -> Result<Option<Staged<T>>, Error> {
        let detour = Detour::new(self.files.clone());
        let staged = self.with(|round, now| work(round, now, &detour))?;
        Ok((staged.0.is_ok() || !detour.is_wanted()).then_some(staged))
    }

    /// Waits until the disk holds all that the ticket's holder has seen.
    pub async fn durable(&self, ticket: Ticket) -> Result<(), Error> {
        let mut stored = self.stored.subscribe();
        let behind = |stored: &Result<Stored, _>| stored.as_ref().is_ok_and(|s| s.entries < ticket);
        while behind(&stored.borrow_and_update()) && stored.changed().await.is_ok() {}
        self.stored_phase().map(drop)
    }

    /// As [`Self::with`], returning only once the value may leave.
    pub async fn settle<T>(
        &self,
        work: impl FnOnce(&mut Replica, Duration) -> T,
    ) -> Result<T, Error> {
        let (value, ticket) = self.with(work)?;
        self.durable(ticket).await.map(|()| value)
    }

    /// Changes with each commit.
    pub fn commits(&self) -> watch::Receiver<Result<Stored, Error>> {
        self.stored.subscribe()
    }

    /// The phase that the disk holds.
    pub fn stored_phase(&self) -> Result<Phase, Error> {
        self.stored.borrow().clone().map(|stored| stored.phase)
    }

    /// Makes the journal durable, after the staging that it speaks of, and returns the phase then.
    /// Only one thread at a time may call it.
    pub fn commit(&self, store: &Store) -> Result<Phase, Error> {
        let Batch { first, entries, phase, cohort } = self.take_batch()?;
        if !entries.is_empty() {
            self.files.sync()?;
            store.append(self.number, first, &entries, cohort.as_deref())?;
        }
        self.drop_spent(phase)?;
        self.publish(first + entries.len(), phase);
        Ok(phase)
    }

    /// Takes the entries that are to be committed. On a node, that ends the turn.
    pub fn take_batch(&self) -> Result<Batch, Error> {
        let mut state = self.lock()?;
        let State { round, clock, pending } = &mut *state;
        round.tick(clock.read(Instant::now()));
        round.set_turn(false);
        pending.extend(round.take_journal());
        let (entries, cohort) =
            (mem::take(pending), round.cohort().map(|cohort| cohort.to_bytes()));
        Ok(Batch {
            first: round.journal_len() - entries.len(),
            entries,
            phase: round.phase(),
            cohort,
        })
    }

    /// Lets out whatever depends on no more than `len` entries.
    pub fn publish(&self, len: usize, phase: Phase) {
        self.stored.send_modify(|stored| {
            stored.iter_mut().for_each(|stored| *stored = Stored { entries: Ticket(len), phase });
        });
    }

    /// Deletes what the round has no more use for, once `phase` is durable.
    pub fn drop_spent(&self, phase: Phase) -> Result<(), Error> {
        let spent = match phase {
            Phase::Done => &[Area::Uploads][..],
            Phase::Aborted => match self.with(|round, _| round.status().abort)?.0 {
                // It may be the journal that was lost, and the result that is whole.
                Some(Abort::StateLost) => &[Area::Uploads][..],
                _ => &[Area::Uploads, Area::Result],
            },
            _ => &[],
        };
        if let Err(error) = spent.iter().try_for_each(|&area| self.files.delete(area)) {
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
            let replayed = round.replay(entry, at);
            replayed.map_err(|error| Error::Damaged(format!("round {}: {error}", self.number)))?;
        }
        self.publish(round.journal_len(), round.phase());
        Ok(())
    }

    /// On a node, takes the time from the cluster's clock, and says whether the round may change.
    pub fn set_turn(&self, clock: Duration, in_turn: bool) -> Result<(), Error> {
        let mut state = self.lock()?;
        state.clock = Clock::start(Instant::now(), clock);
        state.round.set_turn(in_turn);
        Ok(())
    }

    /// Refuses all further use, and releases those who wait.
    pub fn fail(&self, error: Error) {
        // Under the lock, so that no write begins after this. Those under way are among the claims.
        let _state = self.state.lock();
        self.stored.send_modify(|stored| *stored = Err(error));
    }

    /// When the phase's time is up.
    pub fn deadline(&self) -> Option<Instant> {
        let state = self.lock().ok()?;
        state.clock.when(state.round.deadline()?)
    }

    /// Stops the deadlines' clock for a while.
    pub fn pause(&self, pause: Duration) {
        if let Ok(mut state) = self.lock() {
            state.clock.stop(Instant::now(), pause);
        }
    }

    fn lock(&self) -> Result<MutexGuard<'_, State>, Error> {
        let state = self.state.lock().map_err(|_| {
            self.work.notify_one();
            Error::Storage(format!("round {} failed in memory and will be restored", self.number))
        })?;
        self.stored_phase().map(|_| state)
    }
}

impl Lend for Session {
    type Staging = Detour;

    fn lend<T>(
        &self,
        mut work: impl FnMut(&Round, &Detour) -> Result<T, aggregator::Error>,
    ) -> Result<T, Error> {
        let (lent, _) = self.with_staging(|round, _, staging| work(round, staging))?;
        lent.map_err(|error| self.files.blame(error))
    }
}
