//! The way from a database of version 1, whose rows had no checksums of ours. redb has just
//! verified its own.

use redb::{ReadableTable, TableDefinition, WriteTransaction};
use ringsum_aggregator::Area;

use super::{
    files::FileName,
    rows::{RedbResult, Series, Writer},
};
use crate::storage::batch;

const JOURNAL: TableDefinition<(u64, u64), &[u8]> = TableDefinition::new("journal");

/// Moves every row into its series, unchanged. `files` are the rounds'.
pub fn migrate(txn: &WriteTransaction, files: &[FileName]) -> RedbResult<()> {
    let mut writer = Writer::new(txn)?;
    let mut carry = |name, series| -> RedbResult<Vec<u64>> {
        let table = TableDefinition::<u64, &[u8]>::new(name);
        let mut rows = Vec::new();
        for row in txn.open_table(table)?.iter()? {
            let (key, value) = row?;
            rows.push((key.value(), value.value().to_vec()));
        }
        txn.delete_table(table)?;
        let keys = rows.iter().map(|(key, _)| *key).collect();
        writer.put(series, rows).map(|()| keys)
    };
    carry("clients", Series::Clients)?;
    carry("cohort", Series::Cohort)?;
    let rounds = carry("rounds", Series::Rounds)?;

    for &round in &rounds {
        let mut entries = Vec::new();
        for row in txn.open_table(JOURNAL)?.range((round, 0)..=(round, u64::MAX))? {
            entries.push(row?.1.value().to_vec());
        }
        writer.create(Series::Journal(round))?;
        writer.put(Series::Journal(round), [(0, batch::pack(&entries))])?;
    }
    txn.delete_table(JOURNAL)?;

    // Version 1 made the next round's files, uploads first, and only then said so. A round that
    // has a result has no uploads.
    let next = rounds.last().map_or(1, |newest| newest + 1);
    let interrupted = files.contains(&FileName { round: next, area: Area::Uploads });
    writer.put(Series::Unopened, interrupted.then(|| (next, Vec::new())))
}
