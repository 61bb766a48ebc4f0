//! Thousands of seeded rounds in every mode, with all that can go wrong going wrong at random.
//!
//! Every frame passes the audit, and every round passes [`Fleet::check`]: the roster's exact sum or an
//! abort, and never both secrets of one client. An abort must also have its cause in the losses,
//! or in damage to what was stored.

use crate::add_up;
use rand::RngExt;
use rand::seq::IndexedRandom;
use ringsum_aggregator::{
    Abort, Area, Cohort, Error, Finish, Options, Phase, Policy, Scheme, Spec, Standing,
};
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::wire::Doc;
use ringsum_client::workspace_words;
use ringsum_tests::{Device, Fleet, Turn, options};
use std::collections::{BTreeMap, BTreeSet};

const ROUNDS_A_FLEET: usize = 4;

/// The network between a fleet and its server.
#[derive(Default)]
struct Network {
    /// Whether flash and staging decay too.
    decays: bool,
    /// The reply that each device is about to get.
    replies: BTreeMap<usize, Vec<u8>>,
    /// Copies of requests that may yet arrive.
    late_requests: Vec<(usize, Vec<u8>)>,
    /// Copies of replies that may yet arrive.
    late_replies: Vec<(usize, Vec<u8>)>,
}

impl Network {
    /// One device takes one step, and its request meets its fate.
    fn carry(&mut self, fleet: &mut Fleet, index: usize) {
        let request = match fleet.devices[index].step(self.replies.remove(&index).as_deref()) {
            Turn::Send(request) => request,
            Turn::Refused(error) => panic!("a true reply was refused: {error}"),
            _ => return,
        };
        match fleet.rng.random_range(0..100) {
            0..3 => {}
            3..6 => self.late_requests.push((index, request)),
            6..8 => {
                let half = &request[..fleet.rng.random_range(0..request.len())];
                assert!(matches!(
                    fleet.server.handle(index, half),
                    Ok(_) | Err(Error::Malformed(_))
                ));
                fleet.server.commit();
            }
            8 => {
                // The server dies with only part of this frame's entries on disk, and no reply sent.
                fleet.server.handle(index, &request).unwrap();
                let entries = fleet.server.round.take_journal();
                let kept = fleet.rng.random_range(0..=entries.len());
                fleet.server.journal.extend_from_slice(&entries[..kept]);
                fleet.server.restart();
            }
            fate => {
                let reply = fleet.server.exchange(index, &request);
                if fate < 14 {
                    self.late_requests.push((index, request));
                    self.late_replies.push((index, reply.clone()));
                }
                if fate > 11 {
                    self.replies.insert(index, reply);
                }
            }
        }
    }

    fn mishap(&mut self, fleet: &mut Fleet, index: usize) {
        let (device, rng) = (&mut fleet.devices[index], &mut fleet.rng);
        match rng.random_range(0..3000) {
            0..60 if let Some((from, request)) = self.late_requests.choose(rng) => {
                fleet.server.exchange(*from, request);
            }
            60..90 if let Some((to, reply)) = self.late_replies.choose(rng) => {
                self.replies.insert(*to, reply.clone());
            }
            90..120 => device.reboot(),
            120..135 => device.flash.cut_after(rng.random_range(0..1500)),
            135..145 => device.pads.cut_after(rng.random_range(0..1500)),
            145..150 => device.standing.cut_after(rng.random_range(0..700)),
            150..160 => fleet.server.restart(),
            160..162 => device.update_mut().values.reverse(),
            162 => device.lose_state(),
            _ => {}
        }
    }

    /// Runs one round to its end.
    fn run(&mut self, fleet: &mut Fleet) {
        let clients = fleet.devices.len();
        // A deadline comes after some hundred steps of each device, so that slow ones can miss it.
        let patience = fleet.rng.random_range(30..300) * clients;
        let (mut waited, mut last) = (0, Phase::Join);
        for _ in 0..1_000_000 {
            let phase = fleet.server.round.phase();
            if phase.is_over() {
                return;
            }
            let index = fleet.rng.random_range(0..clients);
            self.mishap(fleet, index);
            if self.decays && fleet.rng.random_ratio(1, 60) {
                decay(fleet, index);
            }
            if fleet.silent_from[index].is_none_or(|from| phase < from) {
                self.carry(fleet, index);
            }
            (waited, last) = (if phase == last { waited + 1 } else { 0 }, phase);
            if phase == fleet.server.round.phase()
                && waited > if phase == Phase::Sum { 5 } else { patience }
            {
                fleet.server.move_on();
            }
        }
        panic!("the round never ends");
    }
}

/// Damages something that a device or the server has stored, with or without a restart.
fn decay(fleet: &mut Fleet, index: usize) {
    let (device, rng) = (&mut fleet.devices[index], &mut fleet.rng);
    let flash = match rng.random_range(0..12) {
        0..7 => &device.pads,
        7 => &device.standing,
        8 => {
            device.audit.forgetful = true;
            &device.flash
        }
        which => {
            fleet.server.damage(if which == 9 { Area::Result } else { Area::Uploads }, rng);
            if rng.random_bool(0.5) {
                fleet.server.restart();
            }
            return;
        }
    };
    let (how, is_oracle) = (rng.random_range(0..3), std::ptr::eq(flash, &device.flash));
    flash.damage(|bytes| {
        let mut written: Vec<_> = bytes.iter_mut().filter(|byte| **byte != 0xff).collect();
        let from = rng.random_range(0..=written.len());
        // An oracle that is erased just as far as its last writes is an earlier copy, which nothing
        // can notice. So it loses single bits only.
        match how {
            0 | 1 if !is_oracle => {
                written[from..].iter_mut().for_each(|byte| **byte = [0, 0xff][how])
            }
            _ => written
                .iter_mut()
                .skip(from)
                .take(1)
                .for_each(|byte| **byte ^= 1 << rng.random_range(0..8)),
        }
    });
    if rng.random_bool(0.3) {
        device.reboot();
    }
}

/// Checks that each strip of `b_i` that a device sent, less its plaintext, has no two values alike
/// but by chance, as a pad that was cleared or erased would.
fn assert_hidden(device: &Device) {
    let (Some(round), b) = (&device.audit.announcement, device.audit.document(Doc::Upload)) else {
        return;
    };
    let (params, (weight, values)) = (&round.terms().params, &device.uploaded);
    let (p, b) = (i128::from(params.primes()[0]), add_up(params, [(1, b)]));
    let first_limb = b.chunks(params.strip_words()).flat_map(|strip| &strip[..STRIP]);
    let plaintext = [round.encoding().unit()].into_iter().chain(values.clone()).chain([0; STRIP]);
    let scale = params.delta() as i128 % p * i128::from(*weight);
    let pad: Vec<_> = first_limb
        .zip(plaintext)
        .map(|(&b, m)| (i128::from(b) - scale * m).rem_euclid(p))
        .collect();
    assert!(
        pad.chunks(STRIP).all(|strip| BTreeSet::from_iter(strip).len() >= STRIP - 3),
        "a bare pad"
    );
}

/// Random options, and the change to a spec that goes with them.
fn draw(
    rng: &mut rand::rngs::ChaCha8Rng,
    clients: u32,
    cohort: Option<Cohort>,
) -> (Options, impl FnOnce(&mut Spec) + use<>) {
    let strict = rng.random_bool(if cohort.is_some() { 0.8 } else { 0.35 });
    let options = options(clients, rng.random_range(0..120), |o| {
        o.policy = if strict { Policy::Strict } else { Policy::Resilient };
        o.finish = *[Finish::Share, Finish::Key].choose(rng).unwrap();
        o.public_weights = strict && o.finish == Finish::Share && rng.random_bool(0.5);
        o.hidden_output = rng.random_bool(0.2);
        o.scheme = rng.random_bool(0.1).then_some(Scheme::Ckks);
        (o.bits, o.max_weight) =
            *[(Some(10), 1), (Some(8), 5), (Some(22), 30)].choose(rng).unwrap();
    });
    let standing = match cohort {
        Some(cohort) if strict => Standing::Resume(cohort),
        None if strict && rng.random_bool(0.6) => Standing::Found,
        _ => Standing::No,
    };
    let invited: Vec<u64> = match &standing {
        Standing::Resume(cohort) => cohort.members().collect(),
        _ => (0..clients.into()).collect(),
    };
    let output = options.hidden_output.then(|| *invited.choose(rng).unwrap());
    let weights =
        (0..clients.into()).map(|client| (client, rng.random_range(1..=options.max_weight)));
    let weights = weights.filter(|_| options.public_weights).collect();
    let model = vec![9; if output.is_some() { 0 } else { rng.random_range(0..600) }];
    (options, move |spec: &mut Spec| {
        (spec.standing, spec.output_client, spec.public_weights, spec.model) =
            (standing, output, weights, model);
    })
}

fn simulate(seed: u64, decays: bool, seen: &mut BTreeMap<&'static str, u32>) {
    let clients = 3 + (seed % 6) as u32;
    let mut fleet = Fleet::new(seed, &options(clients, 0, |_| {}));
    for device in &mut fleet.devices {
        device.workspace = workspace_words(2048, 2);
        device.frame = *[300, 512, 4096].choose(&mut fleet.rng).unwrap();
    }
    let (mut network, mut cohort) = (Network { decays, ..Network::default() }, None);
    for _ in 0..ROUNDS_A_FLEET {
        let (options, change) = draw(&mut fleet.rng, clients, cohort.clone());
        fleet.next_round(&options, change);
        for (device, silent) in fleet.devices.iter_mut().zip(&mut fleet.silent_from) {
            let phases = [
                Phase::Join,
                Phase::Cohort,
                Phase::Upload,
                Phase::Finish,
                Phase::Finish,
                Phase::Recover,
            ];
            *silent = fleet.rng.random_bool(0.12).then(|| *phases.choose(&mut fleet.rng).unwrap());
            device.update_mut().delay = fleet.rng.random_range(0..3);
        }
        network.run(&mut fleet);
        // Some devices hear how it ended only once the next round is open.
        if fleet.rng.random_bool(0.8) {
            network.replies.clear();
            let _checked = fleet.run();
        }

        let (round, outcome) = (&fleet.server.round, fleet.check());
        let status = round.status();
        let lost =
            clients - status.clients.iter().filter(|client| client.lost.is_none()).count() as u32;
        let tolerated = if options.policy == Policy::Strict { 0 } else { clients * 3 / 10 };
        match outcome {
            Err(Abort::OutputLost) => {
                let output =
                    status.clients.iter().find(|c| Some(c.client) == round.spec().output_client);
                assert!(output.is_none_or(|output| output.lost.is_some()), "seed {seed}");
            }
            Err(Abort::Damaged(_) | Abort::StateLost) if decays => {
                *seen.entry("damage named").or_default() += 1
            }
            Err(abort @ (Abort::Inconsistent | Abort::Garbage { .. } | Abort::StateLost)) => {
                panic!("seed {seed}: {abort}")
            }
            Err(abort) => assert!(lost > tolerated, "seed {seed}: {abort}, with {lost} lost"),
            Ok(_) => {}
        }
        fleet.devices.iter().for_each(assert_hidden);
        let sent = |doc| fleet.devices.iter().any(|device| !device.audit.document(doc).is_empty());
        for (what, happened) in [
            ("masks removed", sent(Doc::Unmask)),
            ("keys recovered", sent(Doc::Recover)),
            ("key finish", options.finish == Finish::Key),
            ("output client", options.hidden_output),
            ("public weights", options.public_weights),
            ("standing cohort", matches!(round.spec().standing, Standing::Resume(_))),
            ("exact sums", true),
        ] {
            *seen.entry(what).or_default() += u32::from(happened && outcome.is_ok());
        }
        *seen.entry("clean aborts").or_default() += u32::from(outcome.is_err());
        cohort = round.cohort().or(cohort);
    }
    *seen.entry("power cuts").or_default() +=
        fleet.devices.iter().map(|device| device.power_cuts).sum::<u32>();
}

fn simulate_all(seeds: std::ops::Range<u64>, decays: bool) {
    let mut seen = BTreeMap::new();
    seeds.for_each(|seed| simulate(seed, decays, &mut seen));
    println!("{seen:?}");
    assert!(
        seen.values().all(|&count| count >= if decays { 10 } else { 40 })
            && seen["exact sums"] > seen["clean aborts"] / if decays { 2 } else { 1 },
        "{seen:?}"
    );
}

#[test]
fn the_first_1500_rounds_end_in_the_exact_sum_or_a_clean_abort() {
    simulate_all(0..375, false);
}

#[test]
fn the_next_1500_rounds_end_in_the_exact_sum_or_a_clean_abort() {
    simulate_all(375..750, false);
}

#[test]
fn with_pads_flash_and_staging_decaying_1000_rounds_leak_nothing_and_give_no_wrong_sum() {
    simulate_all(750..1000, true);
}
