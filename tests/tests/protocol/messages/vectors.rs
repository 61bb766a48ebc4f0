//! The three messages, pinned by `tests/vectors/messages.txt`.

use ringsum_client::internals::keys::model_digest;
use ringsum_client::message::Event;

use super::*;
use crate::vectors::read;

/// A round that does not depend on how `rand` draws values.
fn small_fleet() -> Fleet {
    let mut fleet = Fleet::new(1, &options(3, 40, |options| options.bits = Some(12)));
    for (index, device) in (0..).zip(&mut fleet.devices) {
        let values = (0..40).map(|at| (at * 37 + index * 11) % 201 - 100);
        device.learner_mut().update.values = values.collect();
    }
    fleet.consult();
    fleet
}

/// An answer has a fresh key each time. So the pinned ones are read, and the device's own are compared.
#[test]
fn a_device_writes_the_pinned_messages_and_reads_the_pinned_answers() {
    let mut wants = Wants::default();
    wants.newest_model = true;
    let newest = Model { digest: model_digest(b"the newest"), bytes: b"the newest"[..].into() };
    let start = |fleet: &Fleet| device_with(fleet, 0, wants, MemoryStore::default());
    let pinned = read("messages", || {
        let mut fleet = small_fleet();
        let (mut device, mut answer, mut lines) = (start(&fleet), Vec::new(), Vec::new());
        for _ in 0..2 {
            let body = device.turn(&answer).unwrap();
            answer = post_with(&mut fleet, &body, Some(&newest)).unwrap();
            lines.extend([(">".to_owned(), body), ("<".to_owned(), answer.clone())]);
        }
        lines
    });

    let mut fleet = small_fleet();
    let (mut device, mut answer) = (start(&fleet), &[][..]);
    for [(_, body), (_, pinned_answer)] in pinned.as_chunks().0 {
        assert!(device.turn(answer).unwrap() == *body, "the bytes differ from messages.txt");
        assert_eq!(post_with(&mut fleet, body, Some(&newest)).unwrap().len(), pinned_answer.len());
        answer = pinned_answer;
    }
    device.turn(answer).unwrap();
    let [sealed, uploaded] = [Event::Sealed { round: 1 }, Event::Uploaded { round: 1 }];
    assert_eq!(device.events, [Event::NewModel, sealed, uploaded, Event::NewModel]);
    assert_eq!(device.messenger.store().model, Some((newest.digest, newest.bytes.to_vec())));
    assert_eq!(fleet.run(1..3), Ok(vec![0, 1, 2]));
}
