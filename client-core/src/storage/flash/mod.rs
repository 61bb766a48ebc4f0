//! Access to NOR flash, shared by the oracle, the pads and the standing secrets.

#[cfg(feature = "std")]
mod host;
pub mod log;

#[cfg(feature = "std")]
pub use host::{FileFlash, MemoryFlash};

use crate::error::Error;
use embedded_storage::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use zeroize::Zeroizing;

/// Every stored structure is aligned to this, which covers flash words of up to 256 bits.
pub const ALIGN: usize = 32;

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

    /// Fills `bytes`.
    pub fn read(&mut self, offset: usize, bytes: &mut [u8]) -> Result<(), Error> {
        let (body, tail) = bytes.split_at_mut(bytes.len() - bytes.len() % Self::WORD);
        self.0.read(offset as u32, body).map_err(Error::flash)?;
        if !tail.is_empty() {
            let mut word = Zeroizing::new([0; ALIGN]);
            let offset = (offset + body.len()) as u32;
            self.0.read(offset, &mut word[..Self::WORD]).map_err(Error::flash)?;
            tail.copy_from_slice(&word[..tail.len()]);
        }
        Ok(())
    }

    /// Writes `bytes`, and reads them back: a worn or protected page can fail without a word.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        self.program(offset, bytes)?;
        let (mut stored, mut differences) = (Zeroizing::new([0; 2 * ALIGN]), 0);
        for (offset, bytes) in (offset..).step_by(stored.len()).zip(bytes.chunks(stored.len())) {
            self.read(offset, &mut stored[..bytes.len()])?;
            differences = stored.iter().zip(bytes).fold(differences, |all, (a, b)| all | (a ^ b));
        }
        if differences == 0 { Ok(()) } else { Err(Error::Flash) }
    }

    /// Writes `bytes`, and ones up to the end of their last word.
    fn program(&mut self, offset: usize, bytes: &[u8]) -> Result<(), Error> {
        let (body, tail) = bytes.split_at(bytes.len() - bytes.len() % Self::WORD);
        self.0.write(offset as u32, body).map_err(Error::flash)?;
        if !tail.is_empty() {
            let mut word = Zeroizing::new([0xff; ALIGN]);
            word[..tail.len()].copy_from_slice(tail);
            self.0
                .write((offset + body.len()) as u32, &word[..Self::WORD])
                .map_err(Error::flash)?;
        }
        Ok(())
    }

    /// Whether `len` bytes, a multiple of [`ALIGN`], read as erased.
    pub fn is_blank(&mut self, offset: usize, len: usize) -> Result<bool, Error> {
        let mut chunk = Zeroizing::new([0; ALIGN]);
        for offset in (offset..offset + len).step_by(ALIGN) {
            self.read(offset, &mut *chunk)?;
            if chunk.iter().fold(0xff, |all, byte| all & byte) != 0xff {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Erases one page.
    pub fn erase(&mut self, page: usize) -> Result<(), Error> {
        let start = page * Self::PAGE;
        self.0.erase(start as u32, (start + Self::PAGE) as u32).map_err(Error::flash)
    }

    /// Erases the first `len` bytes, and whatever was written after them without a gap.
    ///
    /// It goes from the last page to the first, so a power cut leaves what remains in one piece at
    /// the front, where the next call finds it.
    pub fn clear(&mut self, len: usize) -> Result<(), Error> {
        let mut end = len.div_ceil(Self::PAGE);
        while end < self.count() && !self.is_blank(end * Self::PAGE, Self::PAGE)? {
            end += 1;
        }
        (0..end).rev().try_for_each(|page| self.erase(page))
    }
}
