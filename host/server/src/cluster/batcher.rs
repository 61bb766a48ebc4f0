//! Whole documents on their way from a node's scratch file into the journal. Those that wait together
//! share an object and a commit.

use std::{
    mem,
    sync::{Arc, Mutex},
    time::Duration,
};

use ringsum_aggregator::internals::{Delivery, Place, Replica};
use ringsum_service::sync::lock;
use tokio::sync::{Semaphore, oneshot};

use super::{
    extent::Extent,
    round_objects::{LARGEST_OBJECT, RoundObjects},
    turns::Turns,
};
use crate::{
    base::{Error, blocking, error::Unavailable},
    round::DurableRound,
    rounds::with_result,
};

/// Objects that a node writes at once.
const WRITERS: usize = 4;

struct Pending {
    round: Arc<DurableRound>,
    delivery: Delivery,
    done: oneshot::Sender<Result<(), Error>>,
}

/// Deliveries that the round has neither accepted nor discarded. The turn that accepts them may never
/// come, so it shares them with the task that waits for it.
type Undecided = Arc<Mutex<Vec<Delivery>>>;

pub struct Batcher {
    turns: Arc<Turns>,
    pending: Mutex<Vec<Pending>>,
    writers: Semaphore,
}

impl Batcher {
    pub fn new(turns: Arc<Turns>) -> Self {
        Self { turns, pending: Mutex::default(), writers: Semaphore::new(WRITERS) }
    }

    /// Stores a document, and has the round accept it if it still can. That goes on to its end even if
    /// the caller stops waiting.
    pub async fn deliver(
        self: &Arc<Self>,
        round: Arc<DurableRound>,
        delivery: Delivery,
    ) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        lock(&self.pending).push(Pending { round, delivery, done });
        tokio::spawn(self.clone().write_batch());
        outcome.await.map_err(|_| Unavailable::Stopping)?
    }

    /// The documents that have waited longest, of one round and up to one object's worth.
    fn take_batch(&self) -> Vec<Pending> {
        let mut pending = lock(&self.pending);
        let mut count = 0;
        let mut bytes = 0;
        for next in pending.iter() {
            bytes += next.delivery.places().iter().map(|(_, at)| at.end - at.start).sum::<u64>();
            let fits = bytes <= LARGEST_OBJECT && Arc::ptr_eq(&next.round, &pending[0].round);
            if count > 0 && !fits {
                break;
            }
            count += 1;
        }
        pending.drain(..count).collect()
    }

    async fn write_batch(self: Arc<Self>) {
        let writer = self.writers.acquire().await;
        let batch = self.take_batch();
        let Some(round) = batch.first().map(|first| first.round.clone()) else { return };
        let (deliveries, waiters): (Vec<_>, Vec<_>) =
            batch.into_iter().map(|pending| (pending.delivery, pending.done)).unzip();
        let places = deliveries.iter().flat_map(Delivery::places).cloned().collect();
        let undecided = Arc::new(Mutex::new(deliveries));
        let outcome = self.store_and_accept(&round, places, undecided.clone()).await;
        drop(writer);

        let left = mem::take(&mut *lock(&undecided));
        let _ = round.update(|round, _| left.into_iter().for_each(|left| round.discard(left)));
        for done in waiters {
            let _ = done.send(outcome.clone());
        }
    }

    async fn store_and_accept(
        &self,
        round: &Arc<DurableRound>,
        places: Vec<Place>,
        undecided: Undecided,
    ) -> Result<(), Error> {
        let storing = round.clone();
        let stored = blocking(move || {
            RoundObjects::of(&storing).store(&places).map_err(|error| {
                storing.storage_failed(error.into());
                Unavailable::Delivery.into()
            })
        });
        let extents = stored.await?;

        let round = round.clone();
        let (work, accepted) = with_result(move || {
            let objects = RoundObjects::of(&round);
            round.update(|round, now| {
                let deliveries = mem::take(&mut *lock(&undecided));
                accept(round, now, objects, deliveries, extents);
            })
        });
        self.turns.in_turn(work).await?;
        accepted.await.map_err(|_| Unavailable::Stopping)?.map(drop)
    }
}

/// Records each delivery. `extents` are those of each of their places, which are moved to where the
/// round now has that place.
fn accept(
    round: &mut Replica,
    now: Duration,
    objects: &RoundObjects,
    deliveries: Vec<Delivery>,
    extents: Vec<Vec<Extent>>,
) {
    let mut extents = extents.into_iter();
    let mut moved = Vec::new();
    for delivery in deliveries {
        let starts = delivery.places().iter().map(|(_, range)| range.start);
        let stored: Vec<_> = starts.zip(&mut extents).collect();
        let Some(accepted) = round.accept(delivery) else { continue };
        for ((_, to), (from, extents)) in accepted.into_iter().zip(stored) {
            let shift =
                |extent: Extent| Extent { offset: extent.offset - from + to.start, ..extent };
            moved.extend(extents.into_iter().map(shift));
        }
    }
    objects.add_unlogged(moved);
    round.tick(now);
}
