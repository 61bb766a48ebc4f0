//! A training's files: its last result, and beside that how far it has come.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::MetadataExt,
    path::{self, Path, PathBuf},
};

use ringsum_client::internals::keys::model_digest;
use ringsum_tensors::files::{FileError, Layout, Output, Problem, Tensors, write_atomically};
use serde::{Deserialize, Serialize};

/// How far a training has come.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Progress {
    /// The digest of the first model.
    pub first: String,
    /// The digest of the model for the next round.
    pub model: String,
    /// How many rounds are done.
    pub done: u64,
    /// The round that was opened last.
    pub round: u64,
    /// Whether its result has yet to be saved.
    pub pending: bool,
    /// The bits of the `Rho` of every round that was opened, unless one had no noise.
    pub spent: Option<u64>,
    /// The digest of the model that the last round's clients got, if that was a rounded copy.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sent: Option<String>,
}

impl Progress {
    /// That of a training which is about to begin from this model.
    pub fn start(model: &Tensors) -> Self {
        let first = digest(model);
        Self {
            model: first.clone(),
            first,
            done: 0,
            round: 0,
            pending: false,
            spent: Some(0),
            sent: None,
        }
    }

    fn checksum(&self) -> String {
        let json = serde_json::to_vec(self).expect("text and numbers always serialise");
        hex::encode(&model_digest(&json)[..8])
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(flatten)]
    progress: Progress,
    check: String,
}

/// The file `OUT`, and `OUT.progress` until the training ends.
pub(super) struct Checkpoint {
    pub out: Output,
    pub progress_path: PathBuf,
}

impl Checkpoint {
    pub fn new(out: Output) -> Self {
        Self { progress_path: progress_path(out.path()), out }
    }

    pub fn read_progress(&self) -> Result<Option<Progress>, FileError> {
        let path = &self.progress_path;
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| Problem::from(error).in_file(path))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Stored { version: 1, progress, check }) if check == progress.checksum() => {
                Ok(Some(progress))
            }
            _ => {
                let advice = "delete it, and give the last result as --model";
                let problem = format!("it is damaged, or from a later release; {advice}");
                Err(Problem(problem).in_file(path))
            }
        }
    }

    pub fn write_progress(&self, progress: &Progress) -> Result<(), FileError> {
        let stored = Stored { version: 1, progress: progress.clone(), check: progress.checksum() };
        let json = serde_json::to_string(&stored).expect("text and numbers always serialise");
        write_atomically(&self.progress_path, |file| Ok(writeln!(file, "{json}")?))
    }

    pub fn remove_progress(&self) -> Result<(), FileError> {
        match fs::remove_file(&self.progress_path) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Problem::from(error).in_file(&self.progress_path))
            }
            _ => Ok(()),
        }
    }

    /// The model in `OUT`, if it is the last result of the training that has come this far.
    pub fn last_result(&self, progress: &Progress, layout: &Layout) -> Option<Tensors> {
        if progress.done == 0 {
            return None;
        }
        let saved = Tensors::read(self.out.path()).ok()?.cast(layout).ok()?;
        (digest(&saved) == progress.model).then_some(saved)
    }

    /// Gives whatever is in `OUT` a second name, such as `model.earlier-1.npz`, under which it stays
    /// once `OUT` is replaced. Returns that name, unless there is no such file.
    pub fn set_aside(&self) -> Result<Option<PathBuf>, FileError> {
        let path = self.out.path();
        link_aside(path).map_err(|error| {
            let problem = format!("it holds an earlier model, which cannot be set aside ({error})");
            Problem(format!("{problem}; move it away")).in_file(path)
        })
    }

    /// The same for the result of another training that was interrupted. Its progress goes with it, so
    /// that it can go on there.
    pub fn set_aside_with_progress(&self) -> Result<Option<PathBuf>, FileError> {
        let Some(aside) = self.set_aside()? else { return Ok(None) };
        fs::rename(&self.progress_path, progress_path(&aside))
            .map_err(|error| Problem::from(error).in_file(&self.progress_path))?;
        Ok(Some(aside))
    }
}

pub(super) fn digest(model: &Tensors) -> String {
    hex::encode(model_digest(model.data()))
}

fn progress_path(out: &Path) -> PathBuf {
    out.with_added_extension("progress")
}

/// Links `path` under the first name that is free, or finds the link that an earlier run made.
fn link_aside(path: &Path) -> io::Result<Option<PathBuf>> {
    let original = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        found => found?,
    };
    let extension = path.extension().unwrap_or_default();
    let mut number = 0_u64;
    let aside = loop {
        number += 1;
        let aside =
            path.with_extension(format!("earlier-{number}")).with_added_extension(extension);
        match fs::symlink_metadata(&aside) {
            Ok(other) if other.dev() == original.dev() && other.ino() == original.ino() => {
                break aside;
            }
            Ok(_) => {}
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if progress_path(&aside).exists() => {}
            Err(_) => {
                // Some file systems have no links.
                fs::hard_link(path, &aside).or_else(|_| copy_to_new(path, &aside))?;
                break aside;
            }
        }
    };
    // The new name must be on disk before the old one is reused. Some systems cannot sync a directory.
    if let Some(directory) = path::absolute(path)?.parent() {
        let _ = ringsum_service::disk::sync_directory(directory);
    }
    Ok(Some(aside))
}

fn copy_to_new(from: &Path, to: &Path) -> io::Result<()> {
    let copy = File::create_new(to)?;
    let copied = fs::copy(from, to).and_then(|_| copy.sync_all());
    if copied.is_err() {
        let _ = fs::remove_file(to);
    }
    copied
}
