//! The caller's flash.
//!
//! The client's page size is a constant, and the caller's is not. So the client sees pages of 1 KiB:
//! several of the caller's if those are smaller, or else the start of one. A round fills no more.

use core::ffi::c_void;

use ringsum_client::embedded_storage::nor_flash::{
    ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash, check_erase, check_read, check_write,
};

use crate::status::{RINGSUM_FLASH, RINGSUM_NULL, require, ringsum_status};

/// cbindgen:ignore
const PAGE: u32 = 1024;
/// cbindgen:ignore
const WORD: usize = 32;

/// A region of NOR flash that erases to ones, with any contents. The client erases all of it, and
/// offsets count from its start: add the address of pages that your linker script keeps free. Each
/// read and write is of 32 bytes, at a multiple of 32, with a buffer in RAM that is aligned to 4. A
/// callback returns once its work is done, and says whether it worked.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_flash {
    /// Given to each callback.
    pub context: *mut c_void,
    /// The bytes that one erase clears: a power of two, from 32 up.
    pub page_size: u32,
    /// How many pages there are. The client uses at most 1 KiB of each.
    pub page_count: u32,
    /// Reads. An ECC fault must be caught, and is a failure.
    pub read: Option<
        unsafe extern "C" fn(context: *mut c_void, offset: u32, out: *mut u8, len: usize) -> bool,
    >,
    /// Writes to bytes that are erased.
    pub write: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            offset: u32,
            bytes: *const u8,
            len: usize,
        ) -> bool,
    >,
    /// Erases the page that starts at `offset`.
    pub erase: Option<unsafe extern "C" fn(context: *mut c_void, offset: u32) -> bool>,
}

/// A region, or none.
pub(crate) struct Flash(Option<ringsum_flash>);

impl Flash {
    /// # Safety
    /// `flash` must be null or valid, and its callbacks must do as documented while this lives.
    pub unsafe fn new(flash: *const ringsum_flash) -> Result<Self, ringsum_status> {
        // SAFETY: the caller's promise.
        let Some(&flash) = (unsafe { flash.as_ref() }) else { return Ok(Self(None)) };
        let ringsum_flash { page_size, page_count, read, write, erase, .. } = flash;
        require(read.is_some() && write.is_some() && erase.is_some(), RINGSUM_NULL)?;
        let fits = page_size.checked_mul(page_count).is_some();
        require(fits && page_size.is_power_of_two() && page_size >= WORD as u32, RINGSUM_FLASH)?;
        Ok(Self(Some(flash)))
    }

    /// Makes a call at the caller's offset for `offset`.
    fn at(
        &self,
        offset: u32,
        call: impl FnOnce(ringsum_flash, u32) -> Option<bool>,
    ) -> Result<(), NorFlashErrorKind> {
        let place =
            |flash: ringsum_flash| offset / PAGE * flash.page_size.max(PAGE) + offset % PAGE;
        let done = self.0.and_then(|flash| call(flash, place(flash)));
        (done == Some(true)).then_some(()).ok_or(NorFlashErrorKind::Other)
    }

    fn used_of_a_page(&self) -> usize {
        self.0.map_or(PAGE, |flash| flash.page_size.min(PAGE)) as usize
    }
}

impl ErrorType for Flash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Flash {
    const READ_SIZE: usize = WORD;

    fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        check_read(self, offset, out.len())?;
        (offset..).step_by(WORD).zip(out.chunks_mut(WORD)).try_for_each(|(offset, word)| {
            self.at(offset, |f, at| {
                // SAFETY: as promised to `new`, and `word` has room for that many.
                Some(unsafe { f.read?(f.context, at, word.as_mut_ptr(), WORD) })
            })
        })
    }

    fn capacity(&self) -> usize {
        self.0.map_or(0, |flash| flash.page_count as usize) * self.used_of_a_page()
    }
}

impl NorFlash for Flash {
    const WRITE_SIZE: usize = WORD;
    const ERASE_SIZE: usize = PAGE as usize;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        check_erase(self, from, to)?;
        // The last first, as the client would have it: its mark of a finished erase is at the end.
        (from..to).step_by(self.used_of_a_page()).rev().try_for_each(|offset| {
            // SAFETY: as promised to `new`.
            self.at(offset, |f, at| Some(unsafe { f.erase?(f.context, at) }))
        })
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        check_write(self, offset, bytes.len())?;
        (offset..).step_by(WORD).zip(bytes.chunks(WORD)).try_for_each(|(offset, word)| {
            // SAFETY: as promised to `new`, and `word` has that many.
            self.at(offset, |f, at| Some(unsafe { f.write?(f.context, at, word.as_ptr(), WORD) }))
        })
    }
}
