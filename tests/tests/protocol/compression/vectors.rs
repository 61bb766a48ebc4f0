//! The clause, the packing and the checks, pinned by the files in `tests/vectors/`.

use super::{Mode, Task};
use crate::trustees::vectors::{consult, talk};
use crate::vectors::{fixed, pin_transcript, read};
use ringsum_aggregator::{Area, MemoryStaging, Phase, Staging};
use ringsum_client::internals::clause::Entry;
use ringsum_client::internals::compression::Compression;
use ringsum_client::internals::params::{Params, ntt_primes};
use ringsum_client::internals::wire::Reader;
use ringsum_client::{Announcement, internals::announcement::Terms};

/// Strips 0 and 2 are whole, and strips 1 and 3 and the check are not.
fn task(error: f64) -> Task {
    Task { exact: vec![70..72, 80..81], ..Task::new(100, error) }
}

#[test]
fn rounds_among_neighbours_have_the_pinned_frames() {
    let mut two_limbs = fixed(task(1e-7).among_neighbours(Mode::Strict, 1));
    assert_eq!(two_limbs.server.round.plan().primes().len(), 2);
    pin_transcript("wire-compressed", &mut two_limbs);
    let mut hidden = fixed(task(0.01).among_neighbours(Mode::OutputClient, 1));
    pin_transcript("wire-compressed-output", &mut hidden);
}

#[test]
fn a_trustee_round_with_noise_has_the_pinned_frames_and_messages() {
    let task = task(0.01);
    let mut fleet = task.with_trustees(1, &task.trustee_options(Some(0.5)));
    for device in &mut fleet.devices {
        device.learner_mut().update.values = (0..100).map(|at| at * 37 % 201 - 100).collect();
    }
    let mut lines = Vec::new();
    consult(&mut fleet, &mut lines);
    talk(&mut fleet, 0, &mut lines);
    (1..3).for_each(|other| _ = fleet.talk(other, 100));
    fleet.server.round.close(fleet.server.now);
    consult(&mut fleet, &mut lines);
    fleet.run([]).unwrap();
    talk(&mut fleet, 0, &mut lines);
    assert!(lines == read("trustee-compressed", || lines.clone()), "the bytes differ");
}

#[test]
fn a_stored_round_opens_whole_and_gives_its_sum() {
    let mut fleet = fixed(task(0.01).among_neighbours(Mode::KeyFinish, 1));
    fleet.run_until(Phase::Sum);
    let server = &mut fleet.server;
    let mut lines = read("stored-compressed", || {
        let journal = server.journal.iter().map(|entry| ("journal".to_owned(), entry.clone()));
        journal.chain([("uploads".to_owned(), server.staged(Area::Uploads))]).collect()
    });
    server.staging = MemoryStaging::default();
    server.staging.write(Area::Uploads, 0, &lines.pop().unwrap().1).unwrap();
    server.journal = lines.into_iter().map(|(_, entry)| entry).collect();
    server.restart();
    assert_eq!(fleet.run().map(|roster| roster.len()), Ok(8));
}

#[test]
fn a_clause_that_does_not_suit_its_round_is_refused() {
    let fleet = task(0.01).among_neighbours(Mode::Strict, 1);
    let terms = *fleet.server.round.announcement().terms();
    let takes = |params, fields: &[u8]| {
        let clause = [&[5, fields.len() as u8], fields].concat();
        let Ok(Entry::Compression(compression)) = Entry::parse(&mut Reader(&clause), 100) else {
            return false;
        };
        let terms = Terms { params, limit: 2, unit: 1, ..terms };
        Announcement::parse(&terms.emit()).unwrap().compress(&compression).is_ok()
    };
    let ring =
        |q_bits, delta| Params::new(4096, &ntt_primes(4096, q_bits).unwrap(), delta).unwrap();
    assert!(takes(ring(60, 1), &[59, 59, 0, 0, 0, 0, 4, 0, 0, 0]));
    assert!(!takes(ring(61, 1), &[1, 1]) && !takes(ring(60, 2), &[1, 1]));
    for fields in
        [&[60, 1][..], &[1, 60], &[1, 0], &[1], &[1, 1, 0], &[1, 1, 0, 0, 0, 0, 5, 0, 0, 0]]
    {
        assert!(!takes(ring(60, 1), fields), "{fields:?}");
    }
    let again = Compression::new(1, 1, &[]).unwrap();
    assert!(fleet.server.round.announcement().clone().compress(&again).is_err());
}
