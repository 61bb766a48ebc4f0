//! The server: [`ringsum_aggregator`] with sockets, files and a database around it.
//!
//! | layer | modules | job |
//! |---|---|---|
//! | disk | `directory`, `store`, `staging`, `registry` | keys, the database, each round's files, who is enrolled |
//! | backends | `backend`, `bulk`, `cluster` | that directory, or a database and objects shared with other nodes |
//! | round | `clock`, `detour`, `session`, `driver` | one round, whose news leaves only once it is durable |
//! | hub | `hub`, `answer`, `operator`, `request`, `seating`, `sleep` | all rounds, and what can be asked of them |
//! | trustees | `trustees`, `liaison` | the connection to each, and a round's questions on it |
//! | reports | `status`, `attendance`, `warnings`, `metrics` | what the operator is told |
//! | ports | `gate`, `connection`, `http` | who is connected; Noise for clients, HTTP for the operator |
//!
//! [`Remote`] is the other end of the HTTP API, and [`Access`] finds it. This crate serves the `ringsum` command, and is not a
//! stable interface.

mod access;
mod answer;
mod attendance;
mod backend;
mod bulk;
mod clock;
mod cluster;
mod connection;
mod detour;
mod directory;
mod driver;
mod findings;
mod gate;
mod http;
mod hub;
mod liaison;
mod limits;
mod metrics;
pub mod open_files;
mod operator;
mod registry;
mod request;
mod seating;
mod session;
mod sleep;
mod staging;
mod status;
mod store;
mod trustees;
mod warnings;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use ringsum_service::listen::bind;
use tokio::task::{JoinSet, spawn_blocking};
use tracing::warn;

pub use access::{Access, AccessError, Admitted, Roll};
pub use cluster::{Cluster, Migrated, migrate};
pub use directory::{Directory, Endpoints, read_token};
pub use hub::Hub;
pub use limits::Limits;
pub use registry::Registry;
pub use ringsum_operator::{
    DeadlineSeconds, Error, Remote, RemoteError, RoundRequest, RoundStatus, StandingRole,
    api::Member,
};
pub use trustees::TrusteeAddress;

/// Where a server keeps its state, and where it listens.
#[derive(Clone, Debug)]
pub struct Config {
    /// The state directory.
    pub state: PathBuf,
    /// The addresses to bind. Port 0 takes any that is free.
    pub endpoints: Endpoints,
    /// The limits.
    pub limits: Limits,
    /// The trustees of its trustee rounds.
    pub trustees: Vec<TrusteeAddress>,
    /// The cluster that it is a node of, if its directory is not to hold the state.
    pub cluster: Option<Cluster>,
    /// Whether the state is thrown away with the process, as a simulation's is. Uploads are then
    /// never synced, and are written by the thread that takes them.
    pub is_disposable: bool,
}

impl Config {
    /// Free ports on loopback, and the default limits.
    pub fn loopback(state: impl AsRef<Path>) -> Self {
        let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let endpoints = Endpoints { listen: any, api: any };
        Self {
            state: state.as_ref().to_owned(),
            endpoints,
            limits: Limits::default(),
            trustees: Vec::new(),
            cluster: None,
            is_disposable: false,
        }
    }
}

/// A server on the current tokio runtime. Dropping it stops it without waiting.
pub struct Server {
    hub: Arc<Hub>,
    endpoints: Endpoints,
    ports: JoinSet<()>,
}

impl Server {
    /// Takes the state directory, resumes the round that it holds, and listens.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let Config { state, endpoints, limits, trustees, cluster, is_disposable } = config;
        let directory = blocking(move || take(&state)).await?;
        let taken = |error: std::io::Error| Error::Conflict(error.to_string());
        let (clients, listen) = bind(endpoints.listen, "--listen").map_err(taken)?;
        let (operators, api) = bind(endpoints.api, "--api").map_err(taken)?;
        let hub = blocking(move || Hub::load(directory, limits, trustees, cluster, is_disposable))
            .await?;
        let mut server = Self { hub, endpoints: Endpoints { listen, api }, ports: JoinSet::new() };
        // On a full disk the server must still start, to serve what it has.
        if let Err(error) = server.hub.directory.publish(server.endpoints) {
            warn!(%error, "commands will need --api");
        }
        server.ports.spawn(connection::listen(clients, server.hub()));
        server.ports.spawn(http::listen(operators, server.hub()));
        Ok(server)
    }

    /// The address for clients.
    pub fn address(&self) -> SocketAddr {
        self.endpoints.listen
    }

    /// The address of the HTTP API.
    pub fn api(&self) -> SocketAddr {
        self.endpoints.api
    }

    /// The operator's side, without HTTP. The state directory stays locked while one is held.
    pub fn hub(&self) -> Arc<Hub> {
        self.hub.clone()
    }

    /// Closes every connection, and waits for the disk. A running round goes on at the next start.
    pub async fn stop(mut self) {
        self.hub.signal_stop();
        while self.ports.join_next().await.is_some() {}
        self.hub.join_drivers().await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.hub.signal_stop();
        // A stale file is harmless: commands check the lock before they trust it.
        let _ = self.hub.directory.withdraw();
    }
}

/// Locks a state directory, with a little patience for a command that is using it.
fn take(state: &Path) -> Result<Directory, Error> {
    for _ in 0..100 {
        match Directory::lock(state)? {
            Some(directory) => return Ok(directory),
            None if Directory::running(state)?.is_some() => break,
            None => thread::sleep(Duration::from_millis(50)),
        }
    }
    Err(Error::Conflict(format!(
        "another ringsum is using {}; stop it, or choose another --state",
        state.display()
    )))
}

/// Runs work that waits for the disk, or computes for long, off the threads that serve sockets.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work)
        .await
        .map_err(|error| Error::Storage(format!("internal error: {error}")))?
}
