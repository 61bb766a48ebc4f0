//! The entries that only a round among neighbours has.

use super::fields::{emit_checked, emit_checks, kind, parse_checks};
use crate::base::ClientId;
use crate::staging::DocId;
use ringsum_client::internals::keys::TAG;
use ringsum_client::internals::wire::{Doc, Malformed, Reader};

/// What a client joins with. Within a standing cohort both keys are zero.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PublicKeys {
    /// Its commitment to its key seed.
    pub tag: [u8; TAG],
    pub mask: [u8; 32],
    pub seal: [u8; 32],
}

impl PublicKeys {
    /// Reads a record of [`Doc::Keys`], which within a standing cohort ends after the tag.
    pub fn from_record(record: &[u8]) -> Result<Self, Malformed> {
        let mut r = Reader(record);
        if record.len() == TAG {
            Ok(Self { tag: *r.array()?, mask: [0; 32], seal: [0; 32] })
        } else {
            Self::parse(&mut r)
        }
    }

    fn parse(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self { tag: *r.array()?, mask: *r.array()?, seal: *r.array()? })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum NeighbourEvent {
    /// A client has a seat.
    Joined { client: ClientId, seat: u32, keys: PublicKeys },
    /// A seat has sent all of a document.
    Completed { seat: u32, doc: Doc, checks: Vec<u32> },
    /// A document that version 1 staged without checksums has been given them.
    Adopted { seat: u32, doc: Doc, checks: Vec<u32> },
    /// A client has fetched the roster.
    RosterShown,
}

impl NeighbourEvent {
    /// Its kind and its fields.
    pub(super) fn emit(&self) -> Vec<u8> {
        match self {
            Self::Joined { client, seat, keys: PublicKeys { tag, mask, seal } } => {
                [&[kind::JOINED][..], &client.to_le_bytes(), &seat.to_le_bytes(), tag, mask, seal]
                    .concat()
            }
            Self::Completed { seat, doc, checks } => {
                [&[kind::COMPLETED][..], &seat.to_le_bytes(), &[*doc as u8], &emit_checks(checks)]
                    .concat()
            }
            Self::Adopted { seat, doc, checks } => emit_checked(DocId::sent(*doc, *seat), checks),
            Self::RosterShown => vec![kind::ROSTER_SHOWN],
        }
    }

    pub(super) fn parse(kind: u8, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(match kind {
            kind::JOINED => {
                Self::Joined { client: r.u64()?, seat: r.u32()?, keys: PublicKeys::parse(r)? }
            }
            kind::COMPLETED => Self::Completed {
                seat: r.u32()?,
                doc: r.u8()?.try_into()?,
                checks: parse_checks(r)?,
            },
            kind::ROSTER_SHOWN => Self::RosterShown,
            _ => return Err(Malformed::Field),
        })
    }
}
