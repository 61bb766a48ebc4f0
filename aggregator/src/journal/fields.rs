//! What several kinds of entry have in common.

use crate::staging::DocId;
use ringsum_client::internals::wire::{Malformed, Reader};

/// The version that is written. Entries of version 1 are read too, and one journal may hold both.
pub(super) const VERSION: u8 = 2;

/// The first byte of an entry's fields.
pub(super) mod kind {
    pub const OPENED: u8 = 0;
    pub const JOINED: u8 = 1;
    pub const LOST: u8 = 2;
    pub const COMPLETED: u8 = 3;
    pub const ENTERED: u8 = 4;
    pub const SUMMED: u8 = 5;
    pub const ABORTED: u8 = 6;
    pub const ROSTER_SHOWN: u8 = 7;
    pub const CHECKED: u8 = 8;
    pub const FULL_MODEL: u8 = 9;
    pub const UPLOADED: u8 = 16;
    pub const JUDGED: u8 = 17;
    pub const CLOSED: u8 = 18;
    pub const ANSWERED: u8 = 19;
}

/// The seat of a document that is the aggregator's own.
pub(super) const NO_SEAT: u32 = u32::MAX;

pub(super) fn doc_id(doc: u32, seat: u32) -> Result<DocId, Malformed> {
    let doc = u8::try_from(doc).map_err(|_| Malformed::Field)?.try_into()?;
    Ok(DocId { doc, seat: (seat != NO_SEAT).then_some(seat) })
}

pub(super) fn emit_checks(checks: &[u32]) -> Vec<u8> {
    checks.iter().flat_map(|check| check.to_le_bytes()).collect()
}

/// The checksums that fill the rest of an entry.
pub(super) fn parse_checks(r: &mut Reader<'_>) -> Result<Vec<u32>, Malformed> {
    (0..r.0.len() / 4).map(|_| r.u32()).collect()
}

/// The kind and the fields of the entry that gives a document its checksums.
pub(super) fn emit_checked(id: DocId, checks: &[u32]) -> Vec<u8> {
    let seat = id.seat.unwrap_or(NO_SEAT).to_le_bytes();
    [&[kind::CHECKED, id.doc as u8][..], &seat, &emit_checks(checks)].concat()
}
