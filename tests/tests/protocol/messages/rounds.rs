//! Whole rounds by message, against plaintext sums.

use ringsum_aggregator::Plan;
use ringsum_client::internals::keys::model_digest;
use ringsum_client::message::{Error, Event, Wants};
use ringsum_client::{Ending, Outcome, Reason};
use ringsum_messages::Model;
use ringsum_tests::messages::{MemoryStore, Radio, messenger};
use ringsum_tests::trustees::{Fleet, options};

use super::*;

#[test]
fn a_round_is_two_exchanges_at_any_record_size_beside_devices_on_a_connection() {
    for (seed, noise, trustees) in [(1, None, 1), (2, None, 4), (3, Some(0.5), 2)] {
        let options = options(5, 1500, |options| {
            options.bits = Some(12);
            options.trustees = trustees;
            options.noise = noise;
        });
        let mut fleet = Fleet::new(seed, &options);
        fleet.consult();
        let events = [Event::Sealed { round: 1 }, Event::Uploaded { round: 1 }];

        for (index, record, piece) in [(0, 600, 1), (1, 1024, 7), (2, 65_519, usize::MAX)] {
            let mut radio =
                Radio::new(messenger(client(&fleet, index), Wants::default(), record), 0);
            radio.piece = piece;
            let mut answer = Vec::new();
            for _ in 0..2 {
                answer = post(&mut fleet, &radio.turn(&answer).unwrap());
            }
            assert_eq!(radio.turn(&answer).unwrap().len(), REQUEST_LEN);
            assert_eq!(radio.events, events);
        }
        let hybrid = client(&fleet, 3).with_ml_kem();
        let (mut radio, mut answer) =
            (Radio::new(messenger(hybrid, Wants::default(), 700), 0), vec![]);
        for _ in 0..3 {
            answer = post(&mut fleet, &radio.turn(&answer).unwrap());
        }
        assert_eq!(radio.events, events);
        assert_eq!(fleet.run([4]), Ok(vec![0, 1, 2, 3, 4]));
    }
}

#[test]
fn a_compressed_upload_is_taken_at_any_record_size() {
    let options = options(3, 4200, |_| {});
    let plan = Plan::compressed(&options, Some(1e-7), &[100..200, 300..301]).unwrap();
    let mut fleet = Fleet::new(1, &options);
    fleet.next_round(&options, |spec| spec.plan = plan.clone());
    fleet.consult();
    for (index, record) in [plan.min_frame(), 1024, 65_519].into_iter().enumerate() {
        let mut radio = Radio::new(messenger(client(&fleet, index), Wants::default(), record), 0);
        let answer = post(&mut fleet, &radio.turn(&[]).unwrap());
        post(&mut fleet, &radio.turn(&answer).unwrap());
    }
    assert_eq!(fleet.run([]), Ok(vec![0, 1, 2]));
}

#[test]
fn a_device_seals_its_upload_switches_off_and_sends_it_later() {
    let mut fleet = fleet();
    let (_, body) = brief(&mut fleet, &mut device(&self::fleet(), 0));
    let stored = upload_of(&body).to_vec();

    let mut rebooted = device(&fleet, 0);
    rebooted.messenger.await_receipt(2);
    // Its first try is lost, and the answer to a request alone is no receipt.
    let answer = post(&mut fleet, &rebooted.turn(&[]).unwrap());
    let request = rebooted.turn(&answer).unwrap();
    assert!(rebooted.events.is_empty() && request.len() == REQUEST_LEN);
    rebooted.turn(&post(&mut fleet, &[stored, request].concat())).unwrap();
    assert_eq!(rebooted.events, [Event::Uploaded { round: 2 }]);
    assert_eq!(fleet.run(1..3), Ok(vec![0, 1, 2]));
}

#[test]
fn an_upload_that_comes_late_is_told_so_and_the_same_answer_opens_the_next_round() {
    let mut fleet = fleet();
    let mut late = device(&fleet, 0);
    let (_, body) = brief(&mut fleet, &mut late);
    assert_eq!(fleet.run(1..4), Ok(vec![1, 2, 3]));
    next_round(&mut fleet, model(1));
    late.turn(&post(&mut fleet, &body)).unwrap();
    let ended = Event::Done { round: 2, outcome: Outcome::Ended(Ending::UnknownRound) };
    let [sealed, sealed_again] = [2, 3].map(|round| Event::Sealed { round });
    assert_eq!(late.events, [Event::NewModel, sealed, ended, Event::NewModel, sealed_again]);
}

#[test]
fn a_device_that_wants_the_result_gets_the_rosters_sums() {
    let (mut fleet, mut wants) = (fleet(), Wants::default());
    wants.result = true;
    let mut waiting = device_with(&fleet, 0, wants, MemoryStore::default());
    let (_, mut body) = brief(&mut fleet, &mut waiting);
    for _ in 0..2 {
        body = waiting.turn(&post(&mut fleet, &body)).unwrap();
        assert_eq!(waiting.events.last(), Some(&Event::Uploaded { round: 2 }));
    }
    assert_eq!(fleet.run(1..3), Ok(vec![0, 1, 2]));
    waiting.turn(&post(&mut fleet, &body)).unwrap();
    assert_eq!(waiting.events[3..], [Event::Done { round: 2, outcome: Outcome::Delivered }]);
    assert_eq!(Some(waiting.messenger.app().update.result.clone()), fleet.server.result());
}

#[test]
fn a_device_that_declines_is_not_offered_that_round_again() {
    let mut fleet = fleet();
    let mut unwilling = device(&fleet, 0);
    unwilling.messenger.app_mut().update.weight = 0;
    let (_, request) = brief(&mut fleet, &mut unwilling);
    let left = Event::Done { round: 2, outcome: Outcome::Left(Reason::NoWeight) };
    assert_eq!((request.len(), unwilling.events.last()), (REQUEST_LEN, Some(&left)));
    assert!(post(&mut fleet, &request).len() < 150);
}

#[test]
fn an_application_that_needs_what_was_not_asked_for_gets_an_error() {
    let (mut fleet, mut wants) = (fleet(), Wants::default());
    wants.model = false;
    let mut device = device_with(&fleet, 0, wants, MemoryStore::default());
    let answer = post(&mut fleet, &device.turn(&[]).unwrap());
    assert_eq!(device.turn(&answer), Err(Error::Incomplete));
}

#[test]
fn the_newest_model_comes_once_and_the_round_that_announces_it_comes_without() {
    let (mut fleet, mut wants) = (fleet(), Wants::default());
    fleet.run(1..4).unwrap();
    wants.newest_model = true;
    let newest = Model { digest: model_digest(&model(5)), bytes: model(5).into() };
    let mut idle = device_with(&fleet, 0, wants, MemoryStore::default());
    let mut request = idle.turn(&[]).unwrap();
    for has_model in [true, false] {
        let answer = post_with(&mut fleet, &request, Some(&newest)).unwrap();
        assert_eq!(answer.len() > MODEL_LEN, has_model);
        request = idle.turn(&answer).unwrap();
    }
    assert_eq!(idle.events, [Event::NewModel]);

    next_round(&mut fleet, model(5));
    let mut rebooted = device_with(&fleet, 0, wants, idle.messenger.store().clone());
    let (answer, body) = brief(&mut fleet, &mut rebooted);
    assert!(answer.len() < MODEL_LEN / 2 && rebooted.messenger.app().update.model == model(5));
    post(&mut fleet, &body);
    assert_eq!(fleet.run(1..3), Ok(vec![0, 1, 2]));
}
