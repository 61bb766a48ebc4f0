//! The `ringsum` command, which parses and prints, and the host crates under it. These are public for
//! its tests and benchmarks, and are not a stable interface: build on `ringsum-client` and
//! `ringsum-aggregator` instead.
#![doc(hidden)]

pub mod commands;
pub mod compare;

pub use ringsum_host_client::{self as client, bridge};
pub use ringsum_operator::{self as operator, options};
pub use ringsum_server as server;
pub use ringsum_tensors::{files, update};
