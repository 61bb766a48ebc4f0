//! Several servers with one key, which agree through a database and share their bulk as objects.
//!
//! All that happens is a [`Row`] of one [`Log`]. Each node replays it into its own registry and its own
//! copy of the round. To change anything, a node takes the log's lock, catches up, makes a batch of
//! changes, commits, and only then replies. There is no leader.
//!
//! | module | job |
//! |---|---|
//! | `node`, `news` | taking turns; applying what other nodes did |
//! | `ledger` | clients, records and journals as rows |
//! | `spool`, `packer` | documents on their way into objects, and back |
//! | `marked` | telling lost objects from a store that is not there |
//! | `jobs` | the sum, shared out by leases |
//! | `presence` | who is online at the other nodes |
//! | `migrate` | a state directory's way in |
//! | `postgres`, `objects` | the two services, under the feature `cluster` |
//!
//! `docs/formats/cluster.md` specifies what is stored.

mod jobs;
mod ledger;
mod marked;
mod migrate;
mod news;
mod node;
#[cfg(feature = "cluster")]
mod objects;
mod packer;
#[cfg(feature = "cluster")]
mod postgres;
mod presence;
mod spool;

use std::{fmt, io, ops::Range, sync::Arc, time::Duration};

pub(crate) use jobs::sum;
pub use migrate::{Migrated, migrate};
pub(crate) use node::Node;
pub(crate) use spool::Spool;

use crate::Error;

/// The two services that a cluster leans on.
#[derive(Clone)]
pub struct Cluster {
    log: Arc<dyn Log>,
    objects: Arc<dyn Objects>,
}

/// It may hold passwords, so nothing of it is shown.
impl fmt::Debug for Cluster {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cluster").finish_non_exhaustive()
    }
}

impl Cluster {
    /// From the URLs of a PostgreSQL database and of an object store. Nothing is sent yet.
    #[cfg(feature = "cluster")]
    pub fn new(database: &str, objects: &str) -> Result<Self, Error> {
        let log = Arc::new(postgres::Postgres::new(database)?);
        Ok(Self { log, objects: Arc::new(objects::Bucket::new(objects)?) })
    }

    /// This build has left the two services out.
    #[cfg(not(feature = "cluster"))]
    pub fn new(_database: &str, _objects: &str) -> Result<Self, Error> {
        Err(Error::Invalid(
            "this ringsum was built without clusters; install it with `--features cluster`"
                .to_owned(),
        ))
    }
}

/// What drives the services' connections. Calls to them block, and may outlive the server's runtime.
#[cfg(feature = "cluster")]
fn runtime() -> Result<&'static tokio::runtime::Runtime, Error> {
    use std::sync::LazyLock;
    static RUNTIME: LazyLock<io::Result<tokio::runtime::Runtime>> = LazyLock::new(|| {
        // For the objects. Another part of the program may have chosen already, and that is as good.
        let _ = tls_provider().install_default();
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()
    });
    RUNTIME.as_ref().map_err(|error| Error::Storage(format!("cannot start: {error}")))
}

#[cfg(feature = "cluster")]
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but needs no CMake and builds quickly"
)]
fn tls_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// One thing that happened.
#[derive(Clone, Debug)]
pub struct Row {
    /// What sort of thing. The log does not look into it.
    pub kind: u8,
    /// The round that it is deleted with, or 0.
    pub round: u64,
    /// The cluster's clock when it was committed.
    pub at: Duration,
    /// Its bytes.
    pub bytes: Vec<u8>,
}

/// A point of the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    /// How many rows there had ever been.
    pub len: u64,
    /// Drawn anew with each commit, so that a log that went back and grew again is not taken for the same.
    pub token: u64,
}

/// The rows after some point, and where the log then stood.
#[derive(Clone, Debug, Default)]
pub struct News {
    /// In order.
    pub rows: Vec<Row>,
    /// The token of the point that they follow, unless it has been pruned.
    pub after: Option<u64>,
    /// The point after them.
    pub end: Point,
    /// The time that deadlines run on. It stands still while no node can work.
    pub clock: Duration,
}

/// The cluster's database. Every call may wait for it.
pub trait Log: Send + Sync {
    /// Makes the tables if there are none, and holds the cluster to one server key. Returns the number
    /// that names the cluster, and the log's end.
    fn join(&self, key: &[u8; 32]) -> Result<(u64, Point), Error>;
    /// Every row of one kind, of one round or of all, in order.
    fn read(&self, kind: u8, round: Option<u64>) -> Result<Vec<Row>, Error>;
    /// The rows after the first `seen`.
    fn news(&self, seen: u64) -> Result<News, Error>;
    /// Waits for the lock, and advances the clock. With `pause`, the clock then stands for a moment.
    fn lock(&self, pause: bool) -> Result<Box<dyn Turn>, Error>;

    /// Leases one of a round's `jobs` that is neither done nor leased.
    fn lease(&self, round: u64, jobs: Range<u32>) -> Result<Option<u32>, Error>;
    /// Says which object holds a job's output, unless another does already.
    fn deliver(&self, round: u64, job: u32, object: u64) -> Result<(), Error>;
    /// The objects of a round's jobs that are done, in order.
    fn outputs(&self, round: u64) -> Result<Vec<u64>, Error>;
    /// Has all of a round's jobs done again.
    fn reset(&self, round: u64) -> Result<(), Error>;

    /// Says that a node is alive, and replaces its post if there is a new one.
    fn post(&self, node: u64, post: Option<&[u8]>) -> Result<(), Error>;
    /// The posts of the other nodes that are alive.
    fn posts(&self, node: u64) -> Result<Vec<Vec<u8>>, Error>;
}

/// The log's lock. Dropping it changes nothing. A holder that freezes loses it.
pub trait Turn: Send {
    /// The rows after the first `seen`.
    fn news(&mut self, seen: u64) -> Result<News, Error>;
    /// Deletes the rows of some rounds, appends others durably, and returns the log's end. After an
    /// error that may or may not have happened.
    fn commit(self: Box<Self>, forget: &[u64], rows: Vec<Row>) -> Result<Point, Error>;
}

/// The cluster's object store. An object is written once, under a name that no other has had.
pub trait Objects: Send + Sync {
    /// Stores an object durably.
    fn put(&self, name: &str, bytes: Vec<u8>) -> io::Result<()>;
    /// An object, or as much of a range as it has.
    fn get(&self, name: &str, range: Option<Range<u64>>) -> io::Result<Vec<u8>>;
    /// Deletes every object in a folder.
    fn delete(&self, folder: &str) -> io::Result<()>;
    /// Whether it is a directory, which takes writes even when its mount has dropped.
    fn is_mounted(&self) -> bool {
        false
    }
}
