//! The one place that chooses a backend.

use std::sync::Arc;

#[cfg(feature = "cluster")]
use crate::cluster::{Cluster, ClusterBackend, LogRecords};
#[cfg(not(feature = "cluster"))]
use crate::no_cluster::Cluster;
use crate::{
    base::{Context, Error},
    local::{Database, LocalBackend, RoundFiles, WrapFiles},
    peers::{Peers, TrusteeAddress},
    rounds::{RoundManager, RoundTable},
    storage::{Directory, Records},
};

/// Where a server keeps its clients and its rounds.
#[derive(Clone, Debug, Default)]
pub enum Storage {
    /// In its state directory.
    #[default]
    Directory,
    /// In a state directory that is thrown away with the process, as a simulation's is. Uploads are
    /// never synced.
    Temporary,
    /// In a cluster that it is a node of. Its state directory then holds only its key and its token.
    Cluster(Cluster),
}

/// What every backend is built on.
pub struct Setup {
    pub context: Arc<Context>,
    pub directory: Arc<Directory>,
    pub trustees: Vec<TrusteeAddress>,
}

impl Setup {
    /// Opens the storage, and takes up the rounds that it holds. This blocks.
    pub fn open(self, storage: Storage) -> Result<Arc<RoundManager>, Error> {
        match storage {
            Storage::Directory => self.open_local(RoundFiles::synced),
            Storage::Temporary => self.open_local(RoundFiles::unsynced),
            Storage::Cluster(cluster) => self.open_cluster(cluster),
        }
    }

    fn open_local(self, wrap_files: WrapFiles) -> Result<Arc<RoundManager>, Error> {
        let database = Arc::new(Database::open(&self.directory)?);
        let (peers, table) = self.load(database.clone())?;
        let backend = LocalBackend {
            context: self.context.clone(),
            peers: peers.clone(),
            table: table.clone(),
            database,
            dir: self.directory.rounds_path(),
            wrap_files,
        };
        RoundManager::resume(self.context, peers, table, Box::new(backend))
    }

    #[cfg(feature = "cluster")]
    fn open_cluster(self, cluster: Cluster) -> Result<Arc<RoundManager>, Error> {
        let directory = &self.directory;
        let is_new_node = !directory.is_node();
        if is_new_node && directory.database_path().exists() {
            let own = Database::open(directory)?;
            if !own.members()?.is_empty() || !own.rounds()?.is_empty() {
                return Err(crate::base::error::Conflict::DirectoryNotMigrated.into());
            }
        }
        let membership = cluster.join(directory.clone())?;
        if is_new_node {
            directory.become_node()?;
        }
        let records = Arc::new(LogRecords::new(&membership));
        let (peers, table) = self.load(records.clone())?;
        let backend = ClusterBackend::new(
            self.context.clone(),
            peers.clone(),
            table.clone(),
            records,
            membership,
        );
        RoundManager::resume(self.context, peers, table, Box::new(backend))
    }

    #[cfg(not(feature = "cluster"))]
    fn open_cluster(self, cluster: Cluster) -> Result<Arc<RoundManager>, Error> {
        match cluster {}
    }

    /// Reads the clients and the list of rounds into memory.
    fn load(&self, records: Arc<dyn Records>) -> Result<(Arc<Peers>, Arc<RoundTable>), Error> {
        let table = RoundTable::load(records.clone(), &self.context.limits)?;
        let peers = Peers::load(&self.context, records, &self.directory, self.trustees.clone())?;
        Ok((Arc::new(peers), Arc::new(table)))
    }
}
