//! The aggregator's side of Ringsum, which averages the model updates of a fleet so that nobody, the
//! aggregator included, sees any one of them. It does no I/O and reads no clock; `ringsum serve` is
//! this crate with sockets, files and a database around it.
//!
//! - A [`Plan`] holds the cheapest parameters that fit the [`Options`].
//! - A [`Round`], opened from a [`Spec`], answers clients' frames and moves through its [`Phase`]s. It
//!   keeps their uploads in a [`Staging`] and its own state in a journal, both the caller's to store.
//! - A [`Tally`] adds the staged uploads, `d = Σ λ_i b_i + Σ h_i`, decodes the sum, and refuses garbage.
//!   So memory grows with neither the model nor its product with the clients.
//! - Under [`Policy::Trustee`], a [`trustee::Trustee`] holds a part of every device's key, and can add noise.
//!
//! `examples/round.rs` runs a whole round in memory:
//!
//! ```
#![doc = include_str!("../examples/round.rs")]
//! ```

// Each line uses only those below it, and a test holds it to that.
//
//   replica          a round as one of several copies that share a journal
//   round            the public round: it records events, and answers frames
//   protocol         a state machine for each way of keying a round, over a shared core
//   tally, trustee   adding up and decoding; a trustee's own logic
//   journal          a round's events, as bytes
//   status, error    what a caller is told
//   spec             all that is decided about one round
//   plan             parameters from options
//   staging, dp      where uploads lie; differential privacy
//   base             phases, and the formats that a round and a trustee share
mod base;
mod dp;
mod error;
mod journal;
mod plan;
mod protocol;
mod replica;
mod round;
mod spec;
mod staging;
mod status;
mod tally;
pub mod trustee;

pub use base::{ClientId, OptionName, Phase};
pub use dp::Rho;
pub use error::Error;
pub use plan::{Options, Plan, PlanError, Preset, Scheme};
pub use protocol::{Answer, Question};
pub use ringsum_client::{Finish, Malformed, Policy};
pub use round::{Round, addressed, answer_without_round};
pub use spec::{Cohort, Deadlines, Spec, SpecError, Standing};
pub use staging::{Area, Damage, MemoryStaging, Staging};
#[doc(hidden)]
pub use status::Counts;
pub use status::{Abort, ClientStatus, Loss, Status, TrusteeState, TrusteeStatus};
pub use tally::{Tallied, Tally};

/// For this project's own server and benchmarks. Not part of the stable interface.
#[doc(hidden)]
pub mod internals {
    pub use crate::plan::{Attached, Pace};
    pub use crate::replica::{Delivery, DryRun, Replica};
    pub use crate::staging::Place;
    pub use crate::tally::{Cut, PartialSum};
}
