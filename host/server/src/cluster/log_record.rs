//! What the rows of the log say, and their bytes.

use std::time::Duration;

use ringsum_operator::api::Member;
use serde::{Serialize, de::DeserializeOwned};
use twox_hash::XxHash64;

use super::{extent::Extent, log::LogRow};
use crate::{
    base::{Error, error::Damaged},
    storage::{RoundRecord, batch},
};

/// The most clients in a row.
const CLIENTS_IN_A_ROW: usize = 10_000;

pub const MARKED: u8 = 0;
pub const MEMBERS: u8 = 1;
pub const ROUND: u8 = 2;
pub const JOURNAL: u8 = 3;
pub const EXTENTS: u8 = 4;
pub const COHORT: u8 = 5;
pub const FORGET: u8 = 6;

/// What a row says.
pub enum LogRecord {
    /// The objects have the cluster's mark.
    Marked,
    /// These clients were enrolled or revoked.
    Members(Vec<(u64, Member)>),
    /// The round was opened, or its record changed.
    Round(RoundRecord),
    /// The round's journal has these entries, from the index `first` on.
    Journal { first: usize, entries: Vec<Vec<u8>> },
    /// The documents that the next entries speak of lie here.
    Extents(Vec<Extent>),
    /// This standing cohort was founded.
    Cohort(Vec<u8>),
    /// These rounds are past keeping.
    Forget(Vec<u64>),
}

fn check(kind: u8, round: u64, bytes: &[u8]) -> [u8; 8] {
    XxHash64::oneshot(XxHash64::oneshot(kind.into(), &round.to_le_bytes()), bytes).to_le_bytes()
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("numbers, names and records are all JSON")
}

impl LogRecord {
    /// Its row, which goes when `round` does.
    pub fn row(&self, round: u64) -> LogRow {
        let (kind, mut bytes) = match self {
            Self::Marked => (MARKED, Vec::new()),
            Self::Members(members) => (MEMBERS, json(members)),
            Self::Round(record) => (ROUND, json(record)),
            Self::Journal { first, entries } => {
                (JOURNAL, [&(*first as u64).to_le_bytes()[..], &batch::pack(entries)].concat())
            }
            Self::Extents(extents) => (EXTENTS, extents.iter().flat_map(Extent::emit).collect()),
            Self::Cohort(cohort) => (COHORT, cohort.clone()),
            Self::Forget(rounds) => (FORGET, json(rounds)),
        };
        bytes.extend(check(kind, round, &bytes));
        LogRow { kind, round, at: Duration::ZERO, bytes }
    }

    pub fn parse(LogRow { kind, round, bytes, .. }: &LogRow) -> Result<Self, Error> {
        fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
            serde_json::from_slice(bytes).ok()
        }
        let parse = || {
            let (bytes, _) =
                bytes.split_last_chunk().filter(|(b, c)| check(*kind, *round, b) == **c)?;
            Some(match *kind {
                MARKED => Self::Marked,
                MEMBERS => Self::Members(from_json(bytes)?),
                ROUND => Self::Round(from_json(bytes)?),
                JOURNAL => {
                    let (first, entries) = bytes.split_first_chunk()?;
                    Self::Journal {
                        first: u64::from_le_bytes(*first) as usize,
                        entries: batch::unpack(entries)?,
                    }
                }
                EXTENTS => Self::Extents(Extent::parse_all(bytes)?),
                COHORT => Self::Cohort(bytes.to_vec()),
                FORGET => Self::Forget(from_json(bytes)?),
                _ => return None,
            })
        };
        parse().ok_or_else(|| Damaged::LogRow { kind: *kind, round: *round }.into())
    }
}

pub fn member_rows(members: &[(u64, Member)]) -> impl Iterator<Item = LogRow> {
    members.chunks(CLIENTS_IN_A_ROW).map(|members| LogRecord::Members(members.to_vec()).row(0))
}
