//! Starting and stopping a server.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use ringsum_service::{listen::bind, retry};
use tokio::task::{JoinHandle, JoinSet};
use tracing::warn;

use crate::{
    admin::Admin,
    backends::{Setup, Storage},
    base::{Context, Error, Limits, SystemClock, blocking, error::Conflict},
    net::{FrameHandler, api, messages, tcp},
    peers::TrusteeAddress,
    rounds::driver,
    storage::{Directory, Endpoints},
};

/// How long to wait for a command that is using the state directory for a moment.
const LOCK_WAIT: Duration = Duration::from_secs(5);
const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// Where a server keeps its state, and where it listens.
#[derive(Clone, Debug)]
pub struct Config {
    /// The state directory.
    pub state: PathBuf,
    /// The addresses to bind. Port 0 takes any that is free.
    pub endpoints: Endpoints,
    /// Where to take messages, if anywhere.
    pub http: Option<SocketAddr>,
    /// The limits.
    pub limits: Limits,
    /// The trustees of its trustee rounds.
    pub trustees: Vec<TrusteeAddress>,
    /// Where the clients and the rounds are kept.
    pub storage: Storage,
}

impl Config {
    /// Free ports on loopback, and the default limits.
    pub fn loopback(state: impl AsRef<Path>) -> Self {
        let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        Self {
            state: state.as_ref().to_owned(),
            endpoints: Endpoints { listen: any, api: any },
            http: None,
            limits: Limits::default(),
            trustees: Vec::new(),
            storage: Storage::Directory,
        }
    }
}

/// A server on the current tokio runtime. Dropping it stops it without waiting.
pub struct Server {
    admin: Arc<Admin>,
    endpoints: Endpoints,
    http: Option<SocketAddr>,
    ports: JoinSet<()>,
    /// Never aborted, since it has a round to leave in order.
    drivers: JoinHandle<()>,
}

impl Server {
    /// Takes the state directory, resumes the round that it holds, and listens.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let Config { state, endpoints, http, limits, trustees, storage } = config;
        let directory = Arc::new(blocking(move || lock_directory(&state)).await?);
        let taken = |cause: io::Error| Conflict::Address { cause: cause.into() };
        let (client_listener, listen) = bind(endpoints.listen, "--listen").map_err(taken)?;
        let (api_listener, api) = bind(endpoints.api, "--api").map_err(taken)?;
        let endpoints = Endpoints { listen, api };
        let bound = http.map(|address| bind(address, "--http")).transpose().map_err(taken)?;
        let (message_listener, http) = bound.unzip();

        let context = Context::with_messages(limits, Arc::new(SystemClock), http.is_some());
        let setup = Setup { context, directory: directory.clone(), trustees };
        let manager = blocking(move || setup.open(storage)).await?;
        let drivers = tokio::spawn(driver::run(manager.clone()));
        // On a full disk the server must still start, to serve what it has.
        if let Err(error) = directory.publish_endpoints(endpoints) {
            warn!(%error, "commands will need --api");
        }

        let admin = Arc::new(Admin { manager: manager.clone(), directory: directory.clone() });
        let frames = Arc::new(FrameHandler::new(manager.clone()));
        let mut ports = JoinSet::new();
        if let Some(listener) = message_listener {
            let port = messages::Port::new(manager.clone(), frames.clone(), directory.clone());
            ports.spawn(messages::listen(listener, port));
        }
        ports.spawn(tcp::listen(client_listener, tcp::Port { manager, frames, directory }));
        ports.spawn(api::listen(api_listener, admin.clone()));
        Ok(Self { admin, endpoints, http, ports, drivers })
    }

    /// The address for clients.
    pub fn address(&self) -> SocketAddr {
        self.endpoints.listen
    }

    /// The address of the HTTP API.
    pub fn api(&self) -> SocketAddr {
        self.endpoints.api
    }

    /// The address that takes messages, if one does.
    pub fn http(&self) -> Option<SocketAddr> {
        self.http
    }

    /// The operator's side, without HTTP.
    pub fn admin(&self) -> Arc<Admin> {
        self.admin.clone()
    }

    /// Closes every connection, and waits for storage. A running round goes on at the next start.
    pub async fn stop(mut self) {
        self.admin.manager.context.shutdown.request();
        while self.ports.join_next().await.is_some() {}
        let _ = (&mut self.drivers).await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.admin.manager.context.shutdown.request();
        // A stale file is harmless: commands check the lock before they trust it.
        let _ = self.admin.directory.withdraw_endpoints();
    }
}

/// Waits a little for a command that has the directory, and not at all for another server.
fn lock_directory(state: &Path) -> Result<Directory, Error> {
    let in_use = || Error::from(Conflict::DirectoryInUse { state: state.to_owned() });
    let attempt = || match Directory::lock(state)? {
        None if Directory::running(state)?.is_some() => Err(in_use()),
        directory => Ok(directory),
    };
    retry::poll(retry::every(LOOK_AGAIN, LOCK_WAIT), attempt)?.ok_or_else(in_use)
}
