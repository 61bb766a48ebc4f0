//! Access to NOR flash, shared by the oracle, the pads and the standing secrets.

#[cfg(feature = "std")]
mod host;
pub mod log;
mod region;

#[cfg(feature = "std")]
pub use host::{FileFlash, MemoryFlash};
pub use region::FlashRegion;

use crate::arithmetic::ring::Scratch;
use crate::error::Error;
use embedded_storage::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};

/// Every stored structure is aligned to this, which covers flash words of up to 256 bits.
pub const ALIGN: usize = 32;

/// The most that goes to or from a driver at once. On a host each access may be a system call.
const CHUNK: usize = if cfg!(target_os = "none") { 64 } else { 1024 };

/// What a driver is handed: DMA needs RAM that is aligned to a word.
type Chunk = Scratch<u8, CHUNK>;

/// No flash at all: the storage of an option that is not in use. It takes no memory.
#[derive(Clone, Copy, Debug)]
pub struct NoFlash;

impl ErrorType for NoFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for NoFlash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, _: u32, _: &mut [u8]) -> Result<(), Self::Error> {
        Err(NorFlashErrorKind::OutOfBounds)
    }

    fn capacity(&self) -> usize {
        0
    }
}

impl NorFlash for NoFlash {
    const WRITE_SIZE: usize = 1;
    const ERASE_SIZE: usize = 256;

    fn erase(&mut self, _: u32, _: u32) -> Result<(), Self::Error> {
        Err(NorFlashErrorKind::OutOfBounds)
    }

    fn write(&mut self, _: u32, _: &[u8]) -> Result<(), Self::Error> {
        Err(NorFlashErrorKind::OutOfBounds)
    }
}

/// A flash seen as pages, with accesses of any length at aligned offsets.
pub struct Pages<F>(pub F);

impl<F: NorFlash> Pages<F> {
    /// The size of a page: whole erase units, and room for a record of the log.
    pub const PAGE: usize = 256usize.next_multiple_of(F::ERASE_SIZE);
    /// What offsets must be a multiple of.
    pub const WORD: usize = if F::READ_SIZE > F::WRITE_SIZE { F::READ_SIZE } else { F::WRITE_SIZE };

    /// The number of pages; none if the access sizes do not suit.
    pub fn count(&self) -> usize {
        let suits = ALIGN.is_multiple_of(F::READ_SIZE)
            && ALIGN.is_multiple_of(F::WRITE_SIZE)
            && Self::PAGE.is_multiple_of(ALIGN);
        if suits { self.0.capacity().min(u32::MAX as usize) / Self::PAGE } else { 0 }
    }

    /// Whether there is room for `len` bytes.
    pub fn holds(&self, len: u64) -> bool {
        self.count() > 0 && len <= (self.count() * Self::PAGE) as u64
    }

    /// Fills `bytes`. What cannot be read gives zeros, and so fails its check as any damage does.
    pub fn read(&mut self, offset: usize, bytes: &mut [u8]) -> Result<(), Error> {
        self.try_read(offset, bytes).map(drop)
    }

    /// As [`Self::read`], and says whether all of it could be read.
    #[inline(never)]
    pub fn try_read(&mut self, offset: usize, bytes: &mut [u8]) -> Result<bool, Error> {
        let (mut chunk, mut whole) = (Chunk::new(), true);
        for (offset, bytes) in (offset..).step_by(CHUNK).zip(bytes.chunks_mut(CHUNK)) {
            whole &= self.load(offset, &mut chunk, bytes.len())?;
            bytes.copy_from_slice(&chunk.0[..bytes.len()]);
        }
        Ok(whole)
    }

    /// Reads the words of `len` bytes. With ECC, a word whose write or erase was cut fails to read.
    #[inline(never)]
    fn load(&mut self, offset: usize, chunk: &mut Chunk, len: usize) -> Result<bool, Error> {
        let words = &mut chunk.0[..len.next_multiple_of(Self::WORD)];
        // A second try tells a fault of the moment from one of the cells.
        for _ in 0..2 {
            match self.0.read(offset as u32, words).map_err(Error::flash) {
                Err(Error::Flash) => {}
                other => return other.map(|()| true),
            }
        }
        words.fill(0);
        Ok(false)
    }

    /// Writes `bytes`, and ones up to the end of their last word. It reads them back: a worn or
    /// protected page can fail without a word.
    #[inline(never)]
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let mut chunk = Chunk::new();
        for (offset, bytes) in (offset..).step_by(CHUNK).zip(bytes.chunks(CHUNK)) {
            let words = &mut chunk.0[..bytes.len().next_multiple_of(Self::WORD)];
            words.fill(0xff);
            words[..bytes.len()].copy_from_slice(bytes);
            self.0.write(offset as u32, words).map_err(Error::flash)?;
            let readable = self.load(offset, &mut chunk, bytes.len())?;
            if !readable || chunk.0.iter().zip(bytes).fold(0, |all, (a, b)| all | (a ^ b)) != 0 {
                return Err(Error::Flash);
            }
        }
        Ok(())
    }

    /// Whether `len` bytes, a multiple of [`ALIGN`], read as erased.
    pub fn is_blank(&mut self, offset: usize, len: usize) -> Result<bool, Error> {
        self.is_filled(offset, len, u32::MAX)
    }

    #[inline(never)]
    fn is_filled(&mut self, offset: usize, len: usize, word: u32) -> Result<bool, Error> {
        let (mut chunk, end) = (Chunk::new(), offset + len);
        for offset in (offset..end).step_by(CHUNK) {
            let len = CHUNK.min(end - offset);
            let readable = self.load(offset, &mut chunk, len)?;
            let words: &[u32] = bytemuck::cast_slice(&chunk.0[..len]);
            if !readable || words.iter().fold(0, |all, stored| all | (stored ^ word)) != 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Erases one page. If that is several erase units, the last goes first.
    pub fn erase(&mut self, page: usize) -> Result<(), Error> {
        let start = page * Self::PAGE;
        for from in (start..start + Self::PAGE).step_by(F::ERASE_SIZE).rev() {
            self.0.erase(from as u32, (from + F::ERASE_SIZE) as u32).map_err(Error::flash)?;
        }
        if self.is_filled(start, Self::PAGE, 0)? { Err(Error::ErasesToZero) } else { Ok(()) }
    }

    /// An erasure of the first `len` bytes, and of whatever was written after them without a gap.
    pub fn begin_sweep(&self, len: usize) -> Sweep {
        Sweep { end: len.div_ceil(Self::PAGE), ..Sweep::default() }
    }

    /// Takes an erasure one page further, and returns whether it is complete.
    ///
    /// It goes from the last page to the first, so a power cut leaves what remains in one piece at
    /// the front, where the next erasure finds it. A page that fails twice is passed over.
    pub fn sweep(&mut self, sweep: &mut Sweep) -> Result<bool, Error> {
        if !sweep.found_end {
            if sweep.end < self.count() && !self.is_blank(sweep.end * Self::PAGE, Self::PAGE)? {
                sweep.end += 1;
                return Ok(false);
            }
            sweep.found_end = true;
        }
        let Some(page) = sweep.end.checked_sub(1) else { return Ok(true) };
        match self.erase(page) {
            Err(Error::Flash) if sweep.has_failed => {}
            erased => erased.inspect_err(|_| sweep.has_failed = true)?,
        }
        (sweep.end, sweep.has_failed) = (page, false);
        Ok(page == 0)
    }
}

/// How far an erasure of many pages has come.
#[derive(Clone, Copy, Default)]
pub struct Sweep {
    /// The pages before this one are still to be erased.
    end: usize,
    found_end: bool,
    has_failed: bool,
}
