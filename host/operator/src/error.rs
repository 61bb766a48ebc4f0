//! Why a request was refused, or failed.

use std::{fmt::Display, io, path::Path};

use crate::spelling::with_flags;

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
    /// A request that makes no sense. The cause may be one of the aggregator library's.
    pub(crate) fn invalid(cause: impl Display) -> Self {
        Self::Invalid(with_flags(&cause))
    }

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
