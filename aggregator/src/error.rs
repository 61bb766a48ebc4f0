//! The error of a call on a round.

use crate::spec::SpecError;
use crate::staging::{Damage, Fault};
use ringsum_client::Malformed;

/// Why a call failed, by whose fault it is.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operator's: the round cannot be opened as specified.
    #[error(transparent)]
    Spec(#[from] SpecError),
    /// The caller's: the round has no result that the aggregator can read, or not at those indices.
    #[error("the round has no such sums: it is not done, or only its clients can open the result")]
    NoSums,
    /// The client's: its frame is not valid. Drop its connection.
    #[error("malformed frame: {0}")]
    Malformed(#[from] Malformed),
    /// The storage's: the staging failed. The client can send the frame again.
    #[error("the round's staging failed: {0}")]
    Staging(#[from] std::io::Error),
    /// The storage's: the result is not as it was written.
    #[error("{0}")]
    Damaged(Damage),
    /// The storage's: the journal's first entry is damaged, or a later release wrote it.
    #[error("the round's journal cannot be read: {0}")]
    Journal(Malformed),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Damaged(damage) => Self::Damaged(damage),
            Fault::Io(error) => Self::Staging(error),
        }
    }
}
