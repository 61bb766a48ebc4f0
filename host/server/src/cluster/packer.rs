//! Whole documents on their way from a node's spool into the journal. Those that wait together share
//! an object and a commit.

use std::sync::{Arc, Mutex};

use ringsum_aggregator::internals::{Delivery, Place, Replica};
use tokio::sync::{Semaphore, oneshot};

use super::{
    Node,
    spool::{Extent, OBJECT},
};
use crate::{Error, Hub, blocking, hub::lock, session::Session};

/// Objects that a node writes at once.
const AT_ONCE: usize = 4;

struct Parcel {
    session: Arc<Session>,
    delivery: Delivery,
    done: oneshot::Sender<Result<(), Error>>,
}

pub(super) struct Packer {
    waiting: Mutex<Vec<Parcel>>,
    writers: Semaphore,
}

impl Default for Packer {
    fn default() -> Self {
        Self { waiting: Mutex::default(), writers: Semaphore::new(AT_ONCE) }
    }
}

impl Packer {
    /// The parcels that have waited longest, of one round and up to one object's worth.
    fn take(&self) -> Vec<Parcel> {
        let (mut waiting, mut bytes) = (lock(&self.waiting), 0);
        let fits = |parcel: &&Parcel| {
            let is_first = bytes == 0;
            bytes += parcel.delivery.places().iter().map(|(_, at)| at.end - at.start).sum::<u64>();
            is_first || bytes <= OBJECT && Arc::ptr_eq(&parcel.session, &waiting[0].session)
        };
        let count = waiting.iter().take_while(fits).count();
        waiting.drain(..count).collect()
    }
}

impl Node {
    /// Stores a document, and has the round accept it if it still can. That goes on to its end even if
    /// the caller stops waiting.
    pub fn deliver(
        self: &Arc<Self>,
        hub: &Arc<Hub>,
        session: Arc<Session>,
        delivery: Delivery,
    ) -> oneshot::Receiver<Result<(), Error>> {
        let (done, outcome) = oneshot::channel();
        lock(&self.packer.waiting).push(Parcel { session, delivery, done });
        tokio::spawn(self.clone().pack(hub.clone()));
        outcome
    }

    async fn pack(self: Arc<Self>, hub: Arc<Hub>) {
        let writer = self.packer.writers.acquire().await;
        let parcels = self.packer.take();
        let Some(session) = parcels.first().map(|parcel| parcel.session.clone()) else { return };
        let (deliveries, waiting): (Vec<_>, Vec<_>) =
            parcels.into_iter().map(|p| (p.delivery, p.done)).unzip();
        let places: Vec<Place> = deliveries.iter().flat_map(Delivery::places).cloned().collect();
        let storing = session.clone();
        let stored = blocking(move || {
            let stored = storing.files.spool().map_or(Ok(Vec::new()), |spool| spool.store(&places));
            stored.map_err(|error| {
                hub.wait_for_disk(&storing, error.into());
                Error::Storage("the document could not be stored".to_owned())
            })
        });
        let (stored, left) = (stored.await, Arc::new(Mutex::new(deliveries)));
        let outcome = match stored {
            Ok(extents) => {
                let (session, deliveries) = (session.clone(), left.clone());
                self.in_turn(move || accept(&session, lock(&deliveries).drain(..), extents)).await
            }
            Err(error) => Err(error),
        };
        drop(writer);
        let _ = session.with(|round, _| lock(&left).drain(..).for_each(|left| round.discard(left)));
        waiting.into_iter().for_each(|done| drop(done.send(outcome.clone())));
    }
}

/// Records each delivery, with its `extents` moved to where the round now has it.
fn accept(
    session: &Session,
    deliveries: impl Iterator<Item = Delivery>,
    extents: Vec<Vec<Extent>>,
) -> Result<(), Error> {
    let (mut extents, mut placed) = (extents.into_iter(), Vec::new());
    let accept_all = |round: &mut Replica, now| {
        for delivery in deliveries {
            let spooled: Vec<_> =
                delivery.places().iter().map(|(_, at)| at.start).zip(&mut extents).collect();
            for ((_, to), (from, extents)) in
                round.accept(delivery).into_iter().flatten().zip(spooled)
            {
                let shift = |mut extent: Extent| {
                    extent.offset = extent.offset - from + to.start;
                    extent
                };
                placed.extend(extents.into_iter().map(shift));
            }
        }
        session.files.spool().inspect(|spool| spool.add(placed));
        round.tick(now);
    };
    session.with(accept_all).map(drop)
}
