//! The database's file, checked page by page.
//!
//! redb verifies its own checksums when it opens a file, and trusts every page after that: one that
//! decays later can make it panic. So each page is held to what it was when last read or written.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::{Mutex, MutexGuard, PoisonError},
};

use redb::{BackendError, StorageBackend};
use twox_hash::XxHash64;

const PAGE: usize = 4096;

#[derive(Debug)]
pub struct Pages {
    file: File,
    /// Each page's checksum, or 0 if it is not known.
    checks: Mutex<Vec<u64>>,
}

impl Pages {
    pub fn new(file: File) -> Self {
        Self { file, checks: Mutex::default() }
    }

    /// The checksums, with room for the pages that `len` bytes at `offset` touch.
    fn checks(&self, offset: u64, len: usize) -> MutexGuard<'_, Vec<u64>> {
        let mut checks = self.checks.lock().unwrap_or_else(PoisonError::into_inner);
        let needed = checks.len().max((offset as usize + len).div_ceil(PAGE));
        checks.resize(needed, 0);
        checks
    }
}

/// The number and checksum of each page that lies whole within `bytes`, which are at `offset`.
fn whole_pages(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, u64)> {
    let first = (offset as usize).div_ceil(PAGE);
    let pages = bytes.get(first * PAGE - offset as usize..).unwrap_or_default().chunks_exact(PAGE);
    (first..).zip(pages.map(|page| XxHash64::oneshot(0, page) | 1))
}

impl StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.file.read_exact_at(out, offset)?;
        let mut checks = self.checks(offset, out.len());
        for (page, check) in whole_pages(offset, out) {
            if ![0, check].contains(&checks[page]) {
                let changed = format!("page {page} has changed on the disk");
                return Err(io::Error::new(io::ErrorKind::InvalidData, changed).into());
            }
            checks[page] = check;
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.file.write_all_at(data, offset)?;
        let mut checks = self.checks(offset, data.len());
        checks[offset as usize / PAGE..(offset as usize + data.len()).div_ceil(PAGE)].fill(0);
        whole_pages(offset, data).for_each(|(page, check)| checks[page] = check);
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.checks(0, 0).truncate(len as usize / PAGE);
        Ok(self.file.set_len(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_changes_behind_our_back_cannot_be_read() {
        let file = tempfile::tempfile().unwrap();
        let pages = Pages::new(file.try_clone().unwrap());
        let mut out = [0; 3 * PAGE];
        pages.write(0, &[1; 3 * PAGE]).unwrap();
        pages.write(PAGE as u64 - 5, &[2; 10]).unwrap();
        pages.read(0, &mut out).unwrap();
        assert_eq!(out.iter().filter(|&&byte| byte == 2).count(), 10);
        for page in 0..3 {
            file.write_all_at(&[3], (page * PAGE + 99) as u64).unwrap();
            let error = pages.read((page * PAGE) as u64, &mut out[..PAGE]).unwrap_err();
            assert!(error.to_string().contains(&format!("page {page} has changed")));
        }
    }
}
