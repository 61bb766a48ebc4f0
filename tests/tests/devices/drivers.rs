//! The four drivers.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;
use ringsum_client::driver::{Driver, Error, Event, Identity, TcpDriver, asynch, buffer_len};
use ringsum_client::internals::wire::{Ask, Request};
use ringsum_client::{MemoryFlash, Outcome, Participant, Reason};

use crate::network::{Delay, Serial, Tcp, block_on, poll};
use crate::world::{Shared, World, credential, member, rng, sums};

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Serial,
    Tcp,
    AsyncSerial,
    AsyncTcp,
}

pub const KINDS: [Kind; 4] = [Kind::Serial, Kind::Tcp, Kind::AsyncSerial, Kind::AsyncTcp];

pub type Advance<C> = Box<dyn FnMut(&mut C) -> Result<Event, Error>>;

/// A driver's `advance`.
pub fn driver<C: Participant>(
    kind: Kind,
    world: &Shared,
    identity: impl Into<Identity>,
    seed: u64,
) -> Advance<C> {
    let (buffer, delay) = (vec![0; buffer_len(256)].leak(), Delay(world.clone()));
    let (serial, tcp, rng) = (Serial::new(world), Tcp::new(world), rng(seed));
    match kind {
        Kind::Serial => {
            let mut driver = Driver::with_identity(serial, delay, rng, identity, buffer);
            Box::new(move |client| driver.advance(client))
        }
        Kind::Tcp => {
            let mut driver = TcpDriver::new(tcp, rng, identity, buffer);
            Box::new(move |client| driver.advance(client))
        }
        Kind::AsyncSerial => {
            let mut driver = asynch::Driver::new(serial, delay, rng, identity, buffer);
            Box::new(move |client| block_on(driver.advance(client)))
        }
        Kind::AsyncTcp => {
            let mut driver = asynch::TcpDriver::new(tcp, delay, rng, identity, buffer);
            Box::new(move |client| block_on(driver.advance(client)))
        }
    }
}

/// Calls `advance`, and sleeps when told to, until a round is over. Returns how, and the errors met.
pub fn until_done(
    world: &Shared,
    mut advance: impl FnMut() -> Result<Event, Error>,
) -> (Outcome, Vec<Error>) {
    let mut errors = Vec::new();
    for _ in 0..100_000 {
        match advance() {
            Ok(Event::Sleep { ms }) => world.borrow_mut().pass(Duration::from_millis(ms.into())),
            Ok(Event::Done { outcome, .. }) => return (outcome, errors),
            Ok(_) => {}
            Err(error) => errors.push(error),
        }
    }
    panic!("the round never ends: {:?}", errors.last());
}

#[test]
fn each_driver_takes_part_in_rounds_over_one_connection() {
    for kind in KINDS {
        let (world, mut client) = (World::new(1), member(0, MemoryFlash::new(2)).unwrap());
        let mut advance = driver(kind, &world, credential(), 1);
        for round in 1..=2 {
            world.borrow_mut().open(round);
            assert_eq!(until_done(&world, || advance(&mut client)), (Outcome::Delivered, vec![]));
            assert_eq!(std::mem::take(&mut client.app_mut().result), sums(), "{kind:?}");
        }
        assert_eq!(world.borrow().connections, 1, "{kind:?}");
    }
}

#[test]
fn on_tcp_a_document_takes_one_round_trip_and_a_released_aggregator_gets_a_frame_at_a_time() {
    for kind in [Kind::Tcp, Kind::AsyncTcp] {
        let [windowed, released] = [true, false].map(|offers_windows| {
            let (world, mut client) = (World::new(1), member(0, MemoryFlash::new(2)).unwrap());
            let mut advance = driver(kind, &world, credential(), 1);
            world.borrow_mut().offers_windows = offers_windows;
            world.borrow_mut().open(1);
            assert_eq!(until_done(&world, || advance(&mut client)), (Outcome::Delivered, vec![]));
            assert_eq!(client.app().result, sums(), "{kind:?}");
            world
        });
        // But for the one that asks for windows, the round is given the same frames.
        let frames = |world: &Shared| {
            let frames = world.borrow().frames.clone().into_iter().map(|(frame, _)| frame);
            Vec::from_iter(frames.filter(|frame| Request::parse(frame).unwrap().round != 0))
        };
        assert_eq!(frames(&windowed), frames(&released));
        // `b_i`, `h_i` and the result have seven strips each, and a frame holds one.
        let saved = released.borrow().round_trips - windowed.borrow().round_trips;
        assert_eq!(saved, 3 * 6 + 1, "{kind:?}");
    }
}

#[test]
fn a_device_that_leaves_in_the_middle_of_a_download_reads_the_rest_first() {
    let (world, mut client) = (World::new(1), member(0, MemoryFlash::new(2)).unwrap());
    let mut advance = driver(Kind::Tcp, &world, credential(), 1);
    world.borrow_mut().open(1);
    let ended = until_done(&world, || {
        if !client.app().result.1.is_empty() {
            client.app_mut().result.1.clear();
            client.withdraw(Reason::Failed);
        }
        advance(&mut client)
    });
    assert_eq!(ended, (Outcome::Left(Reason::Failed), vec![]));
    world.borrow_mut().open(2);
    assert_eq!(until_done(&world, || advance(&mut client)), (Outcome::Delivered, vec![]));
    assert_eq!(world.borrow().connections, 1);
}

#[test]
fn each_driver_reconnects_through_a_bad_network_and_returns_every_two_seconds() {
    for kind in KINDS {
        let mut met = BTreeSet::new();
        for seed in 0..6 {
            let (world, mut client) = (World::new(seed), member(0, MemoryFlash::new(2)).unwrap());
            let mut advance = driver(kind, &world, credential(), seed);
            world.borrow_mut().fault = 0.15;
            world.borrow_mut().open(1);
            let (outcome, errors) = until_done(&world, || {
                let before = world.borrow().now;
                let event = advance(&mut client);
                assert!(world.borrow().now - before <= Duration::from_secs(2), "{kind:?}");
                event
            });
            assert_eq!((outcome, &client.app().result), (Outcome::Delivered, &sums()), "{kind:?}");
            met.extend(errors.iter().map(Error::to_string));
        }
        // A serial line mends all but the loss of the bridge's connection by itself.
        let expected = if matches!(kind, Kind::Tcp | Kind::AsyncTcp) { 4 } else { 1 };
        assert_eq!(met.len(), expected, "{kind:?}: {met:?}");
    }
}

#[test]
fn a_handshake_takes_a_call_for_each_x25519() {
    for kind in KINDS {
        let (world, mut client) = (World::new(1), member(0, MemoryFlash::new(2)).unwrap());
        let mut advance = driver(kind, &world, credential(), 1);
        let mut calls_until = |done: fn(&World) -> bool| {
            (1..).find(|_| advance(&mut client) == Ok(Event::Busy) && done(&world.borrow()))
        };
        assert!(calls_until(|world| world.connections > 0) > Some(4));
        assert!(calls_until(|world| !world.frames.is_empty()) > Some(2));
    }
}

#[test]
fn backoff_doubles_up_to_half_a_minute_and_differs_between_devices() {
    for kind in KINDS {
        let world = World::new(1);
        world.borrow_mut().is_down = true;
        let pauses = [1, 2].map(|seed| {
            let mut client = member(0, MemoryFlash::new(2)).unwrap();
            let mut advance = driver(kind, &world, credential(), seed);
            let sleeps = std::iter::repeat_with(|| advance(&mut client)).filter_map(|event| {
                if let Ok(Event::Sleep { ms }) = event { Some(ms) } else { None }
            });
            sleeps.take(10).collect::<Vec<_>>()
        });
        for (failures, (&ours, &theirs)) in pauses[0].iter().zip(&pauses[1]).enumerate() {
            let most = (250 << failures).min(30_000);
            assert!((most / 2..=most).contains(&ours) && ours != theirs, "{kind:?}: {pauses:?}");
        }
    }
}

#[test]
fn an_async_call_may_be_dropped_at_any_point() {
    let (world, mut chance) = (World::new(1), rng(2));
    world.borrow_mut().fault = 0.001;
    let mut client = member(0, MemoryFlash::new(2)).unwrap();
    let (mut buffer, mut other) = ([0; buffer_len(256)], [0; buffer_len(256)]);
    let (tcp, serial, delay) = (Tcp::new(&world), Serial::new(&world), || Delay(world.clone()));
    let mut tcp = asynch::TcpDriver::new(tcp, delay(), rng(1), credential(), &mut buffer);
    let mut serial = asynch::Driver::new(serial, delay(), rng(3), credential(), &mut other);
    for round in 1..=2 {
        world.borrow_mut().open(round);
        let mut dropped = 0;
        let (outcome, _) = until_done(&world, || {
            let polls = if chance.random_bool(0.1) { chance.random_range(1..6) } else { 10_000 };
            let event = match round {
                1 => poll(tcp.advance(&mut client), polls),
                _ => poll(serial.advance(&mut client), polls),
            };
            dropped += usize::from(event.is_none());
            event.unwrap_or(Ok(Event::Busy))
        });
        assert_eq!((outcome, &client.app().result), (Outcome::Delivered, &sums()));
        assert!(dropped > 5);
    }
}

#[test]
fn a_whole_round_at_a_call_polls_as_it_always_has() {
    let (world, mut buffer) = (World::new(1), [0; buffer_len(256)]);
    let mut client = member(0, MemoryFlash::new(2)).unwrap();
    let (port, delay) = (Serial::new(&world), Delay(world.clone()));
    let mut driver = Driver::new(port, delay, rng(1), credential(), &mut buffer);
    world.borrow_mut().open(1);
    world.borrow_mut().is_down = true;
    assert!(driver.round(&mut client).is_err());
    world.borrow_mut().is_down = false;
    assert_eq!(driver.round(&mut client), Ok((1, Outcome::Delivered)));
    assert_eq!(client.app().result, sums());
    let asks_when = |(frame, _): &(Vec<u8>, _)| Request::parse(frame).unwrap().ask == Ask::When;
    assert!(!world.borrow().frames.iter().any(asks_when));
}
