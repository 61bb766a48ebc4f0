//! One node's way of taking turns at the log.
//!
//! One task does it all, a step at a time: it takes the lock, catches up, runs the work that has
//! gathered, and commits. So one commit serves everyone who waits.

use std::{
    mem,
    path::PathBuf,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ringsum_aggregator::{Area, Round, Spec, internals::Replica};
use tokio::{
    sync::{Notify, oneshot},
    time::timeout,
};
use tracing::{error, info};

use super::{
    Cluster, Log, Point, Row, Spool, Turn,
    ledger::{EXTENTS, Fact, JOURNAL},
    marked::Marked,
    packer::Packer,
    presence::Presence,
};
use crate::{
    Directory, Error, Hub, blocking,
    bulk::{Bulk, Shelf},
    directory::fresh_secret,
    hub::lock,
    session::Session,
    store::Record,
};

/// How often a node with nothing to do asks for news.
const POLL: Duration = Duration::from_millis(50);
/// How often it takes a turn all the same while a round runs, which keeps the clock going.
const BEAT: Duration = Duration::from_secs(1);
/// How long it answers clients without news. That outlasts a wait for a frozen node's lock.
const STALE: Duration = Duration::from_secs(20);
/// The pause after the database has failed.
const RETRY: Duration = Duration::from_millis(250);

/// Someone who waits for a step: for news, or for work to be done in a turn.
struct Waiter {
    work: Option<Box<dyn FnOnce() + Send>>,
    done: oneshot::Sender<Result<(), Error>>,
}

pub(crate) struct Node {
    cluster: Cluster,
    /// The number that names the cluster, and its folder among the objects.
    id: u64,
    /// Where its own files go.
    dir: PathBuf,
    /// Changed only by whoever holds the hub's `opening`.
    pub(super) view: Mutex<View>,
    /// The log's lock, for the one write of an exclusive change.
    held: Mutex<Option<Box<dyn Turn>>>,
    waiters: Mutex<Vec<Waiter>>,
    wake: Notify,
    /// Whether the newest round is a fresh copy, which has yet to be held to the registry.
    is_unreconciled: AtomicBool,
    /// How the last step failed, if it did.
    fault: Mutex<Option<Error>>,
    /// Set for good once the log has gone back.
    pub(super) forked: OnceLock<Error>,
    pub(super) packer: Packer,
    pub(super) presence: Presence,
}

/// How much of the log a node has applied.
pub(super) struct View {
    pub seen: Point,
    /// The cluster's clock, as last heard.
    pub clock: Duration,
    /// Those revoked since the round was opened, of which it is to hear first thing in the next turn.
    pub revoked: Vec<u64>,
    last_turn: Instant,
    /// When it was last up to date.
    pub heard: Instant,
}

impl Node {
    pub fn join(cluster: Cluster, directory: &Directory) -> Result<Self, Error> {
        let (id, mut seen) = cluster.log.join(&directory.public_key())?;
        let objects = Marked::new(cluster.objects, id);
        let unusable = |error| Error::Storage(format!("cannot use --objects: {error}"));
        // The first node's objects are the cluster's. Every other must see the same.
        if seen.len == 0 {
            let mut turn = cluster.log.lock(false)?;
            if turn.news(0)?.end.len == 0 {
                objects.mark().map_err(unusable)?;
                seen = turn.commit(&[], vec![Fact::Marked.row(0)])?;
            }
        }
        objects.check().map_err(unusable)?;
        let cluster = Cluster { log: cluster.log, objects: Arc::new(objects) };
        let view = View {
            seen,
            clock: Duration::ZERO,
            revoked: Vec::new(),
            last_turn: Instant::now(),
            heard: Instant::now(),
        };
        Ok(Self {
            cluster,
            id,
            dir: directory.rounds(),
            view: Mutex::new(view),
            held: Mutex::new(None),
            waiters: Mutex::default(),
            wake: Notify::new(),
            is_unreconciled: AtomicBool::new(false),
            fault: Mutex::new(None),
            forked: OnceLock::new(),
            packer: Packer::default(),
            presence: Presence::default(),
        })
    }

    pub(super) fn log(&self) -> &dyn Log {
        &*self.cluster.log
    }

    /// How the database has failed, if it still does.
    pub fn fault(&self) -> Option<Error> {
        lock(&self.fault).clone()
    }

    /// Whether it has heard from the database lately. If not, a client may have been revoked.
    pub fn is_current(&self) -> bool {
        lock(&self.fault).is_none() && lock(&self.view).heard.elapsed() < STALE
    }

    /// Takes steps until the server stops.
    pub async fn run(self: Arc<Self>, hub: Arc<Hub>) {
        let steps = async {
            loop {
                let _ = timeout(POLL, self.wake.notified()).await;
                let (node, hub) = (self.clone(), hub.clone());
                if blocking(move || node.serve(&hub)).await.is_err() {
                    tokio::time::sleep(RETRY).await;
                }
            }
        };
        tokio::select! { () = steps => {}, () = self.presence.publish(&self, &hub) => {}, () = hub.stopping() => {} }
        *lock(&self.fault) = Some(stopping());
        lock(&self.waiters).clear();
        // A step may still be under way.
        let _ = blocking(move || {
            drop(lock(&hub.opening));
            Ok(())
        })
        .await;
    }

    /// Waits until this node knows all that had been committed by now.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.wait(None).await
    }

    /// Runs `work` in a turn, and gives its value once that is committed.
    pub async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (give, value) = oneshot::channel();
        self.wait(Some(Box::new(move || drop(give.send(work()))))).await?;
        value.await.map_err(|_| stopping())?
    }

    async fn wait(&self, work: Option<Box<dyn FnOnce() + Send>>) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        lock(&self.waiters).push(Waiter { work, done });
        self.wake.notify_one();
        // Nobody is kept waiting for a database that is known to be away.
        self.fault().map_or(Ok(()), Err)?;
        outcome.await.map_err(|_| stopping())?
    }

    /// One step, for all who wait.
    fn serve(&self, hub: &Arc<Hub>) -> Result<(), Error> {
        let _opening = lock(&hub.opening);
        let mut waiters = mem::take(&mut *lock(&self.waiters));
        waiters.retain(|waiter| !waiter.done.is_closed());
        let work = waiters.iter_mut().filter_map(|waiter| waiter.work.take()).collect();
        let outcome = self.step(hub, work);
        let was = mem::replace(&mut *lock(&self.fault), outcome.clone().err());
        match (&outcome, was) {
            (Err(error), was)
                if was.as_ref().is_none_or(|was| was.to_string() != error.to_string()) =>
            {
                error!(%error, "the node waits for the database");
            }
            (Ok(()), Some(_)) => info!("the database answers again"),
            _ => {}
        }
        waiters.into_iter().for_each(|waiter| drop(waiter.done.send(outcome.clone())));
        outcome
    }

    fn step(&self, hub: &Arc<Hub>, work: Vec<Box<dyn FnOnce() + Send>>) -> Result<(), Error> {
        let running =
            || hub.answering(None).filter(|s| s.stored_phase().is_ok_and(|phase| !phase.is_over()));
        let is_due = running().is_some_and(|session| {
            let view = lock(&self.view);
            !view.revoked.is_empty()
                || self.is_unreconciled.load(Relaxed)
                || view.last_turn.elapsed() >= BEAT
                || session.deadline().is_some_and(|deadline| deadline <= Instant::now())
        });
        if work.is_empty() && !is_due {
            let seen = lock(&self.view).seen.len;
            return self.absorb(hub, self.log().news(seen)?);
        }
        let turn = self.lock_log(hub)?;
        lock(&self.view).last_turn = Instant::now();
        let Some(session) = running() else {
            // Such work finds its round ended, or failed and not yet restored.
            work.into_iter().for_each(|work| work());
            return Ok(());
        };
        let committed = self.take_turn(hub, &session, turn, work);
        // Whether the commit happened, only the log knows. So the round is replayed from it.
        committed.inspect_err(|error| session.fail(error.clone()))
    }

    fn take_turn(
        &self,
        hub: &Hub,
        session: &Session,
        turn: Box<dyn Turn>,
        work: Vec<Box<dyn FnOnce() + Send>>,
    ) -> Result<(), Error> {
        let (clock, revoked) = {
            let mut view = lock(&self.view);
            (view.clock, mem::take(&mut view.revoked))
        };
        session.set_turn(clock, true)?;
        if self.is_unreconciled.swap(false, Relaxed) {
            hub.catch_up(session);
        }
        hub.reconcile(&revoked);
        work.into_iter().for_each(|work| work());

        let batch = session.take_batch()?;
        let mut rows = Vec::new();
        if !batch.entries.is_empty() {
            rows = journal_rows(
                session.number,
                &session.files,
                session.with(|round, _| round.own_places())?.0,
                batch.first,
                &batch.entries,
            )?;
            rows.extend(batch.cohort.clone().map(|cohort| Fact::Cohort(cohort).row(0)));
            hub.metrics.commits.add(1);
        }
        lock(&self.view).seen = turn.commit(&[], rows)?;
        session.publish(batch.first + batch.entries.len(), batch.phase);
        Ok(())
    }

    /// Takes the log's lock, and catches up.
    fn lock_log(&self, hub: &Arc<Hub>) -> Result<Box<dyn Turn>, Error> {
        let mut turn = self.log().lock(hub.fault().is_some())?;
        let seen = lock(&self.view).seen.len;
        self.absorb(hub, turn.news(seen)?).map(|()| turn)
    }

    /// Takes the log's lock for the next write, or until it is released.
    pub fn hold(&self, hub: &Arc<Hub>) -> Result<(), Error> {
        let turn = self.lock_log(hub)?;
        *lock(&self.held) = Some(turn);
        Ok(())
    }

    pub fn release(&self) {
        lock(&self.held).take();
    }

    /// One durable transaction. Its rows come back to this node as news, like any others.
    pub(super) fn write(&self, forget: &[u64], rows: Vec<Row>) -> Result<(), Error> {
        let held = lock(&self.held).take();
        held.map_or_else(|| self.log().lock(false), Ok)?.commit(forget, rows).map(drop)
    }

    pub(super) fn spool(&self, round: u64) -> Result<Spool, Error> {
        Spool::new(self.cluster.objects.clone(), self.folder(round), &self.dir)
    }

    fn folder(&self, round: u64) -> String {
        format!("{:016x}/{round}", self.id)
    }

    pub fn remove_objects(&self, round: u64) -> Result<(), Error> {
        let deleted = self.cluster.objects.delete(&self.folder(round));
        deleted.map_err(|error| {
            Error::Storage(format!("cannot delete round {round}'s objects: {error}"))
        })
    }

    /// Opens a round for the whole cluster.
    pub fn open(&self, spec: Spec, record: Record) -> Result<Session, Error> {
        let number = spec.number;
        let bulk = Bulk::new(Shelf::Objects(Box::new(self.spool(number)?)));
        let opened = Round::open(spec, *fresh_secret(), Duration::ZERO, &bulk);
        let mut round = opened.map_err(|error| bulk.blame(error))?;
        let mut rows = vec![Fact::Record(record.clone()).row(number)];
        rows.extend(journal_rows(number, &bulk, round.own_places(), 0, &round.take_journal())?);
        self.write(&[], rows)?;
        lock(&self.view).revoked.clear();
        self.follow(number, record)
    }

    /// Makes this node's copy of a round, as far as the log has it.
    pub fn follow(&self, number: u64, record: Record) -> Result<Session, Error> {
        // The entries are read first, so that none comes without its extents.
        let mut journal = self.log().read(JOURNAL, Some(number))?.into_iter();
        let (spool, lost) = (self.spool(number)?, |what: &dyn std::fmt::Display| {
            Error::Damaged(format!("round {number}: {what}"))
        });
        for row in self.log().read(EXTENTS, Some(number))? {
            if let Fact::Extents(extents) = Fact::parse(&row)? {
                spool.learn(&extents);
            }
        }
        if record.deleted {
            spool.forget(Area::Result);
        }
        let first =
            journal.next().ok_or_else(|| Error::NotFound(format!("round {number} was deleted")))?;
        let Fact::Journal(0, entries) = Fact::parse(&first)? else {
            return Err(lost(&"its journal has no start"));
        };
        let opening = entries.first().map_or(&[][..], |entry| entry);
        let round = Replica::follow(opening, first.at).map_err(|error| lost(&error))?;
        let session = Session::new(round, record, Shelf::Objects(Box::new(spool)));
        for row in [first].into_iter().chain(journal) {
            if let Fact::Journal(index, entries) = Fact::parse(&row)? {
                session.replay(index, &entries, row.at)?;
            }
            session.set_turn(row.at.max(lock(&self.view).clock), false)?;
        }
        self.is_unreconciled.store(true, Relaxed);
        Ok(session)
    }
}

/// The rows for some entries: first where their documents lie, once the round's own are stored too.
fn journal_rows(
    round: u64,
    bulk: &Bulk,
    own: Vec<ringsum_aggregator::internals::Place>,
    first: usize,
    entries: &[Vec<u8>],
) -> Result<Vec<Row>, Error> {
    let mut rows = Vec::new();
    if let Some(spool) = bulk.spool() {
        spool.store_new(own).map_err(|error| Error::io("write", &spool.names().0, &error))?;
        rows.extend(
            Some(spool.take_fresh())
                .filter(|fresh| !fresh.is_empty())
                .map(|fresh| Fact::Extents(fresh).row(round)),
        );
    }
    rows.push(Fact::Journal(first, entries.to_vec()).row(round));
    Ok(rows)
}

fn stopping() -> Error {
    Error::Storage("the server is stopping".to_owned())
}
