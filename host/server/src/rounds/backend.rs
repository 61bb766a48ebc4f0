//! All that differs between one server with a state directory and a node of a cluster.

use std::{sync::Arc, time::Instant};

use async_trait::async_trait;
use ringsum_aggregator::{Phase, Spec, internals::Delivery};
use tokio::sync::oneshot;

use crate::{
    base::{Error, error::Unavailable},
    peers::Online,
    round::DurableRound,
    storage::RoundRecord,
};

/// Something to do to the running round. It may block.
pub type Work = Box<dyn FnOnce() + Send>;

/// Turns a function into [`Work`], and gives the receiver of what it returns.
pub fn with_result<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> (Work, oneshot::Receiver<T>) {
    let (sender, receiver) = oneshot::channel();
    (Box::new(move || drop(sender.send(work()))), receiver)
}

/// How rounds are stored, committed and summed.
///
/// A **turn** is the time in which this server, and no other, may change the running round. A server
/// that is alone is always in its turn, and the provided methods are right for it. Methods that are not
/// `async` may block.
#[async_trait]
pub trait Backend: Send + Sync {
    /// Opens a round. It is durable when this returns.
    fn open_round(&self, spec: Spec, record: RoundRecord) -> Result<DurableRound, Error>;

    /// Takes a round up where its journal has it.
    fn restore_round(&self, number: u64, record: RoundRecord) -> Result<DurableRound, Error>;

    /// Deletes the rounds past `--keep-rounds`.
    fn prune(&self) -> Result<(), Error>;

    /// At the start, deletes what a crash left behind where the records say that it is spent.
    fn clean_up(&self) -> Result<(), Error>;

    /// Runs `work` in a turn. Its changes may not be durable yet when this returns.
    async fn in_turn(&self, work: Work) -> Result<(), Error>;

    /// Commits what the round has recorded, unless turns do that, and gives the phase that is durable.
    async fn commit(&self, round: &Arc<DurableRound>) -> Result<Phase, Error>;

    /// Resolves when [`Self::commit`] should be called again, though this server has not changed the
    /// round: at a deadline, or after another server's commit. `phase` is what it last gave.
    async fn commit_due(&self, round: &DurableRound, phase: Phase);

    /// Adds up the round's uploads, or this server's share of them. Says when to call again, if at all.
    async fn sum(&self, round: &Arc<DurableRound>) -> Result<Option<Instant>, Error>;

    /// Does the backend's own work until the server stops.
    async fn run(&self) {}

    /// Waits until this server knows all that any other had done by now.
    async fn refresh(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Whether it has heard from the others lately. If not, a client may have been revoked.
    fn is_current(&self) -> bool {
        true
    }

    /// Keeps every other server from writing, and catches up with them. That lasts for one write to the
    /// records, or until [`Self::unlock_records`]. The caller has the change lock.
    fn lock_records(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Lets the others write again.
    fn unlock_records(&self) {}

    /// Runs `work` in a turn, if its first run was outside one and so could record nothing.
    async fn repeat_in_turn(&self, _work: Work) -> Result<(), Error> {
        Ok(())
    }

    /// Stores a document that became whole outside a turn where every server can read it, and has the
    /// round accept it if it still can. That goes on to its end even if the caller stops waiting.
    async fn deliver(&self, _round: Arc<DurableRound>, _delivery: Delivery) -> Result<(), Error> {
        Err(Unavailable::Delivery.into())
    }

    /// The clients that are online at other servers.
    fn online_elsewhere(&self) -> Result<Vec<Online>, Error> {
        Ok(Vec::new())
    }
}
