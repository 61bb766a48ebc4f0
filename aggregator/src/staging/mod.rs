//! Where a round keeps its bulk. Each document of each seat has a fixed place.
//!
//! ```text
//! uploads | header | model | Shares × L | Upload × L | Unmask × L | Finish × L | Recover × L | rest |
//!  or     | header | model | Ticket × L | Upload × L | Answer × trustees |
//! result  | Result | Wrap |
//! ```
//!
//! The header is the announcement's hash, then a byte that is 1 once a client has fetched the roster.
//! The rest is the sum without the output client's share.

mod checked;

pub use checked::Damage;
pub(crate) use checked::{Checker, Fault, RECORDS, Stored, piece};

use ringsum_client::Policy;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;
use std::io;
use std::sync::{PoisonError, RwLock};

/// The two byte arrays of a round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    /// What clients send. Delete it once the round's end is durable.
    Uploads,
    /// The sums. Keep it for as long as anyone may fetch them.
    Result,
}

/// Storage for one round, such as two sparse files. Only what was written is ever read, and it is
/// tested against checksums that the journal keeps.
pub trait Staging: Sync {
    /// Writes all of `bytes`.
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Fills all of `bytes`.
    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
}

/// Staging in memory, for tests and small rounds.
#[derive(Debug, Default)]
pub struct MemoryStaging([RwLock<Vec<u8>>; 2]);

impl Staging for MemoryStaging {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut area = self.0[area as usize].write().unwrap_or_else(PoisonError::into_inner);
        let start = usize::try_from(offset).map_err(io::Error::other)?;
        let len = area.len().max(start + bytes.len());
        area.resize(len, 0);
        area[start..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let area = self.0[area as usize].read().unwrap_or_else(PoisonError::into_inner);
        let start = usize::try_from(offset).map_err(io::Error::other)?;
        let stored = area.get(start..start + bytes.len()).ok_or(io::ErrorKind::UnexpectedEof)?;
        bytes.copy_from_slice(stored);
        Ok(())
    }
}

/// The offset of the byte that says that a client has fetched the roster.
pub(crate) const ROSTER_SHOWN: u64 = 32;
/// The offset of the model.
pub(crate) const MODEL: u64 = 64;

/// The documents that each seat has a place for, in order.
fn per_seat(terms: &Terms) -> &'static [Doc] {
    match terms.policy {
        Policy::Trustee => &[Doc::Ticket, Doc::Upload],
        _ => &[Doc::Shares, Doc::Upload, Doc::Unmask, Doc::Finish, Doc::Recover],
    }
}

/// The most bytes that a document can have.
pub(crate) fn size(terms: &Terms, doc: Doc) -> u64 {
    match doc {
        Doc::Shares | Doc::Recover if terms.policy == Policy::Strict => 0,
        Doc::Wrap if terms.output.is_none() => 0,
        _ => u64::from(terms.records(doc)) * terms.record(doc).len as u64,
    }
}

/// The offset of the first seat's `doc`; for a document that seats do not send, the end of them all.
fn start(terms: &Terms, doc: Doc) -> u64 {
    let before = per_seat(terms).iter().copied().take_while(|&other| other != doc);
    let per_seat: u64 = before.map(|doc| size(terms, doc)).sum();
    MODEL + u64::from(terms.model_len) + per_seat * u64::from(terms.graph.seats)
}

/// Where a record that a seat sends is kept.
pub(crate) fn place(terms: &Terms, doc: Doc, seat: u32, record: u32) -> (Area, u64) {
    let within = u64::from(record) * terms.record(doc).len as u64;
    match doc {
        Doc::Seal | Doc::Result => (Area::Result, within),
        Doc::Wrap => (Area::Result, size(terms, Doc::Result) + within),
        _ => (Area::Uploads, start(terms, doc) + u64::from(seat) * size(terms, doc) + within),
    }
}

/// The offset of a strip of the rest.
pub(crate) fn rest(terms: &Terms, strip: u32) -> u64 {
    start(terms, Doc::Seal) + u64::from(strip) * terms.params.strip_bytes() as u64
}

/// The most bytes that an area can have.
pub(crate) fn capacity(terms: &Terms, area: Area) -> u64 {
    match area {
        Area::Uploads if terms.policy == Policy::Trustee => {
            place(terms, Doc::Answer, terms.graph.degree.into(), 0).1
        }
        Area::Uploads => rest(terms, if terms.output.is_some() { terms.strips() } else { 0 }),
        Area::Result => size(terms, Doc::Result) + size(terms, Doc::Wrap),
    }
}

/// A whole document of `records` records: a seat's, or else the aggregator's own model, result, or
/// input to the seal.
pub(crate) fn stored(terms: &Terms, name: Damage, records: u32, checks: Vec<u32>) -> Stored {
    let record = terms.record(name.doc);
    let ((area, offset), record) = match (name.doc, name.seat) {
        (Doc::Model, _) => ((Area::Uploads, MODEL), record.len),
        (Doc::Seal, None) => ((Area::Uploads, rest(terms, 0)), record.input),
        (doc, seat) => (place(terms, doc, seat.unwrap_or(0), 0), record.len),
    };
    let len = u64::from(records) * record as u64;
    Stored { name, area, offset, len, piece: piece(record), checks: checks.into() }
}

/// Whether an error says that staged bytes are gone, so that trying again cannot help.
pub(crate) fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
}
