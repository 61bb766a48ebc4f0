//! Clients, records and journals as rows of the log.

use std::{collections::BTreeMap, time::Duration};

use serde::{Serialize, de::DeserializeOwned};
use twox_hash::XxHash64;

use super::{Node, Row, spool::Extent};
use crate::{
    Error, Member,
    store::{Ledger, Record, batch},
};

/// The most clients in a row.
const CLIENTS: usize = 10_000;

pub const MARKED: u8 = 0;
pub const MEMBERS: u8 = 1;
pub const RECORD: u8 = 2;
pub const JOURNAL: u8 = 3;
pub const EXTENTS: u8 = 4;
pub const COHORT: u8 = 5;
pub const FORGET: u8 = 6;

/// What a row says.
pub enum Fact {
    /// The objects have the cluster's mark.
    Marked,
    /// These clients were enrolled or revoked.
    Members(Vec<(u64, Member)>),
    /// The round was opened, or its record changed.
    Record(Record),
    /// The round's journal has these entries, from this index on.
    Journal(usize, Vec<Vec<u8>>),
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

impl Fact {
    /// Its row, which goes when `round` does.
    pub fn row(&self, round: u64) -> Row {
        let (kind, mut bytes) = match self {
            Self::Marked => (MARKED, Vec::new()),
            Self::Members(members) => (MEMBERS, json(members)),
            Self::Record(record) => (RECORD, json(record)),
            Self::Journal(first, entries) => {
                (JOURNAL, [&(*first as u64).to_le_bytes()[..], &batch::pack(entries)].concat())
            }
            Self::Extents(extents) => (EXTENTS, extents.iter().flat_map(Extent::emit).collect()),
            Self::Cohort(cohort) => (COHORT, cohort.clone()),
            Self::Forget(rounds) => (FORGET, json(rounds)),
        };
        bytes.extend(check(kind, round, &bytes));
        Row { kind, round, at: Duration::ZERO, bytes }
    }

    pub fn parse(Row { kind, round, bytes, .. }: &Row) -> Result<Self, Error> {
        fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
            serde_json::from_slice(bytes).ok()
        }
        let parse = || {
            let (bytes, _) =
                bytes.split_last_chunk().filter(|(b, c)| check(*kind, *round, b) == **c)?;
            Some(match *kind {
                MARKED => Self::Marked,
                MEMBERS => Self::Members(from_json(bytes)?),
                RECORD => Self::Record(from_json(bytes)?),
                JOURNAL => {
                    let (first, entries) = bytes.split_first_chunk()?;
                    Self::Journal(u64::from_le_bytes(*first) as usize, batch::unpack(entries)?)
                }
                EXTENTS => Self::Extents(Extent::parse_all(bytes)?),
                COHORT => Self::Cohort(bytes.to_vec()),
                FORGET => Self::Forget(from_json(bytes)?),
                _ => return None,
            })
        };
        parse().ok_or_else(|| {
            Error::Damaged(format!(
                "the database has a damaged row of kind {kind} for round {round}"
            ))
        })
    }
}

pub fn member_rows(members: &[(u64, Member)]) -> impl Iterator<Item = Row> {
    members.chunks(CLIENTS).map(|members| Fact::Members(members.to_vec()).row(0))
}

impl Ledger for Node {
    fn members(&self) -> Result<Vec<(u64, Member)>, Error> {
        let mut all = BTreeMap::new();
        for row in self.log().read(MEMBERS, None)? {
            if let Fact::Members(members) = Fact::parse(&row)? {
                all.extend(members);
            }
        }
        Ok(all.into_iter().collect())
    }

    fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error> {
        self.write(&[], member_rows(members).collect())
    }

    fn records(&self) -> Result<Vec<(u64, Record)>, Error> {
        let mut all = BTreeMap::new();
        for row in self.log().read(RECORD, None)? {
            if let Fact::Record(record) = Fact::parse(&row)? {
                all.insert(row.round, record);
            }
        }
        Ok(all.into_iter().collect())
    }

    fn put_record(&self, round: u64, record: &Record) -> Result<(), Error> {
        self.write(&[], vec![Fact::Record(record.clone()).row(round)])
    }

    fn cohort(&self) -> Result<Option<Vec<u8>>, Error> {
        Ok(match self.log().read(COHORT, None)?.last().map(Fact::parse).transpose()? {
            Some(Fact::Cohort(cohort)) => Some(cohort),
            _ => None,
        })
    }

    fn forget(&self, rounds: &[u64]) -> Result<(), Error> {
        self.write(rounds, vec![Fact::Forget(rounds.to_vec()).row(0)])
    }
}
