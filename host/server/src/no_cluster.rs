//! What stands in for `cluster` and `migrate` in a build without them.

use std::path::Path;

use crate::base::{Error, error::Invalid};

/// The database and the object store of a cluster. This build can have none.
#[derive(Clone, Debug)]
pub enum Cluster {}

impl Cluster {
    /// Says how to get a build that has clusters.
    pub fn new(_database: &str, _objects: &str) -> Result<Self, Error> {
        Err(Invalid::BuiltWithoutClusters.into())
    }
}

/// What a directory brought with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Migrated {
    /// Clients, revoked ones too.
    pub clients: usize,
    /// Rounds, with their results.
    pub rounds: usize,
}

/// Can never be called, for want of a [`Cluster`].
pub fn migrate(_state: &Path, cluster: Cluster) -> Result<Migrated, Error> {
    match cluster {}
}
