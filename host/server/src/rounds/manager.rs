//! Opening, finding and changing rounds, whichever the backend.

use std::{
    sync::{Arc, MutexGuard},
    time::{Duration, Instant},
};

use ringsum_aggregator::Area;
use tokio::sync::watch;
use tracing::{error, info};

use super::{
    backend::{Backend, with_result},
    table::{LOADED, RoundTable},
};
use crate::{
    base::{Context, Error, blocking, error::Unavailable},
    peers::{Online, Peers},
    round::{DurableRound, revocations},
};

/// The table of rounds with the backend under it. The ports and the operator's calls start here.
pub struct RoundManager {
    pub context: Arc<Context>,
    pub peers: Arc<Peers>,
    pub table: Arc<RoundTable>,
    pub backend: Box<dyn Backend>,
    /// When a phase last began and was durable, in any round.
    phase_began: watch::Sender<Instant>,
}

/// While it is held, nobody else on any server changes the clients or the rounds that are kept.
pub struct Exclusive<'a> {
    backend: &'a dyn Backend,
    _changes: MutexGuard<'a, ()>,
}

impl Drop for Exclusive<'_> {
    fn drop(&mut self) {
        self.backend.unlock_records();
    }
}

impl RoundManager {
    /// Restores the newest rounds, and asks for a driver if the last had not ended.
    pub fn resume(
        context: Arc<Context>,
        peers: Arc<Peers>,
        table: Arc<RoundTable>,
        backend: Box<dyn Backend>,
    ) -> Result<Arc<Self>, Error> {
        let phase_began = watch::Sender::new(context.clock.now());
        let manager = Self { context, peers, table, backend, phase_began };
        let table = &manager.table;
        let mut running = None;
        for &number in table.numbers().iter().rev().take(LOADED) {
            match manager.restore(number) {
                Ok(round) if round.committed_phase()?.is_over() => {}
                Ok(round) if number == table.newest() => running = Some(round),
                // A node that could not read it opened the next.
                Ok(_) => table.unload(number),
                // It has no result, but new rounds can still open.
                Err(error) if error.loses_one_round() => {
                    error!(round = number, %error, "round lost")
                }
                Err(error) => return Err(error),
            }
        }
        if let Err(error) = manager.backend.clean_up() {
            error!(%error, "old files stay for now");
        }
        if let Some(round) = running {
            info!(round = round.number, "round resumed");
            table.request_driver(round);
        }
        Ok(Arc::new(manager))
    }

    /// Reads a round from storage, and lets it answer clients.
    pub(super) fn restore(&self, number: u64) -> Result<Arc<DurableRound>, Error> {
        let round = self.read(number)?;
        self.table.put_loaded(round.clone());
        Ok(round)
    }

    fn read(&self, number: u64) -> Result<Arc<DurableRound>, Error> {
        self.backend.restore_round(number, self.table.record(number)?).map(Arc::new)
    }

    /// Any round that is kept, loaded or not.
    pub async fn round(self: &Arc<Self>, number: u64) -> Result<Arc<DurableRound>, Error> {
        if let Some(round) = self.table.loaded(number) {
            return Ok(round);
        }
        let manager = self.clone();
        blocking(move || manager.read(number)).await
    }

    /// Blocks until this is the only caller on any server, and knows all that others have done. It
    /// covers one write.
    pub fn exclusive(&self) -> Result<Exclusive<'_>, Error> {
        let exclusive = Exclusive { backend: &*self.backend, _changes: self.table.lock_changes() };
        self.backend.lock_records()?;
        Ok(exclusive)
    }

    /// Runs work that may change the running round, and may block.
    pub async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (work, result) = with_result(work);
        self.backend.in_turn(work).await?;
        result.await.map_err(|_| Unavailable::Stopping)?
    }

    /// Tells the newest round who is enrolled now.
    pub fn reconcile(&self, just_revoked: &[u64]) {
        if let Some(round) = self.table.latest() {
            revocations::reconcile(&round, &self.peers.registry, just_revoked);
        }
    }

    /// Deletes the result of a round that has ended: first in its record, and then in its storage.
    pub fn delete_result(&self, round: &DurableRound) -> Result<(), Error> {
        let exclusive = self.exclusive()?;
        self.table.mark_result_deleted(round.number)?;
        drop(exclusive);
        round.storage.delete(Area::Result)
    }

    /// Each client that is online at any server, in order.
    pub fn online(&self) -> Result<Vec<Online>, Error> {
        let mut all = self.peers.connections.online();
        all.extend(self.backend.online_elsewhere()?);
        all.sort_unstable();
        all.dedup_by_key(|online| online.client);
        Ok(all)
    }

    /// Changes with each new round and each new phase, once it is durable.
    pub fn phase_changes(&self) -> watch::Receiver<Instant> {
        self.phase_began.subscribe()
    }

    /// How long ago that last happened.
    pub fn quiet_for(&self) -> Duration {
        self.context.clock.since(*self.phase_began.borrow())
    }

    pub(super) fn signal_new_phase(&self) {
        self.phase_began.send_replace(self.context.clock.now());
    }
}
