//! How far a training has come, kept beside its output until it ends.

use std::{fs, io, io::Write, path::PathBuf};

use ringsum_client::internals::keys::model_digest;
use ringsum_tensors::files::{FileError, Output, Problem, write_atomically};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Place {
    /// The digests of the first model, and of the one for the next round.
    pub first: String,
    pub model: String,
    /// How many rounds are done.
    pub done: u64,
    /// The round that was opened last, and whether its result has yet to be saved.
    pub round: u64,
    pub pending: bool,
    /// The bits of the `Rho` of every round that was opened, unless one had no noise.
    pub spent: Option<u64>,
}

impl Place {
    fn check(&self) -> String {
        let json = serde_json::to_vec(self).expect("text and numbers always serialise");
        hex::encode(&model_digest(&json)[..8])
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(flatten)]
    place: Place,
    check: String,
}

/// The file `OUT.progress`.
pub(super) struct Bookmark(pub PathBuf);

impl Bookmark {
    pub fn beside(out: &Output) -> Self {
        Self(out.path().with_added_extension("progress"))
    }

    pub fn read(&self) -> Result<Option<Place>, FileError> {
        let bytes = match fs::read(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| Problem::from(error).in_file(&self.0))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Stored { version: 1, place, check }) if check == place.check() => Ok(Some(place)),
            _ => {
                let advice = "delete it, and give the last result as --model";
                Err(Problem(format!("it is damaged, or from a later release; {advice}"))
                    .in_file(&self.0))
            }
        }
    }

    pub fn write(&self, place: &Place) -> Result<(), FileError> {
        let stored = Stored { version: 1, place: place.clone(), check: place.check() };
        let json = serde_json::to_string(&stored).expect("text and numbers always serialise");
        write_atomically(&self.0, |file| Ok(writeln!(file, "{json}")?))
    }

    pub fn remove(&self) -> Result<(), FileError> {
        match fs::remove_file(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(Problem::from(error).in_file(&self.0))
            }
            _ => Ok(()),
        }
    }
}
