//! The board's flash behind the async traits alone, as a radio stack would offer it.

use embedded_storage::nor_flash as blocking;
use embedded_storage_async::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};

use super::Flash;

/// Flash that can only be awaited.
pub struct AsyncFlash(pub Flash);

impl ErrorType for AsyncFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for AsyncFlash {
    const READ_SIZE: usize = <Flash as blocking::ReadNorFlash>::READ_SIZE;

    async fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        blocking::ReadNorFlash::read(&mut self.0, offset, out)
    }

    fn capacity(&self) -> usize {
        blocking::ReadNorFlash::capacity(&self.0)
    }
}

impl NorFlash for AsyncFlash {
    const WRITE_SIZE: usize = <Flash as blocking::NorFlash>::WRITE_SIZE;
    const ERASE_SIZE: usize = <Flash as blocking::NorFlash>::ERASE_SIZE;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        blocking::NorFlash::erase(&mut self.0, from, to)
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        blocking::NorFlash::write(&mut self.0, offset, bytes)
    }
}
