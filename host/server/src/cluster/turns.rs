//! One node's way of taking turns at the log.
//!
//! One task does it all, a step at a time: it takes the lock, catches up, runs the work that has
//! gathered, and commits. So one commit serves everyone who waits.

use std::{
    mem,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use ringsum_service::sync::lock;
use tokio::{
    sync::{Notify, oneshot},
    task::spawn_blocking,
};

use super::{log::Turn, node::Node};
use crate::{
    base::{Error, blocking, error::Unavailable},
    round::DurableRound,
    rounds::Work,
};

/// How often a node with nothing to do reads the log's tail.
const POLL: Duration = Duration::from_millis(50);
/// How often it takes a turn all the same while a round runs, which keeps the cluster's clock going.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The pause after the database has failed.
const RETRY: Duration = Duration::from_millis(250);

/// Someone who waits for the next step: to catch up, or for work to be done in a turn.
struct Waiter {
    work: Option<Work>,
    done: oneshot::Sender<Result<(), Error>>,
}

pub struct Turns {
    node: Arc<Node>,
    waiters: Mutex<Vec<Waiter>>,
    has_waiters: Notify,
    last_turn: Mutex<Instant>,
}

impl Turns {
    pub fn new(node: Arc<Node>) -> Self {
        let last_turn = Mutex::new(node.context.clock.now());
        Self { node, waiters: Mutex::default(), has_waiters: Notify::new(), last_turn }
    }

    /// Waits until this node knows all that had been committed by now.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.wait_for_step(None).await
    }

    /// Runs `work` in a turn, and returns once that is committed.
    pub async fn in_turn(&self, work: Work) -> Result<(), Error> {
        self.wait_for_step(Some(work)).await
    }

    async fn wait_for_step(&self, work: Option<Work>) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        lock(&self.waiters).push(Waiter { work, done });
        self.has_waiters.notify_one();
        // Nobody is kept waiting for a database that is known to be away.
        if let Some(outage) = self.node.context.health.outage() {
            return Err(outage);
        }
        outcome.await.map_err(|_| Unavailable::Stopping)?
    }

    /// Takes steps for ever.
    pub async fn run(self: &Arc<Self>) {
        let clock = &self.node.context.clock;
        loop {
            tokio::select! {
                () = self.has_waiters.notified() => {}
                () = clock.sleep(POLL) => {}
            }
            let turns = self.clone();
            if blocking(move || turns.step_for_waiters()).await.is_err() {
                clock.sleep(RETRY).await;
            }
        }
    }

    /// Once [`Self::run`] is dropped, turns away all who wait, and waits for a step that is under way.
    pub async fn stop(self: &Arc<Self>) {
        self.node.context.health.disconnect_database(Unavailable::Stopping.into());
        lock(&self.waiters).clear();
        let table = self.node.table.clone();
        let _ = spawn_blocking(move || drop(table.lock_changes())).await;
    }

    fn step_for_waiters(&self) -> Result<(), Error> {
        let _changes = self.node.table.lock_changes();
        let mut waiters = mem::take(&mut *lock(&self.waiters));
        waiters.retain(|waiter| !waiter.done.is_closed());
        let work = waiters.iter_mut().filter_map(|waiter| waiter.work.take()).collect();
        let outcome = self.step(work);
        self.node.context.health.report_database(&outcome);
        for waiter in waiters {
            let _ = waiter.done.send(outcome.clone());
        }
        outcome
    }

    fn step(&self, work: Vec<Work>) -> Result<(), Error> {
        if work.is_empty() && !self.is_turn_due() {
            return self.node.catch_up();
        }
        let turn = self.node.begin_turn()?;
        *lock(&self.last_turn) = self.node.context.clock.now();
        let Some(round) = self.running_round() else {
            // Such work finds its round ended, or failed and not yet restored.
            work.into_iter().for_each(|work| work());
            return Ok(());
        };
        let outcome = self.change_round(&round, turn, work);
        if let Err(error) = &outcome {
            // Whether the commit happened, only the log knows. So the round is replayed from it.
            round.fail(error.clone());
        }
        outcome
    }

    fn change_round(
        &self,
        round: &DurableRound,
        turn: Box<dyn Turn>,
        work: Vec<Work>,
    ) -> Result<(), Error> {
        self.node.start_changes(round)?;
        work.into_iter().for_each(|work| work());
        self.node.commit_changes(round, turn)
    }

    /// Whether the running round needs a turn, though nobody has work for it.
    fn is_turn_due(&self) -> bool {
        let Some(round) = self.running_round() else { return false };
        let now = self.node.context.clock.now();
        let next_heartbeat = *lock(&self.last_turn) + HEARTBEAT;
        self.node.has_news_for_round()
            || next_heartbeat <= now
            || round.deadline().is_some_and(|deadline| deadline <= now)
    }

    fn running_round(&self) -> Option<Arc<DurableRound>> {
        let latest = self.node.table.latest();
        latest.filter(|round| round.committed_phase().is_ok_and(|phase| !phase.is_over()))
    }
}
