//! The example's outbox, on flash that fails.

#[path = "../../../firmware-example/src/bin/message/outbox.rs"]
mod example;

use example::{Outbox, Stored};
use ringsum_tests::{MockFlash, Wear};

const PAGES: usize = 3;
/// The pages without the header.
const ROOM: usize = PAGES * 512 - 16;

fn upload(round: u64, len: usize) -> Vec<u8> {
    (0..len).map(|at| (at as u64 * 31 + round) as u8).collect()
}

fn store(flash: &MockFlash, round: u64, len: usize) -> Option<Stored> {
    let mut outbox = Outbox::new(flash.clone());
    for (index, piece) in upload(round, len).chunks(139).enumerate() {
        outbox.write(139 * index, piece);
    }
    outbox.commit(round)
}

/// The round and the bytes that a device would send after a reboot.
fn sent(flash: &MockFlash) -> Option<(u64, Vec<u8>)> {
    let (mut outbox, mut bytes) = (Outbox::new(flash.clone()), Vec::new());
    let stored = outbox.stored()?;
    outbox.send(stored, |piece| std::io::Write::write_all(&mut bytes, piece)).unwrap();
    Some((stored.round, bytes))
}

#[test]
fn it_keeps_an_upload_of_any_length_that_fits_until_it_is_cleared() {
    for contents in MockFlash::<512>::starts(PAGES) {
        let flash = MockFlash::with(contents, 0);
        assert_eq!(sent(&flash), None);
        for len in (1..40).chain(490..520).chain([ROOM]) {
            assert_eq!(store(&flash, 7, len), Some(Stored { round: 7, len }));
            assert_eq!(sent(&flash), Some((7, upload(7, len))));
        }
        Outbox::new(flash.clone()).clear();
        assert_eq!(sent(&flash), None);
        assert_eq!((store(&flash, 7, ROOM + 1), sent(&flash)), (None, None));
    }
}

#[test]
fn a_power_cut_at_any_byte_loses_only_that_attempt() {
    let before = MockFlash::erased(PAGES, 0);
    store(&before, 1, 700).unwrap();
    for bytes in 0.. {
        let flash = before.fork(bytes);
        flash.cut_after(bytes);
        let stored = store(&flash, 2, 600);
        if !flash.power_on() {
            assert!(stored.is_some() && bytes > 600);
            break;
        }
        let whole = [None, Some((1, upload(1, 700))), Some((2, upload(2, 600)))];
        assert!(stored.is_none() && whole.contains(&sent(&flash)), "a cut after {bytes} bytes");
        store(&flash, 3, 600).unwrap();
        assert_eq!(sent(&flash), Some((3, upload(3, 600))));
    }
}

#[test]
fn a_damaged_upload_is_never_sent() {
    let sound = MockFlash::erased(PAGES, 0);
    store(&sound, 1, 600).unwrap();
    for byte in 0..16 + 600 {
        let flash = sound.fork(0);
        flash.damage(|bytes| bytes[byte] ^= 1 << (byte % 8));
        assert_eq!(sent(&flash), None, "byte {byte}");
    }
    sound.spoil(300..301);
    assert_eq!(sent(&sound), None);

    let worn = MockFlash::erased(PAGES, 0);
    worn.wear_page(1, Wear::IgnoresWrites);
    assert_eq!(store(&worn, 1, 600), None);
}

#[test]
fn an_upload_that_begins_again_replaces_the_first_and_one_with_a_gap_is_not_kept() {
    let flash = MockFlash::erased(PAGES, 0);
    let mut outbox = Outbox::new(flash.clone());
    outbox.write(0, &[1; 600]);
    outbox.write(0, &[2; 100]);
    outbox.commit(5).unwrap();
    assert_eq!(sent(&flash), Some((5, vec![2; 100])));
    outbox.write(0, &[3; 100]);
    outbox.write(101, &[3; 100]);
    assert_eq!((outbox.commit(6), sent(&flash)), (None, None));
}
