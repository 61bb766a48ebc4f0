//! The packets, byte for byte. The vectors were made from the format's page, and not by this code.

use ringsum_client::mqtt::packet::{Body, Packet};
use ringsum_mqtt::Way;

use crate::link::{Fate, Link, carrier, upload};

#[test]
fn an_exchange_with_a_lost_piece_has_the_bytes_of_its_vector() {
    let mut link = Link::new(|_, payload: &[u8]| match Packet::parse(payload).unwrap() {
        Packet { pass: 0, body: Body::Upload { index: 1, .. }, .. } => Fate::Lost,
        _ => Fate::Arrives,
    });
    link.server = |_, _| (0..300).map(|i: u32| !(i as u8)).collect();
    link.exchange(&mut carrier(160, 2), &upload(400)).unwrap();
    let line = |(way, fate, payload): &(Way, Fate, Vec<u8>)| {
        let mark = match (way, fate) {
            (_, Fate::Lost) => 'x',
            (Way::Up, _) => '>',
            (Way::Down, _) => '<',
        };
        format!("{mark} {}\n", hex::encode(payload))
    };
    let lines: String = link.published.iter().map(line).collect();
    assert_eq!(lines, include_str!("../../../../tests/vectors/mqtt.txt"));
}

#[test]
fn a_failure_carries_its_status_as_the_index() {
    let payload = hex::decode("840d0c0b0a01f7010000").unwrap();
    let packet = Packet { exchange: 0x0a0b_0c0d, pass: 1, body: Body::Failed { status: 503 } };
    let mut emitted = [0; 10];
    packet.emit(&mut emitted);
    assert_eq!((Packet::parse(&payload), &emitted[..]), (Some(packet), &payload[..]));
}

#[test]
fn malformed_packets_are_none() {
    for line in include_str!("../../../../tests/vectors/mqtt-bad.txt").lines() {
        let (name, payload) = line.split_once(' ').unwrap();
        assert_eq!(Packet::parse(&hex::decode(payload).unwrap()), None, "{name}");
    }
    assert!(Packet::parse(&[1; 16_384]).is_some() && Packet::parse(&[1; 16_385]).is_none());
}
