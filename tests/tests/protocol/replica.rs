//! Replicas of one round that take turns at a journal, as the nodes of a cluster do.

use ringsum_aggregator::internals::{DryRun, Replica};
use ringsum_aggregator::{MemoryStaging, Phase, Staging};
use ringsum_client::Progress;
use ringsum_client::internals::wire::{Ask, Request};
use ringsum_tests::{Fleet, Server, Turn, options, trustees};
use std::time::Duration;

const NOW: Duration = Duration::ZERO;

/// A replica, with the staging for what its own clients are sending.
struct Node {
    replica: Replica,
    inbound: MemoryStaging,
}

/// Two nodes. The journal and the staging that they share are those of a fleet's server.
struct Cluster([Node; 2]);

impl Cluster {
    fn new(shared: &Server) -> Self {
        Self([(); 2].map(|()| {
            let mut replica = Replica::follow(&shared.journal[0], NOW).unwrap();
            for entry in &shared.journal[1..] {
                replica.replay(entry, NOW).unwrap();
            }
            Node { replica, inbound: MemoryStaging::default() }
        }))
    }

    /// Gives one node a turn, and has the other replay what it wrote.
    fn turn<T>(
        &mut self,
        node: usize,
        shared: &mut Server,
        work: impl FnOnce(&mut Node, &MemoryStaging) -> T,
    ) -> T {
        self.0[node].replica.set_turn(true);
        let value = work(&mut self.0[node], &shared.staging);
        self.0[node].replica.tick(NOW);
        self.0[node].replica.set_turn(false);
        for entry in self.0[node].replica.take_journal() {
            self.0[1 - node].replica.replay(&entry, NOW).unwrap();
            shared.journal.push(entry);
        }
        assert_eq!(self.0[0].replica.status(), self.0[1].replica.status());
        value
    }

    /// Answers a frame. Even clients talk to one node, and odd ones to the other.
    fn exchange(&mut self, shared: &mut Server, client: usize, frame: &[u8]) -> Vec<u8> {
        let node = client % 2;
        let client = client as u64;
        let mut reply = Vec::new();
        let Node { replica, inbound } = &mut self.0[node];
        let is_put = matches!(Request::parse(frame).unwrap().ask, Ask::Put(..));
        let staging = if is_put { &*inbound } else { &shared.staging };
        let dry_run = replica.dry_run(client, frame, NOW, staging, &mut reply).unwrap();
        assert!(replica.take_journal().is_empty(), "a dry run wrote to the journal");
        let delivery = match dry_run {
            DryRun::Answered(_) => return reply,
            DryRun::Delivers(delivery) => Some(delivery),
            DryRun::Changes => None,
            DryRun::Aborts => panic!("nothing is damaged"),
        };
        self.turn(node, shared, |Node { replica, inbound }, staging| {
            if let Some(delivery) = delivery {
                let staged = delivery.places().to_vec();
                for ((area, from), (_, to)) in staged.iter().zip(replica.accept(delivery).unwrap())
                {
                    let mut bytes = vec![0; (from.end - from.start) as usize];
                    inbound.read(*area, from.start, &mut bytes).unwrap();
                    staging.write(*area, to.start, &bytes).unwrap();
                }
            }
            replica.handle(client, frame, NOW, staging, &mut reply).unwrap();
        });
        reply
    }
}

#[test]
fn uploads_to_two_replicas_make_one_round_among_neighbours() {
    let mut fleet = Fleet::new(1, &options(4, 600, |_| {}));
    fleet.run_until(Phase::Upload);
    let mut cluster = Cluster::new(&fleet.server);
    for (index, device) in fleet.devices.iter_mut().enumerate() {
        let mut reply = None;
        while let Turn::Send(request) = device.step(reply.as_deref()) {
            reply = Some(cluster.exchange(&mut fleet.server, index, &request));
        }
    }
    fleet.server.restart();
    assert_eq!(fleet.server.round.phase(), Phase::Finish);
    assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]));
}

#[test]
fn devices_that_upload_to_two_replicas_get_seats_of_their_own_and_a_freed_one_is_given_again() {
    let mut fleet = trustees::Fleet::new(1, &trustees::options(5, 600, |_| {}));
    fleet.consult();
    let mut cluster = Cluster::new(&fleet.server);
    for (index, device) in fleet.devices.iter_mut().enumerate() {
        let mut reply = None;
        while let (Progress::Send(_), request) = device.step(reply.as_deref()).unwrap() {
            reply = Some(cluster.exchange(&mut fleet.server, index, &request));
        }
        if index == 2 {
            cluster.turn(1, &mut fleet.server, |node, _| node.replica.revoke(&[0], NOW));
        }
    }
    fleet.server.restart();
    assert_eq!(fleet.run([]), Ok(vec![1, 2, 3, 4]));
}

#[test]
fn out_of_turn_a_replica_changes_nothing() {
    let mut fleet = trustees::Fleet::new(1, &trustees::options(3, 10, |_| {}));
    _ = fleet.visit(0);
    let Cluster([Node { mut replica, .. }, _]) = Cluster::new(&fleet.server);
    let before = replica.status();
    let late = replica.deadline().unwrap();
    let staging = &fleet.server.staging;
    let question = replica.question(0, |id| fleet.devices[id as usize].key(), staging);
    let question = question.unwrap().expect("a ticket is to be checked");
    replica
        .answered(&question, &fleet.keepers[0].ask(question.bytes()).bytes, NOW, staging)
        .unwrap();
    replica.tick(late);
    replica.close(NOW);
    replica.expel(1, NOW);
    replica.revoke(&[0], NOW);
    replica.abort();
    assert!(replica.take_journal().is_empty());
    assert_eq!(replica.status(), before);

    replica.set_turn(true);
    replica.tick(late);
    assert_eq!(replica.phase(), Phase::Aborted);
}
