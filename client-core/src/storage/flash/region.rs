//! The part of a chip's flash that is set aside for the client.

use core::ops::Range;

use embedded_storage::nor_flash::{
    ErrorType, NorFlash, NorFlashError, NorFlashErrorKind, ReadNorFlash, check_erase, check_read,
    check_write,
};

use crate::error::Error;

/// Some whole pages of a flash `F`, as a flash of their own. No access reaches outside them.
///
/// A client erases and writes all the flash that it is given. A HAL's driver usually covers the whole
/// chip, with the vector table at offset 0, so give the client a region that your linker script
/// keeps free.
///
/// ```
/// use ringsum_client::{FlashRegion, MemoryFlash, embedded_storage::nor_flash::ReadNorFlash};
///
/// let chip = MemoryFlash::new(64);
/// let state = FlashRegion::new(chip, 0x3d000..0x40000)?;
/// assert_eq!(state.capacity(), 0x3000);
/// # Ok::<(), ringsum_client::Error>(())
/// ```
#[derive(Debug)]
pub struct FlashRegion<F> {
    flash: F,
    start: u32,
    len: u32,
}

impl<F: NorFlash> FlashRegion<F> {
    /// Takes the bytes at `offsets`, which count as the driver's own do.
    ///
    /// Fails with [`Error::UnsuitableFlash`] unless they are whole pages of the flash.
    pub fn new(flash: F, offsets: Range<u32>) -> Result<Self, Error> {
        let Range { start, end } = offsets;
        check_erase(&flash, start, end).map_err(|_| Error::UnsuitableFlash)?;
        Ok(Self { flash, start, len: end - start })
    }
}

impl<F> ErrorType for FlashRegion<F> {
    type Error = NorFlashErrorKind;
}

impl<F: NorFlash> ReadNorFlash for FlashRegion<F> {
    const READ_SIZE: usize = F::READ_SIZE;

    fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        check_read(self, offset, out.len())?;
        self.flash.read(self.start + offset, out).map_err(|error| error.kind())
    }

    fn capacity(&self) -> usize {
        self.len as usize
    }
}

impl<F: NorFlash> NorFlash for FlashRegion<F> {
    const WRITE_SIZE: usize = F::WRITE_SIZE;
    const ERASE_SIZE: usize = F::ERASE_SIZE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        check_erase(self, from, to)?;
        self.flash.erase(self.start + from, self.start + to).map_err(|error| error.kind())
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        check_write(self, offset, bytes.len())?;
        self.flash.write(self.start + offset, bytes).map_err(|error| error.kind())
    }
}
