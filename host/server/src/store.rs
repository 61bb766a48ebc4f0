//! The database: enrolled clients, each round's record and journal, and the standing cohort.
//!
//! Every change is one durable transaction. `docs/formats/state.md` specifies the tables.

use std::{
    path::PathBuf,
    sync::{Mutex, PoisonError},
};

use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Error, directory::open_private};

const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const CLIENTS: TableDefinition<u64, &[u8]> = TableDefinition::new("clients");
const ROUNDS: TableDefinition<u64, &[u8]> = TableDefinition::new("rounds");
const JOURNAL: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("journal");
const COHORT: TableDefinition<u64, &[u8]> = TableDefinition::new("cohort");

const VERSION: u64 = 1;
/// The journal is written once and read after a restart, so a large cache would buy nothing.
const CACHE_BYTES: usize = 16 << 20;

/// A client that is or was enrolled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Its name, unique among those not revoked.
    pub name: String,
    /// The public key of its credential.
    #[serde(with = "hex")]
    pub key: [u8; 32],
    /// Whether its credential was withdrawn.
    #[serde(default)]
    pub revoked: bool,
}

/// What the server knows of a round beside its journal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Record {
    /// Seconds since 1970.
    pub opened_at: u64,
    /// Whether the result is the sum in place of the mean.
    pub sum: bool,
}

/// The open database.
pub(super) struct Store {
    path: PathBuf,
    /// `None` after a failure: redb then refuses everything until it is opened again.
    database: Mutex<Option<Database>>,
}

type Outcome<T> = Result<T, redb::Error>;

impl Store {
    pub fn open(path: PathBuf) -> Result<Self, Error> {
        let store = Self { path, database: Mutex::new(None) };
        let stored = store.read(|txn| match txn.open_table(META) {
            Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
            meta => Ok(meta?.get("version")?.map(|version| version.value())),
        })?;
        match stored {
            Some(VERSION) => {}
            Some(other) => {
                return Err(Error::Storage(format!(
                    "{} has version {other}, and this release reads only version {VERSION}; use \
                     the release that wrote it",
                    store.path.display()
                )));
            }
            None => store.write(|txn| {
                txn.open_table(META)?.insert("version", VERSION)?;
                for table in [CLIENTS, ROUNDS, COHORT] {
                    txn.open_table(table)?;
                }
                txn.open_table(JOURNAL)?;
                Ok(())
            })?,
        }
        Ok(store)
    }

    pub fn members(&self) -> Result<Vec<(u64, Member)>, Error> {
        self.read(|txn| read_all(txn, CLIENTS))
    }

    pub fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error> {
        self.write(|txn| {
            let mut table = txn.open_table(CLIENTS)?;
            for (id, member) in members {
                table.insert(id, &*to_json(member)?)?;
            }
            Ok(())
        })
    }

    /// Every round that is kept, oldest first.
    pub fn records(&self) -> Result<Vec<(u64, Record)>, Error> {
        self.read(|txn| read_all(txn, ROUNDS))
    }

    /// Stores a new round with the first entries of its journal.
    pub fn begin(&self, round: u64, record: &Record, entries: &[Vec<u8>]) -> Result<(), Error> {
        self.write(|txn| {
            txn.open_table(ROUNDS)?.insert(round, &*to_json(record)?)?;
            append(txn, round, 0, entries)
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
        self.write(|txn| {
            if let Some(cohort) = cohort {
                let mut table = txn.open_table(COHORT)?;
                table.retain(|_, _| false)?;
                table.insert(round, cohort)?;
            }
            append(txn, round, first as u64, entries)
        })
    }

    pub fn journal(&self, round: u64) -> Result<Vec<Vec<u8>>, Error> {
        self.read(|txn| {
            let table = txn.open_table(JOURNAL)?;
            let entries = table.range((round, 0)..=(round, u64::MAX))?;
            entries.map(|entry| Ok(entry?.1.value().to_vec())).collect()
        })
    }

    /// The standing cohort that was founded last.
    pub fn cohort(&self) -> Result<Option<Vec<u8>>, Error> {
        self.read(|txn| Ok(txn.open_table(COHORT)?.last()?.map(|(_, c)| c.value().to_vec())))
    }

    /// Deletes every round numbered below `first_kept`.
    pub fn prune(&self, first_kept: u64) -> Result<(), Error> {
        self.write(|txn| {
            txn.open_table(ROUNDS)?.retain_in(..first_kept, |_, _| false)?;
            Ok(txn.open_table(JOURNAL)?.retain_in(..(first_kept, 0), |_, _| false)?)
        })
    }

    fn read<T>(&self, read: impl FnOnce(&ReadTransaction) -> Outcome<T>) -> Result<T, Error> {
        self.with("read", |database| read(&database.begin_read()?))
    }

    fn write(&self, write: impl FnOnce(&WriteTransaction) -> Outcome<()>) -> Result<(), Error> {
        self.with("write", |database| {
            let txn = database.begin_write()?;
            write(&txn)?;
            Ok(txn.commit()?)
        })
    }

    fn with<T>(&self, verb: &str, work: impl FnOnce(&Database) -> Outcome<T>) -> Result<T, Error> {
        let mut slot = self.database.lock().unwrap_or_else(PoisonError::into_inner);
        let attempt = || {
            let database = slot.take().map_or_else(|| self.connect(), Ok)?;
            let value = work(&database)?;
            *slot = Some(database);
            Ok(value)
        };
        attempt().map_err(|error| match error {
            redb::Error::Io(e) => Error::io(verb, &self.path, &e),
            other => Error::Storage(format!("cannot {verb} {}: {other}", self.path.display())),
        })
    }

    fn connect(&self) -> Outcome<Database> {
        let file = redb::backends::FileBackend::new(open_private(&self.path)?);
        Ok(Database::builder().set_cache_size(CACHE_BYTES).create_with_backend(file)?)
    }
}

fn append(txn: &WriteTransaction, round: u64, first: u64, entries: &[Vec<u8>]) -> Outcome<()> {
    let mut table = txn.open_table(JOURNAL)?;
    table.retain_in((round, first)..=(round, u64::MAX), |_, _| false)?;
    for (index, entry) in (first..).zip(entries) {
        table.insert((round, index), entry.as_slice())?;
    }
    Ok(())
}

fn read_all<T: DeserializeOwned>(
    txn: &ReadTransaction,
    table: TableDefinition<u64, &[u8]>,
) -> Outcome<Vec<(u64, T)>> {
    let mut rows = Vec::new();
    for row in txn.open_table(table)?.iter()? {
        let (key, value) = row?;
        let parsed = serde_json::from_slice(value.value());
        rows.push((key.value(), parsed.map_err(|e| redb::Error::Corrupted(e.to_string()))?));
    }
    Ok(rows)
}

fn to_json(value: &impl Serialize) -> Outcome<Vec<u8>> {
    Ok(serde_json::to_vec(value).map_err(std::io::Error::from)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn journals_stay_apart_and_in_order_until_pruned() {
        let dir = tempfile::tempdir().unwrap();
        let open = || Store::open(dir.path().join("db")).unwrap();
        let record = Record { opened_at: 7, sum: false };
        let store = open();
        store.begin(1, &record, &[vec![1], vec![7], vec![7], vec![7]]).unwrap();
        store.begin(2, &record, &[vec![9]]).unwrap();
        store.append(1, 1, &[vec![2], vec![3]], Some(b"cohort")).unwrap();
        drop(store);

        let store = open();
        assert_eq!(store.journal(1).unwrap(), [[1], [2], [3]]);
        store.prune(2).unwrap();
        assert!(store.journal(1).unwrap().is_empty());
        assert_eq!(store.journal(2).unwrap(), [[9]]);
        assert_eq!(store.records().unwrap(), [(2, record)]);
        assert_eq!(store.cohort().unwrap().unwrap(), b"cohort");
    }

    #[test]
    fn a_later_version_and_a_foreign_file_are_refused() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let store = Store::open(path.clone()).unwrap();
        store.write(|txn| Ok(txn.open_table(META)?.insert("version", 2).map(drop)?)).unwrap();
        drop(store);
        assert!(Store::open(path.clone()).err().unwrap().to_string().contains("has version 2"));

        std::fs::write(&path, [7; 5000]).unwrap();
        assert!(Store::open(path.clone()).is_err());
        assert_eq!(std::fs::read(&path).unwrap(), [7; 5000]);
    }
}
