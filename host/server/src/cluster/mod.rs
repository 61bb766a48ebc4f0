//! The backend of several servers with one key, which agree through a database and share their
//! documents as objects.
//!
//! All that happens is a row of one log. Each node replays it into its own registry and its own copy of
//! the round. To change anything, a node takes a turn: it takes the log's lock, catches up, makes a batch
//! of changes, commits, and only then replies. There is no leader.
//!
//! | module | job |
//! |---|---|
//! | `backend` | the [`Backend`](crate::rounds::Backend) that the modules below make up |
//! | `batcher`, `jobs`, `presence` | uploads on their way into the log; the sum, by leases; who is online elsewhere |
//! | `turns`, `node` | taking turns; applying what the log says |
//! | `import` | a state directory's contents, as the first rows |
//! | `services`, `records` | joining a cluster; its clients and rounds |
//! | `round_objects`, `extent`, `log_record` | a round's documents; what the rows say |
//! | `postgres`, `bucket`, `verified`, `runtime` | the two services |
//! | `log`, `objects` | the traits for those |
//!
//! `docs/formats/cluster.md` specifies what is stored.

mod backend;
mod batcher;
mod bucket;
mod extent;
mod import;
mod jobs;
mod log;
mod log_record;
#[cfg(test)]
pub mod memory;
mod node;
mod objects;
mod postgres;
mod presence;
mod records;
mod round_objects;
mod runtime;
mod services;
mod turns;
mod verified;

pub use backend::ClusterBackend;
pub use import::Import;
pub use records::LogRecords;
pub use services::Cluster;
