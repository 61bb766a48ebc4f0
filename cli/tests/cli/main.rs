//! The `ringsum` binary, run as a user runs it.

mod client;
mod plan;
mod scratch;
mod server;
mod simulate;
mod training;
mod trustee;
