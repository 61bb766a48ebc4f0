//! Staging that never waits for the disk, for use under a round's lock.
//!
//! A round changes nothing when its staging fails. So a [`Detour`] fails on purpose, and notes what
//! was asked. The caller lets go of the lock, has that done, and asks the round the same again.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use ringsum_aggregator::{Area, Staging, internals::Place};

use super::bulk::Bulk;

/// The most that is copied under the lock from the kernel's cache.
const CACHED: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Read,
    Write,
    /// Another's write to the same place must end first.
    Wait,
}

struct Errand {
    kind: Kind,
    place: Place,
    bytes: Vec<u8>,
    /// `None` until it has been run.
    outcome: Option<io::Result<()>>,
}

/// The staging for one call of a round, however often that call is made.
pub(super) struct Detour {
    files: Arc<Bulk>,
    errands: Mutex<Vec<Errand>>,
}

impl Detour {
    pub fn new(files: Arc<Bulk>) -> Self {
        Self { files, errands: Mutex::default() }
    }

    /// Whether the call failed for want of the disk.
    pub fn is_wanted(&self) -> bool {
        self.errands().last().is_some_and(|errand| errand.outcome.is_none())
    }

    /// Does what the call wanted, and waits for the disk.
    pub fn run(&self) {
        let (files, mut errands) = (&self.files, self.errands());
        let Some(Errand { kind, place, bytes, outcome }) = errands.last_mut() else { return };
        *outcome = Some(match kind {
            Kind::Read => {
                bytes.resize((place.1.end - place.1.start) as usize, 0);
                files.read(place.0, place.1.start, bytes)
            }
            Kind::Write => files.write(place.0, place.1.start, bytes),
            Kind::Wait => {
                // Whoever waits holds no claim, so two cannot wait for each other.
                let place = place.clone();
                self.release(&mut errands);
                return files.claims.wait_for(&place);
            }
        });
    }

    fn release(&self, errands: &mut Vec<Errand>) {
        for errand in errands.drain(..).filter(|errand| errand.kind == Kind::Write) {
            self.files.claims.release(&errand.place);
        }
    }

    fn errands(&self) -> MutexGuard<'_, Vec<Errand>> {
        self.errands.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Errand {
    /// How it went, if it was this one.
    fn outcome_of(&self, kind: Kind, place: &Place) -> Option<io::Result<&[u8]>> {
        match self.outcome.as_ref().filter(|_| self.kind == kind && self.place == *place)? {
            Ok(()) => Some(Ok(&self.bytes)),
            Err(error) => Some(Err(io::Error::new(error.kind(), error.to_string()))),
        }
    }
}

impl Staging for Detour {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (place, mut errands) = ((area, offset..offset + bytes.len() as u64), self.errands());
        let same = errands.iter().filter(|errand| errand.bytes == bytes);
        if let Some(outcome) =
            same.filter_map(|errand| errand.outcome_of(Kind::Write, &place)).next()
        {
            return outcome.map(drop);
        }
        let (kind, bytes) = match self.files.claims.take(&place) {
            true => (Kind::Write, bytes.to_vec()),
            false => (Kind::Wait, Vec::new()),
        };
        errands.push(Errand { kind, place, bytes, outcome: None });
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        if bytes.len() <= CACHED && self.files.read_cached(area, offset, bytes) {
            return Ok(());
        }
        let (place, mut errands) = ((area, offset..offset + bytes.len() as u64), self.errands());
        if let Some(outcome) =
            errands.iter().find_map(|errand| errand.outcome_of(Kind::Read, &place))
        {
            return outcome.map(|read| bytes.copy_from_slice(read));
        }
        errands.push(Errand { kind: Kind::Read, place, bytes: Vec::new(), outcome: None });
        Err(io::ErrorKind::WouldBlock.into())
    }
}

impl Drop for Detour {
    fn drop(&mut self) {
        self.release(&mut self.errands());
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::{bulk::Shelf, staging::Files};

    fn files(dir: &tempfile::TempDir) -> Arc<Bulk> {
        Arc::new(Bulk::new(Shelf::Files(
            Files::create(dir.path(), 1, 2 * CACHED as u64, 10).unwrap(),
        )))
    }

    /// Makes a call as a session does, and counts the times that it took.
    fn settle(detour: &Detour, mut call: impl FnMut() -> io::Result<()>) -> io::Result<usize> {
        let mut calls = 1;
        loop {
            let outcome = call();
            if !detour.is_wanted() {
                return outcome.map(|()| calls);
            }
            detour.run();
            calls += 1;
        }
    }

    #[test]
    fn nothing_is_written_or_waited_for_within_a_call() {
        let dir = tempfile::tempdir().unwrap();
        let (files, mut read) = (files(&dir), vec![9; CACHED + 1]);
        let detour = Detour::new(files.clone());
        assert!(detour.write(Area::Uploads, 4, &[1, 2]).is_err());
        files.read(Area::Uploads, 0, &mut read).unwrap();
        assert_eq!(read[..7], [0; 7]);
        detour.run();
        let call = || {
            detour.write(Area::Uploads, 4, &[1, 2])?;
            detour.read(Area::Uploads, 0, &mut read)
        };
        assert_eq!(settle(&detour, call).unwrap(), 2);
        assert_eq!(read[..7], [0, 0, 0, 0, 1, 2, 0]);

        let past_the_end = settle(&detour, || detour.read(Area::Result, 5, &mut [0; 6]));
        assert_eq!(past_the_end.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[test]
    fn a_slow_write_never_lands_on_a_later_one() {
        let dir = tempfile::tempdir().unwrap();
        let files = files(&dir);
        let [slow, later, elsewhere] = [(); 3].map(|()| Detour::new(files.clone()));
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
        files.read(Area::Uploads, 0, &mut read).unwrap();
        assert_eq!(read, [1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 3]);
        drop((later, elsewhere));
        files.claims.drain();
    }
}
