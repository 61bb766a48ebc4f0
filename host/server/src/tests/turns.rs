//! Two nodes that take turns at a log in memory.

use std::sync::Arc;

use ringsum_aggregator::Phase;
use ringsum_client::internals::wire::Ask;

use super::{
    fake_clock::FakeClock,
    harness::{FAR_OFF, TestServer, digits, frame, request, seconds},
};
use crate::{
    backends::Storage,
    base::{
        Clock, Error, Refusal,
        error::{Conflict, Damaged},
    },
    cluster::memory::{CommitFailure, MemoryLog},
};

struct TwoNodes {
    clock: Arc<FakeClock>,
    log: MemoryLog,
    a: TestServer,
    b: TestServer,
}

async fn two_nodes() -> TwoNodes {
    let clock = FakeClock::new();
    let log = MemoryLog::new(clock.clone());
    let storage = Storage::Cluster(log.cluster());
    let a = TestServer::start(storage.clone(), &clock).await;
    let b = TestServer::start(storage, &clock).await;
    TwoNodes { clock, log, a, b }
}

/// Lets time pass until a node has the database and its first round again.
async fn recover(clock: &FakeClock, node: &TestServer) {
    let recovered = async {
        while node.manager.backend.refresh().await.is_err() || node.admin.status(1).await.is_err() {
            clock.sleep(seconds(1)).await;
        }
    };
    clock.run_until(recovered).await;
}

/// Lets whole seconds pass, and has a node take the turn that falls due in each.
async fn beat(clock: &FakeClock, node: &TestServer, times: u64) {
    for _ in 0..times {
        clock.advance(seconds(1));
        node.manager.backend.refresh().await.unwrap();
    }
}

#[tokio::test]
async fn clients_may_change_nodes_at_every_step() {
    let TwoNodes { a, b, .. } = two_nodes().await;
    let mut clients = a.enroll(3).await;
    b.open(FAR_OFF).await;
    let mut nodes = [&a, &b].into_iter().cycle();
    while a.status().await.phase < Phase::Sum {
        for client in &mut clients {
            client.work(nodes.next().unwrap()).await.unwrap();
        }
    }
    assert_eq!(a.sums().await, digits(111));
    assert_eq!(b.sums().await, digits(111));
}

#[tokio::test]
async fn of_two_nodes_that_open_a_round_at_once_one_does() {
    let TwoNodes { a, b, .. } = two_nodes().await;
    a.enroll(3).await;
    let opened = tokio::join!(
        a.admin.open(request(FAR_OFF), Vec::new()),
        b.admin.open(request(FAR_OFF), Vec::new())
    );
    let ((Ok(status), Err(refusal)) | (Err(refusal), Ok(status))) = opened else {
        panic!("{opened:?}");
    };
    assert_eq!(status.round, 1);
    assert!(matches!(refusal, Error::Conflict(Conflict::OpenWhileRunning { round: 1 })));
}

#[tokio::test]
async fn one_commit_serves_all_who_wait() {
    let TwoNodes { log, a, .. } = two_nodes().await;
    a.enroll(3).await;
    a.open(FAR_OFF).await;
    a.manager.backend.refresh().await.unwrap();

    // The clock stands, so the node takes no step of its own accord.
    let before = log.commits();
    let work = |value| a.manager.in_turn(move || Ok(value));
    assert_eq!(tokio::try_join!(work(1), work(2), work(3), work(4)).unwrap(), (1, 2, 3, 4));
    // A step that was under way may have taken the first of them.
    assert!((1..=2).contains(&(log.commits() - before)));
}

#[tokio::test]
async fn an_upload_counts_once_whether_or_not_its_failed_commit_happened() {
    for failure in [CommitFailure::NeverArrives, CommitFailure::ReplyIsLost] {
        let TwoNodes { clock, log, a, b } = two_nodes().await;
        let mut clients = a.enroll(3).await;
        a.open(FAR_OFF).await;
        for client in &mut clients {
            client.work(&a).await.unwrap();
        }
        let before = a.status().await;
        assert_eq!(before.phase, Phase::Upload);

        log.fail_next_commit(failure);
        assert_eq!(clients[0].work(&a).await, Err(Refusal::Storage));
        recover(&clock, &a).await;
        let happened = usize::from(failure == CommitFailure::ReplyIsLost);
        for node in [&a, &b] {
            assert_eq!(node.status().await.answered, before.answered + happened, "{failure:?}");
        }
        assert_eq!(a.finish(&mut clients).await, digits(111), "{failure:?}");
    }
}

#[tokio::test]
async fn a_revocation_at_one_node_reaches_the_round_at_the_other() {
    let TwoNodes { a, b, .. } = two_nodes().await;
    let mut clients = a.enroll(4).await;
    a.open(FAR_OFF).await;
    for client in &mut clients {
        client.work(&a).await.unwrap();
    }
    // The last to join has uploaded too.
    assert_eq!(a.status().await.answered, 1);
    // A fresh copy is held to the whole registry in its first turn, which would hide a lost revocation.
    b.manager.in_turn(|| Ok(())).await.unwrap();
    b.admin.revoke(vec!["c4".to_owned()]).await.unwrap();
    assert_eq!(a.finish(&mut clients[..3]).await, digits(111));
    assert_eq!(a.admin.enrolled(), 3);
}

#[tokio::test]
async fn a_deadline_runs_on_the_clusters_clock_which_stands_while_no_node_works() {
    let TwoNodes { clock, a, b, .. } = two_nodes().await;
    a.enroll(3).await;
    a.open(10.0).await;
    beat(&clock, &a, 2).await;
    beat(&clock, &b, 2).await;
    assert_eq!(b.status().await.seconds_left, Some(6.0));

    let machines = [a.stop().await, b.stop().await];
    clock.advance(seconds(3600));
    let [a, b] = machines;
    let a = a.start().await;
    let b = b.start().await;
    assert_eq!(a.status().await.seconds_left, Some(6.0));

    beat(&clock, &a, 5).await;
    assert_eq!(b.status().await.phase, Phase::Join);
    beat(&clock, &b, 1).await;
    assert_eq!(a.status().await.phase, Phase::Aborted);
}

#[tokio::test]
async fn a_node_that_cannot_reach_the_database_answers_no_client() {
    let TwoNodes { clock, log, a, .. } = two_nodes().await;
    a.enroll(3).await;
    a.open(FAR_OFF).await;
    let poll = || a.frames.answer(1, frame(Ask::Poll { live: false, hold_ms: 0 }), false);

    log.set_down(true);
    assert!(a.manager.backend.refresh().await.is_err());
    assert_eq!(poll().await.err(), Some(Refusal::Storage));
    assert!(a.manager.context.health.problem().is_some());

    log.set_down(false);
    recover(&clock, &a).await;
    assert!(poll().await.is_ok());
}

#[tokio::test]
async fn a_log_that_went_back_is_refused_though_it_has_grown_again() {
    let TwoNodes { log, a, b, .. } = two_nodes().await;
    // The clock stands, so once it has caught up a node reads the log only when it is asked to.
    let backup = log.backup();
    a.enroll(1).await;
    a.manager.backend.refresh().await.unwrap();
    log.restore(backup);
    b.admin.issue(&["other".to_owned()]).await.unwrap();

    let refusal = a.manager.backend.refresh().await.unwrap_err();
    assert!(matches!(refusal, Error::Damaged(Damaged::LogForked)));
    assert!(!a.manager.backend.is_current());
}
