//! Flash for hosts: in a file, or in memory.

use embedded_storage::nor_flash::{
    ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash, check_erase, check_read, check_write,
};
use std::collections::BTreeMap;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::{boxed::Box, vec};
use zeroize::Zeroizing;

const PAGE: usize = 4096;

/// Flash in a file that only its owner can read. Each write and erase is on disk when it returns.
#[derive(Debug)]
pub struct FileFlash {
    file: File,
    capacity: usize,
    /// The process that took the lock.
    owner: u32,
}

impl FileFlash {
    /// Opens or creates the file, with at least `pages` pages of 4 KiB. The oracle needs two.
    ///
    /// The file is locked while it is open: two clients on one state could break every rule.
    pub fn open(path: impl AsRef<Path>, pages: usize) -> io::Result<Self> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let mut file = options.open(&path)?;
        file.try_lock().map_err(|error| match error {
            std::fs::TryLockError::Error(error) => error,
            _ => io::Error::new(io::ErrorKind::WouldBlock, "another client is using this file"),
        })?;
        let len = usize::try_from(file.seek(SeekFrom::End(0))?).map_err(io::Error::other)?;
        let capacity = len.max(pages * PAGE);
        if capacity > len {
            file.write_all(&vec![0xff; capacity - len])?;
            file.sync_all()?;
            #[cfg(unix)]
            if let Some(folder) = std::path::absolute(&path)?.parent() {
                File::open(folder)?.sync_all()?;
            }
        }
        Ok(Self { file, capacity, owner: std::process::id() })
    }

    fn at(
        &mut self,
        offset: u32,
        access: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<(), NorFlashErrorKind> {
        let sought = self.file.seek(SeekFrom::Start(offset.into()));
        sought.and_then(|_| access(&mut self.file)).map_err(|_| NorFlashErrorKind::Other)
    }
}

/// A forked child shares the lock. Closing the file would leave it to the child, and unlocking in the
/// child would take it from the parent.
impl Drop for FileFlash {
    fn drop(&mut self) {
        if self.owner == std::process::id() {
            let _closing_unlocks_too = self.file.unlock();
        }
    }
}

impl ErrorType for FileFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for FileFlash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        check_read(self, offset, bytes.len())?;
        self.at(offset, |file| file.read_exact(bytes))
    }

    fn capacity(&self) -> usize {
        self.capacity
    }
}

impl NorFlash for FileFlash {
    const WRITE_SIZE: usize = 1;
    const ERASE_SIZE: usize = PAGE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        check_erase(self, from, to)?;
        self.write(from, &vec![0xff; (to - from) as usize])
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        check_write(self, offset, bytes.len())?;
        self.at(offset, |file| file.write_all(bytes).and_then(|()| file.sync_data()))
    }
}

/// Flash that is gone with the process: for pads, and for simulations.
///
/// Only pages that are in use take memory, and they are wiped when erased or dropped.
pub struct MemoryFlash {
    pages: BTreeMap<usize, Box<Zeroizing<[u8; PAGE]>>>,
    capacity: usize,
}

impl MemoryFlash {
    /// An erased flash with `pages` pages of 4 KiB. The oracle needs two.
    pub fn new(pages: usize) -> Self {
        Self { pages: BTreeMap::new(), capacity: pages.saturating_mul(PAGE) }
    }
}

/// Cuts an access at the page borders: the page, the offset in it, and the range of the caller's bytes.
fn pieces(
    offset: u32,
    len: usize,
) -> impl Iterator<Item = (usize, usize, core::ops::Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + len);
    (start / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (from, to) = (start.max(page * PAGE), end.min((page + 1) * PAGE));
        (page, from % PAGE, from - start..to - start)
    })
}

impl ErrorType for MemoryFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for MemoryFlash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        check_read(self, offset, bytes.len())?;
        for (page, at, range) in pieces(offset, bytes.len()) {
            match self.pages.get(&page) {
                Some(page) => bytes[range.clone()].copy_from_slice(&page[at..][..range.len()]),
                None => bytes[range].fill(0xff),
            }
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.capacity
    }
}

impl NorFlash for MemoryFlash {
    const WRITE_SIZE: usize = 1;
    const ERASE_SIZE: usize = PAGE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        check_erase(self, from, to)?;
        for page in from as usize / PAGE..to as usize / PAGE {
            self.pages.remove(&page);
        }
        Ok(())
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        check_write(self, offset, bytes.len())?;
        for (page, at, range) in pieces(offset, bytes.len()) {
            let page = self.pages.entry(page).or_insert_with(|| Box::new([0xff; PAGE].into()));
            page[at..][..range.len()].copy_from_slice(&bytes[range]);
        }
        Ok(())
    }
}
