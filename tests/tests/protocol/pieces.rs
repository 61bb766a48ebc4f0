//! Calls that stop with `Progress::Busy`: how much each does, and what may happen between two.

use ringsum_aggregator::{Finish, Options, Phase, Policy, Standing};
use ringsum_client::internals::wire::MAX_FRAME;
use ringsum_client::{Outcome, Reason};
use ringsum_tests::{Device, Fleet, MockFlash, Running, Wear, options};
use std::cell::Cell;
use std::rc::Rc;

/// The most that one of a device's calls has done: values or bytes to and from the application,
/// and bytes of the pads and of the standing secrets.
fn watch(device: &mut Device) -> Rc<Cell<[u64; 3]>> {
    let (pads, standing) = (device.pads.clone(), device.standing.clone());
    let (most, mut before) = (
        Rc::new(Cell::new([0; 3])),
        [device.update().handled.get(), pads.accessed(), standing.accessed()],
    );
    let shared = most.clone();
    device.after_call = Some(Box::new(move |client, _| {
        let now = [client.app().handled.get(), pads.accessed(), standing.accessed()];
        shared.update(|most| [0, 1, 2].map(|i| most[i].max(now[i] - before[i])));
        before = now;
        true
    }));
    most
}

#[test]
fn a_call_does_not_grow_with_the_model_or_the_frame() {
    let options = options(3, 40_000, |o| (o.bits, o.policy) = (Some(12), Policy::Strict));
    let mut fleet = Fleet::with(1, &options, |spec| spec.model = vec![7; 200_000]);
    for (device, delay) in fleet.devices.iter_mut().zip([0, 1]) {
        (device.frame, device.pads) = (MAX_FRAME, MockFlash::erased(600, 1));
        device.update_mut().delay = delay;
    }
    let watched = [0, 1].map(|index| watch(&mut fleet.devices[index]));
    assert_eq!(fleet.run(), Ok(vec![0, 1, 2]));
    assert!(
        fleet.devices[1].pads.worked() > 400_000
            && fleet.devices[0].update().model.len() == 200_000
    );
    for [handled, pads, _] in watched.map(|most| most.get()) {
        assert!(handled <= 4096 && pads <= 8192, "{handled}, {pads}");
    }
}

#[test]
fn a_call_does_not_grow_with_the_cohort() {
    let options = options(70, 5, |o| (o.policy, o.finish) = (Policy::Strict, Finish::Key));
    let mut fleet = Fleet::with(1, &options, |spec| spec.standing = Standing::Found);
    fleet.devices.iter_mut().for_each(|device| device.standing = MockFlash::erased(5, 1));
    assert_eq!(fleet.run().unwrap().len(), 70);

    let cohort = fleet.server.round.cohort().unwrap();
    fleet.next_round(&options, |spec| spec.standing = Standing::Resume(cohort));
    fleet.silent_from[68..].fill(Some(Phase::Upload));
    let most = watch(&mut fleet.devices[0]);
    assert_eq!(fleet.run().unwrap().len(), 68);
    assert!((32 * 32..=40 * 32).contains(&most.get()[2]), "{most:?}");
}

/// Runs a round for each time that device 0 is busy in it, and has `meddle` act at that time.
fn at_each_pause(options: &Options, meddle: fn(&mut Running) -> bool, check: fn(Fleet)) -> u32 {
    let meddled_at = |pause: &u32| {
        let mut fleet = Fleet::with(1, options, |spec| spec.model = vec![7; 5000]);
        let device = &mut fleet.devices[0];
        (device.frame, device.pads) = (8192, MockFlash::erased(30, 1));
        device.update_mut().delay = 1;
        let (left, pause) = (Rc::new(Cell::new(i64::from(*pause))), *pause);
        let shared = left.clone();
        device.after_call = Some(Box::new(move |client, busy| {
            !busy || shared.replace(shared.get() - 1) != 0 || meddle(client)
        }));
        println!("pause {pause}");
        check(fleet);
        left.get() < 0
    };
    (0..).take_while(meddled_at).count() as u32
}

fn two_blocks() -> Options {
    options(4, 2100, |o| o.bits = Some(10))
}

/// The audit holds each repeated record to the bytes that it had before.
#[test]
fn a_reply_that_is_given_up_half_way_loses_nothing() {
    let check = |mut fleet: Fleet| {
        assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]));
        assert!(fleet.devices[0].pads.dump().iter().all(|&byte| byte == 0xff));
    };
    assert!(at_each_pause(&two_blocks(), |_| false, check) > 60);
}

#[test]
fn an_update_that_changes_between_two_calls_is_sent_whole_or_not_at_all() {
    let change = |client: &mut Running| {
        client.app_mut().values.fill(1);
        true
    };
    let check = |mut fleet: Fleet| {
        fleet.run_until(Phase::Finish);
        if fleet.devices[0].outcome != Some(Outcome::Left(Reason::UpdateChanged)) {
            // This compares the result with the values that the device had as each frame left.
            assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]));
        }
    };
    assert!(at_each_pause(&two_blocks(), change, check) > 60);
}

#[test]
fn a_worn_page_of_pads_costs_only_the_precomputation() {
    for wear in [Wear::IgnoresWrites, Wear::FailsErases, Wear::Dead] {
        let mut fleet = Fleet::new(1, &two_blocks());
        fleet.devices[0].pads = MockFlash::erased(30, 1);
        fleet.devices[0].pads.wear_page(1, wear);
        fleet.devices[0].update_mut().delay = 3;
        assert_eq!(fleet.run(), Ok(vec![0, 1, 2, 3]), "{wear:?}");
        assert_eq!(fleet.devices[0].outcome, Some(Outcome::Delivered));
    }
}
