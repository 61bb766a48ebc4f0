//! Tensors for Ringsum's hosts: [`files`] reads and writes them, and [`update`] turns their values into
//! plaintexts and a round's sums back into tensors.
//!
//! This crate serves the `ringsum` command. It is not a stable interface.

pub mod files;
pub mod update;
