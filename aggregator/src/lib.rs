//! The aggregator's side of Ringsum, which averages the model updates of a fleet so that nobody, the
//! aggregator included, sees any one of them. It does no I/O and reads no clock; `ringsum serve` is
//! this crate with sockets, files and a database around it.
//!
//! - A [`Plan`] holds the cheapest parameters that fit the [`Options`].
//! - A [`Round`], opened from a [`Spec`], answers clients' frames and moves through its [`Phase`]s. It
//!   keeps their uploads in a [`Staging`] and its own state in a journal, both the caller's to store.
//! - A [`Tally`] adds the staged uploads, `d = Σ λ_i b_i + Σ h_i`, and decodes the sum. So memory grows
//!   with neither the model nor its product with the clients.
//! - Under [`Policy::Trustee`], a [`trustee::Trustee`] holds a part of every device's key, and can add noise.
//!
//! `examples/round.rs` runs a whole round in memory:
//!
//! ```
#![doc = include_str!("../examples/round.rs")]
//! ```

mod journal;
mod noise;
mod option_name;
mod phase;
mod plan;
mod round;
mod spec;
mod staging;
mod status;
mod tally;
pub mod trustee;

pub use noise::Rho;
pub use option_name::OptionName;
pub use phase::Phase;
pub use plan::{Options, Plan, PlanError, Preset, Scheme};
pub use ringsum_client::{Finish, Malformed, Policy};
pub use round::{Answer, Question, Round, addressed, answer_without_round};
pub use spec::{ClientId, Cohort, Deadlines, Spec, SpecError, Standing};
pub use staging::{Area, Damage, MemoryStaging, Staging};
#[doc(hidden)]
pub use status::Counts;
pub use status::{Abort, ClientStatus, Loss, Status, TrusteeState, TrusteeStatus};
pub use tally::{Tallied, Tally};

/// For this project's own server and benchmarks. Not part of the stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::round::replica::{Considered, Delivery, Place};
    pub use crate::tally::{Cut, PartialSum};
}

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

impl From<staging::Fault> for Error {
    fn from(fault: staging::Fault) -> Self {
        match fault {
            staging::Fault::Damaged(damage) => Self::Damaged(damage),
            staging::Fault::Io(error) => Self::Staging(error),
        }
    }
}
