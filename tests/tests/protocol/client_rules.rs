//! Each rule that the client enforces, against an aggregator that tries to break it. Beside these
//! assertions, every frame passes the audit, which panics on a changed record or a second secret.

use ringsum_aggregator::{Finish, Phase, Policy, Preset};
use ringsum_client::internals::announcement::{Keying, Terms};
use ringsum_client::internals::oracle::Pin;
use ringsum_client::internals::params::ntt_primes;
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Reply, Request, Say};
use ringsum_client::{Outcome, Reason};
use ringsum_tests::{Device, Fleet, Turn, data, options, task};

fn left(reason: Reason) -> Turn {
    Turn::Done(Outcome::Left(reason))
}

/// A resilient round of 8, or a strict one, with device 7 lost before its upload.
fn fleet_at(phase: Phase, policy: Policy, finish: Finish) -> Fleet {
    let mut fleet = Fleet::new(1, &options(8, 600, |o| (o.policy, o.finish) = (policy, finish)));
    fleet.silent_from[7] = Some(Phase::Upload);
    fleet.run_until(phase);
    fleet
}

fn default_fleet_at(phase: Phase) -> Fleet {
    fleet_at(phase, Policy::Resilient, Finish::Share)
}

/// Changes the records of each reply that carries `doc`.
fn change(doc: Doc, edit: impl Fn(&mut [u8])) -> impl FnMut(&mut Vec<u8>) {
    move |reply| {
        if matches!(Reply::parse(reply), Ok(Reply { say: Say::Data(batch), .. }) if batch.doc == doc)
        {
            edit(&mut reply[HEADER..]);
        }
    }
}

/// Gives device 0 a task of the test's own, again and again, until it answers or leaves. What it
/// fetches for that comes from `documents` where they have it, else from the real aggregator.
fn insist(fleet: &mut Fleet, demand: &[u8], documents: &[(Doc, Vec<u8>)]) -> Turn {
    let mut reply = demand.to_vec();
    for _ in 0..100 {
        let turn = fleet.devices[0].step(Some(&reply));
        let Turn::Send(request) = &turn else { return turn };
        reply = match Request::parse(request).unwrap().ask {
            Ask::Put(..) => return turn,
            Ask::Poll { .. } => demand.to_vec(),
            Ask::Get(doc, _)
                if let Some((_, record)) = documents.iter().find(|(own, _)| *own == doc) =>
            {
                data(1, doc, record)
            }
            _ => fleet.server.exchange(0, request),
        };
    }
    panic!("device 0 never stops asking");
}

/// Lets device 0 send the first frame of its upload, which the aggregator never gets.
fn begin_upload(fleet: &mut Fleet) -> Turn {
    fleet.talk(0, None, |_| {}, |ask| matches!(ask, Ask::Put(Doc::Upload, ..)))
}

/// The index under which device 0 knows another.
fn index_of(fleet: &Fleet, other: usize) -> u16 {
    let seat = |index: usize| fleet.devices[index].audit.seat.unwrap();
    fleet.devices[0].audit.terms().graph.index(seat(0), seat(other)).unwrap()
}

/// A true input for device 0 to help with the secrets of another.
fn help_input(fleet: &Fleet, other: usize) -> Vec<u8> {
    let (index, audit) = (index_of(fleet, other), &fleet.devices[other].audit);
    let (keys, shares) = (audit.document(Doc::Keys), audit.document(Doc::Shares));
    let sealed = shares.chunks(80).nth(audit.terms().graph.mirror(index).into());
    [&index.to_le_bytes()[..], sealed.map_or(&keys[16..48], |_| &keys[48..]), sealed.unwrap_or(&[])]
        .concat()
}

#[test]
fn rule_1_the_same_update_is_resent_after_a_reboot() {
    let mut fleet = default_fleet_at(Phase::Upload);
    let first = begin_upload(&mut fleet);
    fleet.devices[0].reboot();
    assert_eq!(begin_upload(&mut fleet), first);
    assert!(fleet.run().unwrap().contains(&0));
}

#[test]
fn rule_1_a_changed_value_or_weight_is_never_resent() {
    let changes: [fn(&mut Device); 3] = [
        |device| device.update_mut().values[0] /= 2,
        |device| device.update_mut().values[599] /= 2,
        |device| device.update_mut().weight = 0,
    ];
    for (change, reboot) in changes.into_iter().flat_map(|change| [(change, false), (change, true)])
    {
        let mut fleet = default_fleet_at(Phase::Upload);
        begin_upload(&mut fleet);
        if reboot {
            fleet.devices[0].reboot();
        }
        change(&mut fleet.devices[0]);
        assert_eq!(begin_upload(&mut fleet), left(Reason::UpdateChanged));
        assert_eq!(fleet.run(), Ok((1..7).collect()));
    }
}

#[test]
fn rule_1_nothing_is_resent_under_other_neighbours_or_another_announcement() {
    type Edit = fn(&mut [u8]);
    let edits: [(Doc, Edit); 4] = [
        (Doc::Frozen, |records| records[0] = 0),
        (Doc::Frozen, |records| records[40] ^= 1),
        (Doc::Place, |place| place[16] ^= 1),
        (Doc::Announcement, |announcement| announcement[20] ^= 1),
    ];
    for (doc, edit) in edits {
        let mut fleet = default_fleet_at(Phase::Upload);
        begin_upload(&mut fleet);
        fleet.devices[0].reboot();
        assert_eq!(fleet.talk(0, None, change(doc, edit), |_| false), left(Reason::RoundChanged));
    }
}

#[test]
fn rule_2_every_repeated_message_is_byte_identical() {
    let mut fleet = default_fleet_at(Phase::Join);
    fleet.silent_from[6] = Some(Phase::Finish);
    for phase in [Phase::Join, Phase::Cohort, Phase::Upload, Phase::Finish, Phase::Recover] {
        fleet.run_until(phase);
        assert_eq!(fleet.server.round.phase(), phase);
        // Each frame is made three times, across a reboot, before the aggregator gets it.
        let is_put = |ask: Ask<'_>| matches!(ask, Ask::Put(..));
        while let Turn::Send(first) = fleet.talk(0, None, |_| {}, is_put) {
            assert_eq!(fleet.talk(0, None, |_| {}, is_put), Turn::Send(first.clone()));
            fleet.devices[0].reboot();
            assert_eq!(fleet.talk(0, None, |_| {}, is_put), Turn::Send(first.clone()));
            fleet.server.exchange(0, &first);
        }
    }
    assert_eq!(fleet.run(), Ok((0..7).collect()));
}

#[test]
fn rule_3_nothing_that_decrypts_leaves_without_a_roster() {
    for finish in [Finish::Share, Finish::Key] {
        let mut fleet = fleet_at(Phase::Upload, Policy::Resilient, finish);
        fleet.act(0, Phase::Upload);
        let help = task(1, Doc::Unmask, 0, &help_input(&fleet, 7));
        for demand in [task(1, Doc::Finish, 0, &[]), help] {
            // The client asks for the roster, and the aggregator has none to show.
            let Turn::Send(request) = fleet.devices[0].step(Some(&demand)) else {
                panic!("the client does not ask for the roster");
            };
            assert_eq!(Request::parse(&request).unwrap().ask, Ask::Get(Doc::Roster, 0));
            assert_eq!(insist(&mut fleet, &demand, &[]), Turn::Wait);
        }
    }
}

#[test]
fn rule_3_a_client_that_never_uploaded_is_on_no_roster() {
    let mut fleet = fleet_at(Phase::Upload, Policy::Resilient, Finish::Key);
    let roster = [(Doc::Roster, vec![8, 0, 0, 0, 0, 0x7f])];
    assert_eq!(insist(&mut fleet, &task(1, Doc::Finish, 0, &[]), &roster), left(Reason::StateLost));
}

#[test]
fn rule_3_a_second_roster_is_refused_even_after_a_reboot() {
    let mut fleet = default_fleet_at(Phase::Finish);
    fleet.talk(0, None, |_| {}, |ask| matches!(ask, Ask::Put(..)));
    assert!(fleet.devices[0].oracle().is_pinned(Pin::Roster), "stored before anything left");
    fleet.devices[0].reboot();
    // Device 1 now seems to be off the roster, so that its masks would be revealed too.
    let listed = 0x7f & !(1 << index_of(&fleet, 7)) & !(1 << index_of(&fleet, 1));
    let help = task(1, Doc::Unmask, 0, &help_input(&fleet, 1));
    let turn = insist(&mut fleet, &help, &[(Doc::Roster, vec![6, 0, 0, 0, 0, listed])]);
    assert_eq!(turn, left(Reason::RoundChanged));
}

#[test]
fn rule_4_only_the_secret_that_the_roster_allows_is_helped_with() {
    // Device 1 is on the roster, and device 7 is off it.
    for (policy, doc, about, allowed) in [
        (Policy::Resilient, Doc::Unmask, 7, true),
        (Policy::Resilient, Doc::Unmask, 1, false),
        (Policy::Resilient, Doc::Recover, 1, true),
        (Policy::Resilient, Doc::Recover, 7, false),
        (Policy::Strict, Doc::Unmask, 1, false),
        (Policy::Strict, Doc::Recover, 1, false),
    ] {
        let mut fleet = fleet_at(Phase::Finish, policy, Finish::Share);
        let demand = task(1, doc, 0, &help_input(&fleet, about));
        match insist(&mut fleet, &demand, &[]) {
            Turn::Send(request) => assert!(allowed && request.len() == HEADER + 32),
            turn => assert_eq!((allowed, turn), (false, left(Reason::Forbidden))),
        }
    }
}

#[test]
fn rule_4_a_listed_neighbours_secret_cannot_be_had_under_a_lost_ones_name() {
    let disguised = |fleet: &Fleet| {
        let input = [&index_of(fleet, 7).to_le_bytes(), &help_input(fleet, 1)[2..]].concat();
        task(1, Doc::Unmask, 0, &input)
    };
    let mut fleet = default_fleet_at(Phase::Finish);
    let demand = disguised(&fleet);
    assert_eq!(insist(&mut fleet, &demand, &[]), left(Reason::Corrupt));

    // Under `strict` there is no box to fail, but the seed that comes back is not the pair's.
    let mut fleet = fleet_at(Phase::Upload, Policy::Strict, Finish::Share);
    fleet.talk(7, None, |_| {}, |ask| matches!(ask, Ask::Put(..)));
    fleet.run_until(Phase::Finish);
    let demand = disguised(&fleet);
    let Turn::Send(request) = insist(&mut fleet, &demand, &[]) else { panic!("no answer") };
    let (oracle, context) =
        (fleet.devices[0].oracle(), fleet.server.round.announcement().context());
    let theirs = fleet.devices[1].audit.document(Doc::Keys)[16..48].try_into().unwrap();
    let seats = [0, 1].map(|index| fleet.devices[index].audit.seat.unwrap());
    let secret = context.pair_secret(&oracle.keys().unwrap().mask_secret(), &theirs, seats);
    assert_ne!(request[HEADER..], *context.pair_seed(&secret).expose());
}

/// What device 0 does with a changed announcement.
fn offer(
    settings: impl FnOnce(&mut ringsum_client::Settings),
    edit: impl FnOnce(&mut Vec<u8>),
) -> Turn {
    let mut fleet = Fleet::new(1, &options(8, 10, |o| o.preset = Some(Preset::Paper1)));
    settings(&mut fleet.devices[0].settings);
    let mut announcement = fleet.server.round.announcement().terms().emit().to_vec();
    edit(&mut announcement);
    insist(&mut fleet, &task(1, Doc::Keys, 0, &[]), &[(Doc::Announcement, announcement)])
}

fn terms(edit: impl FnOnce(&mut Terms)) -> impl FnOnce(&mut Vec<u8>) {
    |bytes| {
        let mut terms = *ringsum_client::Announcement::parse(bytes).unwrap().terms();
        edit(&mut terms);
        *bytes = terms.emit().to_vec();
    }
}

#[test]
fn rule_6_public_weights_are_refused_wherever_a_key_could_leave() {
    for policy in [Policy::Strict, Policy::Resilient] {
        for finish in [Finish::Share, Finish::Key] {
            let turn = offer(
                |_| {},
                terms(|t| (t.public_weights, t.policy, t.finish) = (true, policy, finish)),
            );
            let safe = (policy, finish) == (Policy::Strict, Finish::Share);
            assert!(if safe {
                matches!(turn, Turn::Send(_))
            } else {
                turn == left(Reason::BadAnnouncement)
            });
        }
    }
    // Nor can a weight be slipped in where the round announced none.
    let mut fleet = fleet_at(Phase::Upload, Policy::Strict, Finish::Key);
    let turn = fleet.talk(0, None, change(Doc::Place, |place| place[20] = 50), |_| false);
    assert_eq!(turn, left(Reason::OutOfRange));
}

#[test]
fn rule_7_a_round_below_the_clients_floors_is_not_joined() {
    assert!(matches!(offer(|_| {}, |_| {}), Turn::Send(_)));
    let weak = left(Reason::WeakRound);
    assert_eq!(offer(|_| {}, terms(|t| t.min_roster = 2)), weak);
    assert_eq!(offer(|_| {}, terms(|t| t.threshold = 1)), weak);
    assert_eq!(offer(|s| s.min_roster = 4, |_| {}), weak);
    assert_eq!(offer(|s| s.min_neighbours = 6, |_| {}), weak);
    assert_eq!(offer(|s| s.strict_only = true, |_| {}), weak);
    assert_eq!(offer(|s| s.hidden_only = true, |_| {}), weak);
}

#[test]
fn rule_7_unsafe_parameters_are_not_joined() {
    let bad = left(Reason::BadAnnouncement);
    assert_eq!(offer(|_| {}, terms(|t| t.limit *= 4)), bad, "a sum that can wrap");
    assert_eq!(offer(|_| {}, terms(|t| (t.policy, t.graph.degree) = (Policy::Strict, 6))), bad);
    assert_eq!(
        offer(|_| {}, terms(|t| t.keying = Keying::Found)),
        bad,
        "standing secrets in escrow"
    );
    assert_eq!(
        offer(|_| {}, terms(|t| (t.output, t.model_len) = (Some(0), 4))),
        bad,
        "a model in clear"
    );
    assert_eq!(offer(|_| {}, |bytes| bytes[41] = 10), bad, "42 bits at n = 1024");
    let too_wide = |bytes: &mut Vec<u8>| {
        let primes = [ntt_primes(2048, 26).unwrap()[0], ntt_primes(2048, 27).unwrap()[0]];
        bytes[43..51].copy_from_slice(primes.map(u32::to_le_bytes).as_flattened());
    };
    assert_eq!(offer(|_| {}, too_wide), bad, "53 bits at n = 2048");
}

#[test]
fn rule_7_the_floors_are_checked_before_uploading_and_before_helping() {
    // Of 7 neighbours, 5 must survive.
    let mut fleet = default_fleet_at(Phase::Upload);
    let three_gone = change(Doc::Frozen, |records| records[..3 * 33].fill(0));
    assert_eq!(fleet.talk(0, None, three_gone, |_| false), left(Reason::BelowFloor));

    for (size, neighbours, reason) in [(5, 4, Reason::BelowFloor), (8, 4, Reason::RoundChanged)] {
        let mut fleet = default_fleet_at(Phase::Finish);
        let roster = [(Doc::Roster, vec![size, 0, 0, 0, 0, (1 << neighbours) - 1])];
        assert_eq!(insist(&mut fleet, &task(1, Doc::Finish, 0, &[]), &roster), left(reason));
    }

    let mut fleet =
        Fleet::new(1, &options(8, 10, |o| (o.policy, o.min_roster) = (Policy::Strict, 6)));
    fleet.run_until(Phase::Finish);
    let roster = [(Doc::Roster, vec![5, 0, 0, 0, 0, 0x0f])];
    assert_eq!(
        insist(&mut fleet, &task(1, Doc::Finish, 0, &[]), &roster),
        left(Reason::BelowFloor)
    );
}

#[test]
fn rule_8_a_round_number_is_never_entered_twice() {
    let options = options(3, 10, |_| {});
    for reboot in [false, true] {
        let mut fleet = Fleet::with(1, &options, |spec| spec.number = 5);
        fleet.run().unwrap();
        for number in [5, 4] {
            fleet.next_round(&options, |spec| spec.number = number);
            if reboot {
                fleet.devices[0].reboot();
            }
            let turn = insist(&mut fleet, &task(number, Doc::Keys, 0, &[]), &[]);
            assert_eq!(turn, left(Reason::StaleRound));
        }
        fleet.next_round(&options, |spec| spec.number = 6);
        assert_eq!(fleet.run(), Ok(vec![0, 1, 2]));
    }
}

#[test]
fn rule_8_a_client_that_lost_its_state_leaves() {
    for phase in [Phase::Cohort, Phase::Upload, Phase::Finish] {
        let mut fleet = default_fleet_at(phase);
        fleet.devices[0].lose_state();
        assert_eq!(fleet.talk(0, None, |_| {}, |_| false), left(Reason::StateLost));
        assert_eq!(fleet.run().unwrap().contains(&0), phase == Phase::Finish);
    }
}

#[test]
fn rule_8_keys_sent_before_the_state_was_lost_are_not_taken_for_the_new_ones() {
    let mut fleet = default_fleet_at(Phase::Join);
    fleet.silent_from[7] = None;
    let is_put = |ask: Ask<'_>| matches!(ask, Ask::Put(..));
    let Turn::Send(delayed) = fleet.talk(0, None, |_| {}, is_put) else { panic!("no keys") };
    fleet.devices[0].lose_state();
    fleet.talk(0, None, |_| {}, is_put);
    fleet.server.exchange(0, &delayed);
    assert_eq!(fleet.run(), Ok((1..8).collect()));
    assert_eq!(fleet.devices[0].outcome, Some(Outcome::Left(Reason::StateLost)));
}

#[test]
fn rule_8_a_flash_put_back_to_before_the_upload_does_not_go_on_with_it() {
    let mut fleet = default_fleet_at(Phase::Upload);
    let earlier = fleet.devices[0].flash.dump();
    let Turn::Send(first) = begin_upload(&mut fleet) else { panic!("no upload") };
    fleet.server.exchange(0, &first);
    fleet.devices[0].reboot();
    fleet.devices[0].flash.damage(|bytes| bytes.copy_from_slice(&earlier));
    assert_eq!(begin_upload(&mut fleet), left(Reason::StateLost));
}

#[test]
fn rule_9_however_a_round_ends_its_secrets_leave_the_flash() {
    let endings: [fn(&mut Fleet); 3] = [
        |_| {},
        |fleet| fleet.server.round.abort(),
        |fleet| fleet.devices[0].update_mut().weight = 0,
    ];
    for end in endings {
        let mut fleet = default_fleet_at(Phase::Upload);
        fleet.devices[0].update_mut().delay = 1;
        begin_upload(&mut fleet);
        begin_upload(&mut fleet);
        let device = &fleet.devices[0];
        let seed = crate::oracle::seed_on(&device.flash);
        assert!(device.pads.dump().iter().any(|&byte| byte != 0xff));
        end(&mut fleet);
        let _either = fleet.run();
        let device = &fleet.devices[0];
        assert!(device.outcome.is_some() && !device.flash.leaks(&seed));
        assert!(device.pads.dump().iter().all(|&byte| byte == 0xff));
    }
}

/// What is left in the workspace may depend on the parameters, but not on the client's secrets.
#[test]
fn rule_9_the_workspace_is_wiped_when_the_round_ends() {
    use ringsum_client::{Client, MemoryFlash, Settings, Step};
    let workspace_after = |seed: u64, phases: &[Phase]| {
        let mut fleet = Fleet::new(seed, &options(3, 10, |_| {}));
        fleet.silent_from[0] = Some(Phase::Join);
        let (mut workspace, update) = (vec![0; 1 << 14], fleet.devices[0].update().clone());
        let mut client =
            Client::new(MemoryFlash::new(2), &mut workspace, update, Settings::default()).unwrap();
        for &phase in phases {
            let (mut request, mut reply) = ([0; 1024], None::<Vec<u8>>);
            fleet.run_until(phase);
            while let Ok(Step::Send(len)) =
                client.step(reply.as_deref(), &mut request, &mut fleet.rng)
            {
                reply = Some(fleet.server.exchange(0, &request[..len]));
            }
        }
        // Without its destructor, which would wipe too.
        std::mem::forget(client);
        workspace
    };
    let phases = [Phase::Join, Phase::Cohort, Phase::Upload, Phase::Finish, Phase::Done];
    assert!(workspace_after(1, &phases[..4]) != workspace_after(2, &phases[..4]));
    assert!(workspace_after(1, &phases) == workspace_after(2, &phases));
}

#[test]
fn rule_4_a_neighbour_outside_the_frozen_set_is_neither_listed_nor_helped_with() {
    let fleet = || {
        let mut fleet = Fleet::new(1, &options(8, 10, |_| {}));
        fleet.run_until(Phase::Cohort);
        fleet.act(7, Phase::Cohort);
        fleet.server.round.expel(7, fleet.server.now);
        fleet.run_until(Phase::Finish);
        fleet
    };
    let demand = task(1, Doc::Unmask, 0, &help_input(&fleet(), 7));
    assert_eq!(insist(&mut fleet(), &demand, &[]), left(Reason::Forbidden));
    let everyone = [(Doc::Roster, vec![8, 0, 0, 0, 0, 0x7f])];
    assert_eq!(
        insist(&mut fleet(), &task(1, Doc::Finish, 0, &[]), &everyone),
        left(Reason::RoundChanged)
    );
}

#[test]
fn only_the_output_client_seals_and_only_to_the_roster_and_nobody_rebuilds_its_key() {
    let fleet = |output| {
        let options = options(8, 10, |o| o.hidden_output = true);
        let mut fleet = Fleet::with(1, &options, |spec| spec.output_client = Some(output));
        fleet.silent_from[7] = Some(Phase::Upload);
        fleet.run_until(Phase::Finish);
        fleet
    };
    let wrap = |fleet: &Fleet, to: usize| {
        let audit = &fleet.devices[to].audit;
        task(
            1,
            Doc::Wrap,
            0,
            &[&audit.seat.unwrap().to_le_bytes(), &audit.document(Doc::Keys)[48..]].concat(),
        )
    };
    assert!(matches!(insist(&mut fleet(0), &wrap(&fleet(0), 2), &[]), Turn::Send(_)));
    let strip = vec![0; fleet(1).devices[0].audit.terms().params.strip_bytes()];
    for (output, demand) in [
        (0, wrap(&fleet(0), 7)),
        (1, wrap(&fleet(1), 2)),
        (1, task(1, Doc::Seal, 0, &strip)),
        (1, task(1, Doc::Recover, 0, &help_input(&fleet(1), 1))),
    ] {
        assert_eq!(insist(&mut fleet(output), &demand, &[]), left(Reason::Forbidden));
    }
}

#[test]
fn a_round_has_one_outcome_however_often_its_last_reply_comes() {
    let mut fleet = default_fleet_at(Phase::Done);
    fleet.run().unwrap();
    assert_eq!(fleet.devices[0].step(Some(&task(1, Doc::Result, 0, &[]))), Turn::Wait);
    assert_eq!(fleet.devices[0].outcome, Some(Outcome::Delivered));
}
