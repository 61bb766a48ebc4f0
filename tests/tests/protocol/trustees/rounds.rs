//! Honest rounds: any subset gives its exact sum, whoever sleeps, stalls or restarts.

use rand::SeedableRng;
use ringsum_aggregator::trustee::Refusal;
use ringsum_aggregator::{Abort, Area, Loss, Phase, Preset, Scheme, Staging, TrusteeState};
use ringsum_client::internals::wire::Doc;
use ringsum_client::trustee::workspace_words;
use ringsum_client::{Ending, Outcome, Progress, Reason};
use ringsum_tests::trustees::{Fleet, options};
use std::time::Duration;

const UPLOADED: Progress = Progress::Uploaded { round: 1 };

fn ended(ending: Ending) -> Progress {
    Progress::Done { round: 1, outcome: Outcome::Ended(ending) }
}

fn loss(fleet: &Fleet, device: u64) -> Option<Loss> {
    fleet.server.round.status().clients.iter().find(|status| status.client == device)?.lost
}

#[test]
fn every_subset_down_to_the_floor_gives_its_exact_sum_with_1_to_4_trustees() {
    for (trustees, scheme) in (1..=4).flat_map(|t| [(t, Scheme::Bfv), (t, Scheme::Ckks)]) {
        let options = options(5, 70, |o| {
            (o.trustees, o.scheme, o.max_weight) = (trustees, Some(scheme), 1000)
        });
        let mut fleet = Fleet::new(trustees.into(), &options);
        for subset in 0..32u32 {
            let awake: Vec<_> = (0..5).filter(|device| subset >> device & 1 == 1).collect();
            let too_few =
                Abort::TooFewClients { phase: Phase::Upload, have: subset.count_ones(), need: 3 };
            assert_eq!(
                fleet.run(awake.clone()),
                if awake.len() < 3 { Err(too_few) } else { Ok(awake) }
            );
            fleet.next_round(&options, |_| {});
        }
    }
}

#[test]
fn every_length_ring_and_frame_gives_the_exact_sum() {
    for (bits, values, frame) in [
        (10, 0, 256),
        (10, 1023, 256),
        (10, 1024, 300),
        (22, 5000, 256),
        (70, 4096, 1024),
        (22, 200_000, 65_519),
    ] {
        let mut fleet =
            Fleet::new(1, &options(3, values, |o| (o.bits, o.trustees) = (Some(bits), 2)));
        fleet.devices.iter_mut().for_each(|device| device.frame = frame);
        assert_eq!(fleet.run(0..3), Ok(vec![0, 1, 2]), "{bits} bits, {values} values");
    }
}

#[test]
fn a_device_gets_the_result_whether_it_waits_or_asks_when_it_next_wakes() {
    let mut fleet = Fleet::new(1, &options(4, 100, |_| {}));
    fleet.consult();
    assert_eq!([fleet.talk(0, 100), fleet.talk(0, 100)], [UPLOADED, Progress::Wait]);
    assert_eq!(fleet.run([1, 2]), Ok(vec![0, 1, 2]));
    fleet.server.restart();
    assert_eq!(fleet.talk(1, 100), Progress::Wait, "old news is not pressed on it");
    fleet.devices[1].await_result(1);
    fleet.devices[3].await_result(1);
    let delivered = Progress::Done { round: 1, outcome: Outcome::Delivered };
    assert_eq!(
        [0, 1, 3].map(|device| fleet.talk(device, 100)),
        [delivered, delivered, ended(Ending::Closed)]
    );
    fleet.check().unwrap();
}

#[test]
fn a_round_ends_when_its_seats_are_full_at_its_deadline_or_when_all_have_answered() {
    let mut fleet = Fleet::new(1, &options(6, 10, |_| {}));
    fleet.next_round(&options(3, 10, |_| {}), |spec| spec.enrolled = 6);
    (3..6).for_each(|device| _ = fleet.visit(device));
    assert_eq!(fleet.talk(0, 100), Progress::Wait, "a ticket may yet be refused");
    fleet.consult();
    assert_eq!((fleet.server.round.phase(), fleet.run(0..1)), (Phase::Sum, Ok(vec![3, 4, 5])));

    for by_deadline in [true, false] {
        fleet.next_round(&options(6, 10, |_| {}), |_| {});
        (3..6).for_each(|device| fleet.devices[device].learner_mut().update.weight = 0);
        (0..if by_deadline { 5 } else { 6 }).for_each(|device| _ = fleet.visit(device));
        if by_deadline {
            assert_eq!(fleet.server.round.phase(), Phase::Upload);
            fleet.server.move_on();
        }
        fleet.consult();
        assert_eq!((fleet.server.round.phase(), fleet.run([])), (Phase::Sum, Ok(vec![0, 1, 2])));
        assert_eq!(loss(&fleet, 3), Some(Loss::Left(Reason::NoWeight)));
    }
}

#[test]
fn a_device_that_loses_power_after_any_frame_starts_again_and_counts_once() {
    for frames in 1.. {
        let mut fleet = Fleet::new(1, &options(3, 300, |_| {}));
        fleet.consult();
        let progress = fleet.talk(1, frames);
        assert_eq!(fleet.visit(1), UPLOADED);
        assert_eq!(fleet.run([0, 1, 2]), Ok(vec![0, 1, 2]));
        if progress == UPLOADED {
            assert!(frames > 10 && fleet.devices[1].attempts.len() == 1);
            break;
        }
    }
}

#[test]
fn rule_1_another_update_gets_another_key_even_if_the_generator_repeats() {
    for reboot in [false, true] {
        let mut fleet = Fleet::new(1, &options(3, 600, |_| {}));
        fleet.devices[0].rng = SeedableRng::seed_from_u64(7);
        fleet.consult();
        assert_eq!(fleet.talk(0, 8), Progress::Busy);
        if reboot {
            fleet.devices[0].reboot();
            fleet.devices[0].rng = SeedableRng::seed_from_u64(7);
        }
        fleet.devices[0].learner_mut().update.values[599] ^= 1;
        assert_eq!(fleet.talk(0, 100), UPLOADED);
        let [(_, first), (_, second)] = &fleet.devices[0].attempts[..] else {
            panic!("not two attempts")
        };
        let alike = first.b.iter().zip(&second.b).filter(|(a, b)| a == b).count();
        assert!(alike < first.b.len() / 50, "{alike} bytes alike");
        assert_eq!(fleet.run([1, 2]), Ok(vec![0, 1, 2]));
    }
}

#[test]
fn a_stalled_upload_gives_its_seat_to_a_device_that_finds_no_other() {
    let mut fleet = Fleet::new(1, &options(4, 2000, |_| {}));
    fleet.next_round(&options(3, 2000, |_| {}), |spec| spec.enrolled = 4);
    fleet.consult();
    assert_eq!(fleet.talk(0, 9), Progress::Busy);
    let visits = [1, 2, 3].map(|device| fleet.visit(device));
    assert_eq!(visits[2], Progress::Wait);
    fleet.server.now += Duration::from_secs(30);
    assert_eq!(fleet.run([3]), Ok(vec![1, 2, 3]));
}

#[test]
fn a_refused_revoked_or_damaged_ticket_is_left_out_and_the_round_goes_on() {
    let mut fleet = Fleet::new(1, &options(6, 10, |o| o.trustees = 2));
    let listed = fleet.devices[1..].iter().map(|device| device.key()).collect();
    fleet.keepers[1].list(listed);
    assert_eq!(fleet.run(0..3), Ok(vec![0, 1, 2]), "a round keeps the list that it opened with");
    fleet.next_round(&options(3, 10, |o| o.trustees = 2), |spec| spec.enrolled = 6);
    (0..3).for_each(|device| _ = fleet.visit(device));
    let (staged, ticket) =
        (fleet.server.staged(Area::Uploads), &fleet.devices[2].attempts[1].1.ticket);
    let at = staged.windows(ticket.len()).position(|window| window == ticket).unwrap();
    fleet.server.staging.write(Area::Uploads, at as u64 + 9, &[!ticket[9]]).unwrap();
    fleet.server.round.revoke(&[1], fleet.server.now);
    fleet.server.commit();
    fleet.server.restart();
    assert_eq!(fleet.run(0..6), Ok(vec![3, 4, 5]));
    let refused = Loss::Refused { trustee: 1, refusal: Refusal::NotListed };
    assert_eq!(
        [0, 1, 2].map(|device| loss(&fleet, device)),
        [refused, Loss::Revoked, Loss::Damaged].map(Some)
    );
    assert_eq!(fleet.devices[0].outcome, Some((2, Outcome::Ended(Ending::Refused))));
    assert_eq!(fleet.server.round.trustees().iter().map(|t| t.refused).collect::<Vec<_>>(), [0, 1]);
}

#[test]
fn a_trustee_that_is_down_delays_each_phase_and_loses_nothing() {
    let mut fleet = Fleet::new(1, &options(4, 10, |o| o.trustees = 2));
    let outlast = |fleet: &mut Fleet, phase, state| {
        while fleet.consult_one(0) {}
        fleet.server.now += Duration::from_secs(86_400);
        fleet.server.round.tick(fleet.server.now);
        fleet.server.commit();
        fleet.server.restart();
        fleet.keepers[1].restart();
        assert_eq!(
            (fleet.server.round.phase(), fleet.server.round.trustees()[1].state),
            (phase, state)
        );
    };
    outlast(&mut fleet, Phase::Join, TrusteeState::Binding);
    assert_eq!(fleet.talk(0, 100), Progress::Wait);
    fleet.consult();
    assert_eq!([0, 1, 2].map(|device| fleet.talk(device, 100)), [UPLOADED; 3]);
    outlast(&mut fleet, Phase::Upload, TrusteeState::Checking);
    assert_eq!(
        (fleet.server.round.trustees()[1].unchecked, fleet.talk(3, 100)),
        (3, ended(Ending::Closed))
    );
    fleet.consult_one(1);
    outlast(&mut fleet, Phase::Finish, TrusteeState::Answering);
    assert_eq!(fleet.run([]), Ok(vec![0, 1, 2]));
}

#[test]
fn a_trustee_that_has_opened_another_round_aborts_this_one_and_says_so() {
    let mut fleet = Fleet::new(1, &options(3, 10, |_| {}));
    _ = fleet.visit(0);
    fleet.keepers[0].offer();
    assert_eq!(fleet.run([1, 2]), Err(Abort::Trustee { trustee: 0, refusal: Refusal::OtherRound }));
    fleet.server.restart();
    assert!(fleet.roster().unwrap_err().to_string().starts_with("trustee 1 refused the round"));
}

#[test]
fn a_client_of_another_policy_declines_and_the_round_goes_on() {
    let mut fleet = Fleet::new(1, &options(4, 10, |_| {}));
    fleet.consult();
    let (mut device, mut reply) = (ringsum_tests::Device::new(1), None);
    while let ringsum_tests::Turn::Send(request) = device.step(reply.as_deref()) {
        reply = Some(fleet.server.exchange(3, &request));
    }
    assert!(
        matches!(loss(&fleet, 3), Some(Loss::Left(_)))
            && device.audit.document(Doc::Keys).is_empty()
    );
    assert_eq!(fleet.run(0..3), Ok(vec![0, 1, 2]));
}

#[test]
fn any_flipped_bit_in_a_trustees_state_is_refused() {
    let mut fleet = Fleet::new(1, &options(3, 10, |_| {}));
    (0..2).for_each(|device| _ = fleet.visit(device));
    let keeper = &fleet.keepers[0];
    let restore = |secret, entries: &[Vec<u8>]| {
        ringsum_aggregator::trustee::Trustee::restore(secret, keeper.rules, entries).is_ok()
    };
    for (entry, bytes) in keeper.stored.iter().enumerate() {
        for at in (0..bytes.len()).step_by(5) {
            let mut entries = keeper.stored.clone();
            entries[entry][at] ^= 1 << (at % 8);
            assert!(!restore(keeper.secret, &entries));
        }
    }
    assert!(restore(keeper.secret, &keeper.stored) && keeper.stored.len() == 3);
    assert!(
        !restore([1; 32], &keeper.stored)
            && !restore(keeper.secret, &[])
            && !restore(keeper.secret, &keeper.stored[1..])
    );
}

#[test]
fn half_a_workspace_gives_the_same_bytes_and_less_declines() {
    for (trustees, bits, preset) in
        [(1, Some(12), None), (4, None, None), (2, None, Some(Preset::Paper3))]
    {
        // Three blocks or more, in frames that straddle them.
        let options =
            options(4, 9000, |o| (o.trustees, o.bits, o.preset) = (trustees, bits, preset));
        let uploads = [false, true].map(|lean| {
            let mut fleet = Fleet::new(1, &options);
            let plan = fleet.server.round.plan();
            let words = workspace_words(plan.n(), plan.primes().len());
            for device in &mut fleet.devices {
                device.frame = 3000;
                device.workspace = if lean { words } else { device.workspace };
            }
            fleet.devices[3].workspace = words - 1;
            let declined = Progress::Done { round: 1, outcome: Outcome::Left(Reason::TooLarge) };
            assert_eq!(fleet.visit(3), declined);
            assert_eq!(fleet.run(0..3), Ok(vec![0, 1, 2]));
            fleet.server.staged(Area::Uploads)
        });
        assert!(uploads[0] == uploads[1] && uploads[0].len() > 50_000);
    }
}
