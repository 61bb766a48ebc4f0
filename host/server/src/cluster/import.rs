//! Filling an empty cluster with clients and rounds that have ended, in one commit.

use ringsum_aggregator::Area;
use ringsum_operator::api::Member;

use super::{
    log::{LogRow, LogTail},
    log_record::{LogRecord, member_rows},
    services::Membership,
};
use crate::{
    base::{Error, error::Conflict},
    round::DurableRound,
};

/// A position past any log, so that the tail from it only says where the log ends.
const PAST_THE_END: u64 = 1 << 62;

pub struct Import {
    membership: Membership,
    rows: Vec<LogRow>,
}

impl Import {
    /// Refuses a cluster that is not empty.
    pub fn begin(membership: Membership) -> Result<Self, Error> {
        check_empty(membership.log.tail(PAST_THE_END)?)?;
        Ok(Self { membership, rows: Vec::new() })
    }

    pub fn add_members(&mut self, members: &[(u64, Member)]) {
        self.rows.extend(member_rows(members));
    }

    pub fn add_cohort(&mut self, cohort: Vec<u8>) {
        self.rows.push(LogRecord::Cohort(cohort).row(0));
    }

    /// Copies a round's result, which has `result_len` bytes, into the objects.
    pub fn add_round(
        &mut self,
        round: &DurableRound,
        journal: Vec<Vec<u8>>,
        result_len: u64,
    ) -> Result<(), Error> {
        let objects = self.membership.round_objects(round.number)?;
        let read = |area, offset, bytes: &mut [u8]| round.storage.read(area, offset, bytes);
        let extents = objects
            .store_from(&[(Area::Result, 0..result_len)], read)
            .map_err(|error| Error::io("copy", &round.storage.result_location(), error))?;
        let records = [
            LogRecord::Round(round.record.clone()),
            LogRecord::Extents(extents.concat()),
            LogRecord::Journal { first: 0, entries: journal },
        ];
        self.rows.extend(records.map(|record| record.row(round.number)));
        Ok(())
    }

    pub fn commit(self) -> Result<(), Error> {
        let mut turn = self.membership.log.begin_turn(false)?;
        check_empty(turn.tail(PAST_THE_END)?)?;
        turn.commit(&[], self.rows).map(drop)
    }
}

/// The first row only says that the objects are marked.
fn check_empty(tail: LogTail) -> Result<(), Conflict> {
    if tail.end.len == 1 { Ok(()) } else { Err(Conflict::ClusterNotEmpty) }
}
