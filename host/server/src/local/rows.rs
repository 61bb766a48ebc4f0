//! Rows that cannot change, move or vanish unnoticed.
//!
//! Rows come in series, and a series is always read whole. Each row ends in a checksum of its key and
//! its bytes, and each series has the sum of those checksums.

use std::ops::{Bound, RangeBounds};

use redb::{ReadTransaction, ReadableTable, Table, TableDefinition, WriteTransaction};
use twox_hash::XxHash64;

/// A series' kind and scope, and the row's index in it. redb stores the tuple.
type Key = (u8, u64, u64);
const ROWS: TableDefinition<Key, &[u8]> = TableDefinition::new("rows");
const SUMS: TableDefinition<(u8, u64), u64> = TableDefinition::new("sums");

pub type RedbResult<T> = Result<T, redb::Error>;

#[derive(Clone, Copy, Debug)]
pub enum Series {
    /// One row, whose index names the database and which counts its commits.
    Commits,
    /// By the client's number.
    Clients,
    /// By the round's number.
    Rounds,
    /// Empty rows, by the number of a round that has files but was never announced.
    Unopened,
    /// At most one row, by the number of the round that founded it.
    Cohort,
    /// A round's batches of entries, by the index of the first.
    Journal(u64),
}

impl Series {
    /// Those that every database has.
    pub const FIXED: [Self; 5] =
        [Self::Commits, Self::Clients, Self::Rounds, Self::Unopened, Self::Cohort];

    fn id(self) -> (u8, u64) {
        match self {
            Self::Commits => (0, 0),
            Self::Clients => (1, 0),
            Self::Rounds => (2, 0),
            Self::Unopened => (3, 0),
            Self::Cohort => (4, 0),
            Self::Journal(round) => (5, round),
        }
    }

    fn key(self, index: u64) -> Key {
        let (kind, scope) = self.id();
        (kind, scope, index)
    }

    fn keys(self, indices: impl RangeBounds<u64>) -> (Bound<Key>, Bound<Key>) {
        let key = |bound: Bound<&u64>, end| match bound.map(|&index| self.key(index)) {
            Bound::Unbounded => Bound::Included(self.key(end)),
            bound => bound,
        };
        (key(indices.start_bound(), 0), key(indices.end_bound(), u64::MAX))
    }

    pub fn damage(self, what: impl std::fmt::Display) -> redb::Error {
        redb::Error::Corrupted(match self {
            Self::Commits => format!("its count of commits {what}"),
            Self::Clients => format!("its list of clients {what}"),
            Self::Rounds | Self::Unopened => format!("its list of rounds {what}"),
            Self::Cohort => format!("its standing cohort {what}"),
            Self::Journal(round) => format!("the journal of round {round} {what}"),
        })
    }
}

fn checksum((kind, scope, index): Key, bytes: &[u8]) -> u64 {
    let key = [kind.into(), scope, index].map(u64::to_le_bytes);
    XxHash64::oneshot(XxHash64::oneshot(0, key.as_flattened()), bytes)
}

/// A stored row's bytes, and the checksum that it claims.
fn split(row: &[u8]) -> (&[u8], u64) {
    row.split_last_chunk().map_or((row, 0), |(bytes, check)| (bytes, u64::from_le_bytes(*check)))
}

/// Parses every row of a series, in order.
pub fn read<T>(
    txn: &ReadTransaction,
    series: Series,
    mut parse: impl FnMut(&[u8]) -> Option<T>,
) -> RedbResult<Vec<(u64, T)>> {
    let mut rows = Vec::new();
    let mut sum = 0_u64;
    for row in txn.open_table(ROWS)?.range(series.keys(..))? {
        let (key, row) = row?;
        let key @ (_, _, index) = key.value();
        let (bytes, check) = split(row.value());
        let parsed = (check == checksum(key, bytes)).then(|| parse(bytes)).flatten();
        let altered = || series.damage(format_args!("has an altered row, number {index}"));
        rows.push((index, parsed.ok_or_else(altered)?));
        sum = sum.wrapping_add(check);
    }
    match txn.open_table(SUMS)?.get(series.id())? {
        Some(stored) if stored.value() == sum => Ok(rows),
        _ => Err(series.damage("has lost a row, or gained one")),
    }
}

/// Changes rows within a transaction, and keeps the sums in step.
pub struct Writer<'a> {
    rows: Table<'a, Key, &'static [u8]>,
    sums: Table<'a, (u8, u64), u64>,
}

impl<'a> Writer<'a> {
    pub fn new(txn: &'a WriteTransaction) -> RedbResult<Self> {
        Ok(Self { rows: txn.open_table(ROWS)?, sums: txn.open_table(SUMS)? })
    }

    /// Starts a series with no rows.
    pub fn create(&mut self, series: Series) -> RedbResult<()> {
        self.destroy(series)?;
        Ok(self.sums.insert(series.id(), 0).map(drop)?)
    }

    pub fn destroy(&mut self, series: Series) -> RedbResult<()> {
        self.rows.retain_in(series.keys(..), |_, _| false)?;
        Ok(self.sums.remove(series.id()).map(drop)?)
    }

    /// Adds rows, or replaces them.
    pub fn put(
        &mut self,
        series: Series,
        rows: impl IntoIterator<Item = (u64, Vec<u8>)>,
    ) -> RedbResult<()> {
        let mut change = 0_u64;
        for (index, mut row) in rows {
            let check = checksum(series.key(index), &row);
            row.extend(check.to_le_bytes());
            let old = self.rows.insert(series.key(index), &*row)?;
            let old = old.map_or(0, |old| split(old.value()).1);
            change = change.wrapping_add(check).wrapping_sub(old);
        }
        self.adjust(series, change)
    }

    pub fn remove(&mut self, series: Series, indices: impl RangeBounds<u64>) -> RedbResult<()> {
        let mut change = 0_u64;
        self.rows.retain_in(series.keys(indices), |_, row| {
            change = change.wrapping_sub(split(row).1);
            false
        })?;
        self.adjust(series, change)
    }

    fn adjust(&mut self, series: Series, change: u64) -> RedbResult<()> {
        let sum = self.sums.get(series.id())?.ok_or_else(|| series.damage("is missing"))?.value();
        Ok(self.sums.insert(series.id(), sum.wrapping_add(change)).map(drop)?)
    }
}

#[cfg(test)]
mod tests {
    use redb::{Database, ReadableDatabase, backends::InMemoryBackend};

    use super::*;

    /// Writes three clients, lets `tamper` at the bare table, and reads them back.
    fn read_after(tamper: impl FnOnce(&mut Table<Key, &[u8]>)) -> Result<usize, String> {
        let database = Database::builder().create_with_backend(InMemoryBackend::new()).unwrap();
        let txn = database.begin_write().unwrap();
        let mut writer = Writer::new(&txn).unwrap();
        writer.create(Series::Clients).unwrap();
        writer.put(Series::Clients, (1..=4).map(|id| (id, vec![id as u8]))).unwrap();
        writer.put(Series::Clients, [(2, vec![9, 9])]).unwrap();
        writer.remove(Series::Clients, 4..).unwrap();
        tamper(&mut writer.rows);
        drop(writer);
        txn.commit().unwrap();
        let rows = read(&database.begin_read().unwrap(), Series::Clients, |_| Some(()));
        rows.map(|rows| rows.len()).map_err(|error| error.to_string())
    }

    fn take(table: &mut Table<Key, &[u8]>, index: u64) -> Vec<u8> {
        table.remove((1, 0, index)).unwrap().unwrap().value().to_vec()
    }

    #[test]
    fn a_row_that_is_altered_moved_lost_or_stale_is_noticed() {
        assert_eq!(read_after(|_| {}), Ok(3));
        let altered = read_after(|table| {
            let mut row = take(table, 2);
            row[0] ^= 1;
            table.insert((1, 0, 2), &*row).unwrap();
        });
        assert!(altered.unwrap_err().contains("clients has an altered row, number 2"));
        let moved = read_after(|table| {
            let row = take(table, 3);
            table.insert((1, 0, 7), &*row).unwrap();
        });
        assert!(moved.unwrap_err().contains("altered row, number 7"));
        assert!(read_after(|table| drop(take(table, 3))).unwrap_err().contains("lost a row"));
        let stale = read_after(|table| {
            let row = [&[2][..], &checksum((1, 0, 2), &[2]).to_le_bytes()].concat();
            table.insert((1, 0, 2), &*row).unwrap();
        });
        assert!(stale.unwrap_err().contains("lost a row"));
    }
}
