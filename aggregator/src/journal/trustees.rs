//! The entries that only a trustee round has.

use super::{emit_checks, parse_checks};
use crate::spec::ClientId;
use ringsum_client::internals::wire::{Malformed, Reader};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum TrusteeEvent {
    /// A device has sent its ticket, of this length and checksum, and all of `b_i`.
    Uploaded { client: ClientId, seat: u32, ticket: (u16, u32), checks: Vec<u32> },
    /// A trustee has judged the tickets of the first `count` uploads.
    Judged { trustee: u8, count: u32 },
    /// No more uploads are taken.
    Closed,
    /// A trustee's answer is staged.
    Answered { trustee: u8, checks: Vec<u32> },
}

impl TrusteeEvent {
    /// Its kind and its fields.
    pub(super) fn emit(&self) -> Vec<u8> {
        match self {
            Self::Uploaded { client, seat, ticket: (len, check), checks } => {
                let ticket = [&len.to_le_bytes()[..], &check.to_le_bytes()].concat();
                [
                    &[16][..],
                    &client.to_le_bytes(),
                    &seat.to_le_bytes(),
                    &ticket,
                    &emit_checks(checks),
                ]
                .concat()
            }
            Self::Judged { trustee, count } => [&[17, *trustee][..], &count.to_le_bytes()].concat(),
            Self::Closed => vec![18],
            Self::Answered { trustee, checks } => {
                [&[19, *trustee][..], &emit_checks(checks)].concat()
            }
        }
    }

    pub(super) fn parse(kind: u8, r: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(match kind {
            16 => Self::Uploaded {
                client: r.u64()?,
                seat: r.u32()?,
                ticket: (r.u16()?, r.u32()?),
                checks: parse_checks(r)?,
            },
            17 => Self::Judged { trustee: r.u8()?, count: r.u32()? },
            18 => Self::Closed,
            19 => Self::Answered { trustee: r.u8()?, checks: parse_checks(r)? },
            _ => return Err(Malformed::Field),
        })
    }
}
