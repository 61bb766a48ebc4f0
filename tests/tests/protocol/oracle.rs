//! The oracle alone, on a flash that loses power.

use ringsum_client::internals::keys::{Context, Keys};
use ringsum_client::internals::oracle::{Oracle, Pin, Refusal};
use ringsum_client::internals::secret::RoundSeed;
use ringsum_client::{Error, FileFlash};
use ringsum_tests::{MockFlash, Wear};

const SLOT: usize = 192;

fn seed(round: u64) -> [u8; 32] {
    ringsum_client::internals::keys::hash("test seed", &[&round.to_le_bytes()])
}

fn keys(round: u64) -> Keys {
    Keys::new(RoundSeed::new(seed(round)), Context([round as u8; 32]))
}

/// The round seed in a flash, read by the documented layout.
pub fn seed_on(flash: &MockFlash) -> [u8; 32] {
    let bytes = flash.dump();
    let mut slots = bytes.chunks(512).flat_map(|page| page.chunks_exact(SLOT));
    let live =
        slots.find(|slot| slot.starts_with(b"RSO\x01") && slot[16] == 1).expect("a live round");
    live[49..81].try_into().unwrap()
}

/// The writes of a round. Afterwards [`stage`] is one higher.
fn advance<F: embedded_storage::nor_flash::NorFlash>(
    oracle: &mut Oracle<F>,
) -> Result<(), Refusal> {
    match stage(oracle) % 5 {
        0 => oracle.setup(oracle.round() + 1, keys(oracle.round() + 1)),
        1 => oracle.pin(Pin::Neighbours, [1; 16]),
        2 => oracle.write(10, Some([2; 16])),
        3 => oracle.pin(Pin::Roster, [3; 16]),
        _ => Ok(oracle.erase()?),
    }
}

/// How many writes an oracle has behind it.
fn stage<F: embedded_storage::nor_flash::NorFlash>(oracle: &Oracle<F>) -> u64 {
    let Ok(live) = oracle.keys() else { return 5 * oracle.round() };
    assert_eq!(live.noise().expose(), keys(oracle.round()).noise().expose());
    assert_eq!(oracle.read(10).is_some(), oracle.is_pinned(Pin::Update));
    let pins =
        [Pin::Neighbours, Pin::Update, Pin::Roster].map(|pin| u64::from(oracle.is_pinned(pin)));
    5 * oracle.round() - 4 + pins.iter().sum::<u64>()
}

/// Boots and goes on to the end of a round, or until the power fails. Nothing acknowledged may be
/// lost, and at most the write that was cut may be gained. Only where a cut erase can have left
/// words unreadable may the round have been ended instead.
fn boot(flash: &MockFlash, acknowledged: &mut u64, end: u64, may_end: bool) -> bool {
    let finished = Oracle::open(flash.clone()).map_err(Refusal::from).and_then(|mut oracle| {
        let found = stage(&oracle);
        assert!((*acknowledged..=*acknowledged + 1).contains(&found) || may_end && found == end);
        *acknowledged = found;
        while *acknowledged < end {
            advance(&mut oracle)?;
            *acknowledged += 1;
        }
        Ok(())
    });
    assert_eq!(finished.is_err(), flash.power_on());
    finished.is_ok()
}

/// Cuts the next round twice, and returns in how many ways. Every byte is the first cut. The second
/// takes every `stride`th byte, from an offset that moves with the first; with `RINGSUM_EXHAUSTIVE`
/// set it takes every byte.
fn cut_in_pairs(start: &MockFlash, ecc: bool, stride: u64) -> u64 {
    let stride = if std::env::var_os("RINGSUM_EXHAUSTIVE").is_some() { 1 } else { stride };
    let round = Oracle::open(start.fork(0)).unwrap().round() + 1;
    let mut pairs = 0;
    for first in 0.. {
        let (flash, mut acknowledged) = (start.fork(first), 5 * round - 5);
        if ecc {
            flash.add_ecc();
        }
        flash.cut_after(first);
        if boot(&flash, &mut acknowledged, 5 * round, false) {
            break;
        }
        let may_end = ecc && flash.cut_an_erase();
        for second in (first % stride..).step_by(stride as usize) {
            let (flash, mut acknowledged) = (flash.fork(first << 20 | second), acknowledged);
            flash.cut_after(second);
            let uncut = boot(&flash, &mut acknowledged, 5 * round, may_end);
            let may_end = may_end || ecc && flash.cut_an_erase();
            assert!(uncut || boot(&flash, &mut acknowledged, 5 * round, may_end));
            assert!(!flash.leaks(&seed(round)));
            if uncut {
                break;
            }
            pairs += 1;
        }
    }
    pairs
}

#[test]
fn power_cuts_at_every_byte_and_in_pairs_lose_nothing_and_leave_no_secret() {
    let starts = MockFlash::<512>::starts(2).map(|start| MockFlash::with(start, 0));
    let pairs: u64 = starts.iter().map(|start| cut_in_pairs(start, false, 97)).sum();
    assert!(pairs > 100_000, "{pairs}");
}

#[test]
fn so_do_they_under_ecc_on_marked_pages_and_beside_a_worn_one() {
    for wear in [None, Some(Wear::IgnoresWrites), Some(Wear::KeepsZeros)] {
        let flash = MockFlash::erased(4, 0);
        assert!(boot(&flash, &mut 0, 10, false));
        wear.inspect(|&wear| flash.wear_page(3, wear));
        let pairs = cut_in_pairs(&flash, true, 499);
        assert!(pairs > 3000, "{pairs}");
    }
}

#[test]
fn two_torn_writes_then_a_good_one_and_a_torn_delete_never_bring_the_old_value_back() {
    let flash = MockFlash::<1024>::erased(2, 1);
    let open = || Oracle::open(flash.clone()).unwrap();
    advance(&mut open()).unwrap();
    for torn in [[8; 16], [9; 16]] {
        flash.cut_after(100);
        assert_eq!(open().pin(Pin::Neighbours, torn), Err(Refusal::Fault(Error::Flash)));
        flash.power_on();
    }
    open().pin(Pin::Neighbours, [1; 16]).unwrap();
    assert_eq!(open().pin(Pin::Neighbours, [1; 16]), Ok(()));
    assert_eq!(open().pin(Pin::Neighbours, [9; 16]), Err(Refusal::Conflict));

    // The cut comes as the old page is about to be erased.
    flash.cut_after(1024 + 32 + SLOT as u64);
    assert_eq!(open().erase(), Err(Error::Flash));
    flash.power_on();
    assert!(open().keys().is_err() && !flash.leaks(&seed(1)));
    assert_eq!(open().setup(1, keys(1)), Err(Refusal::Conflict));
}

#[test]
fn a_decayed_record_ends_the_round_in_place_of_bringing_an_older_one_back() {
    for bit in 0..SLOT * 8 {
        let flash = MockFlash::<1024>::erased(2, 1);
        let mut oracle = Oracle::open(flash.clone()).unwrap();
        (0..3).for_each(|_| advance(&mut oracle).unwrap());
        flash.damage(|bytes| bytes[2 * SLOT + bit / 8] ^= 1 << (bit % 8));
        // A flipped receipt leaves the record whole.
        assert_eq!(stage(&Oracle::open(flash).unwrap()), if bit < 160 * 8 { 5 } else { 3 });
    }
    let flash = MockFlash::<1024>::erased(2, 1);
    let mut oracle = Oracle::open(flash.clone()).unwrap();
    (0..3).for_each(|_| advance(&mut oracle).unwrap());
    flash.damage(|bytes| bytes[2 * SLOT..3 * SLOT].fill(0));
    assert_eq!(stage(&Oracle::open(flash).unwrap()), 5);
}

#[test]
fn read_gives_bottom_for_what_was_never_written_and_a_full_oracle_does_not_overwrite() {
    let mut oracle = Oracle::open(MockFlash::<512>::erased(2, 1)).unwrap();
    assert!(oracle.read(1).is_none());
    assert_eq!(oracle.write(10, None), Err(Refusal::NoRound));
    oracle.setup(1, keys(1)).unwrap();
    assert!(oracle.read(1).is_none());
    oracle.write(10, None).unwrap();
    assert!(oracle.read(10).is_some() && oracle.read(11).is_none());
    assert_eq!(oracle.setup(2, keys(2)), Err(Refusal::Fault(Error::OracleFull)));
    assert_eq!(oracle.read(10).unwrap().expose(), keys(1).noise().expose());
    oracle.erase().unwrap();
    assert!(oracle.read(1).is_none());
}

#[test]
fn a_round_costs_one_erase_and_wear_is_even_over_10_000_of_them() {
    fn spread<const PAGE: usize>(pages: usize) {
        let flash = MockFlash::<PAGE>::erased(pages, 1);
        for _ in 0..10_000 {
            let mut oracle = Oracle::open(flash.clone()).unwrap();
            (0..5).for_each(|_| advance(&mut oracle).unwrap());
        }
        let erases = flash.erases();
        let (least, most) = (erases.iter().min().unwrap(), erases.iter().max().unwrap());
        println!("{pages} pages of {PAGE}: {least} to {most} erases each");
        assert!(most - least <= 2 && *most as usize <= 10_000 / pages + 2);
    }
    spread::<1024>(4);
    spread::<4096>(3);
}

#[test]
fn too_small_a_flash_and_one_from_a_later_release_are_refused_untouched() {
    assert_eq!(Oracle::open(MockFlash::<512>::erased(1, 1)).err(), Some(Error::UnsuitableFlash));
    let flash = MockFlash::<512>::erased(2, 1);
    advance(&mut Oracle::open(flash.clone()).unwrap()).unwrap();
    flash.damage(|bytes| {
        bytes[3] = 2;
        let check = ringsum_client::internals::keys::hash("slot", &[&bytes[..152]]);
        bytes[152..160].copy_from_slice(&check[..8]);
    });
    let before = flash.dump();
    assert_eq!(Oracle::open(flash.clone()).err(), Some(Error::NewerFlash(2)));
    assert_eq!(flash.dump(), before);
}

#[test]
fn a_file_keeps_the_oracle_for_one_client_at_a_time() {
    let path = std::path::Path::new(env!("CARGO_TARGET_TMPDIR"))
        .join(format!("oracle-{}", std::process::id()));
    let open = || Oracle::open(FileFlash::open(&path, 2).unwrap()).unwrap();
    for expected in 1..=12 {
        advance(&mut open()).unwrap();
        assert_eq!(stage(&open()), expected);
    }
    let held = open();
    assert_eq!(FileFlash::open(&path, 2).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    drop(held);
    let file = MockFlash::<4096>::with(std::fs::read(&path).unwrap(), 0);
    assert!(file.leaks(&seed(3)) && !file.leaks(&seed(2)));
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o077, 0);
    std::fs::remove_file(&path).unwrap();
}

#[test]
fn a_decayed_record_on_a_page_of_its_own_stays_noticed_across_a_power_cut() {
    for byte in 0..1500 {
        let flash = MockFlash::<512>::erased(2, byte);
        let mut oracle = Oracle::open(flash.clone()).unwrap();
        (0..3).for_each(|_| advance(&mut oracle).unwrap());
        flash.damage(|bytes| bytes[512 + 100] ^= 1);
        flash.cut_after(byte);
        assert_eq!(Oracle::open(flash.clone()).is_err(), flash.power_on());
        assert!(Oracle::open(MockFlash::<512>::with(flash.dump(), 0)).unwrap().keys().is_err());
    }
}

#[test]
fn a_write_that_does_not_stick_goes_to_the_next_page_or_is_an_error() {
    let flash = MockFlash::<512>::erased(2, 1);
    flash.wear_out(60);
    advance(&mut Oracle::open(flash.fork(0)).unwrap()).unwrap();

    let mut oracle = Oracle::open(flash.clone()).unwrap();
    flash.wear_page(1, Wear::IgnoresWrites);
    assert_eq!(advance(&mut oracle), Err(Refusal::Fault(Error::Flash)));
    assert!(oracle.keys().is_err());
}

#[test]
fn rounds_go_on_whenever_and_however_a_page_wears_out() {
    use Wear::*;
    for wear in [IgnoresWrites, FailsWrites, KeepsZeros, ErasesToZero, FailsErases] {
        for (moment, page) in (0..20).flat_map(|moment| (0..3).map(move |page| (moment, page))) {
            let flash = MockFlash::<1024>::erased(3, 1);
            let (mut oracle, mut errors) = (Oracle::open(flash.clone()).unwrap(), 0);
            for writes in 0..40 {
                if writes == moment {
                    flash.wear_page(page, wear);
                }
                errors += usize::from(advance(&mut oracle).is_err());
                assert_eq!(stage(&Oracle::open(flash.fork(0)).unwrap()), writes + 1);
            }
            // A seed stays only on a page that cannot be erased, and the caller is told.
            let left = (1..=8).filter(|&round| flash.leaks(&seed(round))).count();
            assert!(left <= errors && errors <= usize::from(wear == FailsErases), "{wear:?}");
        }
    }
}

#[test]
fn a_dead_page_is_passed_over() {
    let flash = MockFlash::<4096>::erased(3, 1);
    flash.wear_page(1, Wear::Dead);
    for round in 0..6 {
        let mut oracle = Oracle::open(flash.clone()).unwrap();
        assert_eq!(stage(&oracle), 5 * round);
        (0..5).for_each(|_| advance(&mut oracle).unwrap());
    }
}

#[test]
fn a_record_that_a_refused_write_sent_to_the_next_page_is_missed_when_unreadable() {
    let flash = MockFlash::<1024>::erased(3, 1);
    let mut oracle = Oracle::open(flash.clone()).unwrap();
    (0..2).for_each(|_| advance(&mut oracle).unwrap());
    flash.wear_page(0, Wear::IgnoresWrites);
    advance(&mut oracle).unwrap();
    flash.spoil(1024..1024 + SLOT);

    // Nor does a power cut bring the older record back, by erasing that page first.
    for cut in 0.. {
        let flash = flash.fork(cut);
        flash.cut_after(cut);
        let opened = Oracle::open(flash.clone()).is_ok();
        flash.power_on();
        assert_eq!(stage(&Oracle::open(flash).unwrap()), 5, "cut after {cut} bytes");
        if opened {
            break;
        }
    }
}

#[test]
fn an_unreadable_record_ends_the_round_in_place_of_bringing_an_older_one_back() {
    fn spoil<const PAGE: usize>(newest: usize) {
        let (body, receipt) = (newest + 8..newest + 16, newest + 160..newest + 168);
        let cases = [(body, 5), (receipt, 3), (newest..newest + SLOT, 5), (0..160, 3)];
        for (bytes, expected) in cases {
            let flash = MockFlash::<PAGE>::erased(2, 1);
            let mut oracle = Oracle::open(flash.clone()).unwrap();
            (0..3).for_each(|_| advance(&mut oracle).unwrap());
            flash.spoil(bytes);
            for _ in 0..2 {
                assert_eq!(stage(&Oracle::open(flash.clone()).unwrap()), expected);
            }
        }
    }
    spoil::<1024>(2 * SLOT);
    spoil::<512>(512);
}

#[test]
fn flash_that_cannot_be_read_at_all_is_erased_and_used() {
    let flash = MockFlash::<512>::erased(2, 1);
    flash.spoil(0..1024);
    assert!(boot(&flash, &mut 0, 5, false));
}

#[test]
fn a_part_that_erases_to_zero_is_refused_by_name() {
    let flash = MockFlash::<512>::with(vec![0; 3 * 512], 1);
    (0..3).for_each(|page| flash.wear_page(page, Wear::ErasesToZero));
    assert_eq!(Oracle::open(flash).err(), Some(Error::ErasesToZero));
}
