//! One round, whose news leaves only once it is durable.

pub mod attendance;
mod claims;
mod clock;
mod deferred;
mod durable;
pub mod revocations;
mod summary;

pub use deferred::DeferredIo;
pub use durable::{CommitIndex, DurableRound, Staged};
