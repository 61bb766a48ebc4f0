//! Nodes that die or freeze, and a database that restarts. Every round ends in the exact sum of one
//! roster.

use std::{fs, thread};

use ringsum::options::Finish;
use ringsum::server::RoundStatus;
use ringsum_aggregator::Phase;
use rustix::process::{Signal, kill_process};

use super::nodes::Cluster;
use super::services::S3;
use crate::scratch::Scratch;
use crate::server::peer::{Counts, Peer, answer, complete, reach, sums};
use crate::server::served::eventually;
use crate::server::trusted::{Trusted, request, wake};

fn lasting(status: RoundStatus) -> RoundStatus {
    RoundStatus { seconds_left: None, warnings: vec![], ..status }
}

/// Destroys a node in `phase`, after replacing the one that went last. The others know all that had
/// been shown.
#[track_caller]
fn lose_one(cluster: &mut Cluster, phase: Phase) {
    let before = lasting(cluster.served.status());
    assert_eq!(before.phase, phase);
    let gone = cluster.nodes.iter().position(|node| node.process.is_none());
    gone.inspect(|&node| cluster.launch(node));
    let next = gone.map_or(0, |node| (node + 1) % 3);
    cluster.destroy(next);
    for node in (0..3).filter(|&node| node != next) {
        assert_eq!(lasting(cluster.remote(node).status(None, true).unwrap()), before);
    }
}

#[test]
fn a_node_and_its_disk_can_be_lost_in_every_phase() {
    let scratch = Scratch::new();
    scratch.run("enroll c --count 8");
    let mut cluster = Cluster::on(scratch, Some(S3::start()), "");
    let mut peers = Peer::all(&cluster.served, 8);
    cluster.served.remote().open(&Counts::request(), &[]).unwrap();
    for phase in [Phase::Join, Phase::Cohort] {
        answer(&cluster.served, &mut peers[..4]);
        lose_one(&mut cluster, phase);
        answer(&cluster.served, &mut peers[4..]);
    }

    // Client 0 never returns from half an upload. Client 1 never returns from a whole one, so it is in
    // the sum only if the cluster kept it. Client 2 has half of its own on each node.
    peers[0].send(&cluster.served, 2);
    peers[1].answer(&cluster.served);
    (0..2).for_each(|_| peers[2].send(&cluster.served, 2));
    lose_one(&mut cluster, Phase::Upload);
    cluster.served.remote().revoke(vec!["c-0".into()]).unwrap();
    answer(&cluster.served, &mut peers[2..]);

    answer(&cluster.served, &mut peers[2..4]);
    peers[4].send(&cluster.served, 1);
    lose_one(&mut cluster, Phase::Finish);
    cluster.served.remote().expel(None, vec!["c-1".into()]).unwrap();
    answer(&cluster.served, &mut peers[4..]);

    answer(&cluster.served, &mut peers[2..4]);
    lose_one(&mut cluster, Phase::Recover);
    // The sum waits for this lock, and then for a lease that its holder never returns from.
    let jobs = cluster.database.begin(
        "LOCK ringsum_jobs; INSERT INTO ringsum_jobs VALUES (1, 0, 1, now() + interval '2 seconds')",
    );
    answer(&cluster.served, &mut peers[4..]);
    lose_one(&mut cluster, Phase::Sum);
    drop(jobs);

    complete(&cluster.served, &mut peers[2..5]);
    lose_one(&mut cluster, Phase::Done);
    complete(&cluster.served, &mut peers[5..]);
    let expected = Counts::sum(1..8);
    assert_eq!(sums(&cluster.served, 1), expected);
    assert!(peers[2..].iter().all(|peer| peer.result() == expected));
    let listing = || cluster.s3.as_ref().unwrap().listing();
    eventually("the uploads to be deleted", || (!listing().contains("/uploads/")).then_some(()));
    assert!(listing().contains("/1/result/"));
}

#[test]
fn a_node_and_its_disk_can_be_lost_while_the_output_client_seals() {
    let mut cluster = Cluster::new(4);
    let (mut peers, mut request) = (Peer::all(&cluster.served, 4), Counts::request());
    request.output_client = Some("c-0".into());
    cluster.served.remote().open(&request, &[]).unwrap();
    reach(&cluster.served, &mut peers, Phase::Finish);
    answer(&cluster.served, &mut peers);
    eventually("the sum", || (cluster.served.status().phase == Phase::Seal).then_some(()));
    for _ in 0..2 {
        peers[0].send(&cluster.served, 2);
        lose_one(&mut cluster, Phase::Seal);
    }
    complete(&cluster.served, &mut peers);
    assert!(peers.iter().all(|peer| peer.result() == Counts::sum(0..4)));
}

#[test]
fn a_node_that_freezes_in_its_turn_loses_the_lock_and_returns_to_the_one_roster() {
    let mut cluster = Cluster::new(6);
    let (mut peers, mut request) = (Peer::all(&cluster.served, 6), Counts::request());
    request.options.finish = Some(Finish::Key);
    cluster.served.remote().open(&request, &[]).unwrap();
    reach(&cluster.served, &mut peers, Phase::Upload);
    answer(&cluster.served, &mut peers[..5]);

    // The last upload reaches node 0 alone, which freezes just as it is given the lock.
    [1, 2].into_iter().for_each(|node| cluster.destroy(node));
    cluster.aim_at(0);
    let frozen = cluster.nodes[0].process.as_ref().unwrap().pid();
    let (first, last) = peers.split_at_mut(5);
    let address = cluster.served.address.clone();
    thread::scope(|scope| {
        let lock = cluster.database.begin("SELECT FROM ringsum_head FOR UPDATE");
        let sending = scope.spawn(move || last[0].try_send_to(&address, usize::MAX));
        let waits = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'";
        eventually("its turn", || (cluster.database.query(waits) == "1").then_some(()));
        kill_process(frozen, Signal::STOP).unwrap();
        drop(lock);

        // The others fix a roster without that client, and finish part of the round.
        [1, 2].into_iter().for_each(|node| cluster.launch(node));
        cluster.aim_at(1);
        cluster.served.remote().expel(None, vec!["c-5".into()]).unwrap();
        answer(&cluster.served, &mut first[..2]);
        kill_process(frozen, Signal::CONT).unwrap();
        let _ = sending.join().unwrap();
    });
    cluster.await_nodes();
    cluster.aim_at(0);
    complete(&cluster.served, &mut peers);
    assert!(peers[5].result().is_empty());
    for node in 0..3 {
        cluster.aim_at(node);
        assert_eq!(sums(&cluster.served, 1), Counts::sum(0..5));
    }
}

#[test]
fn a_restart_of_the_database_loses_nothing_and_costs_the_clients_no_time() {
    let mut cluster = Cluster::new(4);
    let mut peers = Peer::all(&cluster.served, 4);
    cluster.served.remote().open(&Counts::request(), &[]).unwrap();
    for phase in [Phase::Join, Phase::Upload, Phase::Finish] {
        reach(&cluster.served, &mut peers, phase);
        answer(&cluster.served, &mut peers[..2]);
        let before = cluster.served.status();
        let clock =
            |cluster: &Cluster| cluster.database.query("SELECT beat - clock FROM ringsum_head");
        let uncounted: u64 = clock(&cluster).parse().unwrap();
        cluster.database.crash();
        eventually("ill health", || (cluster.served.get("/health").0 == 503).then_some(()));
        assert!(cluster.served.remote().status(None, false).is_err());
        thread::sleep(std::time::Duration::from_secs(if phase == Phase::Upload { 6 } else { 0 }));
        cluster.database.launch();
        cluster.await_nodes();
        assert_eq!(lasting(cluster.served.status()), lasting(before));
        answer(&cluster.served, &mut peers[2..]);
        assert!(
            phase != Phase::Upload || clock(&cluster).parse::<u64>().unwrap() >= uncounted + 6000
        );
    }
    complete(&cluster.served, &mut peers);
    assert_eq!(sums(&cluster.served, 1), Counts::sum(0..4));
}

#[test]
fn a_trustee_round_counts_each_acknowledged_upload_once() {
    let (scratch, _trustees, options) = Trusted::prepare(9, 2);
    let mut cluster = Cluster::on(scratch, None, &options);
    cluster.served.remote().open(&request(), &[]).unwrap();
    // Each device leaves half an upload on one node, and makes a whole one on the next. One node is
    // lost after every second device.
    for device in 0..8 {
        assert!(!wake(&cluster.served, device, 2).unwrap());
        assert!(wake(&cluster.served, device, usize::MAX).unwrap());
        assert!(wake(&cluster.served, device, usize::MAX).unwrap());
        if device % 2 == 0 {
            cluster.launch(device % 3);
        } else if device == 3 {
            // Its seat goes to the next.
            cluster.served.remote().revoke(vec!["c-1".into()]).unwrap();
        }
    }
    assert!(!wake(&cluster.served, 8, 3).unwrap());
    cluster.remote(0).close(None).unwrap();
    cluster.destroy(0);
    eventually("the sum", || cluster.served.status().phase.is_over().then_some(()));
    assert_eq!(sums(&cluster.served, 1), Counts::sum([0, 2, 3, 4, 5, 6, 7]));
}

#[test]
fn objects_that_are_not_mounted_delay_a_round_and_are_not_taken_for_lost() {
    let mut cluster = Cluster::new(3);
    let mut peers = Peer::all(&cluster.served, 3);
    cluster.served.remote().open(&Counts::request(), &[]).unwrap();
    reach(&cluster.served, &mut peers, Phase::Upload);
    let [objects, away] = ["objects", "away"].map(|name| cluster.served.path(name));
    let unmount = || fs::rename(&objects, &away).and_then(|()| fs::create_dir(&objects)).unwrap();
    let mount = || fs::remove_dir_all(&objects).and_then(|()| fs::rename(&away, &objects)).unwrap();
    unmount();
    assert!(peers[0].try_send(&cluster.served, usize::MAX).is_err());
    assert_eq!(cluster.served.status().answered, 0);
    mount();

    let jobs = cluster.database.begin("LOCK ringsum_jobs");
    reach(&cluster.served, &mut peers, Phase::Sum);
    (0..3).for_each(|node| cluster.launch(node));
    unmount();
    drop(jobs);
    let logs = || cluster.nodes.iter().map(|node| node.process.as_ref().unwrap().log());
    eventually("a job to fail", || logs().any(|log| log.contains("is not mounted")).then_some(()));
    assert_eq!(cluster.served.status().phase, Phase::Sum);
    mount();
    complete(&cluster.served, &mut peers);
    assert_eq!(sums(&cluster.served, 1), Counts::sum(0..3));
}
