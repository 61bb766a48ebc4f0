//! The cluster's log, which is its database: all that happens is a row of it.

use std::{ops::Range, time::Duration};

use crate::base::Error;

/// One thing that happened.
#[derive(Clone, Debug)]
pub struct LogRow {
    /// What sort of thing. The log does not look into it.
    pub kind: u8,
    /// The round that it is deleted with, or 0.
    pub round: u64,
    /// The cluster's clock when it was committed.
    pub at: Duration,
    /// Its bytes.
    pub bytes: Vec<u8>,
}

/// A position in the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LogPosition {
    /// How many rows there had ever been.
    pub len: u64,
    /// Drawn anew with each commit, so that a log that went back and grew again is not taken for the same.
    pub token: u64,
}

/// The rows after some position, and where the log then stood.
#[derive(Clone, Debug, Default)]
pub struct LogTail {
    /// In order.
    pub rows: Vec<LogRow>,
    /// The token of the position that they follow, unless it has been pruned.
    pub after: Option<u64>,
    /// The position after them.
    pub end: LogPosition,
    /// The time that deadlines run on. It stands still while no node can work.
    pub clock: Duration,
}

/// The cluster's database. Every call may wait for it.
pub trait Log: Send + Sync {
    /// Makes the tables if there are none, and holds the cluster to one server key. Returns the number
    /// that names the cluster, and the log's end.
    fn join(&self, key: &[u8; 32]) -> Result<(u64, LogPosition), Error>;
    /// Every row of one kind, of one round or of all, in order.
    fn read(&self, kind: u8, round: Option<u64>) -> Result<Vec<LogRow>, Error>;
    /// The rows after the first `seen`.
    fn tail(&self, seen: u64) -> Result<LogTail, Error>;
    /// Waits for the lock, and advances the clock. With `pause`, the clock then stands for a moment.
    fn begin_turn(&self, pause: bool) -> Result<Box<dyn Turn>, Error>;

    /// Leases one of a round's `jobs` that is neither done nor leased.
    fn lease_job(&self, round: u64, jobs: Range<u32>) -> Result<Option<u32>, Error>;
    /// Says which object holds a job's output, unless another does already.
    fn complete_job(&self, round: u64, job: u32, object: u64) -> Result<(), Error>;
    /// The objects of a round's jobs that are done, in order.
    fn job_outputs(&self, round: u64) -> Result<Vec<u64>, Error>;
    /// Has all of a round's jobs done again.
    fn reset_jobs(&self, round: u64) -> Result<(), Error>;

    /// Says that a node is alive, and replaces its post if there is a new one.
    fn post(&self, node: u64, post: Option<&[u8]>) -> Result<(), Error>;
    /// The posts of the other nodes that are alive.
    fn posts(&self, node: u64) -> Result<Vec<Vec<u8>>, Error>;
}

/// One node's hold on the log's lock: a transaction. Dropping it changes nothing. A holder that freezes loses it.
pub trait Turn: Send {
    /// The rows after the first `seen`.
    fn tail(&mut self, seen: u64) -> Result<LogTail, Error>;
    /// Deletes the rows of some rounds, appends others durably, and returns the log's end. After an
    /// error that may or may not have happened.
    fn commit(self: Box<Self>, forget: &[u64], rows: Vec<LogRow>) -> Result<LogPosition, Error>;
}
