//! The server's records, as rows of the log.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use ringsum_operator::api::Member;
use ringsum_service::sync::lock;

use super::{
    log::{Log, LogRow, Turn},
    log_record::{COHORT, LogRecord, MEMBERS, ROUND, member_rows},
    services::Membership,
};
use crate::{
    base::Error,
    storage::{Records, RoundRecord},
};

pub struct LogRecords {
    log: Arc<dyn Log>,
    /// A turn that was begun for the next write, so that what was checked before it still holds.
    held: Mutex<Option<Box<dyn Turn>>>,
}

impl LogRecords {
    pub fn new(membership: &Membership) -> Self {
        Self { log: membership.log.clone(), held: Mutex::new(None) }
    }

    /// Keeps a turn for the next write, or until it is released.
    pub(super) fn hold(&self, turn: Box<dyn Turn>) {
        *lock(&self.held) = Some(turn);
    }

    pub(super) fn release(&self) {
        lock(&self.held).take();
    }

    /// One durable transaction. Its rows come back to this node with the log's tail, like any others.
    pub(super) fn write(&self, forget: &[u64], rows: Vec<LogRow>) -> Result<(), Error> {
        let held = lock(&self.held).take();
        let turn = match held {
            Some(turn) => turn,
            None => self.log.begin_turn(false)?,
        };
        turn.commit(forget, rows).map(drop)
    }
}

impl Records for LogRecords {
    fn members(&self) -> Result<Vec<(u64, Member)>, Error> {
        let mut all = BTreeMap::new();
        for row in self.log.read(MEMBERS, None)? {
            if let LogRecord::Members(members) = LogRecord::parse(&row)? {
                all.extend(members);
            }
        }
        Ok(all.into_iter().collect())
    }

    fn put_members(&self, members: &[(u64, Member)]) -> Result<(), Error> {
        self.write(&[], member_rows(members).collect())
    }

    fn rounds(&self) -> Result<Vec<(u64, RoundRecord)>, Error> {
        let mut all = BTreeMap::new();
        for row in self.log.read(ROUND, None)? {
            if let LogRecord::Round(record) = LogRecord::parse(&row)? {
                all.insert(row.round, record);
            }
        }
        Ok(all.into_iter().collect())
    }

    fn put_round(&self, round: u64, record: &RoundRecord) -> Result<(), Error> {
        self.write(&[], vec![LogRecord::Round(record.clone()).row(round)])
    }

    fn delete_rounds(&self, rounds: &[u64]) -> Result<(), Error> {
        self.write(rounds, vec![LogRecord::Forget(rounds.to_vec()).row(0)])
    }

    fn cohort(&self) -> Result<Option<Vec<u8>>, Error> {
        Ok(match self.log.read(COHORT, None)?.last().map(LogRecord::parse).transpose()? {
            Some(LogRecord::Cohort(cohort)) => Some(cohort),
            _ => None,
        })
    }
}
