//! A state directory's database: the records, and each round's journal.
//!
//! Nothing of redb shows through [`Database`]. Every change is one durable transaction.

use std::sync::Arc;

use ringsum_operator::api::Member;
use serde::{Serialize, de::DeserializeOwned};

use super::{
    files::{self, FileName},
    redb_file::RedbFile,
    rows::{self, RedbResult, Series},
};
use crate::{
    base::{
        Error,
        error::{Conflict, Damaged},
    },
    storage::{Directory, Records, RoundRecord, batch},
};

pub struct Database {
    file: RedbFile,
    /// Last, so that the directory's lock outlives the open file.
    _directory: Arc<Directory>,
}

impl Database {
    /// Opens a directory's database, if it is whole and belongs with the files beside it.
    pub fn open(directory: &Arc<Directory>) -> Result<Self, Error> {
        if directory.is_node() {
            return Err(Conflict::DirectoryOfNode.into());
        }
        let database = Self { file: RedbFile::open(directory)?, _directory: directory.clone() };
        let newest = database.rounds()?.last().map_or(0, |(number, _)| *number);
        let unopened = database.unopened()?;
        let is_unknown = |file: &FileName| file.round > newest && !unopened.contains(&file.round);
        let dir = directory.rounds_path();
        if let Some(unknown) = files::list(&dir)?.into_iter().find(is_unknown) {
            let file = unknown.path(&dir);
            let database = directory.database_path();
            return Err(Damaged::UnknownRoundFile { file, database, newest }.into());
        }
        Ok(database)
    }

    /// Notes that a round's files are about to be made. Until [`Self::begin`] they are worth nothing.
    pub fn reserve(&self, round: u64) -> Result<(), Error> {
        self.file.write(|writer| writer.put(Series::Unopened, [(round, Vec::new())]))
    }

    /// The rounds that were reserved and never begun.
    pub fn unopened(&self) -> Result<Vec<u64>, Error> {
        let rows = self.file.read(|txn| rows::read(txn, Series::Unopened, |_| Some(())))?;
        Ok(rows.into_iter().map(|(round, ())| round).collect())
    }

    /// Stores a new round with the first entries of its journal.
    pub fn begin(
        &self,
        round: u64,
        record: &RoundRecord,
        entries: &[Vec<u8>],
    ) -> Result<(), Error> {
        self.file.write(|writer| {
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
        self.file.write(|writer| {
            if let Some(cohort) = cohort {
                writer.remove(Series::Cohort, ..)?;
                writer.put(Series::Cohort, [(round, cohort.to_vec())])?;
            }
            writer.remove(Series::Journal(round), first as u64..)?;
            writer.put(Series::Journal(round), [(first as u64, batch::pack(entries))])
        })
    }

    pub fn journal(&self, round: u64) -> Result<Vec<Vec<u8>>, Error> {
        let batches =
            self.file.read(|txn| rows::read(txn, Series::Journal(round), batch::unpack))?;
        let mut entries = Vec::new();
        for (first, batch) in batches {
            entries.truncate(first as usize);
            entries.extend(batch);
        }
        Ok(entries)
    }
}

impl Records for Database {
    fn members(&self) -> Result<Vec<(u64, Member)>, Error> {
        self.file.read(|txn| rows::read(txn, Series::Clients, from_json))
    }

    fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error> {
        self.file.write(|writer| {
            let rows = members.iter().map(|(id, member)| Ok((*id, to_json(member)?)));
            writer.put(Series::Clients, rows.collect::<RedbResult<Vec<_>>>()?)
        })
    }

    fn rounds(&self) -> Result<Vec<(u64, RoundRecord)>, Error> {
        self.file.read(|txn| rows::read(txn, Series::Rounds, from_json))
    }

    fn put_round(&self, round: u64, record: &RoundRecord) -> Result<(), Error> {
        self.file.write(|writer| writer.put(Series::Rounds, [(round, to_json(record)?)]))
    }

    fn cohort(&self) -> Result<Option<Vec<u8>>, Error> {
        let mut rows =
            self.file.read(|txn| rows::read(txn, Series::Cohort, |c| Some(c.to_vec())))?;
        Ok(rows.pop().map(|(_, cohort)| cohort))
    }

    fn delete_rounds(&self, rounds: &[u64]) -> Result<(), Error> {
        self.file.write(|writer| {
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

fn to_json(value: &impl Serialize) -> RedbResult<Vec<u8>> {
    Ok(serde_json::to_vec(value).map_err(std::io::Error::from)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn journals_stay_apart_and_in_order_until_deleted() {
        let dir = tempfile::tempdir().unwrap();
        let directory = Arc::new(Directory::lock(dir.path()).unwrap().unwrap());
        let record = RoundRecord { opened_at: 7, ..RoundRecord::default() };
        let database = Database::open(&directory).unwrap();
        database.begin(1, &record, &[vec![1], vec![7], vec![7]]).unwrap();
        database.append(1, 3, &[vec![7]], None).unwrap();
        [2, 3].into_iter().for_each(|round| database.reserve(round).unwrap());
        database.begin(2, &record, &[vec![9]]).unwrap();
        database.append(1, 1, &[vec![2], vec![3]], Some(b"cohort")).unwrap();
        drop(database);

        let database = Database::open(&directory).unwrap();
        assert_eq!(database.journal(1).unwrap(), [[1], [2], [3]]);
        database.delete_rounds(&[1]).unwrap();
        assert!(database.journal(1).is_err());
        assert_eq!(database.journal(2).unwrap(), [[9]]);
        assert_eq!(database.rounds().unwrap(), [(2, record)]);
        assert_eq!(database.unopened().unwrap(), [3]);
        assert_eq!(database.cohort().unwrap().unwrap(), b"cohort");
    }
}
