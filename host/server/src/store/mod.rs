//! All that the server must agree with itself on: enrolled clients, each round's record and journal,
//! and the standing cohort.
//!
//! [`Store`] is the whole interface, and nothing of redb shows through it. Every change is one durable
//! transaction. `docs/formats/state.md` specifies the bytes.

pub mod batch;
mod database;
mod pages;
mod rows;
mod version1;
mod witness;

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Directory, Error, Member, staging};
use database::Database;
use rows::{Outcome, Series};

/// What the server knows of a round beside its journal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    /// Seconds since 1970.
    pub opened_at: u64,
    /// The milliseconds beyond those.
    pub opened_millis: u32,
    /// Whether the result is the sum in place of the mean.
    pub sum: bool,
    /// The number of the client that had been enrolled last.
    pub last_client: u64,
    /// How many clients could have joined.
    pub invited: usize,
    /// The round before it whose sum may have been open when it was aborted, with none done since.
    pub follows_abort: Option<u64>,
    /// The `δ` at which `ε` is reported, if the operator named one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_delta: Option<f64>,
    /// Whether the operator deleted the result.
    pub deleted: bool,
}

impl Record {
    /// How long ago the round was opened, by the wall clock.
    pub fn age(&self) -> Duration {
        let opened =
            Duration::from_secs(self.opened_at) + Duration::from_millis(self.opened_millis.into());
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(opened)
    }
}

/// The clients and the rounds that are kept. Every change is durable when it returns.
pub(super) trait Ledger: Send + Sync {
    /// Every client, by its number.
    fn members(&self) -> Result<Vec<(u64, Member)>, Error>;
    fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error>;
    /// Every round that is kept, oldest first.
    fn records(&self) -> Result<Vec<(u64, Record)>, Error>;
    fn put_record(&self, round: u64, record: &Record) -> Result<(), Error>;
    /// The standing cohort that was founded last.
    fn cohort(&self) -> Result<Option<Vec<u8>>, Error>;
    /// Deletes these rounds' records and journals.
    fn forget(&self, rounds: &[u64]) -> Result<(), Error>;
}

/// A state directory's database.
pub(super) struct Store(Database);

impl Store {
    /// Opens a directory's database, if it is whole and belongs with the files beside it.
    pub fn open(directory: &Directory) -> Result<Self, Error> {
        if directory.is_node() {
            return Err(Error::Conflict(
                "this state directory is a node's; run `ringsum serve` on it with --database and \
                 --objects, or reach another node with --api"
                    .to_owned(),
            ));
        }
        let store = Self(Database::open(directory)?);
        let newest = store.records()?.last().map_or(0, |record| record.0);
        let (unopened, dir) = (store.unopened()?, directory.rounds());
        let is_unknown =
            |file: &staging::Name| file.round > newest && !unopened.contains(&file.round);
        match staging::list(&dir)?.into_iter().find(is_unknown) {
            None => Ok(store),
            Some(file) => Err(Error::Damaged(format!(
                "{} is of a round that {} has never heard of, so that is damaged or an older copy; \
                 restore the whole directory from a backup, or move the files of rounds after \
                 {newest} away",
                file.path(&dir).display(),
                directory.database().display()
            ))),
        }
    }

    /// Notes that a round's files are about to be made. Until [`Self::begin`] they are worth nothing.
    pub fn reserve(&self, round: u64) -> Result<(), Error> {
        self.0.write(|writer| writer.put(Series::Unopened, [(round, Vec::new())]))
    }

    /// The rounds that were reserved and never begun.
    pub fn unopened(&self) -> Result<Vec<u64>, Error> {
        let rows = self.0.read(|txn| rows::read(txn, Series::Unopened, |_| Some(())))?;
        Ok(rows.into_iter().map(|(round, ())| round).collect())
    }

    /// Stores a new round with the first entries of its journal.
    pub fn begin(&self, round: u64, record: &Record, entries: &[Vec<u8>]) -> Result<(), Error> {
        self.0.write(|writer| {
            writer.remove(Series::Unopened, round..=round)?;
            writer.put(Series::Rounds, [(round, to_json(record)?)])?;
            writer.create(Series::Journal(round))?;
            writer.put(Series::Journal(round), [(0, batch::pack(entries))])
        })
    }

    /// Replaces a round's journal from entry `first` on. A round that founds a standing cohort
    /// stores it with its end.
    pub fn append(
        &self,
        round: u64,
        first: usize,
        entries: &[Vec<u8>],
        cohort: Option<&[u8]>,
    ) -> Result<(), Error> {
        self.0.write(|writer| {
            if let Some(cohort) = cohort {
                writer.remove(Series::Cohort, ..)?;
                writer.put(Series::Cohort, [(round, cohort.to_vec())])?;
            }
            writer.remove(Series::Journal(round), first as u64..)?;
            writer.put(Series::Journal(round), [(first as u64, batch::pack(entries))])
        })
    }

    pub fn journal(&self, round: u64) -> Result<Vec<Vec<u8>>, Error> {
        let batches = self.0.read(|txn| rows::read(txn, Series::Journal(round), batch::unpack))?;
        let mut entries = Vec::new();
        for (first, batch) in batches {
            entries.truncate(first as usize);
            entries.extend(batch);
        }
        Ok(entries)
    }
}

impl Ledger for Store {
    fn members(&self) -> Result<Vec<(u64, Member)>, Error> {
        self.0.read(|txn| rows::read(txn, Series::Clients, from_json))
    }

    fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error> {
        self.0.write(|writer| {
            let rows = members.iter().map(|(id, member)| Ok((*id, to_json(member)?)));
            writer.put(Series::Clients, rows.collect::<Outcome<Vec<_>>>()?)
        })
    }

    fn records(&self) -> Result<Vec<(u64, Record)>, Error> {
        self.0.read(|txn| rows::read(txn, Series::Rounds, from_json))
    }

    fn put_record(&self, round: u64, record: &Record) -> Result<(), Error> {
        self.0.write(|writer| writer.put(Series::Rounds, [(round, to_json(record)?)]))
    }

    fn cohort(&self) -> Result<Option<Vec<u8>>, Error> {
        let mut rows = self.0.read(|txn| rows::read(txn, Series::Cohort, |c| Some(c.to_vec())))?;
        Ok(rows.pop().map(|(_, cohort)| cohort))
    }

    fn forget(&self, rounds: &[u64]) -> Result<(), Error> {
        self.0.write(|writer| {
            rounds.iter().try_for_each(|&round| {
                writer.remove(Series::Rounds, round..=round)?;
                writer.destroy(Series::Journal(round))
            })
        })
    }
}

fn from_json<T: DeserializeOwned>(row: &[u8]) -> Option<T> {
    serde_json::from_slice(row).ok()
}

fn to_json(value: &impl Serialize) -> Outcome<Vec<u8>> {
    Ok(serde_json::to_vec(value).map_err(std::io::Error::from)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn journals_stay_apart_and_in_order_until_forgotten() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Directory::lock(dir.path()).unwrap().unwrap();
        let record = Record { opened_at: 7, ..Record::default() };
        let store = Store::open(&directory).unwrap();
        store.begin(1, &record, &[vec![1], vec![7], vec![7]]).unwrap();
        store.append(1, 3, &[vec![7]], None).unwrap();
        [2, 3].into_iter().for_each(|round| store.reserve(round).unwrap());
        store.begin(2, &record, &[vec![9]]).unwrap();
        store.append(1, 1, &[vec![2], vec![3]], Some(b"cohort")).unwrap();
        drop(store);

        let store = Store::open(&directory).unwrap();
        assert_eq!(store.journal(1).unwrap(), [[1], [2], [3]]);
        store.forget(&[1]).unwrap();
        assert!(store.journal(1).is_err());
        assert_eq!(store.journal(2).unwrap(), [[9]]);
        assert_eq!(store.records().unwrap(), [(2, record)]);
        assert_eq!(store.unopened().unwrap(), [3]);
        assert_eq!(store.cohort().unwrap().unwrap(), b"cohort");
    }
}
