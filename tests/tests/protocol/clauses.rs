//! Announcements of version 2: a client honours every clause, or declines.

use ringsum_aggregator::{Loss, Phase, Spec, SpecError};
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Reply, Request, Say};
use ringsum_client::{Clause, Ending, Outcome, Reason};
use ringsum_tests::{Fleet, Turn, options};

fn fleet() -> Fleet {
    let long = "x".repeat(230);
    let mut fleet = Fleet::with(1, &options(4, 40, |o| o.bits = Some(12)), |spec| {
        spec.add_clause(Clause::Deltas).unwrap();
        spec.add_clause(Clause::Setting { key: "path", value: &long }).unwrap();
        (0..40).for_each(|at| {
            spec.add_clause(Clause::Clip { values: at..at + 1, clip: 2.0 }).unwrap()
        });
    });
    for device in &mut fleet.devices {
        (device.frame, device.update_mut().clauses) = (256, Some(Vec::new()));
    }
    fleet
}

#[test]
fn clauses_reach_the_application_in_any_frame_and_across_restarts() {
    let mut fleet = fleet();
    fleet.devices[1].frame = 65_519;
    let given: Vec<_> = fleet.server.round.spec().clauses().map(|c| format!("{c:?}")).collect();
    fleet.run_until(Phase::Upload);
    fleet.server.restart();
    fleet.devices[0].reboot();
    assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]));
    assert_eq!((given.len(), fleet.server.round.spec().clauses().count()), (42, 42));
    assert!(fleet.devices.iter().all(|device| device.update().clauses.as_ref() == Some(&given)));
}

#[test]
fn an_application_that_knows_no_clauses_declines_and_the_round_goes_on() {
    let mut fleet = fleet();
    fleet.devices[0].update_mut().clauses = None;
    assert_eq!(fleet.run(), Ok(vec![1, 2, 3]));
    assert_eq!(fleet.server.round.status().clients[0].lost, Some(Loss::Left(Reason::Unsupported)));
}

#[test]
fn clauses_that_are_not_the_announced_ones_are_refused() {
    let change = |reply: &mut Vec<u8>| match Reply::parse(reply).unwrap().say {
        Say::Data(batch) if (batch.doc, batch.at) == (Doc::Clauses, 0) => reply[HEADER + 5] ^= 1,
        _ => {}
    };
    assert_eq!(
        fleet().talk(0, None, change, |_| false),
        Turn::Done(Outcome::Left(Reason::Corrupt))
    );
}

fn request(round: u64, ask: Ask<'_>) -> Vec<u8> {
    let mut frame = [0; 32];
    let len = Request { round, frame: 256, ask }.emit(&mut frame);
    frame[..len].into()
}

#[test]
fn status_says_that_a_client_of_version_1_is_outdated() {
    let mut fleet = fleet();
    fleet.server.exchange(0, &request(1, Ask::Leave(Reason::BadAnnouncement)));
    fleet.server.restart();
    assert_eq!(fleet.server.round.status().clients[0].lost, Some(Loss::Outdated));
}

#[test]
fn asking_when_to_return_is_a_request_that_version_1_answers() {
    let when = request(7, Ask::When);
    assert_eq!(when, request(0, Ask::Get(Doc::Announcement, 2)));
    assert_eq!(Request::parse(&when).unwrap().ask, Ask::When);
    let reply = fleet().server.exchange(0, &when);
    assert_eq!(Reply::parse(&reply).unwrap().say, Say::Ended(Ending::UnknownRound));
}

#[test]
fn a_clause_that_does_not_fit_is_refused() {
    let mut spec = Spec::new(1, fleet().server.round.plan().clone(), [0; 32]);
    let long = "x".repeat(300);
    for clause in [
        Clause::Clip { values: 0..41, clip: 1.0 },
        Clause::Clip { values: 0..1, clip: f64::NAN },
        Clause::Setting { key: &long, value: "" },
    ] {
        assert_eq!(spec.add_clause(clause), Err(SpecError::Clause));
    }
}
