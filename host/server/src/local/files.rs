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

use crate::{
    base::Error,
    storage::{RoundStorage, read_without_waiting, remove_if_present},
};

/// What a round's file is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileName {
    pub round: u64,
    pub area: Area,
}

impl FileName {
    fn both(round: u64) -> [Self; 2] {
        [Area::Uploads, Area::Result].map(|area| Self { round, area })
    }

    pub fn path(self, dir: &Path) -> PathBuf {
        let extension = if self.area == Area::Uploads { "uploads" } else { "result" };
        dir.join(format!("{}.{extension}", self.round))
    }
}

/// The files of one round. What is written to them is synced before each commit.
pub struct RoundFiles {
    uploads: AreaFile,
    result: AreaFile,
}

/// The files of a round that nobody will read after a crash, such as a simulation's. They are never
/// synced, so a write only copies into the kernel's cache.
struct UnsyncedFiles(RoundFiles);

/// Chooses what a round's files are used as.
pub type WrapFiles = fn(RoundFiles) -> Box<dyn RoundStorage>;

struct AreaFile {
    path: PathBuf,
    /// `None` if the file is gone, as the uploads of an ended round are.
    file: Option<File>,
    unsynced: AtomicBool,
}

impl RoundFiles {
    /// Creates both files and takes their space, so that a round that cannot fit never opens.
    pub fn create(dir: &Path, round: u64, uploads: u64, result: u64) -> Result<Self, Error> {
        let path = |area| FileName { round, area }.path(dir);
        let uploads = AreaFile::create(path(Area::Uploads), uploads)?;
        let result = AreaFile::create(path(Area::Result), result)?;
        sync_directory(dir).map_err(|e| Error::io("write", dir, e))?;
        Ok(Self { uploads, result })
    }

    /// Opens whichever of the files exist.
    pub fn open(dir: &Path, round: u64) -> Result<Self, Error> {
        let open = |area| AreaFile::open(FileName { round, area }.path(dir));
        Ok(Self { uploads: open(Area::Uploads)?, result: open(Area::Result)? })
    }

    /// As storage that survives a power cut.
    pub fn synced(self) -> Box<dyn RoundStorage> {
        Box::new(self)
    }

    /// As storage that does not.
    pub fn unsynced(self) -> Box<dyn RoundStorage> {
        Box::new(UnsyncedFiles(self))
    }

    fn part(&self, area: Area) -> &AreaFile {
        match area {
            Area::Uploads => &self.uploads,
            Area::Result => &self.result,
        }
    }
}

impl Staging for RoundFiles {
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

impl RoundStorage for RoundFiles {
    fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool {
        self.part(area).file().is_ok_and(|file| read_without_waiting(file, offset, bytes))
    }

    fn drop_cache(&self) {
        [&self.uploads, &self.result].iter().flat_map(|part| &part.file).for_each(forget_cache);
    }

    fn sync(&self) -> Result<(), Error> {
        for part in [&self.uploads, &self.result] {
            if part.unsynced.swap(false, Ordering::AcqRel) {
                let synced = part.file().and_then(File::sync_data);
                synced.map_err(|e| Error::io("write", &part.path, e))?;
            }
        }
        Ok(())
    }

    fn delete(&self, area: Area) -> Result<(), Error> {
        let part = self.part(area);
        remove_if_present(&part.path)?;
        // The file is still open, and would keep its space.
        let emptied = part.file.as_ref().map_or(Ok(()), |file| file.set_len(0));
        emptied.map_err(|e| Error::io("delete", &part.path, e))
    }

    fn location(&self) -> PathBuf {
        self.uploads.path.with_extension("*")
    }

    fn result_location(&self) -> PathBuf {
        self.result.path.clone()
    }
}

impl Staging for UnsyncedFiles {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.write(area, offset, bytes)
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.0.read(area, offset, bytes)
    }
}

impl RoundStorage for UnsyncedFiles {
    fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool {
        self.0.read_cached(area, offset, bytes)
    }

    fn drop_cache(&self) {}

    fn writes_block(&self) -> bool {
        false
    }

    fn sync(&self) -> Result<(), Error> {
        Ok(())
    }

    fn delete(&self, area: Area) -> Result<(), Error> {
        self.0.delete(area)
    }

    fn location(&self) -> PathBuf {
        self.0.location()
    }

    fn result_location(&self) -> PathBuf {
        self.0.result_location()
    }
}

impl AreaFile {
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
        let file = create().map_err(|e| Error::io(&format!("reserve {len} bytes in"), &path, e))?;
        Ok(Self { path, file: Some(file), unsynced: AtomicBool::new(false) })
    }

    fn open(path: PathBuf) -> Result<Self, Error> {
        let file = match File::options().read(true).write(true).open(&path) {
            Err(e) if e.kind() == io::ErrorKind::NotFound => None,
            other => Some(other.map_err(|e| Error::io("open", &path, e))?),
        };
        Ok(Self { path, file, unsynced: AtomicBool::new(false) })
    }

    fn file(&self) -> io::Result<&File> {
        self.file.as_ref().ok_or_else(|| io::ErrorKind::NotFound.into())
    }
}

/// The rounds' files in `dir`, oldest first. Other files are nobody's business here.
pub fn list(dir: &Path) -> Result<Vec<FileName>, Error> {
    let mut names = Vec::new();
    for entry in fs::read_dir(dir).map_err(|e| Error::io("list", dir, e))? {
        let path = entry.map_err(|e| Error::io("list", dir, e))?.path();
        let round = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        names
            .extend(round.into_iter().flat_map(FileName::both).find(|name| name.path(dir) == path));
    }
    names.sort_unstable_by_key(|name| name.round);
    Ok(names)
}

/// Deletes a round's files.
pub fn remove(dir: &Path, round: u64) -> Result<(), Error> {
    FileName::both(round).into_iter().try_for_each(|name| remove_if_present(&name.path(dir)))
}
