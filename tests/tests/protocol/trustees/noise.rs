//! The noise in real results, the bound on what devices encrypt, and rules 19 to 21.

use super::cheater::{Forgery, gather, open, round_secret};
use rand::RngExt;
use rand::seq::IndexedRandom;
use ringsum_aggregator::trustee::Refusal;
use ringsum_aggregator::trustee::message::Request;
use ringsum_aggregator::{Loss, Options, Rho, Scheme};
use ringsum_client::internals::clause::Noise;
use ringsum_client::trustee::Norm;
use ringsum_client::{Finish, Reason};
use ringsum_tests::trustees::{Fleet, options};

fn noisy(clients: u32, values: usize, change: impl FnOnce(&mut Options)) -> Options {
    options(clients, values, |options| {
        options.noise = Some(1.0);
        change(options);
    })
}

fn correlation(a: &[f64], b: &[f64]) -> f64 {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    dot(a, b) / (dot(a, a) * dot(b, b)).sqrt()
}

#[test]
fn a_result_has_the_variance_of_all_its_trustees_and_no_correlation_between_blocks_or_rounds() {
    const VALUES: usize = 40_000;
    for (trustees, scheme) in [(1, Scheme::Bfv), (2, Scheme::Ckks), (4, Scheme::Bfv)] {
        let options = noisy(3, VALUES, |o| {
            (o.trustees, o.scheme, o.noise) = (trustees, Some(scheme), Some(2.5))
        });
        let mut fleet = Fleet::new(1, &options);
        let [first, second] = [0, 1].map(|_| {
            fleet.next_round(&options, |_| {});
            let value = fleet.server.round.plan().encoding().limit() / 256;
            fleet
                .devices
                .iter_mut()
                .for_each(|device| device.learner_mut().update.values.fill(value));
            fleet.run(0..3).unwrap();
            let (plan, (weight, sums)) =
                (fleet.server.round.plan(), fleet.server.result().unwrap());
            assert_eq!(
                (weight, plan.sum_deviation()),
                (3, Some(20.0 * f64::from(trustees).sqrt()))
            );
            let deviations = |sum: &i128| {
                (sum - 3 * value) as f64 * plan.encoding().step() / plan.sum_deviation().unwrap()
            };
            Vec::from_iter(sums.iter().map(deviations))
        });
        // Five standard errors of each statistic.
        let (error, n) = (5.0 / (VALUES as f64).sqrt(), fleet.server.round.plan().n());
        let mean = |power| first.iter().map(|x| x.powi(power)).sum::<f64>() / VALUES as f64;
        assert!(
            mean(1).abs() < error && (mean(2) - 1.0).abs() < 1.42 * error,
            "{} {}",
            mean(1),
            mean(2)
        );
        assert!(correlation(&first, &second).abs() < error);
        for lag in [1, 32, 1024, n, 2 * n] {
            assert!(
                correlation(&first[lag..], &first[..VALUES - lag]).abs() < 1.2 * error,
                "a lag of {lag}"
            );
        }
    }
}

/// The integers that device 0 encrypts, read with the trustee's secrets.
fn encrypted(
    fleet: &mut Fleet,
    forgery: &Forgery,
    on_wait: impl Fn(&mut ringsum_tests::trustees::Sleeper),
) -> Option<Vec<i128>> {
    let (upload, mut haul) =
        (forgery.lure_with(&mut fleet.devices[0], on_wait).ok()?, forgery.haul());
    let keeper = &fleet.keepers[0];
    haul.add_mask(
        0,
        [&keeper.secret, &round_secret(keeper)],
        &fleet.devices[0].key(),
        &upload.ticket,
    );
    haul.messages.push(upload.b);
    Some(haul.open())
}

#[test]
fn no_input_is_encrypted_with_a_norm_above_the_bound() {
    let special =
        [0.0, 1e-320, 1.0, -8.0, 8.0, 1e30, f64::MAX, f64::NAN, f64::INFINITY, f64::NEG_INFINITY];
    for (case, bits) in (0..600).zip([2, 9, 22, 31, 32, 41].into_iter().cycle()) {
        let values = [1, 2, 31, 32, 200][case % 5];
        let mut fleet = Fleet::new(case as u64, &noisy(3, values, |o| o.bits = Some(bits)));
        let (mut forgery, encoding) =
            (Forgery::new(&mut fleet), fleet.server.round.plan().encoding());
        let (rng, mut bound) = (&mut fleet.rng, encoding.limit() as u64);
        let (scale, odd) =
            (10f64.powi(rng.random_range(-3..6)), *[0.0, 0.02, 1.0].choose(rng).unwrap());
        let draw = |_| {
            if rng.random_bool(odd) {
                *special.choose(rng).unwrap()
            } else {
                scale * rng.random_range(-1.0..1.0)
            }
        };
        let (floats, mut norm): (Vec<_>, _) = ((0..values).map(draw).collect(), Norm::default());
        floats.iter().for_each(|&x| norm.add(x));
        let is_careful = rng.random_bool(0.5);
        let given: Vec<_> = match norm.encoding(encoding) {
            Some(scaled) if is_careful => {
                floats.iter().map(|x| (x / scaled.step()) as i128).collect()
            }
            None if is_careful => vec![0; values],
            // An application that ignores the bound, in a round whose bound need not be its limit.
            _ => {
                bound = *[1, bound / 3 + 1, bound, 1 << 40].choose(rng).unwrap();
                floats.iter().map(|x| (x / encoding.step()) as i128).collect()
            }
        };
        forgery.noise = Some(Noise { bound, sigma: 1 });
        let update = &mut fleet.devices[0].learner_mut().update;
        (update.values, update.weight) = (given.clone(), 1 + case as u32 % 3);
        let sent = encrypted(&mut fleet, &forgery, |_| {}).unwrap();
        assert!(
            sent.iter().map(|x| x * x).sum::<i128>() <= i128::from(bound).pow(2),
            "case {case}"
        );
        // The bound takes nothing more from an update that was scaled to it, float rounding aside.
        let is_near = |(sent, given): (&i128, &i128)| {
            (sent - given).abs() <= 1 + (given.abs() >> 20).max(given.abs() / i128::from(bound))
        };
        assert!(!is_careful || sent.iter().zip(&given).all(is_near), "case {case}");
    }
}

#[test]
fn rule_13_a_credential_that_insists_on_noise_joins_no_round_with_less() {
    let mut fleet = Fleet::new(1, &noisy(3, 10, |_| {}));
    let honest = Forgery::new(&mut fleet);
    fleet.devices[0].min_noise = 1000;
    let silent = honest.with(|f| (f.noise, f.terms.finish) = (None, Finish::Key));
    let faint = honest.with(|f| f.noise.iter_mut().for_each(|noise| noise.sigma -= 1));
    assert_eq!(
        [silent, faint].map(|forgery| forgery.lure(&mut fleet.devices[0]).err()),
        [Some(Reason::WeakRound); 2]
    );
    assert!(honest.lure(&mut fleet.devices[0]).is_ok());
}

#[test]
fn rules_19_and_20_parameters_that_overflow_are_refused_by_devices_and_trustees() {
    let changes: [fn(&mut Forgery); 8] = [
        |f| f.noise = Some(Noise { bound: 0, sigma: 1 }),
        |f| f.noise = Some(Noise { bound: 1, sigma: 0 }),
        |f| f.noise = Some(Noise { bound: (1 << 40) + 1, sigma: 1 << 48 }),
        |f| f.noise = Some(Noise { bound: 1, sigma: (1 << 48) + 1 }),
        |f| f.noise = Some(Noise { bound: 1 << 44, sigma: 1 }),
        |f| (f.terms.max_weight, f.terms.limit) = (2, f.terms.limit / 2),
        // The noise is announced to devices but not asked of trustees, or the reverse.
        |f| f.terms.finish = Finish::Key,
        |f| f.noise = None,
    ];
    for change in changes {
        let mut fleet = Fleet::new(1, &noisy(3, 10, |_| {}));
        let forgery = Forgery::new(&mut fleet).with(change);
        assert_eq!(forgery.lure(&mut fleet.devices[0]), Err(Reason::BadAnnouncement));
        assert_eq!(forgery.bind(&mut fleet.keepers[0]), Err(Refusal::BadAnnouncement));
    }
}

#[test]
fn rule_19_a_model_that_makes_training_fail_reads_no_bit() {
    for has_noise in [true, false] {
        let mut fleet = Fleet::new(1, &options(3, 40, |o| o.noise = has_noise.then_some(1.0)));
        let forgery = Forgery::new(&mut fleet);
        // Training fails, or finds no example to use, just if the device's secret bit is set.
        for (delay, weight) in [(u32::MAX, 1), (0, 0)] {
            let update = &mut fleet.devices[0].learner_mut().update;
            (update.delay, update.weight) = (delay, weight);
            let sent = encrypted(&mut fleet, &forgery, |device| device.withdraw(Reason::Failed));
            assert_eq!(sent, has_noise.then(|| vec![0; 40]));
        }
    }
}

/// A fleet whose trustee lets each device pay for two rounds.
fn budgeted() -> (Fleet, Options) {
    let options = noisy(4, 10, |_| {});
    let mut fleet = Fleet::new(1, &options);
    fleet.keepers[0].rules.budget = fleet.server.round.plan().cost().map(|cost| cost.times(2));
    fleet.keepers[0].restart();
    (fleet, options)
}

fn spent(fleet: &Fleet, device: usize) -> f64 {
    let mut spending = fleet.keepers[0].trustee.spending();
    spending
        .find(|(key, _)| *key == fleet.devices[device].key())
        .map_or(0.0, |(_, spent)| Rho::get(spent))
}

#[test]
fn rule_20_a_budget_holds_across_restarts_and_a_devices_being_listed_again() {
    let (mut fleet, options) = budgeted();
    let everyone: Vec<_> = fleet.devices.iter().map(|device| device.key()).collect();
    assert_eq!(fleet.run(0..3), Ok(vec![0, 1, 2]));
    fleet.next_round(&options, |_| {});
    assert_eq!(fleet.run([0, 1, 3]), Ok(vec![0, 1, 3]));
    for listed in [&everyone[2..], &everyone] {
        fleet.keepers[0].list(listed.into());
        fleet.next_round(&options, |_| {});
        fleet.keepers[0].restart();
    }
    assert!(fleet.run(0..4).is_err());
    let refused = Loss::Refused { trustee: 0, refusal: Refusal::OverBudget };
    assert_eq!(fleet.server.round.status().clients[0].lost, Some(refused));
    assert_eq!([0, 1, 2, 3].map(|device| spent(&fleet, device)), [1.0, 1.0, 0.5, 0.5]);

    let silent = Forgery::new(&mut fleet).with(|f| (f.noise, f.terms.finish) = (None, Finish::Key));
    assert_eq!(silent.bind(&mut fleet.keepers[0]), Err(Refusal::NeedsNoise));
    let faint = silent.with(|f| {
        (f.noise, f.terms.finish) = (Some(Noise { bound: 1 << 40, sigma: 1 }), Finish::Share)
    });
    let uploads = gather(&faint, &mut fleet.devices);
    assert_eq!(faint.extract(&mut fleet.keepers[0], &uploads), Err(Refusal::OtherRoster));
}

#[test]
fn rule_20_rounds_opened_side_by_side_are_not_paid_from_one_budget() {
    let (mut fleet, _) = budgeted();
    // Every ticket is checked while nothing has been spent. Only then is any round closed.
    let open = |_| {
        let forgery = Forgery::new(&mut fleet);
        let (uploads, keeper) = (gather(&forgery, &mut fleet.devices), &mut fleet.keepers[0]);
        forgery.bind(keeper).unwrap();
        uploads
            .iter()
            .for_each(|(device, upload)| forgery.check(keeper, *device, &upload.ticket).unwrap());
        (forgery, uploads)
    };
    let rounds: Vec<_> = (0..5).map(open).collect();
    let answers = rounds
        .iter()
        .filter(|(forgery, uploads)| forgery.extract(&mut fleet.keepers[0], uploads).is_ok());
    assert_eq!((answers.count(), spent(&fleet, 0)), (1, 0.5));
}

#[test]
fn rules_17_and_20_asking_again_averages_no_noise_away_and_costs_nothing() {
    let (mut fleet, _) = budgeted();
    let forgery = Forgery::new(&mut fleet);
    let uploads = gather(&forgery, &mut fleet.devices);
    let mut sums = Vec::new();
    for _ in 0..4 {
        sums.push(open(
            &forgery,
            &uploads,
            &forgery.extract(&mut fleet.keepers[0], &uploads).unwrap(),
        ));
        fleet.keepers[0].restart();
    }
    assert!(sums.iter().all(|sum| *sum == sums[0]));
    assert_eq!((spent(&fleet, 0), fleet.keepers[0].stored.len()), (0.5, 1), "one write holds all");
}

#[test]
fn rule_21_the_delay_follows_from_public_sizes_alone() {
    let delay = |seed, values| {
        let mut fleet = Fleet::new(seed, &noisy(3, values, |_| {}));
        let forgery = Forgery::new(&mut fleet);
        let (mut uploads, keeper) = (gather(&forgery, &mut fleet.devices), &mut fleet.keepers[0]);
        assert_eq!(forgery.extract(keeper, &uploads[..2]), Err(Refusal::BelowFloor));
        forgery.check(keeper, uploads[2].0, &uploads[2].1.ticket).unwrap();
        uploads.sort_by_key(|upload| upload.0);
        let roster: Vec<_> = uploads.iter().map(|upload| upload.0).collect();
        keeper.ask(&Request::Close(forgery.context(), &roster).emit()).delay
    };
    assert!((2..6).all(|seed| delay(seed, 100) == delay(1, 100)));
    assert!(!delay(1, 100).is_zero() && delay(1, 100) < delay(1, 5000));
}
