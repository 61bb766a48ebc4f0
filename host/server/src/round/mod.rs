//! One round, whose news leaves only once it is durable.

pub mod attendance;
mod claims;
mod clock;
mod deferred;
mod durable;
mod findings;
pub mod revocations;

pub use deferred::DeferredIo;
pub use durable::{CommitIndex, DurableRound, Staged};
