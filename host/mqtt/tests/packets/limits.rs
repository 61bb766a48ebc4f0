//! What anyone at the broker can make a bridge hold.

use std::time::{Duration, Instant};

use ringsum_client::mqtt::packet::{Body, Packet};
use ringsum_mqtt::exchanges::{Exchanges, Key, Limits, Reaction};

const LIMITS: Limits =
    Limits { exchanges: 3, message_bytes: 1000, memory_bytes: 2000, idle: Duration::from_secs(60) };

struct Bridge {
    exchanges: Exchanges,
    now: Instant,
}

impl Bridge {
    fn new() -> Self {
        Self { exchanges: Exchanges::new(LIMITS, 0), now: Instant::now() }
    }

    fn send(&mut self, device: &str, body: Body) -> Reaction {
        let mut payload = [0; 1024];
        let len = Packet { exchange: 1, pass: 0, body }.emit(&mut payload);
        let reaction = self.exchanges.receive(device, &payload[..len], self.now);
        assert!(self.exchanges.count() <= 3 && self.exchanges.bytes() <= 2000);
        reaction
    }

    fn upload(&mut self, device: &str, pieces: u32, len: usize) {
        for index in 0..pieces {
            self.send(device, Body::Upload { index, bytes: &vec![0; len] });
        }
    }

    /// The post that a request leads to, or the status that it gets.
    fn request(&mut self, device: &str, pieces: u32) -> Result<Key, Option<u16>> {
        match self.send(device, Body::Request { pieces, size: 160, window: 8, request: &[1; 140] })
        {
            Reaction::Post(key, _) => Ok(key),
            Reaction::Publish(payloads) => Err(status(&payloads)),
        }
    }

    fn answer(&mut self, key: Key, answer: Result<Vec<u8>, u16>) -> Option<u16> {
        status(&self.exchanges.posted(key, answer, self.now))
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.exchanges.expire(self.now);
    }
}

fn status(payloads: &[Vec<u8>]) -> Option<u16> {
    match Packet::parse(payloads.first()?)?.body {
        Body::Failed { status } => Some(status),
        _ => None,
    }
}

#[test]
fn a_message_past_the_limit_is_refused_and_its_memory_is_free_at_once() {
    let mut bridge = Bridge::new();
    bridge.upload("long", 3, 334);
    assert_eq!((bridge.request("long", 3), bridge.exchanges.bytes()), (Err(Some(413)), 0));
    bridge.upload("fits", 2, 500);
    let key = bridge.request("fits", 2).unwrap();
    assert_eq!((bridge.answer(key, Ok(vec![0; 1001])), bridge.exchanges.bytes()), (Some(413), 0));
}

#[test]
fn memory_is_limited_even_for_tiny_pieces_and_those_who_came_first_keep_theirs() {
    let mut bridge = Bridge::new();
    bridge.upload("first", 1, 1000);
    bridge.upload("second", 1, 1000);
    assert_eq!(bridge.request("second", 1), Err(Some(503)));
    bridge.upload("tiny", 100, 1);
    assert_eq!(bridge.request("tiny", 100), Err(Some(503)));
    assert!(bridge.request("first", 1).is_ok());
}

#[test]
fn a_full_bridge_drops_a_finished_exchange_then_a_stalled_one_and_never_one_that_is_posted() {
    let mut bridge = Bridge::new();
    let posted = bridge.request("posted", 0).unwrap();
    let finished = bridge.request("finished", 0).unwrap();
    bridge.upload("stalled", 1, 10);
    assert_eq!(bridge.request("a", 0), Err(Some(503)));
    assert_eq!(bridge.answer(finished, Ok(vec![0; 10])), None);
    assert!(bridge.request("a", 0).is_ok());
    assert_eq!(bridge.request("b", 0), Err(Some(503)));
    bridge.wait(10);
    assert!(bridge.request("b", 0).is_ok());
    bridge.wait(100);
    assert_eq!(bridge.request("c", 0), Err(Some(503)));
    assert_eq!(bridge.answer(posted, Err(429)), Some(429));
}

#[test]
fn an_exchange_ends_when_it_is_idle_and_after_an_hour_however_it_is_kept_busy() {
    let mut bridge = Bridge::new();
    bridge.upload("idle", 1, 100);
    for half_minutes in 1..=120 {
        bridge.upload("busy", 1, 100);
        bridge.wait(30);
        let left = usize::from(half_minutes < 2) + usize::from(half_minutes < 120);
        assert_eq!(bridge.exchanges.count(), left, "{half_minutes}");
    }
    assert_eq!(bridge.exchanges.bytes(), 0);
    let Reaction::Publish(replies) = bridge.send("idle", Body::Fetch { index: 1 }) else {
        panic!()
    };
    assert_eq!((status(&replies), bridge.exchanges.count()), (Some(410), 0));
}

#[test]
fn a_request_is_posted_once_however_often_it_comes() {
    let mut bridge = Bridge::new();
    let key = bridge.request("device", 0).unwrap();
    assert_eq!(bridge.request("device", 0), Err(None));
    bridge.answer(key, Ok(vec![0; 10]));
    assert_eq!(bridge.request("device", 0), Err(None));
    assert_eq!(bridge.request("boastful", u32::MAX), Err(None));
}
