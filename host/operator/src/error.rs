//! Why a request was refused, or failed.

use std::{io, path::Path};

/// A refusal or a failure, sorted by whose fault it is. Each message names the way out.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request makes no sense.
    #[error("{0}")]
    Invalid(String),
    /// The request names a client or a round that does not exist.
    #[error("{0}")]
    NotFound(String),
    /// The request does not fit the present state.
    #[error("{0}")]
    Conflict(String),
    /// The request passes one of the server's limits.
    #[error("{0}")]
    TooLarge(String),
    /// The state directory could not be read or written.
    #[error("{0}")]
    Storage(String),
    /// Stored bytes are not those that were written. Trying again will not help.
    #[error("{0}")]
    Damaged(String),
}

impl Error {
    /// Describes a failure to `verb` the file at `path`.
    pub fn io(verb: &str, path: &Path, error: &io::Error) -> Self {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        let advice = match error.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => {
                "; the disk is full: free some space, and nothing acknowledged will be lost"
            }
            _ => "",
        };
        Self::Storage(format!("cannot {verb} {}: {error}{advice}", path.display()))
    }
}
