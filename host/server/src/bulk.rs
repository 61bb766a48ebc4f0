//! Where a round's documents lie: in two files of the state directory, or in a cluster's objects.

use std::{
    fmt::Display,
    io,
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
};

use ringsum_aggregator::{self as aggregator, Area, Staging, internals::Place};

use super::{Error, cluster::Spool, staging::Files};

/// The staging of one round.
pub(super) struct Bulk {
    pub shelf: Shelf,
    pub claims: Claims,
}

pub(super) enum Shelf {
    Files(Files),
    Objects(Box<Spool>),
}

impl Bulk {
    pub fn new(shelf: Shelf) -> Self {
        Self { shelf, claims: Claims::default() }
    }

    /// Its spool, if it is a node's.
    pub fn spool(&self) -> Option<&Spool> {
        match &self.shelf {
            Shelf::Files(_) => None,
            Shelf::Objects(spool) => Some(spool),
        }
    }

    /// Fills `bytes` if they are all at hand, and never waits.
    pub fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool {
        match &self.shelf {
            Shelf::Files(files) => files.read_cached(area, offset, bytes),
            Shelf::Objects(spool) => spool.read_cached(area, offset, bytes),
        }
    }

    /// Makes every write to a state directory durable. A node stores its documents as objects instead.
    pub fn sync(&self) -> Result<(), Error> {
        match &self.shelf {
            Shelf::Files(files) => files.sync(),
            Shelf::Objects(_) => Ok(()),
        }
    }

    /// Deletes an area, and frees its space.
    pub fn delete(&self, area: Area) -> Result<(), Error> {
        match &self.shelf {
            Shelf::Files(files) => files.delete(area),
            Shelf::Objects(spool) => spool.delete(area),
        }
    }

    /// Names the storage in an error that is its own.
    pub fn blame(&self, error: aggregator::Error) -> Error {
        let (all, result) = match &self.shelf {
            Shelf::Files(files) => files.names(),
            Shelf::Objects(spool) => spool.names(),
        };
        // While a round runs it deals with damage itself, so only a result's comes this far.
        let damaged = |what: &dyn Display| {
            Error::Damaged(format!("{}: {what}; a backup may have it", result.display()))
        };
        match error {
            aggregator::Error::Damaged(damage) => damaged(&damage),
            aggregator::Error::Staging(error) => match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => {
                    damaged(&"it is missing, or cut short")
                }
                _ => Error::io("use", &all, &error),
            },
            other => Error::Invalid(other.to_string()),
        }
    }
}

impl Staging for Bulk {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        match &self.shelf {
            Shelf::Files(files) => files.write(area, offset, bytes),
            Shelf::Objects(spool) => spool.write(area, offset, bytes),
        }
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        match &self.shelf {
            Shelf::Files(files) => files.read(area, offset, bytes),
            Shelf::Objects(spool) => spool.read(area, offset, bytes),
        }
    }
}

/// The places that are being written outside the round's lock. Each stays claimed until the round
/// has heard of it, so a slow write never lands on top of a later one.
#[derive(Default)]
pub(super) struct Claims {
    held: Mutex<Vec<Place>>,
    freed: Condvar,
}

impl Claims {
    /// Claims a place, unless part of it is claimed.
    pub fn take(&self, place: &Place) -> bool {
        let mut held = self.held();
        let is_free = !overlaps(&held, place);
        held.extend(is_free.then(|| place.clone()));
        is_free
    }

    pub fn release(&self, place: &Place) {
        self.held().retain(|other| other != place);
        self.freed.notify_all();
    }

    /// Waits until no part of a place is claimed.
    pub fn wait_for(&self, place: &Place) {
        drop(self.freed.wait_while(self.held(), |held| overlaps(held, place)));
    }

    /// Waits for every write that is under way.
    pub fn drain(&self) {
        drop(self.freed.wait_while(self.held(), |held| !held.is_empty()));
    }

    fn held(&self) -> MutexGuard<'_, Vec<Place>> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn overlaps(held: &[Place], (area, range): &Place) -> bool {
    held.iter()
        .any(|other| other.0 == *area && other.1.start < range.end && range.start < other.1.end)
}
