//! Whole exchanges, on good links and bad.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use ringsum_client::mqtt::packet::{Body, Packet};
use ringsum_client::mqtt::{Error, MIN_PACKET};
use ringsum_mqtt::Way;

use crate::link::{Fate, Link, carrier, upload};

fn body(payload: &[u8]) -> Body<'_> {
    Packet::parse(payload).unwrap().body
}

#[test]
fn an_exchange_takes_one_round_trip_and_one_more_for_each_full_window() {
    // Pieces of 1,014 bytes go up, and of 1,006 down.
    for (up, round_trips) in [(0, 1), (30_000, 1), (64 * 1014 - 1, 1), (64 * 1014 + 1, 2)] {
        let mut link = Link::new(|_, _: &[u8]| Fate::Arrives);
        link.server = |_, _| vec![5; 64 * 1006];
        let (request, answer) = link.exchange(&mut carrier(1024, 64), &upload(up)).unwrap();
        assert_eq!(link.posts, [([upload(up), request].concat(), answer)]);
        assert_eq!((link.round_trips, link.timeouts), (round_trips, 0), "{up}");
        assert!(link.published.iter().all(|(.., payload)| payload.len() <= 1024));
    }
}

#[test]
fn whatever_befalls_the_packets_the_server_gets_the_upload_and_the_device_one_whole_answer() {
    let (mut whole, mut failed) = (0, 0);
    for seed in 0..400 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut carrier = carrier(rng.random_range(MIN_PACKET..600), rng.random_range(1..12));
        let uploads = [0, rng.random_range(1..4000), rng.random_range(1..4000)].map(upload);
        let mut link = Link::new(|_, _: &[u8]| match rng.random_range(0..200) {
            0..20 => Fate::Lost,
            20..40 => Fate::Repeated(rng.random_range(0..40)),
            40..60 => Fate::Late(rng.random_range(1..40)),
            60 => Fate::AfterRestart,
            _ => Fate::Arrives,
        });
        for upload in &uploads {
            let (request, answer) = loop {
                match link.exchange(&mut carrier, upload) {
                    Ok(exchanged) => break exchanged,
                    Err(_) => failed += 1,
                }
            };
            assert!(link.posts.contains(&([&upload[..], &request].concat(), answer)), "{seed}");
            whole += 1;
        }
        for (body, _) in &link.posts {
            assert!(uploads.iter().any(|upload| *upload == body[..body.len() - 140]), "{seed}");
        }
    }
    assert!(failed > 0 && failed < whole / 2, "{failed} failed beside {whole}");
}

#[test]
fn a_lost_piece_is_sent_again_alone_and_costs_no_wait() {
    let mut lost = [false; 2];
    let mut link = Link::new(|way, payload: &[u8]| match body(payload) {
        Body::Upload { index: 3, .. } | Body::Answer { index: 3, .. }
            if !std::mem::replace(&mut lost[way as usize], true) =>
        {
            Fate::Lost
        }
        _ => Fate::Arrives,
    });
    link.exchange(&mut carrier(310, 64), &upload(3000)).unwrap();
    let pieces = link.published.iter().filter(|(.., p)| matches!(body(p), Body::Upload { .. }));
    assert_eq!((pieces.count(), link.posts.len()), (11, 1));
    assert_eq!((link.round_trips, link.timeouts), (3, 0));
}

/// Rule 24. A late copy of the request reaches the new bridge, which gets another answer for it.
#[test]
fn an_answer_is_not_continued_by_the_one_that_a_restarted_bridge_gets() {
    let mut link = Link::new(|_, payload: &[u8]| match body(payload) {
        Body::Request { .. } => Fate::Repeated(2),
        Body::Answer { index: 1, tag: 0x0102_0304, .. } => Fate::AfterRestart,
        _ => Fate::Arrives,
    });
    assert_eq!(link.exchange(&mut carrier(200, 2), &[]), Err(Error::Silent));
    assert_eq!(link.posts.len(), 2);
}

#[test]
fn a_device_gives_up_on_a_silent_bridge_and_on_a_link_that_loses_every_piece() {
    let mut silent = Link::new(|_, _: &[u8]| Fate::Lost);
    assert_eq!(silent.exchange(&mut carrier(200, 4), &[]), Err(Error::Silent));
    assert_eq!(silent.published.len(), 6);

    let mut lossy = Link::new(|way, payload: &[u8]| match (way, body(payload)) {
        (Way::Up, Body::Upload { .. }) => Fate::Lost,
        _ => Fate::Arrives,
    });
    assert_eq!(lossy.exchange(&mut carrier(200, 4), &upload(100)), Err(Error::Lossy));
    assert!(lossy.posts.is_empty());
}
