//! One party sends garbage, or a false weight, and the round must have no result.

use rand::rngs::ChaCha8Rng;
use rand::{Rng, RngExt, SeedableRng};
use ringsum_aggregator::{
    Abort, Finish, Options, Phase, Plan, Policy, Preset, Scheme, Spec, Standing,
};
use ringsum_client::internals::announcement::{ATTEMPT, Terms};
use ringsum_client::internals::params::{Params, STRIP};
use ringsum_client::internals::scheme::{self, ErrorTest};
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Request};
use ringsum_client::{Clause, Outcome, Progress};
use ringsum_tests::{Fleet, Server, Turn, options, trustees};

const CLIENTS: u32 = 8;
/// Four strips, of which the last ends in padding.
const VALUES: usize = 100;
const STRIPS: u32 = 4;
const CULPRIT: usize = 2;
const GARBAGE: Abort = Abort::Garbage { budgets_spent: false };

/// What the culprit does to its document.
#[derive(Clone, Copy, Debug)]
enum Fault {
    /// It sends random bytes for this strip.
    Random { strip: u32 },
    /// It adds to one place of its plaintext. Place 0 is the weight.
    Add { place: usize, amount: i128 },
}

impl Fault {
    /// Applies it to packed strips from `first` on.
    fn apply(self, terms: &Terms, first: u32, strips: &mut [u8]) {
        match self {
            Self::Random { strip } => {
                let mut strips = (first..).zip(strips.chunks_mut(terms.params.strip_bytes()));
                if let Some((_, bytes)) = strips.find(|(at, _)| *at == strip) {
                    ChaCha8Rng::seed_from_u64(strip.into()).fill_bytes(bytes);
                }
            }
            Self::Add { place, amount } => {
                let addend = |start: usize, out: &mut [i128]| {
                    for (at, out) in (start..).zip(out) {
                        *out = if at == place { amount * terms.encoding().unit() } else { 0 };
                    }
                };
                scheme::add_plaintext(&terms.params, first, 1, addend, strips);
            }
        }
    }

    /// Answers a request of the culprit's, after applying the fault if it carries strips of `doc`.
    fn exchange(self, doc: Doc, server: &mut Server, mut request: Vec<u8>) -> Vec<u8> {
        let terms = server.round.announcement().terms();
        let start = if terms.policy == Policy::Trustee { HEADER + ATTEMPT } else { HEADER };
        match Request::parse(&request).unwrap().ask {
            Ask::Put(sent, at, _) if sent == doc => self.apply(terms, at, &mut request[start..]),
            _ => {}
        }
        server.exchange(CULPRIT, &request)
    }
}

/// Garbage in each strip in turn, and a plaintext with a 1 in its padding.
fn faults() -> impl Iterator<Item = Fault> {
    let random = (0..STRIPS).map(|strip| Fault::Random { strip });
    random.chain([Fault::Add { place: VALUES + 1, amount: 1 }])
}

/// A kind of round among neighbours.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Strict,
    Resilient,
    /// One client is lost before its upload, and another after it.
    Losses,
    Standing,
    KeyFinish,
    PublicWeights,
    OutputClient,
    /// Four limbs, and a `Δ` of over 32 bits.
    Wide,
    Ckks,
    /// A clause makes it a round of wire version 2.
    Clause,
}

const BFV_MODES: [Mode; 8] = {
    use Mode::*;
    [Strict, Resilient, Losses, Standing, KeyFinish, PublicWeights, OutputClient, Wide]
};

impl Mode {
    fn options(self) -> Options {
        options(CLIENTS, VALUES, |options| match self {
            Self::Strict | Self::Standing => options.policy = Policy::Strict,
            Self::KeyFinish => options.finish = Finish::Key,
            Self::PublicWeights => {
                options.policy = Policy::Strict;
                options.public_weights = true;
                options.max_weight = 1000;
            }
            Self::OutputClient => options.hidden_output = true,
            Self::Wide => options.preset = Some(Preset::Paper3),
            Self::Ckks => options.scheme = Some(Scheme::Ckks),
            Self::Resilient | Self::Losses | Self::Clause => {}
        })
    }

    fn fleet(self, seed: u64) -> Fleet {
        let specify = |spec: &mut Spec| match self {
            Self::Standing => spec.standing = Standing::Found,
            Self::PublicWeights => {
                spec.public_weights = (0..CLIENTS).map(|i| (i.into(), 1000 - i)).collect();
            }
            Self::OutputClient => spec.output_client = Some(0),
            Self::Clause => spec.add_clause(Clause::Setting { key: "a", value: "b" }).unwrap(),
            _ => {}
        };
        let mut fleet = Fleet::with(seed, &self.options(), specify);
        if self == Self::Standing {
            fleet.run().unwrap();
            let cohort = fleet.server.round.cohort().unwrap();
            fleet.next_round(&self.options(), |spec| spec.standing = Standing::Resume(cohort));
        }
        if self == Self::Losses {
            fleet.silent_from[6] = Some(Phase::Upload);
            fleet.silent_from[7] = Some(Phase::Finish);
        }
        for device in &mut fleet.devices {
            device.update_mut().weight = 1;
            device.update_mut().clauses = Some(Vec::new());
        }
        fleet
    }

    /// A round of this kind in which the culprit has sent a faulty `doc`.
    fn spoilt(self, doc: Doc, fault: Fault) -> Fleet {
        let mut fleet = self.fleet(1);
        fleet.run_until(if doc == Doc::Upload { Phase::Upload } else { Phase::Finish });
        let mut reply = None;
        while let Turn::Send(request) = fleet.devices[CULPRIT].step(reply.as_deref()) {
            reply = Some(fault.exchange(doc, &mut fleet.server, request));
        }
        fleet
    }
}

fn trustee_options(noise: Option<f64>) -> Options {
    trustees::options(CLIENTS, VALUES, |options| {
        options.trustees = 2;
        options.noise = noise;
    })
}

/// A trustee round whose seats are full, and in which the culprit has sent a faulty upload.
fn spoilt_with_trustees(noise: Option<f64>, fault: Fault) -> trustees::Fleet {
    let mut fleet = trustees::Fleet::new(1, &trustee_options(noise));
    fleet.consult();
    let mut reply = None;
    while let (Progress::Send(_), request) = fleet.devices[CULPRIT].step(reply.as_deref()).unwrap()
    {
        reply = Some(fault.exchange(Doc::Upload, &mut fleet.server, request));
    }
    for index in (0..CLIENTS as usize).filter(|&index| index != CULPRIT) {
        _ = fleet.visit(index);
    }
    fleet.consult();
    fleet
}

#[test]
fn garbage_in_any_strip_of_an_upload_or_a_partial_decryption_leaves_no_result() {
    for mode in BFV_MODES {
        let has_strips = |&doc: &Doc| doc == Doc::Upload || mode != Mode::KeyFinish;
        for doc in [Doc::Upload, Doc::Finish].into_iter().filter(has_strips) {
            for fault in faults() {
                let mut fleet = mode.spoilt(doc, fault);
                assert_eq!(fleet.run(), Err(GARBAGE), "{mode:?}, {doc:?}, {fault:?}");
                assert!(fleet.devices.iter().all(|d| d.outcome != Some(Outcome::Delivered)));
            }
        }
    }
}

#[test]
fn garbage_in_any_strip_of_a_trustee_round_leaves_no_result() {
    for noise in [None, Some(1.0)] {
        for fault in faults() {
            let mut fleet = spoilt_with_trustees(noise, fault);
            let abort = Abort::Garbage { budgets_spent: noise.is_some() };
            assert_eq!(fleet.run([]), Err(abort), "{noise:?}, {fault:?}");
            assert_eq!(fleet.server.result(), None);
        }
    }
}

#[test]
fn under_ckks_only_the_weight_and_the_padding_show_garbage() {
    for strip in 0..STRIPS {
        let mut fleet = Mode::Ckks.spoilt(Doc::Upload, Fault::Random { strip });
        fleet.run_until(Phase::Done);
        let shows = strip == 0 || strip == STRIPS - 1;
        assert_eq!(fleet.server.round.status().abort, shows.then_some(GARBAGE), "{strip}");
    }
}

#[test]
fn garbage_is_found_in_a_sum_that_is_shared_out_among_machines() {
    // The spoilt strip is in the middle of the second of three jobs.
    let options = options(3, 700 * STRIP, |options| options.policy = Policy::Strict);
    let mut fleet = Fleet::new(1, &options);
    fleet.run_until(Phase::Upload);
    let mut reply = None;
    while let Turn::Send(request) = fleet.devices[CULPRIT].step(reply.as_deref()) {
        let fault = Fault::Random { strip: 400 };
        reply = Some(fault.exchange(Doc::Upload, &mut fleet.server, request));
    }
    fleet.run_until(Phase::Sum);
    let Server { round, staging, now, .. } = &mut fleet.server;
    let tally = round.tally().unwrap();
    let cut = tally.cut(3);
    assert_eq!(cut.jobs(), 3);
    let partial = |job| Ok(tally.job(&cut, job, staging)?.unwrap());
    round.tallied(tally.finish(&cut, partial, staging, 2).unwrap(), *now);
    assert_eq!(fleet.run(), Err(GARBAGE));
}

#[test]
fn the_abort_names_nobody_says_that_budgets_were_spent_and_outlives_a_restart() {
    for noise in [None, Some(1.0)] {
        let mut fleet = spoilt_with_trustees(noise, Fault::Random { strip: 1 });
        let abort = fleet.run([]).unwrap_err();
        let charged = fleet.keepers[0].trustee.spending().count();
        if noise.is_some() {
            assert_eq!(charged, CLIENTS as usize);
        }
        assert!(abort.to_string().contains("nobody can be named"));
        assert_eq!(abort.to_string().contains("privacy budget"), noise.is_some());
        fleet.server.restart();
        let status = fleet.server.round.status();
        assert_eq!(status.abort, Some(abort));
        assert!(status.train_again && status.clients.iter().all(|client| client.lost.is_none()));
    }
}

#[test]
fn a_total_weight_that_the_roster_cannot_have_leaves_no_result() {
    let seats = i128::from(CLIENTS);
    let weight = |amount| Fault::Add { place: 0, amount };
    for amount in [-seats - 1, -seats, 1 - seats, -1, 1] {
        for noise in [None, Some(1.0)] {
            let abort = Abort::Garbage { budgets_spent: noise.is_some() };
            assert_eq!(spoilt_with_trustees(noise, weight(amount)).run([]), Err(abort), "{amount}");
        }
        assert_eq!(Mode::Clause.spoilt(Doc::Upload, weight(amount)).run(), Err(GARBAGE));
    }
    for mode in [Mode::Resilient, Mode::Ckks, Mode::OutputClient] {
        for amount in [-seats, 2 - seats, 1] {
            let outcome = mode.spoilt(Doc::Upload, weight(amount)).run();
            assert_eq!(outcome, Err(GARBAGE), "{mode:?}, {amount}");
        }
    }
}

/// A client that knows only wire version 1 encrypts zeros for a weight of 0, and is on the roster.
#[test]
fn an_old_client_of_weight_zero_does_not_spoil_a_round_of_its_version() {
    let mut fleet = Mode::Resilient.fleet(1);
    fleet.devices[CULPRIT].update_mut().values.fill(0);
    fleet.run_until(Phase::Upload);
    let mut reply = None;
    while let Turn::Send(request) = fleet.devices[CULPRIT].step(reply.as_deref()) {
        let no_weight = Fault::Add { place: 0, amount: -1 };
        reply = Some(no_weight.exchange(Doc::Upload, &mut fleet.server, request));
    }
    fleet.devices[CULPRIT].uploaded.0 = 0;
    assert_eq!(fleet.run().map(|roster| roster.len()), Ok(CLIENTS as usize));
    assert_eq!(fleet.server.round.total_weight(), Some(u64::from(CLIENTS) - 1));
}

#[test]
fn a_thousand_honest_rounds_raise_no_alarm() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for seed in 0..1000 {
        let mut options = Options::new(3, rng.random_range(0..200));
        options.bits = Some(rng.random_range(2..30));
        let outcome = match seed % 20 {
            0 => BFV_MODES[seed as usize / 20 % BFV_MODES.len()].fleet(seed).run(),
            1..10 => {
                options.policy = Policy::Strict;
                options.finish = if rng.random() { Finish::Key } else { Finish::Share };
                Fleet::new(seed, &options).run()
            }
            _ => {
                options.policy = Policy::Trustee;
                options.trustees = rng.random_range(1..=2);
                options.noise = rng.random_bool(0.5).then_some(1.0);
                trustees::Fleet::new(seed, &options).run(0..3)
            }
        };
        assert_eq!(outcome.err(), None, "seed {seed}");
    }
}

#[test]
fn chernoffs_bound_on_a_false_alarm_is_below_2_to_the_minus_64_for_every_size() {
    for log_strips in 0..27 {
        let strips = 1u32 << log_strips;
        let ratio = ErrorTest::new(strips * 32 - 1, 1000).limit() as f64 / (32.0 * 10_500.0);
        let log_chance = -16.0 * (ratio - 1.0 - ratio.ln()) / std::f64::consts::LN_2;
        assert!(log_chance + f64::from(log_strips) < -64.0, "{strips} strips");
    }
}

/// The integer points that pass have disjoint unit cubes, within a ball that is `√32/2` larger.
#[test]
fn a_strip_of_garbage_passes_with_chance_below_2_to_the_minus_32_at_the_least_delta() {
    let unit_ball = (1..=16).map(|k| std::f64::consts::PI / f64::from(k)).product::<f64>();
    for clients in [3, 4, 32, 1000, 1_000_000] {
        for values in [31, 32, 100, 1 << 10, 1 << 20, 1 << 28] {
            let plan = Plan::new(&trustees::options(clients, values, |_| {})).unwrap();
            let least_delta = f64::from(2 * plan.noise_bound() + 1);
            let limit = ErrorTest::new(values as u32, clients).limit();
            let radius = (limit as f64).sqrt() + 32f64.sqrt() / 2.0;
            let chance = unit_ball * (radius / least_delta).powi(32);
            assert!(chance.log2() < -32.0, "{clients} clients, {values} values: {}", chance.log2());
        }
    }
}

#[test]
fn a_strip_passes_just_if_its_squares_are_within_the_limit() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let test = ErrorTest::new(40, 3);
    let mut verdicts = [0; 2];
    for (n, q_bits, delta) in [(1024, 25, 113), (2048, 52, 1 << 40), (4096, 105, (1 << 70) + 1)] {
        let primes = ringsum_client::internals::params::ntt_primes(n, q_bits).unwrap();
        let params = Params::new(n, &primes, delta).unwrap();
        let delta = delta as i128;
        for _ in 0..1000 {
            let mut errors: Vec<i128> = (0..64).map(|_| rng.random_range(-21..=21)).collect();
            if rng.random_bool(0.3) {
                // Its low bits alone would pass.
                errors[rng.random_range(0..64)] = -(1 << rng.random_range(0..delta.ilog2()));
            }
            let plaintext = |place| if place <= 40 { place as i128 - 20 } else { 0 };
            let mut sum = Vec::new();
            for (strip, errors) in errors.chunks(STRIP).enumerate() {
                for &p in params.primes() {
                    let places = (strip * STRIP..).zip(errors);
                    let d = places.map(|(place, error)| delta * plaintext(place) + error);
                    sum.extend(d.map(|d| d.rem_euclid(p.into()) as u32));
                }
            }
            let squares = |strip: &[i128]| strip.iter().map(|&e| (e as f64).powi(2)).sum::<f64>();
            let expected = errors.chunks(STRIP).all(|strip| squares(strip) <= test.limit() as f64);
            assert_eq!(test.decode(&params, 0, &sum, 4, &mut [0; 4 * 64]), expected);
            verdicts[usize::from(expected)] += 1;
        }
    }
    assert!(verdicts.iter().all(|&count| count > 300), "{verdicts:?}");
}
