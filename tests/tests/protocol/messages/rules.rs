//! Rules 22 to 27, each against a carrier or an aggregator that cheats.

use std::collections::BTreeSet;

use ringsum_aggregator::Area;
use ringsum_client::channel::{self, WELCOME_LEN};
use ringsum_client::internals::announcement::ATTEMPT;
use ringsum_client::internals::keys::model_digest;
use ringsum_client::internals::wire::{Batch, Doc};
use ringsum_client::message::{self, Event};
use ringsum_messages::{UPLOAD_HEADER_LEN, Upload};

use super::*;

/// All that the server holds.
fn state(fleet: &Fleet) -> (Vec<Vec<u8>>, Vec<u8>, String) {
    let server = &fleet.server;
    (server.journal.clone(), server.staged(Area::Uploads), format!("{:?}", server.round.status()))
}

/// What a carrier can make of a message: cut at every record and within some, with a byte altered here
/// and there, and with two records swapped, one left out or one repeated.
fn spoilt(message: &[u8], start: usize) -> Vec<Vec<u8>> {
    let records = records(message, start);
    let joined = |records: &[&[u8]]| [&message[..start], &records.concat()].concat();
    let mut spoilt = Vec::new();
    for at in (1..message.len()).step_by(197).chain([message.len() - 1]) {
        spoilt.push(message[..at].to_vec());
        spoilt.push(message.to_vec());
        spoilt.last_mut().unwrap()[at] ^= 1;
    }
    for index in 0..records.len() - 1 {
        spoilt.push(joined(&records[..=index]));
        spoilt.push(joined(&[&records[..index], &records[index + 1..]].concat()));
        spoilt.push(joined(&[&records[..=index], &records[index..]].concat()));
        let mut swapped = records.clone();
        swapped.swap(index, index + 1);
        spoilt.push(joined(&swapped));
    }
    spoilt
}

#[test]
fn rule_22_an_upload_that_is_cut_reordered_or_altered_changes_nothing() {
    let mut fleet = fleet();
    let (_, body) = brief(&mut fleet, &mut device(&self::fleet(), 0));
    let before = state(&fleet);
    for upload in spoilt(upload_of(&body), UPLOAD_HEADER_LEN) {
        assert!(post_with(&mut fleet, &upload, None).is_err());
        assert!(state(&fleet) == before);
    }
    post(&mut fleet, &body);
    assert!(state(&fleet) != before);
}

#[test]
fn rule_22_an_answer_that_is_cut_reordered_or_altered_leaves_no_model_and_no_upload() {
    let mut fleet = fleet();
    let (answer, _) = brief(&mut fleet, &mut device(&self::fleet(), 0));
    for answer in spoilt(&answer, WELCOME_LEN) {
        // With the same seed it makes the same request.
        let mut device = device(&fleet, 0);
        device.turn(&[]).unwrap();
        let next = device.turn(&answer).or_else(|_| device.turn(&[])).unwrap();
        assert!(next.len() == REQUEST_LEN && device.events.is_empty());
        assert!(device.messenger.store().model.is_none());

        let body = device.turn(&post(&mut fleet, &next)).unwrap();
        assert!(body.len() > REQUEST_LEN, "it goes on with the next answer");
    }
}

#[test]
fn rule_22_no_message_passes_for_one_of_another_kind() {
    let mut fleet = fleet();
    let (_, body) = brief(&mut fleet, &mut device(&self::fleet(), 0));
    let (upload, request) = body.split_at(body.len() - REQUEST_LEN);
    let as_request = [&[ringsum_messages::REQUEST], &upload[1..REQUEST_LEN]].concat();
    let as_upload = [&[ringsum_messages::UPLOAD], &request[1..]].concat();
    for body in [as_request, as_upload] {
        assert_eq!(post_with(&mut fleet, &body, None), Err(Error::Unauthentic));
    }
    // Nor is a request the hello of a connection.
    let builder = snow::Builder::new(channel::PROTOCOL.parse().unwrap());
    let builder = builder.prologue(channel::PROLOGUE).unwrap();
    let mut port =
        builder.local_private_key(&AGGREGATOR_SECRET).unwrap().build_responder().unwrap();
    assert!(port.read_message(&request[1..], &mut [0; 200]).is_err());
}

#[test]
fn rule_23_a_replayed_request_takes_no_seat_and_disturbs_no_upload() {
    let mut fleet = fleet();
    let request = device(&fleet, 0).turn(&[]).unwrap();
    // The same device is in the middle of an upload on a connection.
    while fleet.devices[0].attempts.last().is_none_or(|(_, sent)| sent.b.is_empty()) {
        fleet.devices[0].reboot();
        let frames = fleet.devices[0].attempts.len() + 8;
        _ = fleet.talk(0, frames);
    }
    let before = state(&fleet);
    for _ in 0..5 {
        assert!(post(&mut fleet, &request).len() > MODEL_LEN);
        assert!(state(&fleet) == before);
    }
    assert_eq!(fleet.run(0..4), Ok(vec![0, 1, 2, 3]));
}

#[test]
fn rule_24_no_two_requests_or_answers_share_a_key_so_none_continues_another() {
    let mut fleet = fleet();
    let mut device = device(&fleet, 0);
    let requests = Vec::from_iter((0..3).map(|_| device.turn(&[]).unwrap()));
    assert_eq!(BTreeSet::from_iter(requests.iter().map(|request| &request[1..33])).len(), 3);

    let [first, second] = [(); 2].map(|()| post(&mut fleet, &requests[2]));
    let middle = WELCOME_LEN + records(&first, WELCOME_LEN)[..2].concat().len();
    assert_ne!(first[..32], second[..32]);
    let unauthentic = Err(message::Error::Channel(channel::Error::Unauthentic));
    assert_eq!(device.turn(&[&first[..middle], &second[middle..]].concat()), unauthentic);
    // The request's secret is gone with that one answer.
    device.turn(&[]).unwrap();
    assert_eq!(device.turn(&second), unauthentic);
}

#[test]
fn rule_24_only_an_answer_confirms_an_upload() {
    let mut fleet = fleet();
    let mut device = device(&fleet, 0);
    let (briefing, body) = brief(&mut fleet, &mut device);
    // The carrier drops the upload, and returns nothing, an old answer, or that of the request alone.
    assert_eq!(upload_of(&device.turn(&[]).unwrap()), upload_of(&body));
    assert!(device.turn(&briefing).is_err());
    let again = device.turn(&[]).unwrap();
    let again = device.turn(&post(&mut fleet, &again[again.len() - REQUEST_LEN..])).unwrap();
    assert_eq!(upload_of(&again), upload_of(&body));
    assert!(!device.events.contains(&Event::Uploaded { round: 2 }));

    device.turn(&post(&mut fleet, &again)).unwrap();
    assert_eq!(device.events.last(), Some(&Event::Uploaded { round: 2 }));
}

/// The device's generator repeats itself, as it may after a reset, and the aggregator shows the same round.
#[test]
fn rule_25_one_key_never_seals_two_uploads() {
    let mut fleet = fleet();
    let mut upload = |record, change: i128, with_kem: bool| {
        let mut client = client(&fleet, 0);
        ringsum_client::Participant::app_mut(&mut client).update.values[VALUES - 1] = change;
        let body = if with_kem {
            let mut radio =
                Radio::new(messenger(client.with_ml_kem(), Wants::default(), record), 0);
            let answer = post(&mut fleet, &radio.turn(&[]).unwrap());
            radio.turn(&answer)
        } else {
            let mut radio = Radio::new(messenger(client, Wants::default(), record), 0);
            let answer = post(&mut fleet, &radio.turn(&[]).unwrap());
            radio.turn(&answer)
        };
        upload_of(&body.unwrap()).to_vec()
    };
    let uploads = [(1024, 0, false), (1024, 1, false), (1000, 0, false), (1024, 0, true)]
        .map(|(record, change, with_kem)| upload(record, change, with_kem));
    assert_eq!(uploads[0], upload(1024, 0, false));
    assert_eq!(
        BTreeSet::from_iter(uploads.iter().map(|upload| &upload[1..33])).len(),
        uploads.len()
    );

    // Nor is it the ticket's key, which the trustees see.
    let mut opened = Upload::open(&AGGREGATOR_SECRET, uploads[0].first_chunk().unwrap()).unwrap();
    let ticket =
        opened.open_record(&records(&uploads[0], UPLOAD_HEADER_LEN)[0][2..]).unwrap().unwrap();
    let Ask::Put(Doc::Ticket, 0, ticket) = Request::parse(&ticket).unwrap().ask else { panic!() };
    assert_ne!(ticket[ATTEMPT + 1..][..32], uploads[0][1..33]);
}

#[test]
fn rule_25_an_update_that_changes_in_mid_upload_begins_a_new_message() {
    let mut fleet = fleet();
    let mut device = device(&fleet, 0);
    let (_, first) = brief(&mut fleet, &mut device);
    device.messenger.restart();
    while !matches!(
        device.messenger.advance(&mut device.rng),
        Ok(Event::Upload { offset: 1.., .. })
    ) {}
    device.messenger.app_mut().update.values[0] ^= 1;
    let second = device.turn(&[]).unwrap();
    assert!(second.len() == first.len() && second[1..33] != first[1..33]);
}

#[test]
fn rule_26_the_first_whole_upload_counts_and_any_other_is_refused_at_its_header() {
    let mut fleet = fleet();
    let (_, first) = brief(&mut fleet, &mut device(&self::fleet(), 0));
    let mut other = device(&fleet, 0);
    other.messenger.app_mut().update.values.fill(0);
    let (_, second) = brief(&mut fleet, &mut other);

    post(&mut fleet, &first);
    let before = state(&fleet);
    for body in [&first, &second] {
        let mut puts = 0;
        let answer = exchange(&AGGREGATOR_SECRET, upload_of(body), None, |_, frame| {
            puts += usize::from(matches!(Request::parse(frame).unwrap().ask, Ask::Put(..)));
            fleet.server.exchange(0, frame)
        });
        assert!(answer.is_ok() && puts == 0 && state(&fleet) == before);
    }
    assert_eq!(fleet.run(1..3), Ok(vec![0, 1, 2]));
}

#[test]
fn rule_26_an_upload_for_another_announcement_under_the_same_number_is_refused() {
    let (mut shown, mut real) = (fleet(), Fleet::new(1, &options(4, VALUES, |_| {})));
    next_round(&mut real, model(1));
    let (_, body) = brief(&mut shown, &mut device(&real, 0));
    let before = state(&real);
    post(&mut real, upload_of(&body));
    assert!(state(&real) == before);
}

#[test]
fn rule_26_once_a_byte_has_left_no_other_round_is_taken_until_this_one_has_ended() {
    let mut fleet = fleet();
    let mut device = device(&fleet, 0);
    let (_, body) = brief(&mut fleet, &mut device);
    next_round(&mut fleet, model(1));
    // The aggregator says that round 2 is stored under another number, and goes on to show round 3.
    let answer =
        exchange(&AGGREGATOR_SECRET, &body[body.len() - REQUEST_LEN..], None, |_, frame| {
            let mut reply = vec![0; HEADER];
            let say = match Request::parse(frame).unwrap().ask {
                Ask::Poll { live: true, .. } => Say::Ended(ringsum_client::Ending::Closed),
                _ => return fleet.server.exchange(0, frame),
            };
            let len = Reply { round: 7, say }.emit(&mut reply);
            reply[..len].into()
        });
    assert_eq!(upload_of(&device.turn(&answer.unwrap()).unwrap()), upload_of(&body));
}

fn holding(digest_of: &[u8], bytes: Vec<u8>) -> MemoryStore {
    MemoryStore { model: Some((model_digest(digest_of), bytes)), ..MemoryStore::default() }
}

#[test]
fn rule_27_a_stored_model_is_hashed_before_it_is_trained() {
    let (mut fleet, mut decayed) = (fleet(), model(0));
    decayed[MODEL_LEN / 2] ^= 1;
    for stored in [decayed, model(0)[..MODEL_LEN / 2].into()] {
        let mut device = device_with(&fleet, 0, Wants::default(), holding(&model(0), stored));
        let answer = post(&mut fleet, &device.turn(&[]).unwrap());
        assert_eq!(device.turn(&answer), Err(message::Error::DamagedModel));
        let (answer, _) = brief(&mut fleet, &mut device);
        assert!(answer.len() > MODEL_LEN && device.messenger.app().update.model == model(0));
        assert_eq!(device.events, [Event::NewModel, Event::Sealed { round: 2 }]);
    }
}

/// The aggregator ends the model with junk under another round's number, which the client passes over.
#[test]
fn rule_14_only_bytes_that_have_matched_the_digest_are_stored_as_the_model() {
    let mut fleet = fleet();
    let mut device = device(&fleet, 0);
    let answer = exchange(&AGGREGATOR_SECRET, &device.turn(&[]).unwrap(), None, |_, frame| {
        let mut reply = fleet.server.exchange(0, frame);
        if let Ask::Get(Doc::Model, 1..) = Request::parse(frame).unwrap().ask {
            reply[2] ^= 1;
            reply[HEADER..].fill(0);
        }
        reply
    });
    assert_eq!(device.turn(&answer.unwrap()), Err(message::Error::Incomplete));
    assert!(device.events.is_empty() && device.messenger.store().model.is_none());
}

/// The aggregator leaves out a model that the request has not named, to see whether the device has it.
#[test]
fn rule_27_a_guess_at_what_the_device_holds_is_never_confirmed() {
    let mut fleet = fleet();
    // The store holds the very model, but under another digest, and so does the application.
    let mut device = device_with(&fleet, 0, Wants::default(), holding(&model(1), model(0)));
    device.messenger.app_mut().update.model = model(0);
    let answer = exchange(&AGGREGATOR_SECRET, &device.turn(&[]).unwrap(), None, |_, frame| {
        let reply = fleet.server.exchange(0, frame);
        let is_model =
            matches!(Reply::parse(&reply).unwrap().say, Say::Data(Batch { doc: Doc::Model, .. }));
        if is_model { ringsum_tests::task(2, Doc::Keys, 0, &[]) } else { reply }
    });
    assert_eq!(device.turn(&answer.unwrap()), Err(message::Error::Incomplete));
}
