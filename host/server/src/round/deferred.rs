//! Staging that never waits for storage, for use under a round's lock.
//!
//! A round changes nothing when its staging fails. So a [`DeferredIo`] fails on purpose, and notes
//! what was asked. The caller lets go of the lock, has that done, and asks the round the same again.

use std::{io, sync::Mutex};

use ringsum_aggregator::{Area, Staging};
use ringsum_service::sync::lock;

use super::claims::{Claims, Span};
use crate::storage::RoundStorage;

/// The most that is copied under the lock from a cache.
const MOST_CACHED: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Read,
    Write,
    /// Another's write to the same span must end first.
    Wait,
}

struct Operation {
    kind: Kind,
    span: Span,
    bytes: Vec<u8>,
    /// `None` until it has been run.
    outcome: Option<io::Result<()>>,
}

impl Operation {
    /// How it went, if it is this one and has been run.
    fn outcome_of(&self, kind: Kind, span: &Span) -> Option<io::Result<&[u8]>> {
        if self.kind != kind || self.span != *span {
            return None;
        }
        Some(match self.outcome.as_ref()? {
            Ok(()) => Ok(&self.bytes),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        })
    }
}

/// The staging for one call of a round, however often that call is made.
pub struct DeferredIo<'a> {
    storage: &'a dyn RoundStorage,
    claims: &'a Claims,
    operations: Mutex<Vec<Operation>>,
}

impl<'a> DeferredIo<'a> {
    pub(super) fn new(storage: &'a dyn RoundStorage, claims: &'a Claims) -> Self {
        Self { storage, claims, operations: Mutex::default() }
    }

    /// Whether the call failed only because an operation was put off.
    pub(super) fn is_pending(&self) -> bool {
        lock(&self.operations).last().is_some_and(|last| last.outcome.is_none())
    }

    /// Does what was put off, and waits for the storage.
    pub(super) fn run(&self) {
        let mut operations = lock(&self.operations);
        let Some(Operation { kind, span, bytes, outcome }) = operations.last_mut() else { return };
        match kind {
            Kind::Read => {
                bytes.resize((span.range.end - span.range.start) as usize, 0);
                *outcome = Some(self.storage.read(span.area, span.range.start, bytes));
            }
            Kind::Write => *outcome = Some(self.storage.write(span.area, span.range.start, bytes)),
            Kind::Wait => {
                // Whoever waits holds no claim, so two cannot wait for each other.
                let span = span.clone();
                self.release(&mut operations);
                self.claims.wait_for(&span);
            }
        }
    }

    fn release(&self, operations: &mut Vec<Operation>) {
        for write in operations.drain(..).filter(|operation| operation.kind == Kind::Write) {
            self.claims.release(&write.span);
        }
    }
}

impl Staging for DeferredIo<'_> {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let span = Span::new(area, offset, bytes.len());
        let mut operations = lock(&self.operations);
        let mut alike = operations.iter().filter(|operation| operation.bytes == bytes);
        if let Some(outcome) = alike.find_map(|done| done.outcome_of(Kind::Write, &span)) {
            return outcome.map(drop);
        }
        operations.push(if self.claims.try_claim(&span) {
            Operation { kind: Kind::Write, span, bytes: bytes.to_vec(), outcome: None }
        } else {
            Operation { kind: Kind::Wait, span, bytes: Vec::new(), outcome: None }
        });
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        if bytes.len() <= MOST_CACHED && self.storage.read_cached(area, offset, bytes) {
            return Ok(());
        }
        let span = Span::new(area, offset, bytes.len());
        let mut operations = lock(&self.operations);
        if let Some(outcome) = operations.iter().find_map(|done| done.outcome_of(Kind::Read, &span))
        {
            return outcome.map(|read| bytes.copy_from_slice(read));
        }
        operations.push(Operation { kind: Kind::Read, span, bytes: Vec::new(), outcome: None });
        Err(io::ErrorKind::WouldBlock.into())
    }
}

impl Drop for DeferredIo<'_> {
    fn drop(&mut self) {
        self.release(&mut lock(&self.operations));
    }
}

#[cfg(test)]
mod tests {
    use std::{path::PathBuf, thread};

    use ringsum_aggregator::MemoryStaging;

    use super::*;
    use crate::base::Error;

    /// Storage that has nothing in a cache.
    struct Uncached(MemoryStaging);

    impl Uncached {
        fn zeros(len: usize) -> Self {
            let staging = MemoryStaging::default();
            staging.write(Area::Uploads, 0, &vec![0; len]).unwrap();
            Self(staging)
        }
    }

    impl Staging for Uncached {
        fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
            self.0.write(area, offset, bytes)
        }

        fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
            self.0.read(area, offset, bytes)
        }
    }

    impl RoundStorage for Uncached {
        fn read_cached(&self, _: Area, _: u64, _: &mut [u8]) -> bool {
            false
        }

        fn drop_cache(&self) {}

        fn sync(&self) -> Result<(), Error> {
            Ok(())
        }

        fn delete(&self, _: Area) -> Result<(), Error> {
            Ok(())
        }

        fn location(&self) -> PathBuf {
            "memory".into()
        }

        fn result_location(&self) -> PathBuf {
            self.location()
        }
    }

    /// Makes a call as a round's owner does, and counts the times that it took.
    fn settle(io: &DeferredIo, mut call: impl FnMut() -> io::Result<()>) -> io::Result<usize> {
        let mut calls = 1;
        loop {
            let outcome = call();
            if !io.is_pending() {
                return outcome.map(|()| calls);
            }
            io.run();
            calls += 1;
        }
    }

    #[test]
    fn nothing_is_written_or_waited_for_within_a_call() {
        let storage = Uncached::zeros(7);
        let claims = Claims::default();
        let io = DeferredIo::new(&storage, &claims);
        let mut read = [9; 7];
        assert!(io.write(Area::Uploads, 4, &[1, 2]).is_err());
        storage.read(Area::Uploads, 0, &mut read).unwrap();
        assert_eq!(read, [0; 7]);
        io.run();
        let call = || {
            io.write(Area::Uploads, 4, &[1, 2])?;
            io.read(Area::Uploads, 0, &mut read)
        };
        assert_eq!(settle(&io, call).unwrap(), 2);
        assert_eq!(read, [0, 0, 0, 0, 1, 2, 0]);

        let past_the_end = settle(&io, || io.read(Area::Result, 5, &mut [0; 6]));
        assert_eq!(past_the_end.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_slow_write_never_lands_on_a_later_one() {
        let storage = Uncached::zeros(13);
        let claims = Claims::default();
        let [slow, later, elsewhere] = [(); 3].map(|()| DeferredIo::new(&storage, &claims));
        assert!(slow.write(Area::Uploads, 0, &[1; 8]).is_err());
        assert_eq!(settle(&elsewhere, || elsewhere.write(Area::Uploads, 12, &[3])).unwrap(), 2);
        assert!(later.write(Area::Uploads, 4, &[2; 8]).is_err());
        thread::scope(|scope| {
            scope.spawn(|| {
                later.run();
                settle(&later, || later.write(Area::Uploads, 4, &[2; 8])).unwrap();
            });
            thread::sleep(std::time::Duration::from_millis(20));
            slow.run();
            drop(slow);
        });
        let mut read = [0; 13];
        storage.read(Area::Uploads, 0, &mut read).unwrap();
        assert_eq!(read, [1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 3]);
        drop((later, elsewhere));
        claims.wait_for_all();
    }
}
