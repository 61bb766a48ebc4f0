//! Rules 13 to 18 against an aggregator that cheats. Each attack tries to decode the update of device 0
//! from all that the cheaters hold. Where a setting can lift the rule, the test shows that the same attack
//! then succeeds.

use super::cheater::{Forgery, gather, open, round_secret};
use ringsum_aggregator::trustee::Refusal;
use ringsum_client::internals::clause::TrusteeKeys;
use ringsum_client::internals::keys::{hash, public_key};
use ringsum_client::internals::scheme::Sign;
use ringsum_client::internals::secret::PairSeed;
use ringsum_client::{Policy, Reason};
use ringsum_tests::trustees::{DEAD, Fleet, Sleeper, Upload, options};

/// Six devices that all use X25519 alone, and their trustees.
fn fleet(trustees: u8) -> Fleet {
    let mut fleet =
        Fleet::new(1, &options(6, 100, |o| (o.trustees, o.bits) = (trustees, Some(16))));
    fleet.devices.iter_mut().for_each(|device| device.uses_kem = false);
    fleet
}

/// Makes these devices the cheater's: their updates are zeros.
fn corrupt(devices: &mut [Sleeper]) {
    for device in devices {
        let update = &mut device.learner_mut().update;
        (update.values, update.weight) = (vec![0; 100], 1);
    }
}

fn is_stolen(fleet: &Fleet, decoded: Option<Vec<i128>>) -> bool {
    decoded.is_some_and(|decoded| decoded == fleet.devices[0].learner().update.values)
}

/// Whether the first trustee's answer for these uploads opens the update of device 0.
fn steals(fleet: &mut Fleet, forgery: &Forgery, uploads: &[([u8; 32], Upload)]) -> bool {
    let answer = forgery.extract(&mut fleet.keepers[0], uploads).ok();
    is_stolen(fleet, answer.map(|answer| open(forgery, uploads, &answer)))
}

/// Whether device 0's own upload opens, given for each trustee what the cheater takes for its secrets.
fn steals_with(fleet: &mut Fleet, forgery: &Forgery, secrets: &[[&[u8; 32]; 2]]) -> bool {
    let decoded = forgery.lure(&mut fleet.devices[0]).ok().map(|upload| {
        let (mut haul, device) = (forgery.haul(), fleet.devices[0].key());
        (0..)
            .zip(secrets)
            .for_each(|(j, secrets)| haul.add_mask(j, *secrets, &device, &upload.ticket));
        haul.messages.push(upload.b);
        haul.open()
    });
    is_stolen(fleet, decoded)
}

const OURS: [u8; 32] = [5; 32];

#[test]
fn rule_13_a_trustee_that_is_swapped_or_stripped_gets_no_upload() {
    for is_pinned in [true, false] {
        let mut fleet = fleet(2);
        let honest = Forgery::new(&mut fleet);
        let ours = TrusteeKeys {
            long_term: fleet.keepers[0].key(),
            round: public_key(&OURS),
            kem: [0; 32],
        };
        let (secret, swapped) =
            (fleet.keepers[0].secret, TrusteeKeys { long_term: public_key(&OURS), ..ours });
        if !is_pinned {
            fleet.devices[0].pins.truncate(1);
        }
        // The first trustee is corrupt. The second is left out, counted or not, or replaced.
        for degree in [1, 2] {
            let stripped = honest.with(|f| {
                (f.trustees, f.terms.graph.degree, f.terms.threshold) =
                    (vec![(ours, Vec::new())], degree, degree);
            });
            assert_eq!(
                steals_with(&mut fleet, &stripped, &[[&secret, &OURS]]),
                !is_pinned && degree == 1
            );
        }
        let replaced = honest.with(|f| [f.trustees[0].0, f.trustees[1].0] = [ours, swapped]);
        assert!(!steals_with(&mut fleet, &replaced, &[[&secret, &OURS], [&OURS, &OURS]]));
        assert_eq!(replaced.lure(&mut fleet.devices[0]), Err(Reason::OtherTrustees));
    }
}

#[test]
fn rule_13_a_weaker_policy_or_floor_gets_no_upload() {
    let mut fleet = fleet(2);
    let honest = Forgery::new(&mut fleet);
    let weaker = honest.with(|f| (f.terms.policy, f.trustees) = (Policy::Resilient, Vec::new()));
    assert!(!steals_with(&mut fleet, &weaker, &[]));
    assert_eq!(weaker.lure(&mut fleet.devices[0]), Err(Reason::OtherTrustees));

    for floor in [5, 3] {
        let mut fleet = self::fleet(1);
        let forgery = Forgery::new(&mut fleet);
        fleet.devices[0].settings.min_roster = floor;
        corrupt(&mut fleet.devices[1..3]);
        let uploads = gather(&forgery, &mut fleet.devices[..3]);
        assert_eq!(steals(&mut fleet, &forgery, &uploads), floor == 3);
    }
}

#[test]
fn swapped_round_keys_leave_the_cheater_facing_the_long_term_key() {
    let mut fleet = fleet(1);
    let swapped = Forgery::new(&mut fleet).with(|f| f.trustees[0].0.round = public_key(&OURS));
    let secret = fleet.keepers[0].secret;
    assert!(!steals_with(&mut fleet, &swapped, &[[&OURS, &OURS]]));
    assert!(steals_with(&mut fleet, &swapped, &[[&secret, &OURS]]));
    assert_eq!(swapped.bind(&mut fleet.keepers[0]), Err(Refusal::BadAnnouncement));
    let weak = swapped.with(|f| f.trustees[0].0.round = [0; 32]);
    assert_eq!(weak.lure(&mut fleet.devices[0]), Err(Reason::WeakKey));
}

#[test]
fn a_recording_stays_shut_to_the_long_term_key_and_with_ml_kem_to_both_x25519_keys() {
    let mut fleet = fleet(1);
    let (honest, secret) = (Forgery::new(&mut fleet), fleet.keepers[0].secret);
    assert!(!steals_with(&mut fleet, &honest, &[[&secret, &OURS]]));
    let broken = honest.with(|f| f.trustees[0].0.round = public_key(&OURS));
    fleet.devices[0].uses_kem = true;
    assert!(!steals_with(&mut fleet, &broken, &[[&secret, &OURS]]));

    // Nor can ML-KEM be swapped or stripped on the way.
    let other = Forgery::new(&mut self::fleet(2))
        .trustees
        .into_iter()
        .map(|t| t.1)
        .find(|key| *key != honest.trustees[0].1);
    assert_eq!(
        honest.with(|f| f.trustees[0].1 = other.unwrap()).lure(&mut fleet.devices[0]),
        Err(Reason::Corrupt)
    );
    let (ticket, device) =
        (honest.lure(&mut fleet.devices[0]).unwrap().ticket, fleet.devices[0].key());
    honest.bind(&mut fleet.keepers[0]).unwrap();
    let stripped = [&[0], &ticket[1..33], &ticket[ticket.len() - 16..]].concat();
    assert_eq!(honest.check(&mut fleet.keepers[0], device, &stripped), Err(Refusal::BadTicket));
    assert_eq!(honest.check(&mut fleet.keepers[0], device, &ticket), Ok(()));
}

#[test]
fn rule_14_two_models_or_layouts_single_nobody_out() {
    for (attachment, announces_it) in [(0, false), (0, true), (1, false), (1, true)] {
        let mut fleet = fleet(1);
        let honest = Forgery::new(&mut fleet);
        // Everyone but device 0 is shown something that makes its update zeros.
        let deadly = honest.with(|f| {
            f.served[attachment][..DEAD.len()].copy_from_slice(DEAD);
            if announces_it {
                f.announced.clone_from(&f.served);
            }
        });
        let (victim, others) = fleet.devices.split_at_mut(1);
        let uploads = [gather(&honest, victim), gather(&deadly, others)].concat();
        assert!(!steals(&mut fleet, &honest, &uploads));
        assert_eq!(uploads.len(), if announces_it { 6 } else { 1 });
    }
}

#[test]
fn rule_14_a_round_without_a_model_is_not_trained_from_an_earlier_one() {
    for attachment in [0, 1] {
        let mut fleet = fleet(1);
        let honest = Forgery::new(&mut fleet);
        // In an earlier round everyone but device 0 was given something deadly.
        let earlier = honest.with(|f| {
            [f.announced[attachment], f.served[attachment]] = [DEAD, DEAD].map(Vec::from)
        });
        gather(&earlier, &mut fleet.devices[1..]);
        let bare = honest.with(|f| f.announced[attachment].clear());
        let uploads = gather(&bare, &mut fleet.devices);
        assert!(!steals(&mut fleet, &bare, &uploads));
        assert_eq!(bare.lure(&mut fleet.devices[0]), Err(Reason::NoModel));
    }
}

#[test]
fn rule_15_invented_limits_search_out_neither_a_weight_nor_a_value() {
    let mut fleet = Fleet::new(1, &options(3, 1, |o| o.max_weight = 1 << 16));
    let (honest, secret) = (Forgery::new(&mut fleet), 41_237);
    let limits: [fn(&mut Forgery, u32); 2] =
        [|f, most| f.terms.max_weight = most, |f, most| f.terms.limit = most.into()];
    for (set_limit, (weight, value)) in limits.into_iter().zip([(secret, 1), (1, secret)]) {
        let update = &mut fleet.devices[0].learner_mut().update;
        (update.weight, update.values) = (weight, vec![value.into()]);
        let (mut low, mut high) = (1, 1 << 16);
        while low < high {
            let middle = (low + high) / 2;
            match honest.with(|f| set_limit(f, middle)).lure(&mut fleet.devices[0]) {
                Ok(_) => high = middle,
                Err(_) => low = middle + 1,
            }
        }
        assert_ne!(low, secret);
        assert!(
            low == 1 && fleet.devices[0].clamped(),
            "it always uploads, and only its user knows"
        );
    }
    fleet.next_round(&options(3, 1, |o| (o.max_weight, o.bits) = (9, Some(8))), |_| {});
    let update = &mut fleet.devices[0].learner_mut().update;
    (update.weight, update.values) = (secret, vec![-1 << 40]);
    assert_eq!(fleet.run(0..3), Ok(vec![0, 1, 2]));
}

#[test]
fn rule_16_invented_devices_do_not_fill_the_floor() {
    for are_listed in [false, true] {
        let mut fleet = fleet(1);
        corrupt(&mut fleet.devices[1..3]);
        let listed =
            fleet.devices.iter().enumerate().filter(|(i, _)| are_listed || !(1..3).contains(i));
        fleet.keepers[0].list(listed.map(|(_, device)| device.key()).collect());
        let forgery = Forgery::new(&mut fleet);
        let mut uploads = gather(&forgery, &mut fleet.devices[..3]);
        assert_eq!(steals(&mut fleet, &forgery, &uploads), are_listed);

        // Nor can they pass under the names of listed devices.
        let forgery = Forgery::new(&mut fleet);
        uploads = gather(&forgery, &mut fleet.devices[..3]);
        [uploads[1].0, uploads[2].0] = [3, 4].map(|listed| fleet.devices[listed].key());
        assert!(!steals(&mut fleet, &forgery, &uploads));
        assert_eq!(
            forgery.check(&mut fleet.keepers[0], uploads[1].0, &uploads[1].1.ticket),
            Err(Refusal::BadTicket)
        );
    }
}

#[test]
fn rule_16_nobody_speaks_for_a_listed_key_of_low_order() {
    let mut fleet = fleet(1);
    let weak = [0, 1].map(|low| std::array::from_fn::<u8, 32, _>(|i| if i == 0 { low } else { 0 }));
    fleet.keepers[0].list([&weak[..], &[fleet.devices[0].key()]].concat());
    let forgery = Forgery::new(&mut fleet);
    let (mut uploads, mut haul) = (gather(&forgery, &mut fleet.devices[..1]), forgery.haul());
    for device in weak {
        // With `E` of low order too, all three terms are zeros.
        let (TrusteeKeys { long_term, round, .. }, head) = (forgery.trustees[0].0, [0; 33]);
        let agreed = hash(
            "meeting",
            &[&forgery.context().0, &device, &[0; 32], &long_term, &round, &[0; 96]],
        );
        let mac = hash("ticket MAC", &[&hash("ticket key", &[&agreed]), &hash("ticket", &[&head])]);
        let mut upload = Upload::default();
        upload.ticket = [&head[..], &mac[..16]].concat();
        uploads.push((device, upload));
        haul.key.add_mask(&PairSeed::new(hash("trustee seed", &[&agreed])), Sign::Minus);
    }
    let decoded = forgery.extract(&mut fleet.keepers[0], &uploads).ok().map(|answer| {
        haul.key.add_packed_key(&answer);
        haul.messages.push(uploads[0].1.b.clone());
        haul.open()
    });
    assert!(!is_stolen(&fleet, decoded));
    assert_eq!(fleet.keepers[0].trustee.status().tickets, 1);
}

#[test]
fn rule_16_one_ticket_thrice_or_two_from_one_device_do_not_fill_the_floor() {
    let mut fleet = fleet(1);
    let forgery = Forgery::new(&mut fleet);
    let thrice = vec![gather(&forgery, &mut fleet.devices[..1]).remove(0); 3];
    let decoded = forgery.extract(&mut fleet.keepers[0], &thrice).ok().map(|answer| {
        let mut haul = forgery.haul();
        haul.key.add_packed_key(&answer);
        haul.key.divide_key(3);
        haul.messages.push(thrice[0].1.b.clone());
        haul.open()
    });
    assert!(!is_stolen(&fleet, decoded));

    corrupt(&mut fleet.devices[1..2]);
    let twice = [0, 1].map(|_| gather(&forgery, &mut fleet.devices[1..2]).remove(0));
    assert!(!steals(&mut fleet, &forgery, &[&thrice[..1], &twice].concat()));
    fleet.keepers[0].restart();
    let verdicts =
        twice.map(|(device, upload)| forgery.check(&mut fleet.keepers[0], device, &upload.ticket));
    assert_eq!(
        (verdicts, fleet.keepers[0].trustee.status().tickets),
        ([Ok(()), Err(Refusal::SecondTicket)], 2)
    );
}

#[test]
fn rule_16_a_ticket_serves_no_announcement_but_its_own() {
    // Device 0 uploads under a floor of 5. Two corrupt devices would do under a floor of 3.
    for (reopens, binds_first) in [(false, false), (false, true), (true, true)] {
        let mut fleet = fleet(1);
        corrupt(&mut fleet.devices[1..3]);
        let mut lax = Forgery::new(&mut fleet);
        let strict = lax.with(|f| f.terms.min_roster = 5);
        let (device, upload) = gather(&strict, &mut fleet.devices[..1]).remove(0);
        if binds_first {
            strict.bind(&mut fleet.keepers[0]).unwrap();
            strict.check(&mut fleet.keepers[0], device, &upload.ticket).unwrap();
            fleet.keepers[0].restart();
        }
        if reopens {
            lax = Forgery::new(&mut fleet);
        }
        let ours = gather(&lax, &mut fleet.devices[1..3]);
        // The corrupt devices know their own masks. Those come off the answer.
        let (keeper, mut own, mut haul) = (&mut fleet.keepers[0], lax.haul(), strict.haul());
        let secrets = [&keeper.secret, &round_secret(keeper)];
        ours.iter().for_each(|(device, upload)| own.add_mask(0, secrets, device, &upload.ticket));
        own.key.scale_key(lax.terms.params.q() as u32 - 1);
        let roster = [&[(device, upload.clone())], &ours[..]].concat();
        let decoded = lax.extract(keeper, &roster).ok().map(|answer| {
            haul.key.add_packed_key(&answer);
            haul.key.add_key(&mut own.key);
            haul.messages.push(upload.b.clone());
            haul.open()
        });
        assert!(!is_stolen(&fleet, decoded));
        assert!(!fleet.keepers[0].trustee.status().answered);
    }
}

#[test]
fn rule_17_no_roster_under_the_announced_floor_or_the_trustees_own_is_answered() {
    let mut fleet = fleet(1);
    let forgery = Forgery::new(&mut fleet);
    let alone = gather(&forgery, &mut fleet.devices[..1]);
    assert!(!steals(&mut fleet, &forgery, &alone));

    for floor in [4, 3] {
        let mut fleet = self::fleet(1);
        fleet.keepers[0].rules.min_roster = floor;
        fleet.keepers[0].restart();
        corrupt(&mut fleet.devices[1..3]);
        let forgery = Forgery::new(&mut fleet);
        let uploads = gather(&forgery, &mut fleet.devices[..3]);
        assert_eq!(steals(&mut fleet, &forgery, &uploads), floor == 3);
    }
}

/// Gets the sum of all six, does something to the trustee, and asks for the sum without device 0.
fn second_roster_steals(between: impl FnOnce(&mut Fleet, Vec<Vec<u8>>)) -> bool {
    let mut fleet = fleet(1);
    let forgery = Forgery::new(&mut fleet);
    let (uploads, keeper) = (gather(&forgery, &mut fleet.devices), &mut fleet.keepers[0]);
    forgery.bind(keeper).unwrap();
    uploads
        .iter()
        .for_each(|(device, upload)| forgery.check(keeper, *device, &upload.ticket).unwrap());
    let backup = keeper.stored.clone();
    let first = forgery.extract(keeper, &uploads).unwrap();
    between(&mut fleet, backup);
    let second = forgery.extract(&mut fleet.keepers[0], &uploads[1..]).ok();
    if second.is_none() {
        assert_eq!(
            forgery.extract(&mut fleet.keepers[0], &uploads),
            Ok(first.clone()),
            "it serves the same bytes"
        );
    }
    let all = open(&forgery, &uploads, &first);
    let difference = |second: Vec<u8>| {
        all.iter().zip(open(&forgery, &uploads[1..], &second)).map(|(a, b)| a - b).collect()
    };
    is_stolen(&fleet, second.map(difference))
}

#[test]
fn rule_17_a_second_roster_is_refused_across_a_restart_too() {
    assert!(!second_roster_steals(|_, _| {}));
    assert!(!second_roster_steals(|fleet, _| fleet.keepers[0].restart()));
}

#[test]
fn rule_18_nothing_that_is_stored_after_the_answer_gives_another_as_a_backup_would() {
    assert!(!second_roster_steals(|fleet, backup| {
        let (stored, seed) = (fleet.keepers[0].stored.concat(), &backup[0][43..75]);
        let seeds = backup[2..].iter().map(|entry| &entry[26..58]).chain([seed]);
        // Whatever secret of the backup is still on the disk is as good as the backup.
        if seeds.clone().any(|seed| stored.windows(32).any(|window| window == seed)) {
            fleet.keepers[0].stored.clone_from(&backup);
        }
        fleet.keepers[0].restart();
    }));
    assert!(second_roster_steals(|fleet, backup| {
        fleet.keepers[0].stored = backup;
        fleet.keepers[0].restart();
    }));
}

#[test]
fn all_trustees_but_one_together_with_the_aggregator_open_no_update() {
    for honest in [Some(0), Some(1), Some(2), Some(3), None] {
        let mut fleet = fleet(4);
        let forgery = Forgery::new(&mut fleet);
        let (uploads, mut haul) = (gather(&forgery, &mut fleet.devices), forgery.haul());
        for (j, keeper) in fleet.keepers.iter_mut().enumerate() {
            if Some(j) == honest {
                // The most that it gives is the key of three devices together.
                haul.key.add_packed_key(&forgery.extract(keeper, &uploads[..3]).unwrap());
            } else {
                let secrets = [&keeper.secret, &round_secret(keeper)];
                haul.add_mask(j, secrets, &uploads[0].0, &uploads[0].1.ticket);
            }
        }
        haul.messages.push(uploads[0].1.b.clone());
        assert_eq!(is_stolen(&fleet, Some(haul.open())), honest.is_none());
    }
}
