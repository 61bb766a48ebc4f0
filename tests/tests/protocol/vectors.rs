//! Version 1 of the wire, flash and journal formats, pinned by the files in `tests/vectors/`.
//!
//! A file that exists is never rewritten: what a release stored or sent must work in every later one.
//! Setting `RINGSUM_NEW_VECTORS` writes those that are missing.

use ringsum_aggregator::{
    Area, Cohort, Finish, MemoryStaging, Phase, Policy, Scheme, Staging, Standing,
};
use ringsum_client::internals::wire::{Ask, Doc, Reply, Request};
use ringsum_client::{Malformed, Outcome};
use ringsum_tests::{Fleet, MockFlash, Turn, options};
use std::fmt::Write;

/// The lines of a vector file, each a name and bytes.
pub fn read(name: &str, make: impl FnOnce() -> Vec<(String, Vec<u8>)>) -> Vec<(String, Vec<u8>)> {
    let path = format!("{}/vectors/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    if std::env::var_os("RINGSUM_NEW_VECTORS").is_some() && !std::fs::exists(&path).unwrap() {
        let mut text = String::new();
        for (label, bytes) in make() {
            write!(text, "{label} ").unwrap();
            bytes.iter().for_each(|byte| write!(text, "{byte:02x}").unwrap());
            text.push('\n');
        }
        std::fs::write(&path, text).unwrap();
    }
    let parse = |line: &str| {
        let (label, hex) = line.split_once(' ').unwrap();
        let bytes =
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        (label.to_owned(), bytes.collect())
    };
    std::fs::read_to_string(&path).unwrap().lines().map(parse).collect()
}

/// Replaces the drawn updates with ones that do not depend on how `rand` draws.
pub fn fixed(mut fleet: Fleet) -> Fleet {
    for (index, device) in (0..).zip(&mut fleet.devices) {
        let update = device.update_mut();
        update.values =
            (0..).map(|at| (at * 37 + index * 11) % 201 - 100).take(update.values.len()).collect();
        update.weight = 1;
        device.frame = 512;
    }
    fleet
}

/// Runs a round, and returns device 0's frames.
fn transcript(fleet: &mut Fleet) -> Vec<(String, Vec<u8>)> {
    use Phase::*;
    let mut frames = Vec::new();
    fleet.silent_from[0] = Some(Join);
    for phase in [Join, Cohort, Upload, Finish, Recover, Seal, Done] {
        fleet.run_until(phase);
        let mut reply: Option<Vec<u8>> = None;
        while fleet.server.round.phase() == phase
            && let Turn::Send(request) = fleet.devices[0].step(reply.as_deref())
        {
            let answer = reply.insert(fleet.server.exchange(0, &request));
            frames.extend([(">".to_owned(), request), ("<".to_owned(), answer.clone())]);
        }
    }
    assert_eq!(fleet.devices[0].outcome, Some(Outcome::Delivered));
    fleet.run().unwrap();
    frames
}

pub fn pin_transcript(name: &str, fleet: &mut Fleet) {
    let frames = transcript(fleet);
    assert!(frames == read(name, || frames.clone()), "the frames differ from {name}.txt");
}

fn resilient() -> Fleet {
    let options = options(7, 40, |o| o.bits = Some(12));
    let mut fleet = fixed(Fleet::with(1, &options, |spec| spec.model = b"a model".to_vec()));
    fleet.silent_from[5..].copy_from_slice(&[Some(Phase::Upload), Some(Phase::Finish)]);
    fleet
}

fn strict(change: impl FnOnce(&mut ringsum_aggregator::Options)) -> ringsum_aggregator::Options {
    options(4, 40, |o| {
        (o.bits, o.policy) = (Some(12), Policy::Strict);
        change(o);
    })
}

#[test]
fn a_resilient_round_with_recovery_has_the_pinned_frames() {
    pin_transcript("wire-resilient", &mut resilient());
}

#[test]
fn rounds_with_an_output_client_have_the_pinned_frames() {
    for (name, output) in [("wire-output", 0), ("wire-sealed", 1)] {
        let options = strict(|o| {
            (o.hidden_output, o.finish, o.scheme) = (true, Finish::Key, Some(Scheme::Ckks))
        });
        pin_transcript(
            name,
            &mut fixed(Fleet::with(1, &options, |spec| spec.output_client = Some(output))),
        );
    }
}

#[test]
fn a_standing_round_with_public_weights_has_the_pinned_frames() {
    let mut fleet = Fleet::with(1, &strict(|_| {}), |spec| spec.standing = Standing::Found);
    fleet.run().unwrap();
    let cohort = fleet.server.round.cohort().unwrap();
    fleet.next_round(&strict(|o| (o.public_weights, o.max_weight) = (true, 5)), |spec| {
        (spec.standing, spec.public_weights) =
            (Standing::Resume(cohort), (0..4).zip(2..).collect());
    });
    fleet.silent_from[3] = Some(Phase::Upload);
    pin_transcript("wire-standing", &mut fixed(fleet));
}

#[test]
fn the_pinned_bad_frames_are_refused_for_their_reasons() {
    let frames = read("wire-bad", || unreachable!("no code makes bad frames"));
    assert!(frames.len() > 10);
    for (label, frame) in frames {
        let (direction, reason) = label.split_at(1);
        let refusal: Option<Malformed> = if direction == ">" {
            Request::parse(&frame).err()
        } else {
            Reply::parse(&frame).err()
        };
        assert_eq!(format!("{:?}", refusal.unwrap()), reason);
    }
}

/// All that a fleet has stored, in the second round of a standing cohort: device 0 has precomputed,
/// and device 1 has uploaded.
fn stored() -> Vec<(String, Vec<u8>)> {
    let mut fleet = Fleet::with(1, &strict(|_| {}), |spec| spec.standing = Standing::Found);
    fleet.run().unwrap();
    let cohort = fleet.server.round.cohort().unwrap();
    let mut lines = vec![("cohort".to_owned(), cohort.to_bytes())];
    fleet.next_round(&strict(|_| {}), |spec| spec.standing = Standing::Resume(cohort));
    let mut fleet = fixed(fleet);
    fleet.run_until(Phase::Upload);
    fleet.devices[0].update_mut().delay = 1;
    fleet.talk(0, None, |_| {}, |_| false);
    fleet.act(1, Phase::Upload);
    for device in &fleet.devices {
        for (label, flash) in
            [("oracle", &device.flash), ("pads", &device.pads), ("standing", &device.standing)]
        {
            let mut bytes = flash.dump();
            bytes.truncate(bytes.iter().rposition(|&byte| byte != 0xff).map_or(0, |last| last + 1));
            lines.push((label.to_owned(), bytes));
        }
    }
    lines.extend(fleet.server.journal.iter().map(|entry| ("journal".to_owned(), entry.clone())));
    lines.push(("uploads".to_owned(), fleet.server.staged(Area::Uploads)));
    lines
}

#[test]
fn a_round_stored_in_version_1_opens_whole_and_completes() {
    let lines = read("stored", stored);
    let all = |name: &'static str| {
        lines.iter().filter(move |(label, _)| label == name).map(|(_, bytes)| bytes)
    };
    let mut fleet = fixed(Fleet::new(2, &strict(|_| {})));
    let load = |flash: &MockFlash, bytes: &[u8]| {
        flash.damage(|all| all[..bytes.len()].copy_from_slice(bytes))
    };
    for (((device, oracle), pads), standing) in
        fleet.devices.iter_mut().zip(all("oracle")).zip(all("pads")).zip(all("standing"))
    {
        load(&device.flash, oracle);
        load(&device.pads, pads);
        load(&device.standing, standing);
        device.uploaded = (1, device.update().values.clone());
    }
    fleet.server.journal = all("journal").cloned().collect();
    fleet.server.staging = MemoryStaging::default();
    fleet.server.staging.write(Area::Uploads, 0, all("uploads").next().unwrap()).unwrap();
    fleet.server.restart();
    assert!(fleet.server.round.status().clients[1].answered);
    let needs_keys = |ask: Ask<'_>| matches!(ask, Ask::Get(Doc::Frozen, _));
    assert_eq!(fleet.talk(0, None, |_| {}, needs_keys), Turn::Wait, "the pads are used");
    assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]));

    let cohort = Cohort::from_bytes(all("cohort").next().unwrap()).unwrap();
    fleet.next_round(&strict(|_| {}), |spec| spec.standing = Standing::Resume(cohort));
    assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]));
}
