//! The frames, messages and stored state of trustee rounds, pinned by the files in `tests/vectors/`.

use crate::vectors::read;
use ringsum_aggregator::{Area, MemoryStaging, Staging};
use ringsum_client::Progress;
use ringsum_client::trustee::Credential;
use ringsum_tests::trustees::{Fleet, options};

type Lines = Vec<(String, Vec<u8>)>;

/// A fleet with two trustees, whose updates do not depend on how `rand` draws.
fn fleet(noise: Option<f64>) -> Fleet {
    let mut fleet =
        Fleet::new(1, &options(3, 40, |o| (o.bits, o.trustees, o.noise) = (Some(12), 2, noise)));
    for (index, device) in (0..).zip(&mut fleet.devices) {
        device.learner_mut().update.values =
            (0..40).map(|at| (at * 37 + index * 11) % 201 - 100).collect();
    }
    fleet
}

/// Consults the trustees, and notes what the first is asked (`?`) and answers (`!`).
pub fn consult(fleet: &mut Fleet, lines: &mut Lines) {
    while fleet.consult_one(1) {}
    let Fleet { devices, keepers, server, .. } = fleet;
    if let Some(question) =
        server.round.question(0, |id| devices[id as usize].key(), &server.staging).unwrap()
    {
        let reply = keepers[0].ask(question.bytes()).bytes;
        server.round.answered(&question, &reply, server.now, &server.staging).unwrap();
        lines.extend([("?".to_owned(), question.bytes().to_vec()), ("!".to_owned(), reply)]);
        consult(fleet, lines);
    }
}

pub fn talk(fleet: &mut Fleet, index: usize, lines: &mut Lines) {
    let mut reply: Option<Vec<u8>> = None;
    while let (Progress::Send(_), request) = fleet.devices[index].step(reply.as_deref()).unwrap() {
        let answer = reply.insert(fleet.server.exchange(index, &request));
        lines.extend([(">".to_owned(), request), ("<".to_owned(), answer.clone())]);
    }
}

#[test]
fn trustee_rounds_have_the_pinned_frames_and_messages() {
    // Device 1 uses ML-KEM, and device 0 does not.
    for (name, noise, index) in [("trustee", None, 1), ("trustee-noise", Some(0.5), 0)] {
        let (mut fleet, mut lines) = (fleet(noise), Lines::new());
        consult(&mut fleet, &mut lines);
        talk(&mut fleet, index, &mut lines);
        (0..3).filter(|&other| other != index).for_each(|other| _ = fleet.talk(other, 100));
        consult(&mut fleet, &mut lines);
        fleet.run([]).unwrap();
        talk(&mut fleet, index, &mut lines);
        assert!(lines == read(name, || lines.clone()), "the bytes differ from {name}.txt");
    }
}

/// All that is stored in a second round with noise, to which one device has uploaded.
fn stored() -> Lines {
    let mut fleet = fleet(Some(0.5));
    fleet.run(0..3).unwrap();
    fleet.next_round(
        &options(3, 40, |o| (o.bits, o.trustees, o.noise) = (Some(12), 2, Some(0.5))),
        |_| {},
    );
    _ = fleet.visit(1);
    fleet.consult();
    let device = &fleet.devices[0];
    let credential = Credential::new(device.secret, [9; 32], &device.pins, 500).unwrap().to_bytes();
    let mut lines = vec![
        ("credential".to_owned(), credential.to_vec()),
        ("uploads".to_owned(), fleet.server.staged(Area::Uploads)),
    ];
    let journals = [&fleet.server.journal, &fleet.keepers[0].stored, &fleet.keepers[1].stored];
    for (label, entries) in ["journal", "trustee-0", "trustee-1"].into_iter().zip(journals) {
        lines.extend(entries.iter().map(|entry| (label.to_owned(), entry.clone())));
    }
    lines
}

#[test]
fn a_stored_trustee_round_opens_whole_and_completes() {
    let (lines, mut fleet) = (read("trustee-stored", stored), fleet(Some(0.5)));
    let all = |name: &str| {
        Vec::from_iter(lines.iter().filter(|line| line.0 == name).map(|line| line.1.clone()))
    };
    let credential = Credential::parse(&all("credential")[0]).unwrap();
    assert_eq!((credential.trustees(), credential.min_noise()), (&fleet.devices[0].pins[..], 500));
    assert_eq!(credential.channel().public_key(), fleet.devices[0].key());
    for (index, keeper) in fleet.keepers.iter_mut().enumerate() {
        keeper.stored = all(&format!("trustee-{index}"));
        keeper.restart();
    }
    (fleet.server.journal, fleet.server.staging) = (all("journal"), MemoryStaging::default());
    fleet.server.staging.write(Area::Uploads, 0, &all("uploads")[0]).unwrap();
    fleet.server.restart();
    assert_eq!(fleet.run([0, 2]), Ok(vec![0, 1, 2]));
    assert_eq!(
        Vec::from_iter(fleet.keepers[1].trustee.spending().map(|(_, spent)| spent.get())),
        [4.0; 3]
    );
}
