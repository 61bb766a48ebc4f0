//! Staged documents with their checksums, which the journal keeps (rule 11).
//!
//! A document is cut into pieces of a fixed size, each with a CRC-32 that is computed from the bytes
//! as they arrive. Every read tests the pieces that it touches.

use super::storage::{Location, Place, Staging};
use ringsum_client::internals::wire::Doc;
use std::ops::Range;
use std::{fmt, io};

/// The records in a piece. For strips, that is also what is summed at a time.
pub(crate) const RECORDS: u32 = 256;
/// The piece of a document whose records are single bytes.
const BYTES: usize = 1 << 14;

/// The size of a piece, for records of this size.
pub(crate) fn piece(record: usize) -> usize {
    if record == 1 { BYTES } else { RECORDS as usize * record }
}

/// Names a staged document.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DocId {
    pub doc: Doc,
    /// The seat that sent it, or for an answer the trustee, unless it is the aggregator's own.
    pub seat: Option<u32>,
}

impl DocId {
    pub fn own(doc: Doc) -> Self {
        Self { doc, seat: None }
    }

    pub fn sent(doc: Doc, seat: u32) -> Self {
        Self { doc, seat: Some(seat) }
    }
}

/// Names a staged document that has failed its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage(pub(crate) DocId);

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let DocId { doc, seat } = self.0;
        let what = match (doc, seat) {
            (Doc::Model, _) => "model",
            (Doc::Seal, None) => "sum for the output client",
            (Doc::Result | Doc::Seal | Doc::Wrap, _) => "result",
            (Doc::Upload, _) => "upload",
            (Doc::Answer, _) => "answer of a trustee",
            (Doc::Finish, _) => "partial decryption",
            _ => "key material",
        };
        write!(f, "the stored {what}")?;
        if let Some(seat) = seat
            && doc != Doc::Answer
        {
            write!(f, " from seat {seat}")?;
        }
        write!(f, " is damaged, and fails its checksum; check the aggregator's disk")
    }
}

/// Why staged bytes could not be had.
#[derive(Debug)]
pub(crate) enum Fault {
    Damaged(Damage),
    Io(io::Error),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

/// The checksums of a document so far.
#[derive(Default)]
pub(crate) struct Checker {
    checks: Vec<u32>,
    /// The bytes that the last piece still has room for.
    room: usize,
}

impl Checker {
    /// The checksums of a whole document.
    pub fn of(bytes: &[u8], piece: usize) -> Vec<u32> {
        bytes.chunks(piece).map(crc32fast::hash).collect()
    }

    /// Takes in the next bytes.
    pub fn update(&mut self, bytes: &[u8], piece: usize) {
        let (now, later) = bytes.split_at(self.room.min(bytes.len()));
        if let Some(last) = self.checks.last_mut() {
            let mut crc = crc32fast::Hasher::new_with_initial(*last);
            crc.update(now);
            *last = crc.finalize();
        }
        self.checks.extend(Self::of(later, piece));
        self.room += later.len().next_multiple_of(piece) - later.len();
        self.room -= now.len();
    }

    pub fn finish(self) -> Vec<u32> {
        self.checks
    }
}

/// A whole document in the staging.
#[derive(Clone)]
pub(crate) struct Stored {
    pub id: DocId,
    pub location: Location,
    pub len: u64,
    pub piece: usize,
    /// None, until those of a document that version 1 staged have been computed.
    pub checks: Box<[u32]>,
}

impl Stored {
    /// The bytes of the staging that it takes.
    pub fn place(&self) -> Place {
        let Location { area, offset } = self.location;
        (area, offset..offset + self.len)
    }

    /// Fills `out` from byte `at` on.
    pub fn read(&self, staging: &dyn Staging, at: u64, out: &mut [u8]) -> Result<(), Fault> {
        if self.pieces(at, out.len())? != (at..at + out.len() as u64) {
            let mut bytes = Vec::new();
            self.append(staging, at, out.len(), &mut bytes)?;
            out.copy_from_slice(&bytes);
            return Ok(());
        }
        self.location.plus(at).read(staging, out)?;
        let mut checks = self.checks.iter().skip((at / self.piece as u64) as usize);
        let intact =
            out.chunks(self.piece).all(|bytes| checks.next() == Some(&crc32fast::hash(bytes)));
        if intact { Ok(()) } else { Err(self.damaged()) }
    }

    /// All of it.
    pub fn read_all(&self, staging: &dyn Staging) -> Result<Vec<u8>, Fault> {
        let mut bytes = vec![0; self.len as usize];
        self.read(staging, 0, &mut bytes)?;
        Ok(bytes)
    }

    /// Appends `len` bytes from byte `at` on.
    pub fn append(
        &self,
        staging: &dyn Staging,
        at: u64,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let start = out.len();
        let pieces = self.pieces(at, len)?;
        out.resize(start + (pieces.end - pieces.start) as usize, 0);
        self.read(staging, pieces.start, &mut out[start..])?;
        out.drain(start..start + (at - pieces.start) as usize);
        out.truncate(start + len);
        Ok(())
    }

    /// The bytes of the whole pieces that hold these bytes.
    fn pieces(&self, at: u64, len: usize) -> Result<Range<u64>, Fault> {
        let piece = self.piece as u64;
        let end = at + len as u64;
        if end > self.len {
            return Err(self.damaged());
        }
        Ok(at - at % piece..end.next_multiple_of(piece).min(self.len))
    }

    fn damaged(&self) -> Fault {
        Fault::Damaged(Damage(self.id))
    }

    /// The checksums of what the staging holds now, for a document that has none.
    pub fn adopt(&self, staging: &dyn Staging) -> io::Result<Vec<u32>> {
        let mut bytes = vec![0; self.piece];
        let check = |at: u64| {
            let bytes = &mut bytes[..(self.len - at).min(self.piece as u64) as usize];
            self.location.plus(at).read(staging, bytes)?;
            Ok(crc32fast::hash(bytes))
        };
        (0..self.len).step_by(self.piece).map(check).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::staging::{Area, MemoryStaging};

    #[test]
    fn a_read_fails_just_if_it_touches_the_damaged_piece_however_the_bytes_arrived() {
        let bytes: Vec<u8> = (0..25).collect();
        for frame in 1..=25 {
            let mut checker = Checker::default();
            bytes.chunks(frame).for_each(|bytes| checker.update(bytes, 10));
            assert_eq!(checker.finish(), Checker::of(&bytes, 10));
        }
        let stored = Stored {
            id: DocId::own(Doc::Model),
            location: Location { area: Area::Uploads, offset: 3 },
            len: 25,
            piece: 10,
            checks: Checker::of(&bytes, 10).into(),
        };
        let staging = MemoryStaging::default();
        staging.write(Area::Uploads, 3, &bytes).unwrap();
        staging.write(Area::Uploads, 3 + 14, &[0]).unwrap();
        for (start, end) in (0..25).flat_map(|start| (start + 1..=25).map(move |end| (start, end)))
        {
            let mut out = Vec::new();
            let read = stored.append(&staging, start as u64, end - start, &mut out);
            assert_eq!(
                read.ok().map(|()| &out[..]),
                (end <= 10 || start >= 20).then(|| &bytes[start..end])
            );
        }
    }
}
