//! The file that holds a trustee's round and its ledger. `docs/formats/trustee.md` specifies it.
//!
//! ```text
//! 0        4         8     16      24      32       36
//! | "RSTJ" | version | end | inode | birth | CRC-32 | length:8 entry | length:8 entry | … end
//! ```
//!
//! Entries carry their own checksums. They count only once `end` has been moved past them, so a
//! torn append is told from a file that was cut short. The inode and the time of birth are those of
//! the file that the trustee wrote, and so tell a copy from it (rule 18).

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind, Read},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::UNIX_EPOCH,
};

use ringsum_service::disk;
use zeroize::Zeroizing;

const MAGIC: &[u8] = b"RSTJ\x01\0\0\0";
const HEAD: usize = 36;

/// What a journal holds.
pub(crate) struct Contents {
    bytes: Zeroizing<Vec<u8>>,
    /// Whether it is a copy of the file that the trustee wrote, which may have gone on since.
    pub is_copy: bool,
}

impl Contents {
    /// Reads a journal, which its trustee may be using.
    pub fn read(path: &Path) -> io::Result<Self> {
        Self::of(&File::open(path)?)
    }

    fn of(mut file: &File) -> io::Result<Self> {
        let damaged = |what| io::Error::new(ErrorKind::InvalidData, what);
        let len = file.metadata()?.len();
        let mut bytes = Zeroizing::new(Vec::with_capacity(len as usize));
        file.by_ref().take(len).read_to_end(&mut bytes)?;
        let stored = bytes.first_chunk::<HEAD>().ok_or_else(|| damaged("it is cut short"))?;
        if stored[32..] != crc32fast::hash(&stored[..32]).to_le_bytes() {
            return Err(damaged("its head fails its checksum"));
        }
        if !stored.starts_with(MAGIC) {
            return Err(io::Error::other("a later release wrote it"));
        }
        let end = u64::from_le_bytes(std::array::from_fn(|i| stored[8 + i]));
        if !(HEAD as u64..=bytes.len() as u64).contains(&end) {
            return Err(damaged("it is cut short"));
        }
        let is_copy = *stored != head(file, end)?;
        bytes.truncate(end as usize);
        Ok(Self { bytes, is_copy })
    }

    /// The entries. One whose length is wrong comes out empty, and so fails its check.
    pub fn entries(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[HEAD..];
        std::iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let (entry, after) = split_entry(rest).unwrap_or_default();
            rest = after;
            Some(entry)
        })
    }
}

/// The first entry, and what follows it.
fn split_entry(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (len, after) = bytes.split_first_chunk()?;
    after.split_at_checked(u64::from_le_bytes(*len).try_into().ok()?)
}

/// A journal to write. After an error, drop it.
pub(crate) struct Journal {
    path: PathBuf,
    file: File,
    end: u64,
}

impl Journal {
    /// Opens a journal, and makes sure that what it gives is what a power cut would leave. The last
    /// process may have died before a sync, or seen one fail.
    pub fn open(path: &Path) -> io::Result<(Self, Contents)> {
        let file = OpenOptions::new().read(true).write(true).open(path)?;
        file.sync_all()?;
        disk::sync_directory(disk::parent(path))?;
        disk::forget_cache(&file);
        let contents = Contents::of(&file)?;
        discard(&disk::draft(path))?;
        Ok((Self { path: path.into(), file, end: contents.bytes.len() as u64 }, contents))
    }

    /// Puts a journal of these entries in the place of any file, in one atomic step, and then writes
    /// zeros over that file.
    pub fn create(path: &Path, entries: &[impl AsRef<[u8]>]) -> io::Result<Self> {
        let draft = disk::draft(path);
        let old = existing(path)?;
        discard(&draft)?;
        let mut journal =
            Self { path: path.into(), file: disk::open_private(&draft)?, end: HEAD as u64 };
        journal.write(entries)?;
        journal.commit()?;
        disk::install(&draft, path)?;
        if let Some(old) = old {
            wipe(&old)?;
        }
        Ok(journal)
    }

    pub fn replace(&mut self, entries: &[impl AsRef<[u8]>]) -> io::Result<()> {
        *self = Self::create(&self.path, entries)?;
        Ok(())
    }

    pub fn append(&mut self, entries: &[impl AsRef<[u8]>]) -> io::Result<()> {
        self.write(entries)?;
        self.file.sync_data()?;
        self.commit()
    }

    fn write(&mut self, entries: &[impl AsRef<[u8]>]) -> io::Result<()> {
        for entry in entries.iter().map(AsRef::as_ref) {
            self.file.write_all_at(&(entry.len() as u64).to_le_bytes(), self.end)?;
            self.file.write_all_at(entry, self.end + 8)?;
            self.end += 8 + entry.len() as u64;
        }
        Ok(())
    }

    /// The head lies within one sector, which a disk writes whole or not at all.
    fn commit(&self) -> io::Result<()> {
        self.file.write_all_at(&head(&self.file, self.end)?, 0)?;
        self.file.sync_data()
    }
}

fn head(file: &File, end: u64) -> io::Result<[u8; HEAD]> {
    let metadata = file.metadata()?;
    let birth = metadata.created().ok().and_then(|birth| birth.duration_since(UNIX_EPOCH).ok());
    let fields = [end, metadata.ino(), birth.unwrap_or_default().as_nanos() as u64];
    let mut bytes = [MAGIC, fields.map(u64::to_le_bytes).as_flattened()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    Ok(std::array::from_fn(|i| bytes[i]))
}

fn existing(path: &Path) -> io::Result<Option<File>> {
    match OpenOptions::new().write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

fn discard(path: &Path) -> io::Result<()> {
    let Some(file) = existing(path)? else { return Ok(()) };
    wipe(&file)?;
    fs::remove_file(path)
}

fn wipe(file: &File) -> io::Result<()> {
    let zeros = [0; 1 << 14];
    let len = file.metadata()?.len();
    for at in (0..len).step_by(zeros.len()) {
        file.write_all_at(&zeros[..zeros.len().min((len - at) as usize)], at)?;
    }
    file.sync_data()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(path: &Path) -> io::Result<Vec<Vec<u8>>> {
        Ok(Journal::open(path)?.1.entries().map(Vec::from).collect())
    }

    #[test]
    fn a_torn_append_is_dropped_and_a_cut_file_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("journal");
        let mut journal = Journal::create(&path, &[b"one"]).unwrap();
        journal.append(&[b"two"]).unwrap();
        let end = journal.end;
        journal.write(&[b"never committed"]).unwrap();
        for len in (0..=journal.end).rev() {
            journal.file.set_len(len).unwrap();
            assert_eq!(
                entries(&path).ok(),
                (len >= end).then(|| vec![b"one".into(), b"two".into()])
            );
        }
    }

    #[test]
    fn what_is_replaced_is_wiped_and_a_copy_is_known_for_one() {
        let directory = tempfile::tempdir().unwrap();
        let [path, link] = ["journal", "link"].map(|name| directory.path().join(name));
        let mut journal = Journal::create(&path, &[b"secret"]).unwrap();
        let backup = fs::read(&path).unwrap();
        fs::hard_link(&path, &link).unwrap();
        journal.replace(&[b"answer"]).unwrap();
        assert_eq!(fs::read(link).unwrap(), vec![0; backup.len()]);
        assert_eq!(entries(&path).unwrap(), [b"answer"]);

        assert!(!Contents::read(&path).unwrap().is_copy);
        fs::write(&path, backup).unwrap();
        assert!(Contents::read(&path).unwrap().is_copy);
    }
}
