//! The two services that a cluster leans on, and joining it.

use std::{fmt, io, sync::Arc};

use super::{
    bucket::Bucket,
    log::{Log, LogPosition},
    log_record::LogRecord,
    objects::ObjectStore,
    postgres::PostgresLog,
    round_objects::RoundObjects,
    verified::VerifiedStore,
};
use crate::{
    base::{Error, error::Unavailable},
    storage::Directory,
};

/// The database and the object store of a cluster.
#[derive(Clone)]
pub struct Cluster {
    pub(super) log: Arc<dyn Log>,
    pub(super) objects: Arc<dyn ObjectStore>,
}

/// It may hold passwords, so nothing of it is shown.
impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").finish_non_exhaustive()
    }
}

impl Cluster {
    /// From the URLs of a PostgreSQL database and of an object store. Nothing is sent yet.
    pub fn new(database: &str, objects: &str) -> Result<Self, Error> {
        Ok(Self {
            log: Arc::new(PostgresLog::new(database)?),
            objects: Arc::new(Bucket::new(objects)?),
        })
    }

    /// Founds the cluster if it is new, and makes sure that both services are those of this key's.
    pub(crate) fn join(self, directory: Arc<Directory>) -> Result<Membership, Error> {
        let log = self.log;
        let (id, mut joined_at) = log.join(&directory.public_key())?;
        let objects = VerifiedStore::new(self.objects, id);
        let unusable = |cause: io::Error| Unavailable::Objects { cause: cause.into() };
        // The first node's objects are the cluster's. Every other must see the same.
        if joined_at.len == 0 {
            let mut turn = log.begin_turn(false)?;
            if turn.tail(0)?.end.len == 0 {
                objects.mark().map_err(unusable)?;
                joined_at = turn.commit(&[], vec![LogRecord::Marked.row(0)])?;
            }
        }
        objects.check().map_err(unusable)?;
        Ok(Membership { log, joined_at, objects: Arc::new(objects), id, directory })
    }
}

/// The services of a cluster that this server has joined.
pub struct Membership {
    pub(super) log: Arc<dyn Log>,
    /// Where the log then ended.
    pub(super) joined_at: LogPosition,
    objects: Arc<dyn ObjectStore>,
    /// The number that names the cluster, and its folder among the objects.
    id: u64,
    /// Where this server's own files go.
    directory: Arc<Directory>,
}

impl Membership {
    /// Storage for a round, which knows of no document yet.
    pub(super) fn round_objects(&self, round: u64) -> Result<RoundObjects, Error> {
        RoundObjects::new(self.objects.clone(), self.folder(round), &self.directory.rounds_path())
    }

    pub(super) fn delete_objects(&self, round: u64) -> Result<(), Error> {
        let deleted = self.objects.delete(&self.folder(round));
        deleted.map_err(|cause| Unavailable::DeleteObjects { round, cause: cause.into() }.into())
    }

    fn folder(&self, round: u64) -> String {
        format!("{:016x}/{round}", self.id)
    }
}
