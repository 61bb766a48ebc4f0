//! A round's two files: what clients sent, and the result.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering},
};

use ringsum_aggregator::{Area, Staging};
use rustix::{
    fs::{FallocateFlags, fallocate},
    io::Errno,
};

use super::{
    Error,
    directory::{open_private, remove_if_present, sync_directory},
};

const UPLOADS: &str = "uploads";
const RESULT: &str = "result";

/// The staging of one round.
pub(super) struct Files {
    uploads: Part,
    result: Part,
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
        let create = || {
            let uploads = Part::create(dir.join(format!("{round}.{UPLOADS}")), uploads)?;
            let result = Part::create(dir.join(format!("{round}.{RESULT}")), result)?;
            sync_directory(dir).map_err(|e| Error::io("write", dir, &e))?;
            Ok(Self { uploads, result })
        };
        create().or_else(|error| sweep(dir, |number, _| number != round).and(Err(error)))
    }

    /// Opens whichever of the files exist.
    pub fn open(dir: &Path, round: u64) -> Result<Self, Error> {
        Ok(Self {
            uploads: Part::open(dir.join(format!("{round}.{UPLOADS}")))?,
            result: Part::open(dir.join(format!("{round}.{RESULT}")))?,
        })
    }

    /// Makes every write so far durable.
    pub fn sync(&self) -> Result<(), Error> {
        for part in [&self.uploads, &self.result] {
            if part.unsynced.swap(false, Ordering::AcqRel) {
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

    /// Names these files in an error that is theirs.
    pub fn blame(&self, error: ringsum_aggregator::Error) -> Error {
        match error {
            ringsum_aggregator::Error::Staging(error) => {
                Error::io("use", &self.uploads.path.with_extension("*"), &error)
            }
            other => Error::Invalid(other.to_string()),
        }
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

/// Deletes each round's file in `dir` unless `keep` says otherwise. Other files stay.
pub(super) fn sweep(dir: &Path, keep: impl Fn(u64, Area) -> bool) -> Result<(), Error> {
    for entry in fs::read_dir(dir).map_err(|e| Error::io("list", dir, &e))? {
        let path = entry.map_err(|e| Error::io("list", dir, &e))?.path();
        let area = match path.extension().and_then(|e| e.to_str()) {
            Some(UPLOADS) => Area::Uploads,
            Some(RESULT) => Area::Result,
            _ => continue,
        };
        let round = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        if round.is_some_and(|round| !keep(round, area)) {
            remove_if_present(&path)?;
        }
    }
    Ok(())
}
