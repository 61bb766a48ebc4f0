//! Files and directories that are their owner's alone, and that survive a power cut.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// Makes the names in a directory durable.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Creates a directory and any missing parents.
pub fn create_directory(path: &Path) -> io::Result<()> {
    if path.is_dir() || path == Path::new("") {
        return Ok(());
    }
    create_directory(parent(path))?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_directory(parent(path))
}

/// Replaces a file atomically.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(parent(path))?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    let mut draft = file.into_temp_path();
    install(&draft, path)?;
    draft.disable_cleanup(true);
    Ok(())
}

/// Where to write a file that is to take the place of `path`. The name is fixed, so that no crash
/// leaves anything behind under another. Only the holder of the directory's lock may use it.
pub fn draft(path: &Path) -> PathBuf {
    path.with_extension("new")
}

/// Puts a file that is whole and synced in the place of `path`, atomically and durably.
pub fn install(draft: &Path, path: &Path) -> io::Result<()> {
    fs::rename(draft, path)?;
    sync_directory(parent(path))
}

/// Opens a file to read and write, creating it for its owner alone.
pub fn open_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// A lock file that is held.
pub struct Lock {
    file: File,
    /// The process that took it.
    owner: u32,
}

/// A forked child shares the lock. Closing the file would leave it to the child, and unlocking in the
/// child would take it from the parent.
impl Drop for Lock {
    fn drop(&mut self) {
        if self.owner == std::process::id() {
            let _closing_unlocks_too = self.file.unlock();
        }
    }
}

/// Holds a lock file for as long as the result lives. `None` if another process has it.
pub fn lock(path: &Path) -> io::Result<Option<Lock>> {
    let file = open_private(path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(Lock { file, owner: std::process::id() })),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

/// Has the next reads of a file come from the disk. After a sync that failed, in this process or
/// the last, Linux keeps the pages that it never wrote and calls them clean.
pub fn forget_cache(file: &File) {
    // It fails only on what has no cache, such as a pipe.
    #[cfg(any(target_os = "linux", target_os = "android", target_os = "freebsd"))]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
    let _ = file;
}

/// What changes when a file, or any file in a directory, is written or replaced.
#[derive(PartialEq, Eq)]
pub struct Stamp(Vec<FileStamp>);

#[derive(PartialEq, Eq)]
struct FileStamp {
    inode: u64,
    len: u64,
    changed_secs: i64,
    changed_nanos: i64,
}

impl Stamp {
    /// The stamp of this moment. A missing file has one too.
    pub fn of(path: &Path) -> Self {
        let inside = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
        let files = inside.chain([path.to_owned()]).filter_map(|path| fs::metadata(path).ok());
        let stamp = |file: fs::Metadata| FileStamp {
            inode: file.ino(),
            len: file.len(),
            changed_secs: file.ctime(),
            changed_nanos: file.ctime_nsec(),
        };
        Self(files.map(stamp).collect())
    }
}

/// The directory that holds a file.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}
