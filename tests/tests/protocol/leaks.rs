//! Ways in which an update could leak, or a wrong sum pass as right, though nobody cheats. Where the
//! way is open by design, the test holds the guard against it and shows that the guard is needed.

use crate::{add_up, decode, engine};
use ringsum_aggregator::{Abort, Area, Loss, Phase, Plan, Policy, Spec, Staging, Standing};
use ringsum_client::internals::scheme::Sign;
use ringsum_client::internals::secret::{MaskSecret, PairSecret};
use ringsum_client::internals::shamir;
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Reply, Say};
use ringsum_client::{Ending, Outcome, Reason};
use ringsum_tests::{Fleet, Turn, options};

#[test]
fn pads_that_fail_without_a_reboot_never_leave() {
    let fleet = || {
        let mut fleet = Fleet::new(1, &options(4, 500, |_| {}));
        fleet.run_until(Phase::Upload);
        fleet
    };
    let mut online = fleet();
    online.run().unwrap();
    // Before the upload, in the middle of it, and before and in the middle of `h_i`.
    for (doc, late) in [(Doc::Upload, 0), (Doc::Upload, 1), (Doc::Finish, 0), (Doc::Finish, 1)] {
        for (from, fill, reboot) in
            [(0, 0, false), (0, 0xff, false), (512, 0xff, true), (40, 0, true)]
        {
            let mut fleet = fleet();
            fleet.devices[0].update_mut().delay = 1;
            assert_eq!(fleet.talk(0, None, |_| {}, |_| false), Turn::Wait);
            if reboot {
                fleet.devices[0].reboot();
            }
            fleet.run_until(if doc == Doc::Finish { Phase::Finish } else { Phase::Upload });
            if late > 0 {
                let is_late = |ask: Ask<'_>| matches!(ask, Ask::Put(sent, 1.., _) if sent == doc);
                assert!(matches!(fleet.talk(0, None, |_| {}, is_late), Turn::Send(_)));
            }
            fleet.devices[0].pads.damage(|bytes| bytes[from..].fill(fill));
            assert_eq!(fleet.run().unwrap().len(), 4);
            assert_eq!(fleet.devices[0].audit.sent, online.devices[0].audit.sent);
        }
    }
}

#[test]
fn pads_that_change_places_never_leave() {
    let mut fleet = Fleet::new(1, &options(4, 500, |_| {}));
    fleet.devices[0].frame = 256;
    fleet.run_until(Phase::Upload);
    fleet.devices[0].update_mut().delay = 1;
    fleet.talk(0, None, |_| {}, |_| false);
    let run = fleet.devices[0].audit.terms().params.strip_bytes().next_multiple_of(8) + 16;
    fleet.devices[0].pads.damage(|bytes| bytes.copy_within(32..32 + run, 32 + run));
    assert_eq!(fleet.run().unwrap().len(), 4);
}

/// A fleet of 5 in the second round of a standing cohort.
fn standing() -> Fleet {
    let options = options(5, 100, |o| o.policy = Policy::Strict);
    let mut fleet = Fleet::with(1, &options, |spec| spec.standing = Standing::Found);
    fleet.run().unwrap();
    let cohort = fleet.server.round.cohort().unwrap();
    fleet.next_round(&options, |spec| spec.standing = Standing::Resume(cohort));
    fleet
}

#[test]
fn standing_secrets_that_fail_without_a_reboot_mask_and_unmask_nothing() {
    for (phase, doc) in [(Phase::Upload, Doc::Upload), (Phase::Finish, Doc::Unmask)] {
        let mut fleet = standing();
        fleet.silent_from[4] = Some(Phase::Upload);
        fleet.run_until(phase);
        fleet.devices[0].standing.damage(|bytes| bytes[32..].fill(0xff));
        let _checked = fleet.run();
        assert_eq!(fleet.devices[0].outcome, Some(Outcome::Left(Reason::NoCohort)));
        assert_eq!(fleet.devices[0].audit.document(doc), []);
    }
}

/// What the aggregator and these curious devices can read of `victim`, with the key finish or not.
fn collude(fleet: &Fleet, curious: &[usize], victim: usize) -> Vec<i128> {
    let round = fleet.server.round.announcement();
    let (terms, context, audit) = (round.terms(), round.context(), &fleet.devices[victim].audit);
    let (seat, keys, sealed) =
        (audit.seat.unwrap(), audit.document(Doc::Keys), audit.document(Doc::Shares));
    let share = |&helper: &usize| {
        let to = fleet.devices[helper].audit.seat?;
        let index = usize::from(terms.graph.index(seat, to)?);
        let secret = fleet.devices[helper].oracle().keys().unwrap().seal_secret();
        let key = context.box_key(&secret, keys[48..].try_into().unwrap(), seat, to);
        let half = *key.open(0, &sealed[80 * index..][..80], &mut [0; 64])?.first_chunk()?;
        Some((index as u8 + 1, half))
    };
    let mask = MaskSecret::new(shamir::rebuild(&Vec::from_iter(curious.iter().filter_map(share))));
    let mut engine = engine(round);
    for other in fleet.devices.iter().map(|device| &device.audit) {
        let Some(at) = other.seat.filter(|&at| terms.graph.index(seat, at).is_some()) else {
            continue;
        };
        let pair = context.pair_secret(
            &mask,
            other.document(Doc::Keys)[16..48].try_into().unwrap(),
            [seat, at],
        );
        engine
            .add_mask(&context.pair_seed(&pair), if seat < at { Sign::Plus } else { Sign::Minus });
    }
    let mut sum =
        add_up(&terms.params, [Doc::Upload, Doc::Finish].map(|doc| (1, audit.document(doc))));
    engine.add_product(0, &mut sum);
    decode(&terms.params, terms.params.delta(), &sum)[1..=terms.values as usize].to_vec()
}

#[test]
fn seats_drawn_at_random_are_not_won_by_the_prompt_and_colluders_are_counted_right() {
    let options = options(8, 100, |_| {});
    let colluders = Plan::new(&options).unwrap().colluders() as usize;
    for drawn in [false, true] {
        let mut fleet = Fleet::new(1, &ringsum_tests::options(50, 100, |_| {}));
        fleet.next_round(&options, |spec| {
            (spec.enrolled, spec.only) = (50, drawn.then(|| (3..50).step_by(6).collect()));
        });
        fleet.run_until(Phase::Sum);
        fleet.server.restart();
        let seated: Vec<_> =
            fleet.server.round.status().clients.iter().map(|c| c.client as usize).collect();
        // The corrupt tenth always arrives first.
        let reads = |curious: &[usize]| {
            collude(&fleet, curious, seated[7]) == fleet.devices[seated[7]].uploaded.1
        };
        assert_eq!(reads(&[0, 1, 2, 3, 4]), !drawn);
        assert!(reads(&seated[..colluders]) && !reads(&seated[..colluders - 1]));
        assert_eq!(fleet.devices[0].outcome, drawn.then_some(Outcome::Ended(Ending::NotInvited)));
    }
}

#[test]
fn a_client_with_a_floor_on_corruption_declines_two_neighbours_of_two() {
    let mut fleet = Fleet::new(1, &options(100, 10, |o| (o.corrupt, o.lost) = (0.0, 0.0)));
    assert_eq!(fleet.server.round.plan().colluders(), 2);
    fleet.devices[0].reboot();
    fleet.devices[0].settings.min_corrupt = 20;
    assert_eq!(
        fleet.talk(0, None, |_| {}, |_| false),
        Turn::Done(Outcome::Left(Reason::WeakRound))
    );
    assert_eq!(fleet.talk(1, None, |_| {}, |_| false), Turn::Wait);
}

#[test]
fn a_clients_judgement_of_a_graph_agrees_with_the_planners() {
    for clients in [3, 8, 32, 100, 1000, 10_000, 1_000_000] {
        for (corrupt, lost) in [(0, 0.0), (10, 0.05), (50, 0.1), (100, 0.0), (100, 0.3), (300, 0.2)]
        {
            let fractions = (f64::from(corrupt) / 1000.0, lost);
            let plan =
                Plan::new(&options(clients, 1, |o| (o.corrupt, o.lost) = fractions)).unwrap();
            assert!(plan.withstands(corrupt), "{clients} clients, {fractions:?}");
            assert!(!plan.withstands(1000));
            if clients >= 1000 && lost > 0.0 {
                assert!(!plan.withstands(corrupt + 150), "{clients} clients, {fractions:?}");
            }
        }
    }
}

#[test]
fn a_client_that_clamps_uploads_whatever_its_weight_and_values() {
    for (bits, max_weight) in [(12, 1), (12, 41_236), (12, 41_237), (40, 65_536)] {
        let mut fleet =
            Fleet::new(1, &options(3, 4, |o| (o.bits, o.max_weight) = (Some(bits), max_weight)));
        let limit = 1 << (bits - 1);
        fleet.devices[0].settings.clamp = true;
        let update = fleet.devices[0].update_mut();
        (update.weight, update.values) = (41_237, vec![limit + 1, -3 * limit, 5, -limit]);
        fleet.run_until(Phase::Done);
        fleet.devices[0].uploaded = (max_weight.min(41_237), vec![limit, -limit, 5, -limit]);
        assert_eq!(fleet.check(), Ok(vec![0, 1, 2]));
    }
}

#[test]
fn clients_of_weight_0_do_not_fill_the_floor() {
    for (weights, roster) in [(&[0, 0, 7][..], None), (&[0, 1, 2, 7], Some(vec![1, 2, 3]))] {
        let mut fleet = Fleet::new(1, &options(weights.len() as u32, 50, |o| o.max_weight = 7));
        fleet
            .devices
            .iter_mut()
            .zip(weights)
            .for_each(|(d, &weight)| d.update_mut().weight = weight);
        assert_eq!(fleet.run().ok(), roster);
        assert_eq!(fleet.devices[0].outcome, Some(Outcome::Left(Reason::NoWeight)));
    }
}

/// Flips a bit where these bytes are staged.
fn flip(fleet: &Fleet, area: Area, bytes: &[u8]) {
    let staged = fleet.server.staged(area);
    let at =
        staged.windows(bytes.len()).position(|window| window == bytes).unwrap() + bytes.len() / 2;
    fleet.server.staging.write(area, at as u64, &[staged[at] ^ 4]).unwrap();
}

#[test]
fn a_flipped_staged_bit_aborts_the_round_and_is_named() {
    let names = ["upload", "partial decryption", "key material"];
    for (doc, name) in [Doc::Upload, Doc::Finish, Doc::Unmask].into_iter().zip(names) {
        let mut fleet = Fleet::new(1, &options(4, 500, |o| o.policy = Policy::Strict));
        fleet.silent_from[3] = Some(Phase::Upload);
        fleet.run_until(Phase::Sum);
        flip(&fleet, Area::Uploads, &fleet.devices[0].audit.document(doc));
        fleet.server.restart();
        let (abort, seat) = (fleet.run().unwrap_err(), fleet.devices[0].audit.seat.unwrap());
        assert!(
            abort.to_string().contains(&format!("{name} from seat {seat} is damaged")),
            "{abort}"
        );
        fleet.server.restart();
        assert_eq!(fleet.server.round.status().abort, Some(abort));
    }
}

#[test]
fn a_damaged_model_aborts_the_round_and_a_damaged_result_reaches_nobody() {
    let mut fleet = Fleet::with(1, &options(3, 9, |_| {}), |spec| spec.model = b"a model".into());
    flip(&fleet, Area::Uploads, b"a model");
    assert!(fleet.run().unwrap_err().to_string().contains("model is damaged"));

    for hidden in [false, true] {
        let options = options(3, 9, |o| o.hidden_output = hidden);
        let mut fleet = Fleet::with(1, &options, |spec| spec.output_client = hidden.then_some(0));
        fleet.run_until(Phase::Done);
        flip(&fleet, Area::Result, &fleet.server.staged(Area::Result)[..32]);
        fleet.server.restart();
        assert_eq!(fleet.server.result(), None);
        assert_eq!(
            fleet.talk(1, None, |_| {}, |_| false),
            Turn::Done(Outcome::Ended(Ending::Damaged))
        );
    }
}

#[test]
fn an_abort_says_to_train_again_once_the_sum_may_have_been_open() {
    for phase in [Phase::Join, Phase::Upload, Phase::Finish, Phase::Sum] {
        let mut fleet = Fleet::new(1, &options(5, 10, |_| {}));
        fleet.run_until(phase);
        assert!(!fleet.server.round.status().train_again);
        fleet.server.round.abort();
        fleet.server.commit();
        fleet.server.restart();
        assert_eq!(fleet.server.round.status().train_again, phase >= Phase::Finish);
    }
}

#[test]
fn founding_a_cohort_anew_closes_the_rounds_that_its_flash_would_open() {
    let mut fleet = standing();
    fleet.run().unwrap();
    let (round, audit) = (fleet.server.round.announcement().clone(), &fleet.devices[0].audit);
    let sent = [Doc::Upload, Doc::Finish].map(|doc| (1, audit.document(doc)));
    let (terms, seat, truth) =
        (round.terms(), audit.seat.unwrap(), fleet.devices[0].uploaded.1.clone());
    let opens = |flash: Vec<u8>| {
        let mut engine = engine(&round);
        for (index, secret) in (0..4).zip(flash[32..].as_chunks().0) {
            let sign =
                if seat < terms.graph.neighbour(seat, index) { Sign::Plus } else { Sign::Minus };
            engine.add_mask(&round.context().pair_seed(&PairSecret::new(*secret)), sign);
        }
        let mut sum = add_up(&terms.params, sent.clone());
        engine.add_product(0, &mut sum);
        decode(&terms.params, terms.params.delta(), &sum)[1..=100] == truth
    };
    let before = fleet.devices[0].standing.dump();
    let found = |spec: &mut Spec| spec.standing = Standing::Found;
    fleet.next_round(&options(5, 100, |o| o.policy = Policy::Strict), found);
    fleet.run().unwrap();
    assert!(!fleet.devices[0].standing.leaks(&before[32..160]));
    assert!(opens(before) && !opens(fleet.devices[0].standing.dump()));
}

#[test]
fn an_output_client_is_never_given_two_inputs_for_one_nonce() {
    let options = options(4, 31, |o| o.hidden_output = true);
    let mut fleet = Fleet::with(1, &options, |spec| spec.output_client = Some(0));
    fleet.run_until(Phase::Seal);
    fleet.talk(0, None, |_| {}, |ask| matches!(ask, Ask::Put(Doc::Seal, ..)));
    let inputs = |fleet: &Fleet| {
        let sealed = fleet.devices[0].audit.sent.keys().filter(|(doc, ..)| *doc == Doc::Seal);
        Vec::from_iter(sealed.map(|(.., input)| input.clone()))
    };
    flip(&fleet, Area::Uploads, &inputs(&fleet)[0]);
    assert!(matches!(fleet.run(), Err(Abort::Damaged(_))));
    assert_eq!(inputs(&fleet).len(), 1);
}

#[test]
fn one_bad_share_is_survived_where_there_is_a_spare() {
    for (doc, lost_in) in [(Doc::Unmask, Phase::Upload), (Doc::Recover, Phase::Finish)] {
        for (helper, by_disk) in (0..7).flat_map(|helper| [(helper, false), (helper, true)]) {
            let mut fleet = Fleet::new(1, &options(8, 10, |_| {}));
            fleet.silent_from[7] = Some(lost_in);
            fleet.run_until(if doc == Doc::Unmask { Phase::Finish } else { Phase::Recover });
            let is_help = |ask: Ask<'_>| matches!(ask, Ask::Put(sent, ..) if sent == doc);
            let Turn::Send(mut help) = fleet.talk(helper, None, |_| {}, is_help) else { panic!() };
            help[HEADER + 9] ^= u8::from(!by_disk);
            fleet.server.exchange(helper, &help);
            if by_disk {
                flip(&fleet, Area::Uploads, &help[HEADER..]);
            }
            assert_eq!(fleet.run().unwrap().len(), if doc == Doc::Unmask { 7 } else { 8 });
        }
    }
}

#[test]
fn round_keys_of_low_order_are_refused_on_both_sides() {
    let mut fleet = Fleet::new(1, &options(4, 10, |_| {}));
    let Turn::Send(keys) = fleet.talk(0, None, |_| {}, |ask| matches!(ask, Ask::Put(..))) else {
        panic!()
    };
    for key in [HEADER + 16, HEADER + 48] {
        let mut weak = keys.clone();
        weak[key..][..32].fill(0);
        assert!(fleet.server.handle(0, &weak).is_err());
    }
    for (device, phase, doc) in [(0, Phase::Cohort, Doc::Shares), (1, Phase::Upload, Doc::Frozen)] {
        let mut fleet = Fleet::new(1, &options(4, 10, |_| {}));
        fleet.run_until(phase);
        let weaken = |reply: &mut Vec<u8>| match Reply::parse(reply).unwrap().say {
            Say::Task(batch) | Say::Data(batch) if batch.doc == doc => {
                reply[HEADER + 1..][..32].fill(0)
            }
            _ => {}
        };
        assert_eq!(
            fleet.talk(device, None, weaken, |_| false),
            Turn::Done(Outcome::Left(Reason::WeakKey))
        );
    }
}

#[test]
fn a_client_revoked_before_the_roster_is_fixed_is_left_out_and_keeps_its_key() {
    for (policy, phase) in [
        (Policy::Resilient, Phase::Upload),
        (Policy::Strict, Phase::Upload),
        (Policy::Resilient, Phase::Finish),
    ] {
        let mut fleet = Fleet::new(1, &options(8, 10, |o| o.policy = policy));
        fleet.run_until(phase);
        fleet.act(0, Phase::Upload);
        fleet.server.round.revoke(&[0], fleet.server.now);
        fleet.server.commit();
        fleet.server.restart();
        let counts = phase == Phase::Finish;
        assert_eq!(fleet.run().unwrap().contains(&0), counts);
        let status = fleet.server.round.status().clients[0];
        assert_eq!((status.lost, status.on_roster), (Some(Loss::Revoked), counts));
    }
}
