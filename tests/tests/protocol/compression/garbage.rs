//! One party sends garbage, and the checks must leave the round without a result.

use super::{CLIENTS, MODES, Mode, Task};
use rand::rngs::ChaCha8Rng;
use rand::{Rng, SeedableRng};
use ringsum_aggregator::{Abort, Phase, Policy};
use ringsum_client::internals::announcement::ATTEMPT;
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Request};
use ringsum_client::{Outcome, Progress};
use ringsum_tests::{Fleet, Server, Turn};

const CULPRIT: usize = 2;
const GARBAGE: Abort = Abort::Garbage { budgets_spent: false };
/// Three strips and their check, with as few bits as the planner ever leaves.
const SMALL: Task = Task { values: 80, error: 100.0, exact: Vec::new() };

/// Answers a request of the culprit's, with random bytes in place of this strip of `doc`.
fn exchange(server: &mut Server, doc: Doc, strip: u32, mut request: Vec<u8>) -> Vec<u8> {
    let terms = server.round.announcement().terms();
    let start = if terms.policy == Policy::Trustee { HEADER + ATTEMPT } else { HEADER };
    if let Ask::Put(sent, at, _) = Request::parse(&request).unwrap().ask
        && (sent == doc && at <= strip)
    {
        let place =
            start + terms.sent_len(doc, at..strip)..start + terms.sent_len(doc, at..strip + 1);
        if let Some(bytes) = request.get_mut(place) {
            ChaCha8Rng::seed_from_u64(strip.into()).fill_bytes(bytes);
        }
    }
    server.exchange(CULPRIT, &request)
}

fn spoilt(task: &Task, mode: Mode, doc: Doc, strip: u32) -> Fleet {
    let mut fleet = task.among_neighbours(mode, 1);
    fleet.devices[CULPRIT].update_mut().delay = 0;
    fleet.run_until(if doc == Doc::Upload { Phase::Upload } else { Phase::Finish });
    let mut reply = None;
    while let Turn::Send(request) = fleet.devices[CULPRIT].step(reply.as_deref()) {
        reply = Some(exchange(&mut fleet.server, doc, strip, request));
    }
    fleet
}

#[test]
fn garbage_in_any_strip_of_an_upload_or_a_partial_decryption_leaves_no_result() {
    for mode in MODES {
        let has_strips = |&doc: &Doc| doc == Doc::Upload || mode != Mode::KeyFinish;
        for doc in [Doc::Upload, Doc::Finish].into_iter().filter(has_strips) {
            for strip in 0..4 {
                let mut fleet = spoilt(&SMALL, mode, doc, strip);
                assert_eq!(fleet.run(), Err(GARBAGE), "{mode:?}, {doc:?}, {strip}");
                assert!(fleet.devices.iter().all(|d| d.outcome != Some(Outcome::Delivered)));
            }
        }
    }
}

#[test]
fn garbage_in_any_strip_of_a_trustee_round_leaves_no_result() {
    for noise in [None, Some(1.0)] {
        for strip in 0..4 {
            let mut fleet = SMALL.with_trustees(1, &SMALL.trustee_options(noise));
            fleet.consult();
            let mut reply = None;
            while let (Progress::Send(_), request) =
                fleet.devices[CULPRIT].step(reply.as_deref()).unwrap()
            {
                reply = Some(exchange(&mut fleet.server, Doc::Upload, strip, request));
            }
            let others = (0..CLIENTS as usize).filter(|&index| index != CULPRIT);
            let abort = Abort::Garbage { budgets_spent: noise.is_some() };
            assert_eq!(fleet.run(others), Err(abort), "{noise:?}, {strip}");
            assert_eq!(fleet.server.result(), None);
        }
    }
}

/// The checks are strips 510 to 513, so they begin in one job and end in another that has nothing else.
#[test]
fn every_group_is_tested_by_the_output_client_and_in_a_sum_that_machines_share() {
    let task = Task::new(510 * STRIP - 1, 1e-6);
    for strip in [127, 128, 509, 510, 513, 514] {
        let expected = if strip < 514 { Err(GARBAGE) } else { Ok(CLIENTS as usize) };
        let mut fleet = spoilt(&task, Mode::OutputClient, Doc::Upload, strip);
        assert_eq!(fleet.run().map(|roster| roster.len()), expected, "{strip}");

        let mut fleet = spoilt(&task, Mode::KeyFinish, Doc::Upload, strip);
        fleet.run_until(Phase::Sum);
        let Server { round, staging, now, .. } = &mut fleet.server;
        let tally = round.tally().unwrap();
        let cut = tally.cut(3);
        let partial = |job| Ok(tally.job(&cut, job, staging)?.unwrap());
        round.tallied(tally.finish(&cut, partial, staging, 2).unwrap(), *now);
        assert_eq!(fleet.run().map(|roster| roster.len()), expected, "{strip}");
    }
}
