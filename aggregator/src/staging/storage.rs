//! The storage that the caller provides.

use std::io;
use std::ops::Range;
use std::sync::{PoisonError, RwLock};

/// The two byte arrays of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// What clients send. Delete it once the round's end is durable.
    Uploads,
    /// The sums. Keep it for as long as anyone may fetch them.
    Result,
}

/// Some bytes of the staging.
pub type Place = (Area, Range<u64>);

/// Where something starts in the staging.
#[derive(Clone, Copy)]
pub(crate) struct Location {
    pub area: Area,
    pub offset: u64,
}

impl Location {
    pub fn write(self, staging: &dyn Staging, bytes: &[u8]) -> io::Result<()> {
        staging.write(self.area, self.offset, bytes)
    }

    pub fn read(self, staging: &dyn Staging, bytes: &mut [u8]) -> io::Result<()> {
        staging.read(self.area, self.offset, bytes)
    }

    /// This many bytes further on.
    pub fn plus(self, bytes: u64) -> Self {
        Self { offset: self.offset + bytes, ..self }
    }
}

/// Storage for one round, such as two sparse files. Only what was written is ever read, and it is
/// tested against checksums that the journal keeps.
pub trait Staging: Sync {
    /// Writes all of `bytes`.
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Fills all of `bytes`.
    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
}

/// Whether an error says that staged bytes are gone, so that trying again cannot help.
pub(crate) fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
}

/// Staging in memory, for tests and small rounds.
#[derive(Debug, Default)]
pub struct MemoryStaging {
    uploads: RwLock<Vec<u8>>,
    result: RwLock<Vec<u8>>,
}

impl MemoryStaging {
    fn area(&self, area: Area) -> &RwLock<Vec<u8>> {
        match area {
            Area::Uploads => &self.uploads,
            Area::Result => &self.result,
        }
    }
}

impl Staging for MemoryStaging {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut area = self.area(area).write().unwrap_or_else(PoisonError::into_inner);
        let start = usize::try_from(offset).map_err(io::Error::other)?;
        let len = area.len().max(start + bytes.len());
        area.resize(len, 0);
        area[start..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let area = self.area(area).read().unwrap_or_else(PoisonError::into_inner);
        let start = usize::try_from(offset).map_err(io::Error::other)?;
        let stored = area.get(start..start + bytes.len()).ok_or(io::ErrorKind::UnexpectedEof)?;
        bytes.copy_from_slice(stored);
        Ok(())
    }
}
