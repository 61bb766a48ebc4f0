//! A cluster's two services in memory, for tests. They can be made to fail.

use std::{
    collections::BTreeMap,
    io,
    ops::Range,
    sync::{Arc, Condvar, Mutex, MutexGuard},
    time::{Duration, Instant},
};

use ringsum_service::sync::lock;

use super::{
    log::{Log, LogPosition, LogRow, LogTail, Turn},
    objects::ObjectStore,
    services::Cluster,
};
use crate::base::{Clock, Error, error::Unavailable};

/// A longer gap between turns means that no node could work, so the cluster's clock leaves it out.
const LONGEST_GAP: Duration = Duration::from_secs(5);
/// How long the clock stands for a node that asks it to.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct MemoryObjects(Mutex<BTreeMap<String, Vec<u8>>>);

impl MemoryObjects {
    pub fn count(&self) -> usize {
        lock(&self.0).len()
    }
}

impl ObjectStore for MemoryObjects {
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()> {
        assert!(lock(&self.0).insert(name.to_owned(), bytes).is_none());
        Ok(())
    }

    fn get(&self, name: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>> {
        let objects = lock(&self.0);
        let bytes = objects.get(name).ok_or(io::ErrorKind::NotFound)?;
        let range = range.unwrap_or(0..u64::MAX);
        Ok(bytes[range.start as usize..bytes.len().min(range.end as usize)].to_vec())
    }

    fn delete(&self, folder: &str) -> io::Result<()> {
        lock(&self.0).retain(|name, _| !name.starts_with(&format!("{folder}/")));
        Ok(())
    }
}

/// How a commit fails. Its node cannot tell which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommitFailure {
    NeverArrives,
    ReplyIsLost,
}

/// A log that behaves as the one in PostgreSQL does, but that a lease never runs out. Its clones are
/// the same log.
#[derive(Clone)]
pub struct MemoryLog(Arc<Shared>);

struct Shared {
    clock: Arc<dyn Clock>,
    state: Mutex<State>,
    unlocked: Condvar,
}

#[derive(Default)]
struct State {
    contents: Contents,
    is_locked: bool,
    is_down: bool,
    next_failure: Option<CommitFailure>,
    commits: usize,
    /// By round and job: the output of each job that was leased, once it has one.
    jobs: BTreeMap<u64, BTreeMap<u32, Option<u64>>>,
    posts: BTreeMap<u64, Vec<u8>>,
}

/// What a backup would have.
#[derive(Clone, Default)]
pub struct Contents {
    /// By the number of rows before each.
    rows: BTreeMap<u64, StoredRow>,
    end: LogPosition,
    time: ClusterTime,
}

#[derive(Clone)]
struct StoredRow {
    row: LogRow,
    /// The log's token before the commit that added it.
    prior: u64,
}

#[derive(Clone, Copy, Default)]
struct ClusterTime {
    reading: Duration,
    last_turn: Option<Instant>,
    paused_until: Option<Instant>,
}

impl ClusterTime {
    fn advance(&mut self, now: Instant, pause: bool) {
        if let Some(last) = self.last_turn.filter(|&last| now - last <= LONGEST_GAP) {
            let from = self.paused_until.map_or(last, |until| until.max(last));
            self.reading += now.saturating_duration_since(from);
        }
        self.last_turn = Some(now);
        if pause {
            self.paused_until = Some(now + PAUSE);
        }
    }
}

impl Contents {
    fn tail(&self, seen: u64) -> LogTail {
        let after = self.rows.get(&seen).map(|next| next.prior);
        LogTail {
            rows: self.rows.range(seen..).map(|(_, stored)| stored.row.clone()).collect(),
            after: after.or((seen == self.end.len).then_some(self.end.token)),
            end: self.end,
            clock: self.time.reading,
        }
    }

    fn append(&mut self, rows: Vec<LogRow>) {
        let prior = self.end.token;
        for row in rows {
            let row = LogRow { at: self.time.reading, ..row };
            self.rows.insert(self.end.len, StoredRow { row, prior });
            self.end = LogPosition { len: self.end.len + 1, token: rand::random() };
        }
    }
}

impl MemoryLog {
    pub fn new(clock: Arc<dyn Clock>) -> Self {
        Self(Arc::new(Shared { clock, state: Mutex::default(), unlocked: Condvar::new() }))
    }

    /// A cluster on this log, with objects of its own.
    pub fn cluster(&self) -> Cluster {
        Cluster { log: Arc::new(self.clone()), objects: Arc::new(MemoryObjects::default()) }
    }

    /// Has every call fail, or work again.
    pub fn set_down(&self, is_down: bool) {
        lock(&self.0.state).is_down = is_down;
    }

    /// Has the next commit that adds rows fail.
    pub fn fail_next_commit(&self, failure: CommitFailure) {
        lock(&self.0.state).next_failure = Some(failure);
    }

    /// How many turns have been committed, with rows or without.
    pub fn commits(&self) -> usize {
        lock(&self.0.state).commits
    }

    pub fn backup(&self) -> Contents {
        lock(&self.0.state).contents.clone()
    }

    pub fn restore(&self, backup: Contents) {
        lock(&self.0.state).contents = backup;
    }

    fn state(&self) -> Result<MutexGuard<'_, State>, Error> {
        let state = lock(&self.0.state);
        if state.is_down { Err(failure()) } else { Ok(state) }
    }
}

fn failure() -> Error {
    Unavailable::Database { cause: "the test has cut it off".to_owned() }.into()
}

impl Log for MemoryLog {
    fn join(&self, _key: &[u8; 32]) -> Result<(u64, LogPosition), Error> {
        Ok((1, self.state()?.contents.end))
    }

    fn read(&self, kind: u8, round: Option<u64>) -> Result<Vec<LogRow>, Error> {
        let mut rows = self.tail(0)?.rows;
        rows.retain(|row| row.kind == kind && round.is_none_or(|round| row.round == round));
        Ok(rows)
    }

    fn tail(&self, seen: u64) -> Result<LogTail, Error> {
        Ok(self.state()?.contents.tail(seen))
    }

    fn begin_turn(&self, pause: bool) -> Result<Box<dyn Turn>, Error> {
        let mut state = self.0.unlocked.wait_while(self.state()?, |state| state.is_locked).unwrap();
        state.is_locked = true;
        let mut time = state.contents.time;
        time.advance(self.0.clock.now(), pause);
        Ok(Box::new(MemoryTurn { log: self.clone(), time }))
    }

    fn lease_job(&self, round: u64, mut jobs: Range<u32>) -> Result<Option<u32>, Error> {
        let mut state = self.state()?;
        let leased = state.jobs.entry(round).or_default();
        let free = jobs.find(|job| !leased.contains_key(job));
        leased.extend(free.map(|job| (job, None)));
        Ok(free)
    }

    fn complete_job(&self, round: u64, job: u32, object: u64) -> Result<(), Error> {
        self.state()?.jobs.entry(round).or_default().entry(job).or_default().get_or_insert(object);
        Ok(())
    }

    fn job_outputs(&self, round: u64) -> Result<Vec<u64>, Error> {
        Ok(self.state()?.jobs.entry(round).or_default().values().flatten().copied().collect())
    }

    fn reset_jobs(&self, round: u64) -> Result<(), Error> {
        self.state()?.jobs.remove(&round);
        Ok(())
    }

    fn post(&self, node: u64, post: Option<&[u8]>) -> Result<(), Error> {
        self.state()?.posts.extend(post.map(|post| (node, post.to_vec())));
        Ok(())
    }

    fn posts(&self, node: u64) -> Result<Vec<Vec<u8>>, Error> {
        let mut posts = self.state()?.posts.clone();
        posts.remove(&node);
        Ok(posts.into_values().collect())
    }
}

struct MemoryTurn {
    log: MemoryLog,
    /// Counts only once the turn is committed.
    time: ClusterTime,
}

impl Turn for MemoryTurn {
    fn tail(&mut self, seen: u64) -> Result<LogTail, Error> {
        Ok(LogTail { clock: self.time.reading, ..self.log.tail(seen)? })
    }

    fn commit(self: Box<Self>, forget: &[u64], rows: Vec<LogRow>) -> Result<LogPosition, Error> {
        let mut state = self.log.state()?;
        let fails = state.next_failure.take_if(|_| !rows.is_empty());
        if fails != Some(CommitFailure::NeverArrives) {
            state.commits += 1;
            state.contents.time = self.time;
            state.contents.rows.retain(|_, stored| !forget.contains(&stored.row.round));
            state.contents.append(rows);
        }
        if fails.is_some() { Err(failure()) } else { Ok(state.contents.end) }
    }
}

impl Drop for MemoryTurn {
    fn drop(&mut self) {
        lock(&self.log.0.state).is_locked = false;
        self.log.0.unlocked.notify_one();
    }
}
