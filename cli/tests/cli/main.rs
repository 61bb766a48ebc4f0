//! The `ringsum` binary, run as a user runs it.

mod client;
#[cfg(feature = "cluster")]
mod cluster;
mod fewer_bytes;
mod help;
mod plan;
mod scratch;
mod server;
mod simulate;
mod training;
mod trustee;
