//! The entries that only a trustee round has.

use super::fields::{emit_checks, kind, parse_checks};
use crate::base::ClientId;
use ringsum_client::internals::wire::{Malformed, Reader};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TrusteeEvent {
    /// A device has sent its ticket and all of `b_i`.
    Uploaded(Uploaded),
    /// A trustee has judged the tickets of the first `count` uploads.
    Judged { trustee: u8, count: u32 },
    /// No more uploads are taken.
    Closed,
    /// A trustee's answer is staged.
    Answered { trustee: u8, checks: Vec<u32> },
}

/// A whole upload.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Uploaded {
    pub client: ClientId,
    pub seat: u32,
    pub ticket_len: u16,
    pub ticket_check: u32,
    /// The checksums of `b_i`.
    pub checks: Vec<u32>,
}

impl TrusteeEvent {
    /// Its kind and its fields.
    pub(super) fn emit(&self) -> Vec<u8> {
        match self {
            Self::Uploaded(Uploaded { client, seat, ticket_len, ticket_check, checks }) => [
                &[kind::UPLOADED][..],
                &client.to_le_bytes(),
                &seat.to_le_bytes(),
                &ticket_len.to_le_bytes(),
                &ticket_check.to_le_bytes(),
                &emit_checks(checks),
            ]
            .concat(),
            Self::Judged { trustee, count } => {
                [&[kind::JUDGED, *trustee][..], &count.to_le_bytes()].concat()
            }
            Self::Closed => vec![kind::CLOSED],
            Self::Answered { trustee, checks } => {
                [&[kind::ANSWERED, *trustee][..], &emit_checks(checks)].concat()
            }
        }
    }

    pub(super) fn parse(kind: u8, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(match kind {
            kind::UPLOADED => Self::Uploaded(Uploaded {
                client: r.u64()?,
                seat: r.u32()?,
                ticket_len: r.u16()?,
                ticket_check: r.u32()?,
                checks: parse_checks(r)?,
            }),
            kind::JUDGED => Self::Judged { trustee: r.u8()?, count: r.u32()? },
            kind::CLOSED => Self::Closed,
            kind::ANSWERED => Self::Answered { trustee: r.u8()?, checks: parse_checks(r)? },
            _ => return Err(Malformed::Field),
        })
    }
}
