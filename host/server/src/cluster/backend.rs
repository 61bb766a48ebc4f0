//! Rounds on one node of a cluster.

use std::{sync::Arc, time::Instant};

use async_trait::async_trait;
use ringsum_aggregator::{Area, Phase, Spec, internals::Delivery};
use tokio::task::spawn_blocking;

use super::{
    batcher::Batcher, jobs, node::Node, presence::Presence, records::LogRecords,
    services::Membership, turns::Turns,
};
use crate::{
    base::{Context, Error},
    peers::{Online, Peers},
    round::DurableRound,
    rounds::{Backend, RoundTable, Work},
    storage::RoundRecord,
};

pub struct ClusterBackend {
    node: Arc<Node>,
    turns: Arc<Turns>,
    batcher: Arc<Batcher>,
    presence: Arc<Presence>,
}

impl ClusterBackend {
    pub fn new(
        context: Arc<Context>,
        peers: Arc<Peers>,
        table: Arc<RoundTable>,
        records: Arc<LogRecords>,
        membership: Membership,
    ) -> Self {
        let node = Arc::new(Node::new(context, peers, table, records, membership));
        let turns = Arc::new(Turns::new(node.clone()));
        Self {
            batcher: Arc::new(Batcher::new(turns.clone())),
            presence: Arc::new(Presence::new(node.clone())),
            turns,
            node,
        }
    }
}

#[async_trait]
impl Backend for ClusterBackend {
    fn open_round(&self, spec: Spec, record: RoundRecord) -> Result<DurableRound, Error> {
        self.node.open_round(spec, record)
    }

    fn restore_round(&self, number: u64, record: RoundRecord) -> Result<DurableRound, Error> {
        self.node.restore_round(number, record)
    }

    fn prune(&self) -> Result<(), Error> {
        let Node { context, table, membership, .. } = &*self.node;
        // A node that was started without the others' setting must not cost them their results.
        let keep = context.limits.keep_rounds.max(self.presence.kept_elsewhere()?);
        table.prune(keep, |round| membership.delete_objects(round))
    }

    fn clean_up(&self) -> Result<(), Error> {
        for round in self.node.table.all_loaded() {
            round.delete_spent(round.committed_phase()?)?;
            if round.record.deleted {
                round.storage.delete(Area::Result)?;
            }
        }
        Ok(())
    }

    async fn in_turn(&self, work: Work) -> Result<(), Error> {
        self.turns.in_turn(work).await
    }

    /// A node commits, and keeps the deadlines, in its turns.
    async fn commit(&self, round: &Arc<DurableRound>) -> Result<Phase, Error> {
        let phase = round.committed_phase()?;
        if phase.is_over() {
            // Nobody should wait for the result while the uploads are deleted.
            let round = round.clone();
            spawn_blocking(move || round.delete_spent(phase));
        }
        Ok(phase)
    }

    async fn commit_due(&self, round: &DurableRound, phase: Phase) {
        round.phase_left(phase).await;
    }

    async fn sum(&self, round: &Arc<DurableRound>) -> Result<Option<Instant>, Error> {
        jobs::sum(&self.node, &self.turns, round).await
    }

    async fn run(&self) {
        tokio::select! {
            () = self.turns.run() => {}
            () = self.presence.run() => {}
            () = self.node.context.shutdown.requested() => {}
        }
        self.turns.stop().await;
    }

    async fn refresh(&self) -> Result<(), Error> {
        self.turns.refresh().await
    }

    fn is_current(&self) -> bool {
        self.node.is_current()
    }

    fn lock_records(&self) -> Result<(), Error> {
        self.node.records.hold(self.node.begin_turn()?);
        Ok(())
    }

    fn unlock_records(&self) {
        self.node.records.release();
    }

    async fn repeat_in_turn(&self, work: Work) -> Result<(), Error> {
        self.turns.in_turn(work).await
    }

    async fn deliver(&self, round: Arc<DurableRound>, delivery: Delivery) -> Result<(), Error> {
        self.batcher.deliver(round, delivery).await
    }

    fn online_elsewhere(&self) -> Result<Vec<Online>, Error> {
        self.presence.online_elsewhere()
    }
}
