//! The output client, public weights, standing cohorts and precomputation.

use crate::{add_up, decode, engine, looks_uniform};
use ringsum_aggregator::{
    Abort, Area, Cohort, Finish, Options, Phase, Plan, Policy, Scheme, Spec, SpecError, Standing,
};
use ringsum_client::internals::oracle::Pin;
use ringsum_client::internals::scheme::Sign;
use ringsum_client::internals::secret::{KeySeed, PairSeed};
use ringsum_client::internals::shamir;
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Reply, Say};
use ringsum_client::{Ending, Outcome, Reason};
use ringsum_tests::{Fleet, SHAPES, Turn, options, task};
use std::collections::BTreeSet;

const OUTPUT: usize = 3;

fn hidden_fleet(policy: Policy, finish: Finish) -> Fleet {
    let options =
        options(8, 3000, |o| (o.hidden_output, o.policy, o.finish) = (true, policy, finish));
    Fleet::with(1, &options, |spec| spec.output_client = Some(OUTPUT as u64))
}

fn delivered(fleet: &Fleet) -> Vec<usize> {
    (0..fleet.devices.len())
        .filter(|&i| fleet.devices[i].outcome == Some(Outcome::Delivered))
        .collect()
}

#[test]
fn with_an_output_client_all_that_the_aggregator_has_does_not_give_the_sum() {
    for finish in [Finish::Share, Finish::Key] {
        let mut fleet = hidden_fleet(Policy::Resilient, finish);
        fleet.silent_from[..2].copy_from_slice(&[Some(Phase::Upload), Some(Phase::Finish)]);
        fleet.run_until(Phase::Done);
        let secrets = fleet.devices[OUTPUT].oracle();
        let secrets = secrets.keys().unwrap();
        let roster = fleet.run().unwrap();
        assert_eq!((&roster, delivered(&fleet)), (&(1..8).collect(), roster.clone()));

        // The best it can do is the rest: every ciphertext, share, key and mask that it was given.
        let output = &fleet.devices[OUTPUT].audit;
        let params = &output.terms().params;
        let inputs = output.sent.keys().filter(|(doc, ..)| *doc == Doc::Seal);
        let mut rest =
            add_up(params, [(1, inputs.flat_map(|(.., input)| input.clone()).collect())]);
        let (_, sums) = fleet.expected(&roster);
        let guessed = decode(params, params.delta(), &rest);
        assert!(guessed[1..].iter().zip(&sums).all(|(guess, sum)| guess != sum));
        assert!(looks_uniform(params, &decode(params, 1, &rest)));

        // The output client's key is exactly what is missing.
        let mut engine = engine(fleet.server.round.announcement());
        engine.add_secret_key(&secrets.key_seed());
        engine.add_product(0, &mut rest);
        assert_eq!(decode(params, params.delta(), &rest)[1..=sums.len()], sums);

        // Neither that key, nor the result's, nor any run of the sums is in a frame or on disk.
        let mut held = fleet.server.journal.concat();
        held.extend(fleet.devices.iter().flat_map(|device| device.audit.sent.values()).flatten());
        held.extend([Area::Uploads, Area::Result].map(|area| fleet.server.staged(area)).concat());
        let width = output.terms().width();
        let run: Vec<u8> =
            sums[..4].iter().flat_map(|sum| sum.to_le_bytes()[..width].to_vec()).collect();
        for secret in [&secrets.key_seed().expose()[..], secrets.result_key().expose(), &run] {
            assert!(!held.windows(secret.len()).any(|window| window == secret));
        }
        assert!(
            fleet
                .devices
                .iter()
                .all(|device| !device.audit.unkeyed.contains(&output.seat.unwrap()))
        );
    }
}

#[test]
fn an_output_clients_key_is_not_in_escrow_even_if_every_neighbour_colludes() {
    let mut fleet = hidden_fleet(Policy::Resilient, Finish::Key);
    fleet.run_until(Phase::Upload);
    let context = fleet.server.round.announcement().context();
    let escrowed = |index: usize| {
        let audit = &fleet.devices[index].audit;
        let (seat, keys) = (audit.seat.unwrap(), audit.document(Doc::Keys));
        let open = |(index, sealed): (u16, &[u8])| {
            let to = audit.terms().graph.neighbour(seat, index);
            let holder = fleet.devices.iter().find(|d| d.audit.seat == Some(to)).unwrap().oracle();
            let key = context.box_key(
                &holder.keys().unwrap().seal_secret(),
                &keys[48..].try_into().unwrap(),
                seat,
                to,
            );
            (index as u8 + 1, key.open(0, sealed, &mut [0; 64]).unwrap()[32..].try_into().unwrap())
        };
        shamir::rebuild(
            &(0..).zip(audit.document(Doc::Shares).chunks(80)).map(open).collect::<Vec<_>>(),
        )
    };
    assert_eq!(escrowed(0), *fleet.devices[0].oracle().keys().unwrap().key_seed().expose());
    assert_eq!(escrowed(OUTPUT), [0; 32]);
}

#[test]
fn an_output_client_never_finishes_and_no_roster_without_it_is_accepted() {
    for finish in [Finish::Share, Finish::Key] {
        let mut fleet = hidden_fleet(Policy::Resilient, finish);
        fleet.run_until(Phase::Finish);
        let demand = task(1, Doc::Finish, 0, &[]);
        let insist = |reply: &mut Vec<u8>| {
            if Reply::parse(reply).unwrap().say == Say::Wait {
                reply.clone_from(&demand);
            }
        };
        let turn = fleet.talk(OUTPUT, None, insist, |_| false);
        assert_eq!(turn, Turn::Done(Outcome::Left(Reason::Forbidden)));
    }
    for by_flag in [true, false] {
        let mut fleet = hidden_fleet(Policy::Resilient, Finish::Share);
        fleet.run_until(Phase::Finish);
        let audit = &fleet.devices[0].audit;
        let index = audit.terms().graph.index(audit.seat.unwrap(), 0).unwrap();
        let without = |reply: &mut Vec<u8>| match Reply::parse(reply).unwrap().say {
            Say::Data(batch) if batch.doc == Doc::Roster && by_flag => reply[HEADER + 4] = 0,
            Say::Data(batch) if batch.doc == Doc::Roster => {
                reply[HEADER] -= 1;
                reply[HEADER + 5] ^= 1 << index;
            }
            _ => {}
        };
        assert_eq!(
            fleet.talk(0, None, without, |_| false),
            Turn::Done(Outcome::Left(Reason::BelowFloor))
        );
    }
}

#[test]
fn losing_the_output_client_in_any_phase_aborts_the_round() {
    use Phase::*;
    for policy in [Policy::Strict, Policy::Resilient] {
        for phase in [Join, Cohort, Upload, Finish, Recover, Seal] {
            let mut fleet = hidden_fleet(policy, Default::default());
            fleet.silent_from[OUTPUT] = Some(phase);
            assert_eq!(fleet.run(), Err(Abort::OutputLost), "{phase}");
            assert_eq!(delivered(&fleet), []);
        }
    }
}

fn weighted(weights: &[u32], scheme: Scheme) -> (Options, impl Fn(&mut Spec)) {
    let options = options(weights.len() as u32, 100, |o| {
        (o.public_weights, o.policy, o.scheme) = (true, Policy::Strict, Some(scheme));
        o.max_weight = *weights.iter().max().unwrap();
    });
    (options, |spec: &mut Spec| spec.public_weights = (0..).zip(weights.iter().copied()).collect())
}

#[test]
fn public_weights_give_the_weighted_sum_with_a_client_lost_too() {
    for scheme in [Scheme::Bfv, Scheme::Ckks] {
        let (options, give) = weighted(&[1, 10, 1000, 60_000, 7], scheme);
        let mut fleet = Fleet::with(1, &options, &give);
        assert_eq!(
            (fleet.run().unwrap().len(), fleet.server.round.total_weight()),
            (5, Some(61_018))
        );
        fleet.next_round(&options, &give);
        fleet.silent_from[2] = Some(Phase::Upload);
        assert_eq!(
            (fleet.run(), fleet.server.round.total_weight()),
            (Ok(vec![0, 1, 3, 4]), Some(60_018))
        );
    }
}

#[test]
fn a_public_weight_without_an_inverse_is_refused() {
    let plan = Plan::new(&weighted(&[1, 1, u32::MAX], Scheme::Bfv).0).unwrap();
    let prime = plan.primes()[0];
    for weight in [0, prime, 2 * prime] {
        let mut spec = Spec::new(1, plan.clone(), SHAPES);
        spec.public_weights = [(0, 1), (1, 1), (2, weight)].into();
        assert_eq!(spec.check(), Err(SpecError::WeightNotInvertible { weight, prime }));
    }
}

/// A fleet of 5 that has founded a standing cohort.
fn founded(values: usize) -> (Fleet, Options, Cohort) {
    let options = options(5, values, |o| o.policy = Policy::Strict);
    let mut fleet = Fleet::with(1, &options, |spec| spec.standing = Standing::Found);
    fleet.run().unwrap();
    let cohort = Cohort::from_bytes(&fleet.server.round.cohort().unwrap().to_bytes()).unwrap();
    (fleet, options, cohort)
}

#[test]
fn a_standing_cohort_runs_100_rounds_across_restarts_with_no_key_exchange_and_no_repeated_a() {
    let (mut fleet, options, cohort) = founded(40);
    let standing = fleet.devices[0].standing.dump();
    let mut seen = BTreeSet::new();
    for round in 0..100 {
        fleet.next_round(&options, |spec| spec.standing = Standing::Resume(cohort.clone()));
        fleet.silent_from[round % 5] = (round % 3 == 0).then_some(Phase::Upload);
        fleet.run_until([Phase::Join, Phase::Upload, Phase::Finish, Phase::Sum][round % 4]);
        fleet.server.restart();
        fleet.devices.iter_mut().for_each(|device| device.reboot());
        assert_eq!(fleet.run().unwrap().len(), if round % 3 == 0 { 4 } else { 5 });

        // With no public key in any record, there is nothing to run X25519 on.
        let terms = fleet.server.round.announcement().terms();
        assert!(fleet.devices.iter().all(|device| device.audit.document(Doc::Keys).len() == 16));
        assert_eq!((terms.record(Doc::Frozen).len, terms.record(Doc::Unmask).input), (1, 2));

        // One key times this round's `a`.
        let (mut engine, mut product) =
            (engine(fleet.server.round.announcement()), vec![0; terms.params.strip_words()]);
        engine.add_secret_key(&KeySeed::new([1; 32]));
        engine.add_product(0, &mut product);
        assert!(seen.insert(product));
    }
    assert_eq!(fleet.devices[0].standing.dump(), standing);
}

#[test]
fn seeds_revealed_in_one_standing_round_do_not_open_another() {
    let (mut fleet, options, cohort) = founded(3000);
    let resume = |spec: &mut Spec| spec.standing = Standing::Resume(cohort.clone());
    // Device 0 sends `b` but too late, so that all its pair seeds are revealed.
    let lose_device_0 = |fleet: &mut Fleet| {
        fleet.next_round(&options, resume);
        fleet.devices[0].frame = 65_536;
        fleet.run_until(Phase::Upload);
        fleet.talk(0, None, |_| {}, |ask| matches!(ask, Ask::Put(..)));
        let key = fleet.devices[0].oracle().keys().unwrap().key_seed();
        fleet.silent_from[0] = Some(Phase::Upload);
        fleet.run().unwrap();
        let seeds = fleet.devices[1..].iter().map(|device| {
            let sign = if fleet.devices[0].audit.seat < device.audit.seat {
                Sign::Plus
            } else {
                Sign::Minus
            };
            (<[u8; 32]>::try_from(device.audit.document(Doc::Unmask)).unwrap(), sign)
        });
        (key, seeds.collect::<Vec<_>>())
    };
    // Whether these seeds strip the zero share from the current round's `b`, given its key as well.
    let opens = |fleet: &Fleet, key: &KeySeed, seeds: &[([u8; 32], Sign)]| {
        let (mut engine, device) = (engine(fleet.server.round.announcement()), &fleet.devices[0]);
        engine.add_secret_key(key);
        seeds.iter().for_each(|&(seed, sign)| engine.add_mask(&PairSeed::new(seed), sign));
        let params = &device.audit.terms().params;
        let mut sum = add_up(params, [(1, device.audit.document(Doc::Upload))]);
        engine.add_product(0, &mut sum);
        let opened = decode(params, params.delta(), &sum);
        opened[1..].iter().zip(&device.uploaded.1).any(|(guess, value)| guess == value)
    };
    let (key, earlier) = lose_device_0(&mut fleet);
    assert!(opens(&fleet, &key, &earlier));
    let (later_key, later) = lose_device_0(&mut fleet);
    assert!(opens(&fleet, &later_key, &later));
    assert!(!opens(&fleet, &later_key, &earlier));
    assert_ne!(key.expose(), later_key.expose());
    assert!(earlier.iter().all(|(seed, _)| !fleet.devices[0].standing.leaks(seed)));
}

#[test]
fn only_members_with_their_secrets_take_part_in_a_standing_round() {
    let options = options(6, 10, |o| o.policy = Policy::Strict);
    let mut fleet = Fleet::with(1, &options, |spec| spec.standing = Standing::Found);
    fleet.silent_from[0] = Some(Phase::Upload);
    fleet.run().unwrap();
    let cohort = fleet.server.round.cohort().unwrap();
    fleet.devices[1].standing.damage(|bytes| bytes[70] ^= 1);
    // An output client and public weights work on standing secrets too.
    let mut options = options;
    (options.hidden_output, options.public_weights, options.max_weight) = (true, true, 9);
    fleet.next_round(&options, |spec| {
        (spec.standing, spec.output_client) = (Standing::Resume(cohort), Some(4));
        spec.public_weights = (0..6).zip(4..).collect();
    });
    assert_eq!(fleet.run(), Ok(vec![2, 3, 4, 5]));
    assert_eq!(delivered(&fleet), [2, 3, 4, 5]);
    assert_eq!(fleet.devices[0].outcome, Some(Outcome::Ended(Ending::NotInvited)));
    assert_eq!(fleet.devices[1].outcome, Some(Outcome::Left(Reason::NoCohort)));
}

/// A fleet whose device 0 has precomputed, and has no update yet.
fn precomputed(finish: Finish) -> Fleet {
    let mut fleet = Fleet::new(1, &options(4, 500, |o| o.finish = finish));
    fleet.run_until(Phase::Upload);
    fleet.devices[0].update_mut().delay = 1;
    assert_eq!(fleet.talk(0, None, |_| {}, |_| false), Turn::Wait);
    fleet
}

#[test]
fn precomputing_sends_the_same_bytes_and_survives_a_reboot_without_key_agreement() {
    for finish in [Finish::Share, Finish::Key] {
        let mut online = Fleet::new(1, &options(4, 500, |o| o.finish = finish));
        online.run().unwrap();
        let mut fleet = precomputed(finish);
        assert!(!fleet.devices[0].oracle().is_pinned(Pin::Update));
        fleet.devices[0].reboot();
        let turn = fleet.talk(0, None, |_| {}, |ask| matches!(ask, Ask::Get(Doc::Frozen, _)));
        assert_eq!(turn, Turn::Wait, "the whole upload came from the pads");
        assert_eq!(fleet.run().unwrap().len(), 4);
        assert_eq!(fleet.devices[0].audit.sent, online.devices[0].audit.sent);
    }
}

#[test]
fn a_pad_is_spent_before_it_leaves_and_never_hides_a_second_update() {
    for reboot in [false, true] {
        let mut fleet = precomputed(Finish::Share);
        let is_put = |ask: Ask<'_>| matches!(ask, Ask::Put(..));
        assert!(matches!(fleet.talk(0, None, |_| {}, is_put), Turn::Send(_)));
        assert!(fleet.devices[0].oracle().is_pinned(Pin::Update));
        if reboot {
            fleet.devices[0].reboot();
        }
        fleet.devices[0].update_mut().values[3] /= 2;
        assert_eq!(
            fleet.talk(0, None, |_| {}, is_put),
            Turn::Done(Outcome::Left(Reason::UpdateChanged))
        );
    }
}

#[test]
fn damaged_pads_and_those_of_an_earlier_round_are_not_used() {
    let mut fleet = precomputed(Finish::Share);
    let earlier = fleet.devices[0].pads.dump();
    fleet.devices[0].reboot();
    fleet.devices[0].pads.damage(|bytes| bytes[512..1024].fill(0xff));
    assert_eq!(fleet.run().unwrap().len(), 4);

    fleet.next_round(&options(4, 500, |_| {}), |_| {});
    fleet.run_until(Phase::Upload);
    fleet.devices[0].reboot();
    fleet.devices[0].pads.damage(|bytes| bytes.copy_from_slice(&earlier));
    assert_eq!(fleet.run().unwrap().len(), 4);
}

#[test]
fn options_that_are_not_in_use_take_no_memory() {
    use ringsum_client::{Client, MemoryFlash, NoFlash};
    type Plain<P, S> = Client<NoFlash, &'static mut [u32], (), P, S>;
    assert_eq!(size_of::<NoFlash>(), 0);
    let both = size_of::<Plain<MemoryFlash, MemoryFlash>>() - size_of::<Plain<NoFlash, NoFlash>>();
    assert_eq!(both, 2 * size_of::<MemoryFlash>());
}

#[test]
fn a_pad_that_the_flash_does_not_keep_is_never_used() {
    let mut fleet = Fleet::new(1, &options(4, 500, |_| {}));
    fleet.run_until(Phase::Upload);
    fleet.devices[0].update_mut().delay = 1;
    fleet.devices[0].pads.wear_out(700);
    assert_eq!(fleet.talk(0, None, |_| {}, |_| false), Turn::Refused(ringsum_client::Error::Flash));
    assert_eq!(fleet.run().unwrap().len(), 4);
}
