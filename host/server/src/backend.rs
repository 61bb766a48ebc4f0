//! What differs between one server with a state directory and a node of a cluster.

use std::{
    sync::{Arc, MutexGuard},
    time::Duration,
};

use ringsum_aggregator::Spec;

use super::{
    Cluster, Directory, Error, Hub, blocking,
    cluster::Node,
    hub::lock,
    session::Session,
    staging,
    store::{Ledger, Record, Store},
};

pub(super) enum Backend {
    Directory(Arc<Store>),
    Cluster(Arc<Node>),
}

/// While it is held, nobody else on any node changes the clients or the rounds that are kept.
pub(super) struct Exclusive<'a> {
    node: Option<&'a Node>,
    _opening: MutexGuard<'a, ()>,
}

impl Drop for Exclusive<'_> {
    fn drop(&mut self) {
        self.node.inspect(|node| node.release());
    }
}

impl Backend {
    pub fn open(directory: &Directory, cluster: Option<Cluster>) -> Result<Self, Error> {
        let Some(cluster) = cluster else {
            return Ok(Self::Directory(Arc::new(Store::open(directory)?)));
        };
        if !directory.is_node() && directory.database().exists() {
            let own = Store::open(directory)?;
            if !own.members()?.is_empty() || !own.records()?.is_empty() {
                return Err(Error::Conflict(
                    "the state directory has clients of its own; `ringsum migrate` moves them into \
                     the cluster. A further node needs only server.key and token".to_owned(),
                ));
            }
        }
        let node = Node::join(cluster, directory)?;
        if !directory.is_node() {
            directory.become_node()?;
        }
        Ok(Self::Cluster(Arc::new(node)))
    }

    pub fn ledger(&self) -> Arc<dyn Ledger> {
        match self {
            Self::Directory(store) => store.clone(),
            Self::Cluster(node) => node.clone(),
        }
    }
}

impl Hub {
    /// This server as one of several, if it is.
    pub(super) fn node(&self) -> Option<&Arc<Node>> {
        match &self.backend {
            Backend::Directory(_) => None,
            Backend::Cluster(node) => Some(node),
        }
    }

    /// Waits to be the only one, and to know all that others have done. It covers one write.
    pub(super) fn exclusive(self: &Arc<Self>) -> Result<Exclusive<'_>, Error> {
        let exclusive =
            Exclusive { node: self.node().map(|node| &**node), _opening: lock(&self.opening) };
        exclusive.node.map_or(Ok(()), |node| node.hold(self)).map(|()| exclusive)
    }

    /// Waits until this server knows all that any other had done by now.
    pub(super) async fn refresh(&self) -> Result<(), Error> {
        match self.node() {
            Some(node) => node.refresh().await,
            None => Ok(()),
        }
    }

    /// Runs work that may change the running round, and may wait for the disk.
    pub(super) async fn in_turn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        match self.node() {
            Some(node) => node.in_turn(work).await,
            None => blocking(work).await,
        }
    }

    /// Opens a round. It is durable when this returns.
    pub(super) fn open_session(&self, spec: Spec, record: Record) -> Result<Session, Error> {
        match &self.backend {
            Backend::Directory(store) => {
                Session::open(spec, record, &self.directory.rounds(), store, self.is_disposable)
            }
            Backend::Cluster(node) => node.open(spec, record),
        }
    }

    /// Takes a round up where the journal has it. Only the newest may go on.
    pub(super) fn restore_session(&self, number: u64, record: Record) -> Result<Session, Error> {
        let store = match &self.backend {
            Backend::Directory(store) => store,
            Backend::Cluster(node) => return node.follow(number, record),
        };
        let session = Session::restore(number, record, &self.directory.rounds(), store)?;
        if number == self.newest() {
            self.catch_up(&session);
        } else {
            let _ = session.with(|round, _| round.abort())?;
        }
        session.commit(store).map(|_| session)
    }

    /// Deletes all that a round has staged.
    pub(super) fn remove_bulk(&self, round: u64) -> Result<(), Error> {
        match &self.backend {
            Backend::Directory(_) => staging::remove(&self.directory.rounds(), round),
            Backend::Cluster(node) => node.remove_objects(round),
        }
    }

    /// Each client that is online at any node, in order, with the time until it is due if it sleeps.
    pub(super) fn whereabouts(&self) -> Result<Vec<(u64, Duration)>, Error> {
        let mut all = self.gate.online();
        if let Some(node) = self.node() {
            all.extend(node.online_elsewhere()?);
        }
        all.sort_unstable();
        all.dedup_by_key(|(client, _)| *client);
        Ok(all)
    }
}
