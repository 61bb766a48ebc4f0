//! A round's two files: what clients sent, and the result.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
};

use ringsum_aggregator::{Area, Staging};
use ringsum_service::disk::{forget_cache, open_private, sync_directory};
use rustix::{
    fs::{FallocateFlags, fallocate},
    io::Errno,
};

use super::{Error, directory::remove_if_present};

/// What a round's file is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Name {
    pub round: u64,
    pub area: Area,
}

impl Name {
    fn both(round: u64) -> [Self; 2] {
        [Area::Uploads, Area::Result].map(|area| Self { round, area })
    }

    pub fn path(self, dir: &Path) -> PathBuf {
        let extension = if self.area == Area::Uploads { "uploads" } else { "result" };
        dir.join(format!("{}.{extension}", self.round))
    }
}

/// The staging of one round.
pub(super) struct Files {
    uploads: Part,
    result: Part,
    /// Whether nobody will read them after a crash.
    pub is_disposable: bool,
}

struct Part {
    path: PathBuf,
    /// `None` if the file is gone, as the uploads of an ended round are.
    file: Option<File>,
    unsynced: AtomicBool,
}

impl Files {
    /// Creates both files and takes their space, so that a round that cannot fit never opens.
    pub fn create(dir: &Path, round: u64, uploads: u64, result: u64) -> Result<Self, Error> {
        let path = |area| Name { round, area }.path(dir);
        let uploads = Part::create(path(Area::Uploads), uploads)?;
        let result = Part::create(path(Area::Result), result)?;
        sync_directory(dir).map_err(|e| Error::io("write", dir, &e))?;
        Ok(Self { uploads, result, is_disposable: false })
    }

    /// Opens whichever of the files exist.
    pub fn open(dir: &Path, round: u64) -> Result<Self, Error> {
        let [uploads, result] = Name::both(round).map(|name| Part::open(name.path(dir)));
        Ok(Self { uploads: uploads?, result: result?, is_disposable: false })
    }

    /// Has the next reads come from the disk, whatever a failed sync has left in memory.
    pub fn forget_cache(&self) {
        [&self.uploads, &self.result].iter().flat_map(|part| &part.file).for_each(forget_cache);
    }

    /// Fills `bytes` if they are all at hand, and never waits.
    pub fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool {
        self.part(area).file.as_ref().is_some_and(|file| read_at_hand(file, offset, bytes))
    }

    /// Makes every write so far durable.
    pub fn sync(&self) -> Result<(), Error> {
        for part in [&self.uploads, &self.result] {
            if !self.is_disposable && part.unsynced.swap(false, Ordering::AcqRel) {
                let synced = part.file().and_then(File::sync_data);
                synced.map_err(|e| Error::io("write", &part.path, &e))?;
            }
        }
        Ok(())
    }

    /// Deletes an area and frees its space, though the file is still open.
    pub fn delete(&self, area: Area) -> Result<(), Error> {
        let part = self.part(area);
        remove_if_present(&part.path)?;
        let emptied = part.file.as_ref().map_or(Ok(()), |file| file.set_len(0));
        emptied.map_err(|e| Error::io("delete", &part.path, &e))
    }

    /// What to call both files, and the result.
    pub fn names(&self) -> (PathBuf, PathBuf) {
        (self.uploads.path.with_extension("*"), self.result.path.clone())
    }

    fn part(&self, area: Area) -> &Part {
        match area {
            Area::Uploads => &self.uploads,
            Area::Result => &self.result,
        }
    }
}

impl Staging for Files {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let part = self.part(area);
        part.file()?.write_all_at(bytes, offset)?;
        part.unsynced.store(true, Ordering::Release);
        Ok(())
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.part(area).file()?.read_exact_at(bytes, offset)
    }
}

impl Part {
    fn create(path: PathBuf, len: u64) -> Result<Self, Error> {
        let create = || {
            let file = open_private(&path)?;
            file.set_len(0)?;
            match fallocate(&file, FallocateFlags::empty(), 0, len.max(1)) {
                // This file system cannot reserve: a full disk will show during the round.
                Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => file.set_len(len)?,
                other => other?,
            }
            file.sync_all().map(|()| file)
        };
        let file =
            create().map_err(|e| Error::io(&format!("reserve {len} bytes in"), &path, &e))?;
        Ok(Self { path, file: Some(file), unsynced: AtomicBool::new(false) })
    }

    fn open(path: PathBuf) -> Result<Self, Error> {
        let file = match File::options().read(true).write(true).open(&path) {
            Err(e) if e.kind() == io::ErrorKind::NotFound => None,
            other => Some(other.map_err(|e| Error::io("open", &path, &e))?),
        };
        Ok(Self { path, file, unsynced: AtomicBool::new(false) })
    }

    fn file(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

/// The rounds' files in `dir`, oldest first. Other files are nobody's business here.
pub(super) fn list(dir: &Path) -> Result<Vec<Name>, Error> {
    let mut names = Vec::new();
    for entry in fs::read_dir(dir).map_err(|e| Error::io("list", dir, &e))? {
        let path = entry.map_err(|e| Error::io("list", dir, &e))?.path();
        let round = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        names.extend(round.into_iter().flat_map(Name::both).find(|name| name.path(dir) == path));
    }
    names.sort_unstable_by_key(|name| name.round);
    Ok(names)
}

/// Deletes a round's files.
pub(super) fn remove(dir: &Path, round: u64) -> Result<(), Error> {
    Name::both(round).into_iter().try_for_each(|name| remove_if_present(&name.path(dir)))
}

/// Fills `bytes` if the kernel has them all at hand, and never waits for the disk.
#[cfg(target_os = "linux")]
pub(super) fn read_at_hand(file: &File, offset: u64, bytes: &mut [u8]) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let len = bytes.len();
    preadv2(file, &mut [io::IoSliceMut::new(bytes)], offset, ReadWriteFlags::NOWAIT) == Ok(len)
}

/// Other systems cannot tell what they have at hand.
#[cfg(not(target_os = "linux"))]
pub(super) fn read_at_hand(_: &File, _: u64, _: &mut [u8]) -> bool {
    false
}
