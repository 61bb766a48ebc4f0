//! The server: [`ringsum_aggregator`] with sockets, files and a database around it.
//!
//! Each line uses only those below it. `ARCHITECTURE.md` follows an upload through them.
//!
//! | modules | job |
//! |---|---|
//! | `server`, `access`, `migrate` | starting a [`Server`]; finding one, or doing without; moving into a cluster |
//! | `backends` | the one place that chooses a backend |
//! | `net` | the clients' two ports, the way of a frame, and the HTTP API |
//! | `admin` | what an operator can ask, and what it is told |
//! | `cluster`, `local` | the two backends: a database and objects that nodes share, or the state directory |
//! | `rounds` | the table of rounds, the trait for a backend, and the tasks that drive a round |
//! | `round` | one round, whose news leaves only once it is durable |
//! | `peers` | who is enrolled, who is connected, and the trustees |
//! | `storage` | the traits for records and for a round's documents; the state directory's key and lock |
//! | `base` | errors, limits, the clock, metrics and health |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.
#![cfg_attr(
    not(feature = "cluster"),
    allow(
        dead_code,
        unused_imports,
        reason = "some of what the lower layers offer is for `cluster`"
    )
)]

mod access;
mod admin;
mod backends;
mod base;
#[cfg(feature = "cluster")]
mod cluster;
mod local;
#[cfg(feature = "cluster")]
mod migrate;
mod net;
#[cfg(not(feature = "cluster"))]
mod no_cluster;
mod peers;
mod round;
mod rounds;
mod server;
mod storage;
#[cfg(test)]
mod tests;

pub use access::{Access, AccessError, Admitted, RegistryHandle};
pub use admin::Admin;
pub use backends::Storage;
pub use base::{Error, Limits, error, open_files};
#[cfg(feature = "cluster")]
pub use cluster::Cluster;
#[cfg(feature = "cluster")]
pub use migrate::{Migrated, migrate};
#[cfg(not(feature = "cluster"))]
pub use no_cluster::{Cluster, Migrated, migrate};
pub use peers::{Registry, TrusteeAddress};
pub use ringsum_operator::{
    DeadlineSeconds, Remote, RemoteError, RoundRequest, RoundStatus, StandingRole, api::Member,
};
pub use server::{Config, Server};
pub use storage::{Directory, Endpoints, read_token};
