//! The rounds that are kept, and the few of them that are in memory.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex, MutexGuard},
};

use ringsum_aggregator::Phase;
use ringsum_service::sync::lock;
use tokio::sync::Notify;

use crate::{
    base::{Error, Limits, error::NotFound},
    round::DurableRound,
    storage::{Records, RoundRecord},
};

/// The newest rounds stay loaded and answer their clients, so that a slow one still gets its result.
pub(super) const LOADED: usize = 4;

/// The highest number that an operator may give a round. Clients never go back, so room must stay.
pub const HIGHEST_NUMBER: u64 = 1_000_000_000_000_000;

pub struct RoundTable {
    records: Arc<dyn Records>,
    most_loaded: usize,
    rounds: Mutex<Rounds>,
    change_lock: Mutex<()>,
    has_undriven: Notify,
}

#[derive(Default)]
struct Rounds {
    kept: BTreeMap<u64, RoundRecord>,
    loaded: BTreeMap<u64, Arc<DurableRound>>,
    /// Those that run, and have no driver yet.
    undriven: VecDeque<Arc<DurableRound>>,
    furthest_client: Option<ClientAhead>,
}

impl Rounds {
    fn newest(&self) -> u64 {
        self.kept.last_key_value().map_or(0, |(&number, _)| number)
    }

    /// Makes a round the newest. One that has not ended by now never will, so its clients are let go.
    fn supersede(&mut self, number: u64, record: RoundRecord) {
        self.kept.insert(number, record);
        self.loaded.retain(|_, round| round.committed_phase().is_ok_and(Phase::is_over));
    }
}

/// A client that claimed to have seen a round before this server had opened it, which shows that the
/// server's state is an old copy.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientAhead {
    pub round: u64,
    pub client: u64,
}

impl RoundTable {
    /// Reads the records of the rounds, and loads none of them.
    pub fn load(records: Arc<dyn Records>, limits: &Limits) -> Result<Self, Error> {
        let kept = records.rounds()?.into_iter().collect();
        Ok(Self {
            records,
            most_loaded: LOADED.min(limits.keep_rounds as usize),
            rounds: Mutex::new(Rounds { kept, ..Rounds::default() }),
            change_lock: Mutex::new(()),
            has_undriven: Notify::new(),
        })
    }

    /// The change lock, which is the first in the order of locks. It is held while a round is opened or
    /// restored, while a record or the registry changes, and while a node applies the log.
    pub fn lock_changes(&self) -> MutexGuard<'_, ()> {
        lock(&self.change_lock)
    }

    /// The numbers of the rounds that are kept, oldest first.
    pub fn numbers(&self) -> Vec<u64> {
        lock(&self.rounds).kept.keys().copied().collect()
    }

    /// The newest round's number; 0 before the first.
    pub fn newest(&self) -> u64 {
        lock(&self.rounds).newest()
    }

    /// The record of a round that is kept.
    pub fn record(&self, round: u64) -> Result<RoundRecord, NotFound> {
        let rounds = lock(&self.rounds);
        rounds.kept.get(&round).cloned().ok_or_else(|| match rounds.newest() {
            0 => NotFound::NoRoundYet,
            newest if round == 0 || round > newest => NotFound::Round { round, newest },
            _ => NotFound::RoundNotKept { round },
        })
    }

    /// Whether the operator has deleted a round's result.
    pub fn is_result_deleted(&self, round: u64) -> bool {
        lock(&self.rounds).kept.get(&round).is_some_and(|record| record.deleted)
    }

    /// The standing cohort that was founded last.
    pub fn standing_cohort(&self) -> Result<Option<Vec<u8>>, Error> {
        self.records.cohort()
    }

    /// That round, if it is loaded.
    pub fn loaded(&self, round: u64) -> Option<Arc<DurableRound>> {
        lock(&self.rounds).loaded.get(&round).cloned()
    }

    /// The newest of the rounds that are loaded.
    pub fn latest(&self) -> Option<Arc<DurableRound>> {
        lock(&self.rounds).loaded.values().next_back().cloned()
    }

    /// Every round that is loaded.
    pub fn all_loaded(&self) -> Vec<Arc<DurableRound>> {
        lock(&self.rounds).loaded.values().cloned().collect()
    }

    /// Lets a round that was restored answer its clients.
    pub(super) fn put_loaded(&self, round: Arc<DurableRound>) {
        lock(&self.rounds).loaded.insert(round.number, round);
    }

    pub(super) fn unload(&self, round: u64) {
        lock(&self.rounds).loaded.remove(&round);
    }

    /// Makes a new round, which is durable, the one that runs.
    pub fn announce(&self, round: DurableRound) {
        let round = Arc::new(round);
        let mut rounds = lock(&self.rounds);
        rounds.supersede(round.number, round.record.clone());
        rounds.loaded.insert(round.number, round.clone());
        while rounds.loaded.len() > self.most_loaded {
            rounds.loaded.pop_first();
        }
        drop(rounds);
        self.request_driver(round);
    }

    /// Notes a new round whose journal cannot be read, so that its number is never used again.
    pub fn note_lost(&self, round: u64, record: RoundRecord) {
        lock(&self.rounds).supersede(round, record);
    }

    pub(super) fn request_driver(&self, round: Arc<DurableRound>) {
        lock(&self.rounds).undriven.push_back(round);
        self.has_undriven.notify_one();
    }

    /// Waits for a round that needs a driver.
    pub(super) async fn next_undriven(&self) -> Arc<DurableRound> {
        loop {
            if let Some(round) = lock(&self.rounds).undriven.pop_front() {
                return round;
            }
            self.has_undriven.notified().await;
        }
    }

    /// Records durably that a round's result is deleted, if the round is still kept.
    pub(super) fn mark_result_deleted(&self, round: u64) -> Result<(), Error> {
        let Ok(record) = self.record(round) else { return Ok(()) };
        let record = RoundRecord { deleted: true, ..record };
        self.records.put_round(round, &record)?;
        self.replace_record(round, record);
        Ok(())
    }

    /// Replaces the record of a kept round in memory. A result that was deleted stays so.
    pub fn replace_record(&self, round: u64, record: RoundRecord) {
        if let Some(kept) = lock(&self.rounds).kept.get_mut(&round).filter(|kept| !kept.deleted) {
            *kept = record;
        }
    }

    /// Deletes all rounds but the newest `keep`: their storage first, so that none is left
    /// unaccounted for.
    pub fn prune(
        &self,
        keep: u64,
        delete_storage: impl Fn(u64) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let numbers = self.numbers();
        let old = &numbers[..numbers.len().saturating_sub(keep.max(1) as usize)];
        if old.is_empty() {
            return Ok(());
        }
        old.iter().copied().try_for_each(delete_storage)?;
        self.records.delete_rounds(old)?;
        self.forget(old);
        Ok(())
    }

    /// Forgets rounds that were deleted.
    pub fn forget(&self, numbers: &[u64]) {
        let mut rounds = lock(&self.rounds);
        for &number in numbers {
            rounds.kept.remove(&number);
            if let Some(round) = rounds.loaded.remove(&number) {
                round.fail(NotFound::RoundDeleted { round: number }.into());
            }
        }
    }

    /// Notes the last round that a client says it has seen.
    pub fn note_seen(&self, client: u64, round: u64) {
        let mut rounds = lock(&self.rounds);
        if (rounds.newest() + 1..HIGHEST_NUMBER).contains(&round) {
            rounds.furthest_client =
                rounds.furthest_client.max(Some(ClientAhead { round, client }));
        }
    }

    /// The client that was furthest ahead.
    pub fn furthest_client(&self) -> Option<ClientAhead> {
        lock(&self.rounds).furthest_client
    }
}
