//! One node's copy of what the log says, and the rows that it adds for a round.
//!
//! A row may come twice, or after a read that had it already, and then changes nothing.

use std::{
    mem,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use ringsum_aggregator::{
    Area, Round, Spec,
    internals::{Place, Replica},
};
use ringsum_service::{secret, sync::lock};
use tracing::{error, info};

use super::{
    log::{Log, LogPosition, LogRow, LogTail, Turn},
    log_record::{EXTENTS, JOURNAL, LogRecord},
    records::LogRecords,
    round_objects::RoundObjects,
    services::Membership,
};
use crate::{
    base::{
        Context, Error,
        error::{Damaged, NotFound},
    },
    peers::Peers,
    round::{DurableRound, revocations},
    rounds::RoundTable,
    storage::{RoundRecord, RoundStorage},
};

/// How long a node answers clients without news. That outlasts a wait for a frozen node's lock.
const STALE: Duration = Duration::from_secs(20);

/// Whatever catches up with the log or commits to it is called with the change lock held.
pub struct Node {
    pub context: Arc<Context>,
    pub peers: Arc<Peers>,
    pub table: Arc<RoundTable>,
    pub records: Arc<LogRecords>,
    pub membership: Membership,
    view: Mutex<View>,
}

/// How much of the log a node has applied.
struct View {
    seen: LogPosition,
    /// When it was last up to date.
    caught_up_at: Instant,
    /// The cluster's clock, as last heard.
    clock: Duration,
    /// Set for good once the log has gone back.
    has_forked: bool,
    /// Those revoked since the round was opened, of which it is to hear first thing in the next turn.
    revoked: Vec<u64>,
    /// Whether the newest round is a fresh copy, which has yet to be held to the registry.
    has_fresh_copy: bool,
}

impl Node {
    pub fn new(
        context: Arc<Context>,
        peers: Arc<Peers>,
        table: Arc<RoundTable>,
        records: Arc<LogRecords>,
        membership: Membership,
    ) -> Self {
        let view = View {
            seen: membership.joined_at,
            caught_up_at: context.clock.now(),
            clock: Duration::ZERO,
            has_forked: false,
            revoked: Vec::new(),
            has_fresh_copy: false,
        };
        Self { context, peers, table, records, membership, view: Mutex::new(view) }
    }

    pub fn log(&self) -> &dyn Log {
        &*self.membership.log
    }

    /// Whether it has heard from the database lately.
    pub fn is_current(&self) -> bool {
        self.context.health.outage().is_none()
            && self.context.clock.since(lock(&self.view).caught_up_at) < STALE
    }

    /// Applies the rows that others have added.
    pub fn catch_up(&self) -> Result<(), Error> {
        let seen = lock(&self.view).seen.len;
        self.apply_tail(self.log().tail(seen)?)
    }

    /// Takes the log's lock, and catches up. While storage fails here, that stops the cluster's clock.
    pub fn begin_turn(&self) -> Result<Box<dyn Turn>, Error> {
        let mut turn = self.log().begin_turn(self.context.health.problem().is_some())?;
        let seen = lock(&self.view).seen.len;
        self.apply_tail(turn.tail(seen)?)?;
        Ok(turn)
    }

    /// After an error the same rows come again.
    fn apply_tail(&self, LogTail { rows, after, end, clock }: LogTail) -> Result<(), Error> {
        let mut view = lock(&self.view);
        if end.len < view.seen.len || after.is_some_and(|token| token != view.seen.token) {
            view.has_forked = true;
        }
        if view.has_forked {
            return Err(Damaged::LogForked.into());
        }
        view.clock = clock;
        drop(view);
        rows.iter().try_for_each(|row| self.apply(row))?;
        let mut view = lock(&self.view);
        view.seen = end;
        view.caught_up_at = self.context.clock.now();
        Ok(())
    }

    fn apply(&self, row: &LogRow) -> Result<(), Error> {
        let loaded = self.table.loaded(row.round);
        match LogRecord::parse(row)? {
            LogRecord::Members(members) => {
                let revoked = members.iter().filter(|(_, member)| member.revoked);
                let revoked: Vec<_> = revoked.map(|(client, _)| *client).collect();
                self.peers.registry.apply(members)?;
                for &client in &revoked {
                    self.peers.connections.revoke(client);
                }
                lock(&self.view).revoked.extend(revoked);
            }
            LogRecord::Round(record) if row.round > self.table.newest() => {
                self.adopt_round(row.round, record)?;
            }
            LogRecord::Round(record) => {
                if let Some(round) = loaded.filter(|_| record.deleted) {
                    RoundObjects::of(&round).forget(Area::Result);
                }
                self.table.replace_record(row.round, record);
            }
            LogRecord::Extents(extents) => {
                if let Some(round) = loaded {
                    RoundObjects::of(&round).add_logged(&extents);
                }
            }
            LogRecord::Journal { first, entries } => {
                // A copy that has failed is made anew, from a later position than this.
                if let Some(round) = loaded.filter(|round| round.committed_phase().is_ok())
                    && let Err(error) = round.replay(first, &entries, row.at)
                {
                    round.fail(error);
                }
            }
            LogRecord::Forget(rounds) => self.table.forget(&rounds),
            LogRecord::Marked | LogRecord::Cohort(_) => {}
        }
        Ok(())
    }

    /// Makes a round that another node has opened the one that runs here.
    fn adopt_round(&self, number: u64, record: RoundRecord) -> Result<(), Error> {
        match self.restore_round(number, record.clone()) {
            Ok(round) => {
                revocations::catch_up(&round, &self.peers.registry);
                self.table.announce(round);
            }
            // It was pruned while this node was away, and the word of that follows.
            Err(error) if error.is_round_gone() => return Ok(()),
            Err(error) if error.loses_one_round() => {
                error!(round = number, %error, "round lost");
                self.table.note_lost(number, record);
            }
            Err(error) => return Err(error),
        }
        lock(&self.view).revoked.clear();
        info!(round = number, "round opened elsewhere");
        Ok(())
    }

    /// Opens a round for the whole cluster.
    pub fn open_round(&self, spec: Spec, record: RoundRecord) -> Result<DurableRound, Error> {
        let number = spec.number;
        let objects = self.membership.round_objects(number)?;
        let opened = Round::open(spec, *secret::fresh(), Duration::ZERO, &objects);
        let mut round = opened.map_err(|error| objects.explain(error))?;
        let mut rows = vec![LogRecord::Round(record.clone()).row(number)];
        rows.extend(extents_row(number, &objects, round.own_places())?);
        rows.push(LogRecord::Journal { first: 0, entries: round.take_journal() }.row(number));
        self.records.write(&[], rows)?;
        lock(&self.view).revoked.clear();
        self.restore_round(number, record)
    }

    /// Makes this node's copy of a round, as far as the log has it.
    pub fn restore_round(&self, number: u64, record: RoundRecord) -> Result<DurableRound, Error> {
        // The entries are read first, so that none comes without its extents.
        let journal = self.log().read(JOURNAL, Some(number))?;
        let objects = self.membership.round_objects(number)?;
        for row in self.log().read(EXTENTS, Some(number))? {
            if let LogRecord::Extents(extents) = LogRecord::parse(&row)? {
                objects.add_logged(&extents);
            }
        }
        if record.deleted {
            objects.forget(Area::Result);
        }

        let damaged = |cause| Damaged::Journal { round: number, cause };
        let start = journal.first().ok_or(NotFound::RoundDeleted { round: number })?;
        let LogRecord::Journal { first: 0, entries } = LogRecord::parse(start)? else {
            return Err(damaged("its journal has no start".to_owned()).into());
        };
        let opening = entries.first().map_or(&[][..], |entry| entry);
        let copy =
            Replica::follow(opening, start.at).map_err(|error| damaged(error.to_string()))?;
        let round = DurableRound::new(copy, record, Box::new(objects), self.context.clone());
        let mut last_written = start.at;
        for row in journal {
            if let LogRecord::Journal { first, entries } = LogRecord::parse(&row)? {
                round.replay(first, &entries, row.at)?;
            }
            last_written = row.at;
        }
        let cluster_clock = lock(&self.view).clock;
        round.set_clock(last_written.max(cluster_clock))?;
        lock(&self.view).has_fresh_copy = true;
        Ok(round)
    }

    /// Whether the running round has yet to hear of a change to the registry.
    pub fn has_news_for_round(&self) -> bool {
        let view = lock(&self.view);
        view.has_fresh_copy || !view.revoked.is_empty()
    }

    /// In a turn, lets the running round change, and gives it the cluster's time and that news.
    pub fn start_changes(&self, round: &DurableRound) -> Result<(), Error> {
        let mut view = lock(&self.view);
        let clock = view.clock;
        let revoked = mem::take(&mut view.revoked);
        let is_fresh_copy = mem::take(&mut view.has_fresh_copy);
        drop(view);
        round.set_clock(clock)?;
        round.begin_turn()?;
        if is_fresh_copy {
            revocations::catch_up(round, &self.peers.registry);
        }
        revocations::reconcile(round, &self.peers.registry, &revoked);
        Ok(())
    }

    /// Ends a turn: commits what the round has recorded in it, and lets that out.
    pub fn commit_changes(&self, round: &DurableRound, turn: Box<dyn Turn>) -> Result<(), Error> {
        let batch = round.take_batch()?;
        let mut rows = Vec::new();
        if !batch.entries.is_empty() {
            let own = round.read(|round, _| round.own_places())?;
            rows.extend(extents_row(round.number, RoundObjects::of(round), own)?);
            let journal = LogRecord::Journal { first: batch.first, entries: batch.entries.clone() };
            rows.push(journal.row(round.number));
            rows.extend(batch.cohort.clone().map(|cohort| LogRecord::Cohort(cohort).row(0)));
            self.context.metrics.commits.add(1);
        }
        let end = turn.commit(&[], rows)?;
        lock(&self.view).seen = end;
        round.publish(&batch);
        Ok(())
    }
}

/// Stores the round's `own` documents, and gives the row that says where all new documents lie. That
/// row goes before the journal entries that speak of them.
fn extents_row(
    round: u64,
    objects: &RoundObjects,
    own: Vec<Place>,
) -> Result<Option<LogRow>, Error> {
    objects.store_new(own).map_err(|error| Error::io("write", &objects.location(), error))?;
    let extents = objects.take_unlogged();
    Ok((!extents.is_empty()).then(|| LogRecord::Extents(extents).row(round)))
}
