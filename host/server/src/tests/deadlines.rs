//! What the passing of time does on a server that is alone.

use std::{io, pin::pin, time::Duration};

use ringsum_aggregator::Phase;
use ringsum_client::internals::wire::{Ask, Reply, Say};
use tokio::time::timeout;

use super::{
    fake_clock::FakeClock,
    harness::{TestServer, digits, eventually, frame, seconds},
};
use crate::{backends::Storage, base::FAULT_LASTS};

#[tokio::test]
async fn a_phase_ends_at_its_deadline_and_the_round_goes_on_without_the_late() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    let mut clients = server.enroll(4).await;
    server.open(100.0).await;
    for client in &mut clients[..3] {
        client.work(&server).await.unwrap();
    }

    clock.advance(seconds(99));
    clients[0].work(&server).await.unwrap();
    let status = server.status().await;
    assert_eq!((status.phase, status.seconds_left), (Phase::Join, Some(1.0)));

    // No frame comes, so only the driver's alarm can end the phase.
    clock.advance(seconds(1));
    server.leaves(Phase::Join).await;
    assert_eq!(server.status().await.seconds_left, Some(100.0));
    assert_eq!(server.finish(&mut clients).await, digits(111));
    assert_eq!(server.status().await.absent, ["c4"]);
}

#[tokio::test]
async fn a_deadline_stands_still_while_storage_fails() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    server.enroll(3).await;
    server.open(100.0).await;
    let warns = async || server.status().await.warnings.iter().any(|w| w.contains("disk is full"));

    clock.advance(seconds(40));
    let full = io::Error::from(io::ErrorKind::StorageFull);
    server.manager.table.latest().unwrap().storage_failed(full.into());
    clock.advance(FAULT_LASTS - seconds(1));
    assert!(warns().await);
    clock.advance(seconds(1));
    assert!(!warns().await);
    assert_eq!(server.status().await.seconds_left, Some(60.0));

    // The alarm that was set before the failure rings, and must not end the phase.
    clock.advance(seconds(59));
    assert_eq!(server.status().await.seconds_left, Some(1.0));
    clock.advance(seconds(1));
    assert_eq!(eventually(server.admin.wait(1)).await.unwrap().phase, Phase::Aborted);
}

#[tokio::test]
async fn a_poll_is_held_until_its_time_is_up_or_a_round_opens() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    server.enroll(3).await;
    let poll = || server.frames.answer(1, frame(Ask::Poll { live: false, hold_ms: 10_000 }), true);

    let mut held = pin!(poll());
    assert!(timeout(Duration::ZERO, &mut held).await.is_err());
    clock.advance(seconds(9));
    assert!(timeout(Duration::ZERO, &mut held).await.is_err());
    clock.advance(seconds(1));
    assert!(eventually(held).await.unwrap().idle);

    let mut held = pin!(poll());
    assert!(timeout(Duration::ZERO, &mut held).await.is_err());
    server.open(100.0).await;
    assert!(!eventually(held).await.unwrap().idle);
}

#[tokio::test]
async fn a_client_that_sleeps_is_online_until_it_is_a_minute_late() {
    let clock = FakeClock::new();
    let server = TestServer::start(Storage::Directory, &clock).await;
    server.enroll(1).await;
    clock.advance(seconds(400));
    let reply = server.frames.answer(1, frame(Ask::When), false).await.unwrap();
    assert_eq!(Reply::parse(&reply.frame).unwrap().say, Say::Later { ms: 100_000 });

    clock.advance(seconds(159));
    assert_eq!(server.admin.online().unwrap(), ["c1"]);
    clock.advance(seconds(1));
    assert!(server.admin.online().unwrap().is_empty());
}
