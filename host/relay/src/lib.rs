//! A round over somebody else's transport, on which the server asks and an exchange takes seconds.
//!
//! The protocol is unchanged: a client still asks, frame by frame. But a [`Relay`] sends it, in one
//! parcel, every reply that it will need in this phase, and a [`Playback`] gives those to the client and
//! makes one parcel of what it sends. So a `resilient` round takes four exchanges and a `strict` one
//! three, and recovery one more. The transport must authenticate both ends.
//!
//! This crate serves the Python package, and is not a stable interface.

mod client;
mod parcel;
mod server;

pub use client::{ClientAnswer, Playback};
pub use server::{Relay, erase_parcel};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The other side's parcel is not valid.
    #[error("the parcel cannot be used: {0}")]
    Parcel(#[from] ringsum_client::Malformed),
    /// The round needs more than the aggregator and clients that it calls on.
    #[error("{0}")]
    Unsupported(&'static str),
    /// The aggregator failed.
    #[error(transparent)]
    Aggregator(#[from] ringsum_aggregator::Error),
    /// The client failed.
    #[error(transparent)]
    Client(#[from] ringsum_client::Error),
}
