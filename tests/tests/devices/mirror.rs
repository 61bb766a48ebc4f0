//! Flash that can only be awaited.

use ringsum_client::Error;
use ringsum_client::driver::asynch::{Mirror, TcpDriver, mirror_len};
use ringsum_client::driver::{self, Event, buffer_len};
use ringsum_client::embedded_storage::nor_flash as blocking;
use ringsum_client::embedded_storage_async::nor_flash::{
    ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash,
};
use ringsum_tests::MockFlash;
use std::cell::Cell;
use std::time::Duration;

use crate::drivers::{Kind, driver, until_done};
use crate::network::{Delay, Tcp, block_on, pause, poll};
use crate::world::{Shared, World, credential, member, rng, sums};

const REGION: usize = 3 * 512;

thread_local! {
    /// The erases so far, and those that the radio will make fail.
    static ERASES: Cell<(u32, [u32; 2])> = const { Cell::new((0, [0, 0])) };
}

/// Each access takes a while, and insists on a buffer that DMA can reach.
struct Slow(MockFlash);

impl ErrorType for Slow {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Slow {
    const READ_SIZE: usize = <MockFlash as blocking::ReadNorFlash>::READ_SIZE;

    async fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        assert!(out.as_ptr().addr().is_multiple_of(4));
        blocking::ReadNorFlash::read(&mut self.0, offset, out)
    }

    fn capacity(&self) -> usize {
        blocking::ReadNorFlash::capacity(&self.0)
    }
}

impl NorFlash for Slow {
    const WRITE_SIZE: usize = <MockFlash as blocking::NorFlash>::WRITE_SIZE;
    const ERASE_SIZE: usize = <MockFlash as blocking::NorFlash>::ERASE_SIZE;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        pause().await;
        let (count, [first, end]) = ERASES.get();
        ERASES.set((count + 1, [first, end]));
        if (first..end).contains(&count) {
            return Err(NorFlashErrorKind::Other);
        }
        blocking::NorFlash::erase(&mut self.0, from, to)
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        assert!(bytes.as_ptr().addr().is_multiple_of(4));
        pause().await;
        blocking::NorFlash::write(&mut self.0, offset, bytes)
    }
}

/// Runs rounds on mirrored flash until each has given the right sums, starting again whenever the
/// client is not sound. A call is dropped after `polls(call)`. Returns the number of starts, and the
/// mirror's buffer.
fn run(world: &Shared, rounds: u64, polls: fn(usize) -> usize) -> (usize, Vec<u8>) {
    let (flash, mut buffer) = (world.borrow().flash.clone(), [0; buffer_len(256)]);
    let (tcp, delay) = (Tcp::new(world), Delay(world.clone()));
    let mut driver = TcpDriver::new(tcp, delay, rng(1), credential(), &mut buffer);
    let mut copy = vec![0; mirror_len(REGION)];
    let mut mirror = Mirror::new(Slow(flash.clone()), 0..REGION as u32, &mut copy).unwrap();
    let (mut round, mut calls) = (1, 0..100_000);
    world.borrow_mut().open(round);
    for starts in 1.. {
        flash.power_on();
        let mut client = block_on(mirror.start(|flash| member(0, flash))).unwrap();
        let mut dropped = false;
        while client.is_sound() {
            let event =
                poll(driver.advance(&mut client), polls(calls.next().expect("it is stuck")));
            dropped = event.is_none();
            if let Some(Ok(Event::Sleep { ms })) = event {
                world.borrow_mut().pass(Duration::from_millis(ms.into()));
            }
            if client.client().app().result == sums() {
                client.client_mut().app_mut().result = Default::default();
                if round == rounds {
                    let starts = starts + usize::from(!client.is_sound());
                    drop(client);
                    return (starts, copy);
                }
                round += 1;
                world.borrow_mut().open(round);
            }
        }
        if !dropped {
            let sent = world.borrow().bytes;
            for _ in 0..20 {
                assert_eq!(block_on(driver.advance(&mut client)), Err(Error::Flash.into()));
            }
            assert_eq!(world.borrow().bytes, sent, "a client that is ahead of its flash spoke");
        }
    }
    unreachable!()
}

#[test]
fn whenever_a_frame_leaves_the_flash_holds_what_blocking_flash_would() {
    for start in MockFlash::<512>::starts(3) {
        let [ours, theirs] = [(); 2].map(|()| World::new(1));
        for world in [&ours, &theirs] {
            world.borrow_mut().flash = MockFlash::with(start.clone(), 1);
        }
        let (starts, copy) = run(&ours, 3, |_| 10_000);
        assert_eq!(starts, 1);

        let mut client = member(0, theirs.borrow().flash.clone()).unwrap();
        let mut advance = driver(Kind::Tcp, &theirs, credential(), 1);
        for round in 1..=3 {
            theirs.borrow_mut().open(round);
            until_done(&theirs, || advance(&mut client));
        }
        assert!(ours.borrow().frames == theirs.borrow().frames);
        let erased = theirs.borrow().flash.dump();
        assert_eq!(ours.borrow().flash.dump(), erased);
        assert!(copy[..REGION] == erased && copy[REGION..].iter().all(|&byte| byte == 0));
    }
}

#[test]
fn a_round_survives_a_failure_anywhere_in_its_writes() {
    let world = World::new(1);
    run(&world, 1, |_| 10_000);
    for cut in (0..world.borrow().flash.worked()).step_by(61) {
        let world = World::new(cut);
        world.borrow().flash.cut_after(cut);
        assert_eq!(run(&world, 1, |_| 10_000).0, 2, "cut at {cut}");
    }
}

/// Keys that left without being stored would cost the device the round.
#[test]
fn a_write_that_is_cancelled_lets_nothing_out() {
    let patterns: [fn(usize) -> usize; 3] = [
        |call| if call % 7 == 0 && call < 300 { 4 } else { 10_000 },
        |call| if call % 2 == 0 && call < 300 { 2 + call % 5 } else { 10_000 },
        |call| if call < 100 { 4 } else { 10_000 },
    ];
    let starts = patterns.map(|polls| run(&World::new(1), 2, polls).0);
    assert!(starts.iter().all(|&starts| starts > 1), "{starts:?}");
}

#[test]
fn a_worn_page_is_passed_over() {
    let world = World::new(1);
    world.borrow().flash.wear_out(512);
    assert_eq!(run(&world, 4, |_| 10_000).0, 3);
}

#[test]
fn pages_that_a_busy_radio_made_fail_are_tried_again() {
    for first in 1..4 {
        let world = World::new(1);
        ERASES.set((0, [first, first + 4]));
        assert!(run(&world, 4, |_| 10_000).0 > 4);
    }
}

#[test]
fn a_word_that_cannot_be_read_counts_as_decayed() {
    let world = World::new(1);
    world.borrow().flash.add_ecc();
    world.borrow().flash.spoil(8..16);
    assert_eq!(run(&world, 2, |_| 10_000).0, 1);
}

#[test]
fn a_blocking_driver_cannot_run_ahead_of_the_flash() {
    let (world, mut copy) = (World::new(1), vec![0; mirror_len(REGION)]);
    let flash = Slow(world.borrow().flash.clone());
    let mut mirror = Mirror::new(flash, 0..REGION as u32, &mut copy).unwrap();
    let mut client = block_on(mirror.start(|flash| member(0, flash))).unwrap();
    let mut buffer = [0; buffer_len(256)];
    let mut driver = driver::TcpDriver::new(Tcp::new(&world), rng(1), credential(), &mut buffer);
    world.borrow_mut().open(1);
    let error = (0..1000).find_map(|_| driver.advance(client.client_mut()).err());
    assert_eq!(error, Some(Error::Flash.into()));
    assert!(world.borrow().frames.iter().all(|(frame, _)| frame.len() < 20), "its keys left");
}

#[test]
fn a_region_or_a_buffer_that_does_not_suit_is_refused() {
    let enough = mirror_len(1024);
    for (region, len) in [(0..1024, enough - 1), (8..1032, enough), (1024..2048, enough)] {
        let refused = Mirror::new(Slow(MockFlash::erased(3, 1)), region, &mut vec![0; len]).err();
        assert_eq!(refused, Some(Error::UnsuitableFlash));
    }
}
