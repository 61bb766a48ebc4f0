//! What a server has after it was stopped, or after its round has failed in memory.

use std::sync::Arc;

use ringsum_aggregator::{
    Phase,
    trustee::{Offer, Rules, Trustee},
};
use ringsum_operator::options::Policy;

use super::{
    fake_clock::FakeClock,
    harness::{FAR_OFF, TestServer, digits, eventually, request, seconds},
};
use crate::{
    backends::Storage,
    base::{Clock, Refusal, error::Unavailable},
    storage::RoundRecord,
};

async fn restart_after_each_client(storage: Storage, clock: Arc<FakeClock>) {
    let mut server = TestServer::start(storage, &clock).await;
    let mut clients = server.enroll(3).await;
    server.open(FAR_OFF).await;
    let mut restarted_in = Vec::new();
    for turn in 0.. {
        clients[turn % 3].work(&server).await.unwrap();
        let before = server.status().await;
        if before.phase >= Phase::Sum {
            break;
        }
        server = server.stop().await.start().await;
        let after = server.status().await;
        assert_eq!((after.phase, after.clients), (before.phase, before.clients));
        restarted_in.push(after.phase);
    }
    assert!([Phase::Join, Phase::Upload, Phase::Finish].iter().all(|p| restarted_in.contains(p)));
    assert_eq!(server.sums().await, digits(111));

    let server = server.stop().await.start().await;
    assert_eq!(server.sums().await, digits(111));
    server.open(FAR_OFF).await;
    assert_eq!(server.admin.numbers(), [1, 2]);
}

#[tokio::test]
async fn a_directory_keeps_all_that_was_acknowledged() {
    restart_after_each_client(Storage::Directory, FakeClock::new()).await;
}

#[cfg(feature = "cluster")]
#[tokio::test]
async fn a_cluster_keeps_all_that_was_acknowledged() {
    let clock = FakeClock::new();
    let log = crate::cluster::memory::MemoryLog::new(clock.clone());
    restart_after_each_client(Storage::Cluster(log.cluster()), clock).await;
}

#[tokio::test]
async fn a_round_that_fails_refuses_frames_until_it_is_restored() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    let mut clients = server.enroll(3).await;
    server.open(FAR_OFF).await;
    clients[0].work(&server).await.unwrap();

    let failed = server.manager.table.latest().unwrap();
    let panics = std::thread::scope(|scope| scope.spawn(|| failed.read(|_, _| panic!())).join());
    assert!(panics.is_err());
    assert_eq!(clients[1].work(&server).await, Err(Refusal::Storage));
    eventually(failed.phase_left(Phase::Join)).await;
    let why = server.admin.status(1).await.unwrap_err();
    assert!(matches!(why, crate::Error::Unavailable(Unavailable::RoundPanicked { round: 1 })));

    let restored = async {
        while server.admin.status(1).await.is_err() {
            clock.sleep(seconds(1)).await;
        }
    };
    clock.run_until(restored).await;
    assert_eq!(server.status().await.active, 1);
    assert_eq!(server.finish(&mut clients).await, digits(111));
}

#[tokio::test]
async fn clients_that_must_be_online_get_a_whole_phase_after_a_restart() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    server.enroll(3).await;
    server.open(100.0).await;
    clock.advance(seconds(60));
    let machine = server.stop().await;
    clock.advance(seconds(3600));
    let status = machine.start().await.status().await;
    assert_eq!((status.phase, status.seconds_left), (Phase::Join, Some(100.0)));
}

#[tokio::test]
async fn a_trustee_round_keeps_its_deadline_across_a_restart() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    open_with_trustee(&server, 1000.0).await;
    clock.advance(seconds(100));
    let machine = server.stop().await;
    clock.advance(seconds(300));
    let server = machine.start().await;
    let status = server.status().await;
    assert_eq!((status.phase, status.seconds_left), (Phase::Upload, Some(600.0)));

    let machine = server.stop().await;
    clock.advance(seconds(600));
    let server = machine.start().await;
    assert_eq!(eventually(server.admin.wait(1)).await.unwrap().phase, Phase::Aborted);
}

/// Opens a round with a trustee in memory, and carries the question that lets it take uploads.
async fn open_with_trustee(server: &TestServer, deadline: f64) {
    let manager = &server.manager;
    let mut trustee = Trustee::new([7; 32], Rules::default());
    trustee.set_members(vec![[1; 32], [2; 32], [3; 32]]);
    let offer = trustee.handle(&Offer::request(), &mut rand::rng());
    let mut request = request(deadline);
    request.options.policy = Some(Policy::Trustee);
    request.options.trustees = Some(1);
    let (mut spec, _) = request.parse().unwrap().spec(1, 3, Vec::new()).unwrap();
    spec.trustees = vec![Offer::parse(trustee.key(), &offer.bytes).unwrap()];
    let opened_at = manager.context.clock.unix_time().as_secs();
    let record = RoundRecord { opened_at, ..RoundRecord::default() };
    manager.table.announce(manager.backend.open_round(spec, record).unwrap());

    let round = manager.table.latest().unwrap();
    let question = round.with_storage(|round, _, io| round.question(0, |_| [0; 32], io));
    let question = question.unwrap().result.unwrap().unwrap();
    let reply = trustee.handle(question.bytes(), &mut rand::rng());
    let bound =
        round.with_storage(|round, now, io| round.answered(&question, &reply.bytes, now, io));
    round.durable(bound.unwrap().index).await.unwrap();
}
