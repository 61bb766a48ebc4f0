//! Honest rounds keep their bound. `Fleet::check` holds every result to the slack of its real roster.

use super::{CLIENTS, MODES, Mode, Task};
use rand::RngExt;
use ringsum_aggregator::{Phase, Spec, SpecError};
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Request};
use ringsum_client::{Clause, Outcome, trustee};
use ringsum_tests::{MockFlash, SHAPES, Turn, Update, options, trustees};

/// From few bits in one limb to many in two, with plaintexts of over 32 bits.
const ERRORS: [f64; 4] = [1.0, 1.3e-4, 1e-6, 1e-10];

/// Makes the first values as large as they can be, of either sign, under the largest weight.
fn to_extremes(update: &mut Update, limit: i128, max_weight: u32) {
    update.values[..40].fill(limit);
    update.values[40..80].fill(-limit);
    update.weight = max_weight;
}

#[test]
fn the_error_of_16_bits_takes_under_four_bytes_a_value_even_for_a_million_clients() {
    for (clients, most) in [(32, 2.8), (1000, 3.2), (1_000_000, 3.85)] {
        for values in [100_000, 1_000_000, 100_000_000] {
            let plan = Task::new(values, 1.3e-4).plan(&trustees::options(clients, values, |_| {}));
            let bytes = plan.upload_bytes() as f64 / values as f64;
            println!("{clients} clients, {values} values: {bytes:.3}, n = {}", plan.n());
            assert!(plan.error_bound() <= 1.3e-4 && bytes <= most, "{clients} clients: {bytes}");
        }
    }
}

#[test]
fn every_mode_among_neighbours_keeps_its_bound_at_the_extremes() {
    for mode in MODES {
        for (seed, error) in (0..).zip(ERRORS) {
            let mut fleet = Task::new(300, error).among_neighbours(mode, seed);
            let round = fleet.server.round.announcement().clone();
            for (index, device) in fleet.devices.iter_mut().enumerate() {
                to_extremes(device.update_mut(), round.encoding().limit(), round.max_weight());
                device.frame = round.terms().min_frame() + 111 * index;
            }
            let roster = fleet.run().unwrap();
            assert_eq!(roster.len(), if mode == Mode::Losses { 7 } else { 8 }, "{mode:?}, {error}");
            assert_eq!(fleet.devices[1].outcome, Some(Outcome::Delivered));
            assert!(fleet.server.round.plan().error_bound() <= error);
        }
    }
}

#[test]
fn trustee_rounds_keep_their_bound_at_the_extremes_with_seats_empty_or_full() {
    for (seed, error) in (0..).zip(ERRORS) {
        for present in [3, CLIENTS as usize] {
            // Two groups, and blocks that end inside them.
            let task = Task::new(4200, error);
            let mut fleet = task.with_trustees(seed, &task.trustee_options(None));
            let plan = fleet.server.round.plan().clone();
            for device in &mut fleet.devices {
                to_extremes(&mut device.learner_mut().update, plan.encoding().limit(), 50);
            }
            fleet.devices[0].workspace = trustee::workspace_words(plan.n(), plan.primes().len());
            fleet.devices[1].frame = plan.min_frame();
            assert_eq!(fleet.run(0..present).map(|roster| roster.len()), Ok(present), "{error}");
        }
    }
}

#[test]
fn the_error_has_no_bias_and_the_variance_of_the_dropped_bits() {
    let (task, clients) = (Task::new(20_000, 0.01), 40);
    let mut fleet = task.with_trustees(1, &trustees::options(clients, task.values, |_| {}));
    let plan = fleet.server.round.plan().clone();
    let span = f64::from(1 << (plan.q_bits() - plan.sent_bits()));
    // Rounding to the bits that are sent would lose this value altogether.
    let small = span as i128 / 4;
    fleet.devices.iter_mut().for_each(|device| device.learner_mut().update.values.fill(small));
    fleet.run(0..clients as usize).unwrap();
    let (_, sums) = fleet.server.result().unwrap();
    let errors = Vec::from_iter(sums[31..].iter().map(|sum| (sum - small * 40) as f64));
    let deviation = (f64::from(clients) * (span * span / 12.0 + 10.5)).sqrt();
    let mean = errors.iter().sum::<f64>() / errors.len() as f64;
    let seen = (errors.iter().map(|error| error * error).sum::<f64>() / errors.len() as f64).sqrt();
    assert!(small > 10 && mean.abs() < deviation / 30.0, "{mean} of {deviation}");
    assert!((seen / deviation - 1.0).abs() < 0.03, "{seen} of {deviation}");
}

#[test]
fn with_noise_the_checks_hold_and_the_sum_has_the_trustees_deviation() {
    let task = Task::new(4200, 0.05);
    let mut fleet = task.with_trustees(1, &task.trustee_options(Some(2.0)));
    // Each random update is far beyond the bound, so the checks must be of the values once shrunk.
    fleet.run(0..CLIENTS as usize).unwrap();
    let (plan, (weight, sums)) = (fleet.server.round.plan(), fleet.server.result().unwrap());
    let squares: f64 = sums.iter().map(|&sum| (sum as f64 * plan.encoding().step()).powi(2)).sum();
    let ratio = (squares / sums.len() as f64).sqrt() / plan.sum_deviation().unwrap();
    assert!(weight == 8 && (ratio - 1.0).abs() < 0.05, "{ratio}");
}

#[test]
fn integers_in_more_ranges_than_a_clause_lists_are_summed_exactly() {
    let exact = Vec::from_iter((1..12).map(|i| 9 * i * i + 20..9 * i * i + 23));
    let task = Task { exact, ..Task::new(1200, 0.2) };
    for mode in [Mode::Losses, Mode::PublicWeights, Mode::OutputClient] {
        let mut fleet = task.among_neighbours(mode, 1);
        let encoding = fleet.server.round.plan().encoding();
        let most = encoding.limit() / encoding.unit();
        let places = || task.exact.iter().cloned().flatten();
        for device in &mut fleet.devices {
            for at in places() {
                device.update_mut().values[at] =
                    fleet.rng.random_range(-most..=most) * encoding.unit();
            }
        }
        let roster = fleet.run().unwrap();
        let (expected, sums) = (fleet.expected(&roster).1, &fleet.devices[1].update().result.1);
        assert!(places().all(|at| encoding.integer(sums[at]) * encoding.unit() == expected[at]));
        assert!(
            sums.iter().zip(&expected).any(|(a, b)| (a - b).abs() > encoding.unit()),
            "{mode:?}"
        );
    }
}

#[test]
fn digits_that_would_lose_bits_are_refused() {
    let task = Task { exact: vec![90..95, 95..100], ..Task::new(100, 0.01) };
    for (digits, verdict) in [(90..100, Ok(())), (60..100, Err(SpecError::InexactDigits))] {
        let mut spec = Spec::new(1, task.plan(&options(CLIENTS, 100, |_| {})), SHAPES);
        spec.add_clause(Clause::Metric { name: "loss", digits }).unwrap();
        assert_eq!(spec.check(), verdict);
    }
}

/// The audit holds every strip to the bytes that it first had.
#[test]
fn reboots_restarts_and_other_frames_leave_the_same_bytes_with_pads_or_without() {
    for mode in [Mode::Pads, Mode::OutputClient] {
        let mut fleet = Task::new(4200, 1e-6).among_neighbours(mode, 1);
        fleet.devices.iter_mut().for_each(|device| device.pads = MockFlash::erased(200, 1));
        let plan = fleet.server.round.plan().clone();
        let last = if mode == Mode::Pads { Phase::Finish } else { Phase::Seal };
        for phase in [Phase::Upload, last] {
            fleet.run_until(phase);
            // With pads, the first turn only makes them.
            for frame in [400, 5000, 700, 60_000] {
                fleet.devices[0].frame = frame;
                let mut puts = 0;
                let enough = |ask: Ask<'_>| {
                    puts += usize::from(matches!(ask, Ask::Put(doc, ..) if doc != Doc::Wrap));
                    puts > usize::from(frame < 60_000)
                };
                _ = fleet.talk(0, None, |_| {}, enough);
                if frame == 700 {
                    fleet.devices[0].reboot();
                    fleet.server.restart();
                }
            }
        }
        assert_eq!(fleet.run().map(|roster| roster.len()), Ok(8), "{mode:?}");
        assert_eq!(fleet.server.round.plan().error_bound(), plan.error_bound());
    }
}

#[test]
fn a_client_sends_the_bytes_that_the_plan_says_and_a_frame_of_another_length_is_refused() {
    let mut fleet = Task::new(5000, 1.3e-4).among_neighbours(Mode::Strict, 1);
    fleet.run_until(Phase::Upload);
    let is_upload = |ask: Ask<'_>| matches!(ask, Ask::Put(Doc::Upload, ..));
    let Turn::Send(request) = fleet.talk(0, None, |_| {}, is_upload) else { panic!("no upload") };
    assert!(is_upload(Request::parse(&request).unwrap().ask));
    for len in [HEADER, HEADER + 4, request.len() - 1, request.len() + 4] {
        let mut request = request.clone();
        request.resize(len, 0);
        assert!(fleet.server.handle(0, &request).is_err(), "{len}");
    }
    fleet.run().unwrap();
    let sent: usize = fleet.devices[0].audit.sent.values().map(Vec::len).sum();
    assert_eq!(sent as u64, fleet.server.round.plan().upload_bytes());
}
