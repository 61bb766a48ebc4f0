//! The last model that a client was sent, so that it does not download that one again.
//!
//! ```text
//! 0        4         8        40
//! | "RSSM" | version | digest | the model, as a round carries it |
//! ```
//!
//! Training never sees this file (rule 27). It is not synced, and needs no checksum: the model is hashed
//! whenever it is used, so damage only costs a download.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::PathBuf,
};

use ringsum_client::message::ModelStore;
use ringsum_service::disk;

const MAGIC: &[u8; 8] = b"RSSM\x01\0\0\0";
const HEAD_LEN: usize = MAGIC.len() + 32;

pub(crate) struct ModelFile {
    path: PathBuf,
    held: Option<Held>,
    /// The model that is coming.
    draft: Option<File>,
}

struct Held {
    file: File,
    digest: [u8; 32],
}

impl ModelFile {
    /// The caller has the state's lock. A file that cannot be read counts as none.
    pub fn open(path: PathBuf) -> Self {
        let read = || {
            let (file, mut head) = (File::open(&path).ok()?, [0; HEAD_LEN]);
            file.read_exact_at(&mut head, 0).ok()?;
            Some(Held { file, digest: head.strip_prefix(MAGIC)?.try_into().ok()? })
        };
        Self { held: read(), draft: None, path }
    }

    fn try_write(&mut self, offset: usize, bytes: &[u8]) -> io::Result<()> {
        let draft = match self.draft.take() {
            Some(draft) => draft,
            None => disk::open_private(&disk::draft(&self.path))?,
        };
        self.draft.insert(draft).write_all_at(bytes, (HEAD_LEN + offset) as u64)
    }

    fn try_commit(&mut self, len: usize, digest: [u8; 32]) -> io::Result<()> {
        let file = self.draft.take().ok_or(io::ErrorKind::NotFound)?;
        file.set_len((HEAD_LEN + len) as u64)?;
        file.write_all_at(&[&MAGIC[..], &digest].concat(), 0)?;
        fs::rename(disk::draft(&self.path), &self.path)?;
        self.held = Some(Held { file, digest });
        Ok(())
    }

    /// After a failure the draft goes, since it may be what has filled the disk.
    fn settle(&mut self, result: io::Result<()>) -> bool {
        if result.is_err() {
            self.draft = None;
            let _ = fs::remove_file(disk::draft(&self.path));
        }
        result.is_ok()
    }
}

impl ModelStore for ModelFile {
    fn digest(&self) -> Option<[u8; 32]> {
        self.held.as_ref().map(|held| held.digest)
    }

    fn read(&mut self, offset: usize, out: &mut [u8]) -> bool {
        let at = (HEAD_LEN + offset) as u64;
        self.held.as_ref().is_some_and(|held| held.file.read_exact_at(out, at).is_ok())
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) -> bool {
        let written = self.try_write(offset, bytes);
        self.settle(written)
    }

    fn commit(&mut self, len: usize, digest: &[u8; 32]) -> bool {
        let committed = self.try_commit(len, *digest);
        self.settle(committed)
    }
}
