//! Staged documents with their checksums, which the journal keeps (rule 11).
//!
//! A document is cut into pieces of a fixed size, each with a CRC-32 that is computed from the bytes
//! as they arrive. Every read tests the pieces that it touches.

use super::{Area, Staging};
use ringsum_client::internals::wire::Doc;
use std::{fmt, io};

/// The records in a piece. For strips, that is also what is summed at a time.
pub(crate) const RECORDS: u32 = 256;
/// The piece of a document whose records are single bytes.
const BYTES: usize = 1 << 14;

/// The size of a piece, for records of this size.
pub(crate) fn piece(record: usize) -> usize {
    if record == 1 { BYTES } else { RECORDS as usize * record }
}

/// Names a staged document that has failed its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damage {
    pub(crate) doc: Doc,
    /// The seat that sent it, unless it is the aggregator's own.
    pub(crate) seat: Option<u32>,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = match (self.doc, self.seat) {
            (Doc::Model, _) => "model",
            (Doc::Seal, None) => "sum for the output client",
            (Doc::Result | Doc::Seal | Doc::Wrap, _) => "result",
            (Doc::Upload, _) => "upload",
            (Doc::Answer, _) => "answer of a trustee",
            (Doc::Finish, _) => "partial decryption",
            _ => "key material",
        };
        write!(f, "the stored {what}")?;
        self.seat
            .filter(|_| self.doc != Doc::Answer)
            .map_or(Ok(()), |seat| write!(f, " from seat {seat}"))?;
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
    pub name: Damage,
    pub area: Area,
    pub offset: u64,
    pub len: u64,
    pub piece: usize,
    /// None, until those of a document that version 1 staged have been computed.
    pub checks: Box<[u32]>,
}

impl Stored {
    /// Fills `out` from byte `at` on.
    pub fn read(&self, staging: &impl Staging, at: u64, out: &mut [u8]) -> Result<(), Fault> {
        if self.pieces(at, out.len())? != (at, out.len()) {
            let mut bytes = Vec::new();
            self.append(staging, at, out.len(), &mut bytes)?;
            out.copy_from_slice(&bytes);
            return Ok(());
        }
        staging.read(self.area, self.offset + at, out)?;
        let mut checks = self.checks.iter().skip((at / self.piece as u64) as usize);
        let intact =
            out.chunks(self.piece).all(|bytes| checks.next() == Some(&crc32fast::hash(bytes)));
        if intact { Ok(()) } else { Err(Fault::Damaged(self.name)) }
    }

    /// Appends `len` bytes from byte `at` on.
    pub fn append(
        &self,
        staging: &impl Staging,
        at: u64,
        len: usize,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let (start, (from, whole)) = (out.len(), self.pieces(at, len)?);
        out.resize(start + whole, 0);
        self.read(staging, from, &mut out[start..])?;
        out.drain(start..start + (at - from) as usize);
        out.truncate(start + len);
        Ok(())
    }

    /// The start and the length of the whole pieces that hold these bytes.
    fn pieces(&self, at: u64, len: usize) -> Result<(u64, usize), Fault> {
        let (piece, end) = (self.piece as u64, at + len as u64);
        let (from, to) = (at - at % piece, end.next_multiple_of(piece).min(self.len));
        if end > self.len {
            Err(Fault::Damaged(self.name))
        } else {
            Ok((from, (to - from) as usize))
        }
    }

    /// The checksums of what the staging holds now, for a document that has none.
    pub fn adopt(&self, staging: &impl Staging) -> io::Result<Vec<u32>> {
        let mut bytes = vec![0; self.piece];
        let check = |at: u64| {
            let bytes = &mut bytes[..(self.len - at).min(self.piece as u64) as usize];
            staging.read(self.area, self.offset + at, bytes).map(|()| crc32fast::hash(bytes))
        };
        (0..self.len).step_by(self.piece).map(check).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MemoryStaging;

    #[test]
    fn a_read_fails_just_if_it_touches_the_damaged_piece_however_the_bytes_arrived() {
        let bytes: Vec<u8> = (0..25).collect();
        for frame in 1..=25 {
            let mut checker = Checker::default();
            bytes.chunks(frame).for_each(|bytes| checker.update(bytes, 10));
            assert_eq!(checker.finish(), Checker::of(&bytes, 10));
        }
        let (name, checks) =
            (Damage { doc: Doc::Model, seat: None }, Checker::of(&bytes, 10).into());
        let stored = Stored { name, area: Area::Uploads, offset: 3, len: 25, piece: 10, checks };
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
