//! Waiting for a round, on a simulated clock.

use std::time::Duration;

use ringsum_client::driver::Event;
use ringsum_client::{MemoryFlash, Outcome};

use crate::drivers::{KINDS, Kind, driver, until_done};
use crate::world::{Shared, World, credential, member, sums};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Runs a device from power-up until it may sleep, and returns for how long.
fn wake(kind: Kind, world: &Shared) -> Duration {
    let mut client = member(0, world.borrow().flash.clone()).unwrap();
    let seed = world.borrow().wakes as u64;
    let mut advance = driver(kind, world, credential(), seed);
    loop {
        if let Event::Sleep { ms } = advance(&mut client).unwrap() {
            return Duration::from_millis(ms.into());
        }
    }
}

#[test]
fn a_device_that_powers_down_waits_a_day_in_under_50_kb_and_then_takes_part() {
    for kind in KINDS {
        let world = World::new(1);
        // What `ringsum serve` says by default when no round is near.
        world.borrow_mut().sleep_ms = Some(900_000);
        while world.borrow().now < DAY {
            let time = wake(kind, &world);
            assert!(time <= Duration::from_secs(900), "it would be late");
            world.borrow_mut().pass(time);
        }
        let (bytes, wakes) = (world.borrow().bytes, world.borrow().wakes);
        println!("{kind:?}: {bytes} bytes and {wakes} wakes in a day");
        assert!(bytes < 50_000 && wakes < 110);
        assert_eq!(world.borrow().flash.worked(), 0, "waiting wears the flash");

        world.borrow_mut().open(1);
        let mut client = member(0, MemoryFlash::new(2)).unwrap();
        let mut advance = driver(kind, &world, credential(), 1);
        assert_eq!(until_done(&world, || advance(&mut client)).0, Outcome::Delivered);
        assert_eq!(client.app().result, sums());
    }
}

#[test]
fn a_connection_is_kept_through_short_sleeps_only() {
    for (ms, connections) in [(10_000, 1), (900_000, 3)] {
        let (world, mut client) = (World::new(1), member(0, MemoryFlash::new(2)).unwrap());
        world.borrow_mut().sleep_ms = Some(ms);
        let mut advance = driver(Kind::Tcp, &world, credential(), 1);
        let events = std::iter::repeat_with(|| advance(&mut client).unwrap());
        assert_eq!(events.filter(|&event| event != Event::Busy).take(3).count(), 3);
        assert_eq!(world.borrow().connections, connections);
    }
}

#[test]
fn an_aggregator_that_names_no_time_or_none_worth_having_is_not_flooded() {
    for (answer, pause) in [(None, 875..=1000), (Some(0), 88..=100)] {
        let world = World::new(1);
        world.borrow_mut().sleep_ms = answer;
        assert!(pause.contains(&wake(Kind::Tcp, &world).as_millis()));
    }
}
