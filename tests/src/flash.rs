//! A strict NOR flash whose power can be cut at any byte, with ECC and worn pages if asked.

use embedded_storage::nor_flash::{
    ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash, check_erase, check_read, check_write,
};
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

const WORD: usize = 8;

/// How a page fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wear {
    /// Writes change nothing, and report nothing.
    IgnoresWrites,
    /// Writes are done, and then report a failure.
    FailsWrites,
    /// An erase leaves one word as zeros.
    KeepsZeros,
    /// An erase leaves nothing but zeros.
    ErasesToZero,
    /// An erase changes nothing, and reports that.
    FailsErases,
    /// Every access fails.
    Dead,
}

#[derive(Clone)]
struct Chip {
    bytes: Vec<u8>,
    erases: Vec<u32>,
    /// The bytes written or erased so far.
    worked: u64,
    /// The bytes read so far.
    read: u64,
    /// How many more before the power fails.
    budget: Option<u64>,
    is_off: bool,
    /// A byte that ignores writes.
    worn: Option<usize>,
    wear: Vec<Option<Wear>>,
    has_ecc: bool,
    /// The words that fail to read until they are erased.
    unreadable: Vec<bool>,
    /// The pages whose last erase was cut.
    weak: Vec<bool>,
    /// Whether the last cut was of an erase.
    cut_erase: bool,
    rng: SmallRng,
}

/// A handle to a flash with 8-byte words. A cut write leaves part of one byte; a cut erase leaves
/// random bits, or a page that only looks blank.
///
/// It panics on an unaligned offset, length or buffer, on a write to a word that is not erased, and
/// on a write to a page whose erase was cut.
#[derive(Clone)]
pub struct MockFlash<const PAGE: usize = 512>(Rc<RefCell<Chip>>);

fn words(bytes: Range<usize>) -> Range<usize> {
    bytes.start / WORD..bytes.end.div_ceil(WORD)
}

fn fails_if(failed: bool) -> Result<(), NorFlashErrorKind> {
    if failed { Err(NorFlashErrorKind::Other) } else { Ok(()) }
}

impl Chip {
    /// Spends the budget on `len` bytes. Returns how many get done, if the power fails first.
    fn spend(&mut self, len: usize) -> Option<usize> {
        let cut = self.budget.filter(|&left| left < len as u64);
        self.worked += cut.unwrap_or(len as u64);
        self.budget = self.budget.and_then(|left| left.checked_sub(len as u64));
        self.is_off = cut.is_some();
        cut.map(|done| done as usize)
    }

    fn powered(&self) -> Result<(), NorFlashErrorKind> {
        fails_if(self.is_off)
    }
}

impl<const PAGE: usize> MockFlash<PAGE> {
    /// A flash with these contents. The seed decides what a cut leaves behind.
    pub fn with(bytes: Vec<u8>, seed: u64) -> Self {
        let (erases, rng) = (vec![0; bytes.len() / PAGE], SmallRng::seed_from_u64(seed));
        Self(Rc::new(RefCell::new(Chip {
            unreadable: vec![false; bytes.len() / WORD],
            wear: vec![None; erases.len()],
            weak: vec![false; erases.len()],
            has_ecc: false,
            cut_erase: false,
            bytes,
            erases,
            worked: 0,
            read: 0,
            budget: None,
            is_off: false,
            worn: None,
            rng,
        })))
    }

    /// An erased flash.
    pub fn erased(pages: usize, seed: u64) -> Self {
        Self::with(vec![0xff; pages * PAGE], seed)
    }

    /// The contents that a new flash may have: erased, zeroed and random.
    pub fn starts(pages: usize) -> [Vec<u8>; 3] {
        let mut random = vec![0; pages * PAGE];
        SmallRng::seed_from_u64(7).fill_bytes(&mut random);
        [vec![0xff; pages * PAGE], vec![0; pages * PAGE], random]
    }

    /// Another flash in the same state, with the power on.
    pub fn fork(&self, seed: u64) -> Self {
        let rng = SmallRng::seed_from_u64(seed);
        let chip = Chip { rng, budget: None, is_off: false, ..self.0.borrow().clone() };
        Self(Rc::new(RefCell::new(chip)))
    }

    /// From now on, a word whose write or erase is cut fails to read.
    pub fn add_ecc(&self) {
        self.0.borrow_mut().has_ecc = true;
    }

    /// Makes the words of these bytes fail to read, as decay does under ECC.
    pub fn spoil(&self, bytes: Range<usize>) {
        self.0.borrow_mut().unreadable[words(bytes)].fill(true);
    }

    /// Wears a page out.
    pub fn wear_page(&self, page: usize, wear: Wear) {
        self.0.borrow_mut().wear[page] = Some(wear);
    }

    /// Whether the power last failed during an erase.
    pub fn cut_an_erase(&self) -> bool {
        self.0.borrow().cut_erase
    }

    /// Cuts the power once this many more bytes have been written or erased.
    pub fn cut_after(&self, bytes: u64) {
        self.0.borrow_mut().budget = Some(bytes);
    }

    /// Makes one byte stay erased, whatever is written to it.
    pub fn wear_out(&self, offset: usize) {
        self.0.borrow_mut().worn = Some(offset);
    }

    /// Restores the power. Returns whether it had failed.
    pub fn power_on(&self) -> bool {
        std::mem::take(&mut self.0.borrow_mut().is_off)
    }

    /// The bytes written or erased so far.
    pub fn worked(&self) -> u64 {
        self.0.borrow().worked
    }

    /// The bytes read, written or erased so far.
    pub fn accessed(&self) -> u64 {
        self.0.borrow().read + self.worked()
    }

    /// How often each page was erased.
    pub fn erases(&self) -> Vec<u32> {
        self.0.borrow().erases.clone()
    }

    /// The raw contents.
    pub fn dump(&self) -> Vec<u8> {
        self.0.borrow().bytes.clone()
    }

    /// Changes the raw contents, as decay or a reflash would.
    pub fn damage(&self, change: impl FnOnce(&mut [u8])) {
        change(&mut self.0.borrow_mut().bytes);
    }

    /// Whether any eight consecutive bytes of `secret` are in the raw contents.
    pub fn leaks(&self, secret: &[u8]) -> bool {
        let chip = self.0.borrow();
        let mut occurs = [false; 256];
        secret.iter().for_each(|&byte| occurs[usize::from(byte)] = true);
        let mut candidates = chip
            .bytes
            .windows(8)
            .filter(|window| occurs[usize::from(window[0])] && occurs[usize::from(window[1])]);
        candidates.any(|window| secret.windows(8).any(|part| part == window))
    }
}

impl<const PAGE: usize> ErrorType for MockFlash<PAGE> {
    type Error = NorFlashErrorKind;
}

impl<const PAGE: usize> ReadNorFlash for MockFlash<PAGE> {
    const READ_SIZE: usize = 4;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        check_read(self, offset, bytes.len()).expect("a valid read");
        assert!(bytes.as_ptr().cast::<u32>().is_aligned(), "a buffer that DMA cannot use");
        self.0.borrow_mut().read += bytes.len() as u64;
        let (chip, range) = (self.0.borrow(), offset as usize..offset as usize + bytes.len());
        // A failed read still fills the buffer, which nobody may trust.
        bytes.copy_from_slice(&chip.bytes[range.clone()]);
        fails_if(chip.wear[range.start / PAGE] == Some(Wear::Dead))?;
        fails_if(chip.unreadable[words(range)].contains(&true))?;
        chip.powered()
    }

    fn capacity(&self) -> usize {
        self.0.borrow().bytes.len()
    }
}

impl<const PAGE: usize> NorFlash for MockFlash<PAGE> {
    const WRITE_SIZE: usize = WORD;
    const ERASE_SIZE: usize = PAGE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        check_erase(self, from, to).expect("a valid erase");
        let chip = &mut *self.0.borrow_mut();
        for page in from as usize / PAGE..to as usize / PAGE {
            chip.powered()?;
            chip.erases[page] += 1;
            fails_if(matches!(chip.wear[page], Some(Wear::FailsErases | Wear::Dead)))?;
            let cut = chip.spend(PAGE);
            let bytes = &mut chip.bytes[page * PAGE..][..PAGE];
            let (done, rest) = bytes.split_at_mut(cut.unwrap_or(PAGE));
            done.fill(0xff);
            let unreadable = &mut chip.unreadable[words(page * PAGE..(page + 1) * PAGE)];
            unreadable[..done.len() / WORD].fill(false);
            // The rest is untouched, or only looks erased, or is partly so, or anything at all.
            let fate = chip.rng.random_range(0..4);
            match fate {
                0 => {}
                1 => rest.fill(0xff),
                2 => rest.iter_mut().for_each(|byte| *byte |= chip.rng.random::<u8>()),
                _ => chip.rng.fill_bytes(rest),
            }
            if let Some(cut) = cut {
                chip.cut_erase = true;
                chip.weak[page] |= fate > 0;
                let torn = [cut..cut + 1, cut..cut, cut..PAGE, cut..PAGE][fate].clone();
                unreadable[words(torn)].fill(chip.has_ecc);
            } else {
                chip.weak[page] = false;
            }
            match chip.wear[page] {
                Some(Wear::KeepsZeros) => bytes[PAGE / 2..][..WORD].fill(0),
                Some(Wear::ErasesToZero) => bytes.fill(0),
                _ => {}
            }
        }
        chip.powered()
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        check_write(self, offset, bytes.len()).expect("a valid write");
        assert!(bytes.as_ptr().cast::<u32>().is_aligned(), "a buffer that DMA cannot use");
        let (chip, start) = (&mut *self.0.borrow_mut(), offset as usize);
        let (range, wear) = (start..start + bytes.len(), chip.wear[start / PAGE]);
        chip.powered()?;
        assert!(!chip.weak[start / PAGE], "a write after a cut erase, at {offset}");
        fails_if(wear == Some(Wear::Dead))?;
        if wear == Some(Wear::IgnoresWrites) {
            return Ok(());
        }
        let done = chip.spend(bytes.len()).unwrap_or(bytes.len());
        let cells = &mut chip.bytes[range.clone()];
        assert!(
            cells.iter().all(|&byte| byte == 0xff)
                && !chip.unreadable[words(range)].contains(&true),
            "a write over written flash, at {offset}"
        );
        cells[..done].copy_from_slice(&bytes[..done]);
        if let Some(torn) = cells.get_mut(done) {
            *torn = bytes[done] | chip.rng.random::<u8>();
            (chip.unreadable[(start + done) / WORD], chip.cut_erase) = (chip.has_ecc, false);
        }
        if let Some(worn) = chip.worn {
            chip.bytes[worn] = 0xff;
        }
        fails_if(wear == Some(Wear::FailsWrites))?;
        chip.powered()
    }
}
