//! The fixed place of each document of each seat.
//!
//! ```text
//! uploads | header | model | Shares × L | Upload × L | Unmask × L | Finish × L | Recover × L | rest |
//!  or     | header | model | Ticket × L | Upload × L | Answer × trustees |
//! result  | Result | Wrap |
//! ```
//!
//! The header is the announcement's hash, then a byte that is 1 once a client has fetched the roster.
//! The rest is the sum without the output client's share. Compressed strips are staged whole, with zeros
//! for their dropped bits.

use super::checked::{DocId, Stored, piece};
use super::storage::{Area, Location};
use ringsum_client::Policy;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;

/// The byte that says that a client has fetched the roster.
pub(crate) const ROSTER_SHOWN: Location = Location { area: Area::Uploads, offset: 32 };
/// The model, unless it is kept with the result.
pub(crate) const MODEL: Location = Location { area: Area::Uploads, offset: 64 };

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

/// The first seat's `doc`; for a document that seats do not send, the end of them all.
fn start(terms: &Terms, doc: Doc) -> Location {
    let before = per_seat(terms).iter().copied().take_while(|&other| other != doc);
    let per_seat: u64 = before.map(|doc| size(terms, doc)).sum();
    MODEL.plus(u64::from(terms.model_len) + per_seat * u64::from(terms.graph.seats))
}

/// Where a record that a seat sends is kept.
pub(crate) fn locate(terms: &Terms, doc: Doc, seat: u32, record: u32) -> Location {
    let document = match doc {
        Doc::Seal | Doc::Result => Location { area: Area::Result, offset: 0 },
        Doc::Wrap => Location { area: Area::Result, offset: size(terms, Doc::Seal) },
        _ => start(terms, doc).plus(u64::from(seat) * size(terms, doc)),
    };
    document.plus(u64::from(record) * terms.record(doc).len as u64)
}

/// Where a strip of the rest is kept.
pub(crate) fn rest(terms: &Terms, strip: u32) -> Location {
    start(terms, Doc::Seal).plus(u64::from(strip) * terms.params.strip_bytes() as u64)
}

/// The most bytes that an area can have.
pub(crate) fn capacity(terms: &Terms, area: Area) -> u64 {
    match area {
        Area::Uploads if terms.policy == Policy::Trustee => {
            locate(terms, Doc::Answer, terms.graph.degree.into(), 0).offset
        }
        Area::Uploads if terms.output.is_some() => rest(terms, terms.ciphertext_strips()).offset,
        Area::Uploads => rest(terms, 0).offset,
        // A seal is the result, and then an empty record for each check.
        Area::Result => size(terms, Doc::Seal) + size(terms, Doc::Wrap),
    }
}

/// A whole document of `records` records: a seat's, or else the aggregator's own model, result, or
/// input to the seal.
pub(crate) fn stored(terms: &Terms, id: DocId, records: u32, checks: Vec<u32>) -> Stored {
    let record = terms.record(id.doc);
    let (location, record_len) = match id {
        DocId { doc: Doc::Model, .. } => (MODEL, record.len),
        DocId { doc: Doc::Seal, seat: None } => (rest(terms, 0), record.input),
        DocId { doc, seat } => (locate(terms, doc, seat.unwrap_or(0), 0), record.len),
    };
    let len = u64::from(records) * record_len as u64;
    Stored { id, location, len, piece: piece(record_len), checks: checks.into() }
}
