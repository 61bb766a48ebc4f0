//! Whole rounds in which one device loses power at each byte of each write and erase in turn.

use crate::oracle::seed_on;
use ringsum_aggregator::{Finish, Phase, Policy, Standing};
use ringsum_client::internals::oracle::Oracle;
use ringsum_client::{Outcome, Reason, workspace_words};
use ringsum_tests::{Device, Fleet, MockFlash, Wear, options};

fn small(mut fleet: Fleet) -> Fleet {
    fleet.devices.iter_mut().for_each(|device| device.workspace = workspace_words(1024, 1));
    fleet
}

/// Runs a round for each byte that device 0 writes to or erases from one of its flashes. After the cut
/// it must resume, with the audit content, and end with no secret stored. Returns the number of cuts.
///
/// Every other run has ECC, but for the oracle's flash: see the test of that.
fn cut_everywhere(
    fleet: impl Fn() -> Fleet,
    flash: fn(&Device) -> &MockFlash,
    after: fn(&mut Fleet),
) -> u64 {
    (0..)
        .take_while(|&byte| {
            let mut fleet = small(fleet());
            if byte % 2 == 1 {
                fleet.devices[0].pads.add_ecc();
                fleet.devices[0].standing.add_ecc();
            }
            flash(&fleet.devices[0]).cut_after(byte);
            fleet.run_until(Phase::Done);
            let seed = seed_on(&fleet.devices[0].flash);
            assert!(fleet.run().unwrap().contains(&0), "cut at byte {byte}");
            let device = &fleet.devices[0];
            assert_eq!(device.update().result, fleet.server.result().unwrap());
            assert!(
                !device.flash.leaks(&seed) && device.pads.dump().iter().all(|&byte| byte == 0xff)
            );
            let was_cut = device.power_cuts == 1;
            if was_cut {
                after(&mut fleet);
            }
            was_cut
        })
        .count() as u64
}

fn from_contents(start: usize) {
    let contents = &MockFlash::<512>::starts(2)[start];
    let fleet = || {
        let mut fleet =
            Fleet::new(1, &options(3, 40, |o| (o.bits, o.policy) = (Some(12), Policy::Strict)));
        fleet.devices[0].flash = MockFlash::with(contents.clone(), 1);
        fleet
    };
    let cuts = cut_everywhere(fleet, |device| &device.flash, |_| {});
    println!("{cuts} cuts");
    assert!(cuts > 5 * 192);
}

#[test]
fn a_round_resumes_from_erased_flash() {
    from_contents(0);
}

#[test]
fn a_round_resumes_from_zeroed_flash() {
    from_contents(1);
}

#[test]
fn a_round_resumes_from_random_flash() {
    from_contents(2);
}

/// With pages that are marked as erased, no erase falls within the round, and so no cut of one can
/// make its newest record doubtful.
#[test]
fn a_round_resumes_under_ecc_beside_a_worn_page() {
    let used = MockFlash::with(vec![0; 5 * 512], 1);
    used.add_ecc();
    Oracle::open(used.clone()).unwrap();
    used.wear_page(1, Wear::IgnoresWrites);
    let fleet = || {
        let mut fleet =
            Fleet::new(1, &options(3, 40, |o| (o.bits, o.policy) = (Some(12), Policy::Strict)));
        fleet.devices[0].flash = used.fork(1);
        fleet
    };
    assert!(cut_everywhere(fleet, |device| &device.flash, |_| {}) > 5 * 192);
}

#[test]
fn a_round_resumes_from_a_cut_in_its_pads() {
    let fleet = || {
        let mut fleet =
            Fleet::new(1, &options(3, 40, |o| (o.bits, o.policy) = (Some(12), Policy::Strict)));
        fleet.devices[0].update_mut().delay = 2;
        fleet
    };
    assert!(cut_everywhere(fleet, |device| &device.pads, |_| {}) > 2 * 512);
}

#[test]
fn a_cohort_is_founded_whole_across_a_cut_in_its_secrets() {
    fn strict() -> ringsum_aggregator::Options {
        options(3, 5, |o| (o.bits, o.policy, o.finish) = (Some(12), Policy::Strict, Finish::Key))
    }
    let resume = |fleet: &mut Fleet| {
        let cohort = fleet.server.round.cohort().unwrap();
        fleet.next_round(&strict(), |spec| spec.standing = Standing::Resume(cohort));
        assert_eq!(fleet.run(), Ok(vec![0, 1, 2]));
    };
    let fleet = || Fleet::with(1, &strict(), |spec| spec.standing = Standing::Found);
    assert!(cut_everywhere(fleet, |device| &device.standing, resume) > 512);
}

/// The device trains again after each cut, and gets another update. It may use the new one only if
/// none of the old one can have left.
#[test]
fn a_cut_while_the_pads_are_spent_never_lets_two_updates_out() {
    let (mut resumed, mut withdrew) = (0, 0);
    for byte in 0.. {
        let mut fleet = small(Fleet::new(
            1,
            &options(4, 40, |o| (o.bits, o.policy) = (Some(12), Policy::Strict)),
        ));
        fleet.run_until(Phase::Upload);
        fleet.devices[0].update_mut().delay = 1;
        fleet.talk(0, None, |_| {}, |_| false);
        fleet.devices[0].flash.cut_after(byte);
        fleet.talk(
            0,
            None,
            |_| {},
            |ask| matches!(ask, ringsum_client::internals::wire::Ask::Put(..)),
        );
        let was_cut = fleet.devices[0].power_cuts == 1;
        assert_eq!(fleet.devices[0].uploaded.1.is_empty(), was_cut, "spent before anything leaves");
        fleet.devices[0].reboot();
        fleet.devices[0].update_mut().values.fill(1);
        if fleet.run().unwrap().contains(&0) {
            resumed += 1;
        } else if was_cut {
            assert_eq!(fleet.devices[0].outcome, Some(Outcome::Left(Reason::UpdateChanged)));
            withdrew += 1;
        }
        if !was_cut {
            break;
        }
    }
    assert!(resumed > 100 && withdrew > 10, "{resumed} {withdrew}");
}

#[test]
fn a_round_goes_on_after_a_passing_fault_of_the_flash() {
    let fleet = || {
        let mut fleet =
            Fleet::new(1, &options(3, 40, |o| (o.bits, o.policy) = (Some(12), Policy::Strict)));
        fleet.devices[0].reboots = false;
        fleet
    };
    assert!(cut_everywhere(fleet, |device| &device.flash, |_| {}) > 5 * 192);
}
