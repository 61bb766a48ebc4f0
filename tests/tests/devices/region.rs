//! A client that is given a region of its chip's flash.

use embedded_storage::nor_flash::{NorFlash, ReadNorFlash};
use ringsum_client::{Error, FlashRegion, MemoryFlash};

const PAGE: u32 = MemoryFlash::ERASE_SIZE as u32;

#[test]
fn nothing_reaches_the_program_on_either_side_of_a_region() {
    let (mut chip, program) = (MemoryFlash::new(4), vec![0x5a; 4 * PAGE as usize]);
    chip.erase(0, 4 * PAGE).and_then(|()| chip.write(0, &program)).unwrap();

    let mut region = FlashRegion::new(&mut chip, PAGE..3 * PAGE).unwrap();
    region.erase(0, 2 * PAGE).and_then(|()| region.write(0, &[1; 32])).unwrap();
    let mut read = [0; 32];
    region.read(0, &mut read).unwrap();
    assert_eq!(read, [1; 32]);
    for offset in [2 * PAGE - 32, 2 * PAGE, u32::MAX - PAGE + 1] {
        assert!(region.write(offset, &[0; 64]).is_err(), "{offset}");
        assert!(region.read(offset, &mut [0; 64]).is_err(), "{offset}");
    }
    assert!(region.erase(PAGE, 3 * PAGE).is_err());

    let mut expected = program;
    expected[PAGE as usize..3 * PAGE as usize].fill(0xff);
    expected[PAGE as usize..][..32].fill(1);
    let mut after = vec![0; expected.len()];
    chip.read(0, &mut after).unwrap();
    assert!(after == expected);
}

#[test]
fn a_region_is_whole_pages_of_the_chip() {
    for (start, end) in [(32, 2 * PAGE), (0, 2 * PAGE + 32), (PAGE, 5 * PAGE), (2 * PAGE, PAGE)] {
        let region = FlashRegion::new(MemoryFlash::new(4), start..end);
        assert_eq!(region.err(), Some(Error::UnsuitableFlash), "{start}..{end}");
    }
}
