//! A trustee: [`ringsum_aggregator::trustee::Trustee`] with a socket and a file around it.
//!
//! | layer | modules | job |
//! |---|---|---|
//! | disk | `journal`, `directory`, `members` | the round and the ledger, the key, and who is admitted |
//! | logic | `actor` | one request at a time, whose reply leaves only once it is durable |
//! | ports | `port`, `limits`, `monitor` | Noise for the aggregator, HTTP for health and metrics |
//! | options | `options` | the rules and limits, as the command and Python take them |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.

mod actor;
mod directory;
mod journal;
mod limits;
mod members;
mod monitor;
mod options;
mod port;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
};

use ringsum_service::{http, listen::bind, sync::Shutdown};
use tokio::task::{JoinSet, spawn_blocking};

pub use directory::{key, reset, spending};
pub use limits::Limits;
pub use options::{Delta, Options};
pub use ringsum_aggregator::trustee::Rules;

use actor::{Actor, Handle};
use monitor::Monitor;
use port::Port;

/// Connections at once for health and metrics.
const API_CONNECTIONS: usize = 16;

/// What a trustee's operator decides.
#[derive(Clone, Debug)]
pub struct Config {
    /// The state directory.
    pub state: PathBuf,
    /// The file that lists the devices.
    pub members: PathBuf,
    /// The public key of the one aggregator.
    pub server_key: [u8; 32],
    /// Where the aggregator connects. Port 0 takes any that is free.
    pub listen: SocketAddr,
    /// Where `/health` and `/metrics` are.
    pub api: SocketAddr,
    /// The floor, the size limit and the budget.
    pub rules: Rules,
    /// The limits on connections.
    pub limits: Limits,
}

impl Config {
    /// Free ports on loopback, and the default rules and limits.
    pub fn loopback(
        state: impl AsRef<Path>,
        members: impl AsRef<Path>,
        server_key: [u8; 32],
    ) -> Self {
        let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        Self {
            state: state.as_ref().into(),
            members: members.as_ref().into(),
            server_key,
            listen: any,
            api: any,
            rules: Rules::default(),
            limits: Limits::default(),
        }
    }
}

/// A trustee on the current tokio runtime. Dropping it stops it without waiting.
pub struct Service {
    key: [u8; 32],
    listen: SocketAddr,
    api: SocketAddr,
    shutdown: Shutdown,
    tasks: JoinSet<()>,
}

impl Service {
    /// Takes the state directory, creating it if need be, and listens.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let Config { state, members, server_key, listen, api, rules, limits } = config;
        let monitor = Arc::new(Monitor::default());
        let actor = spawn_blocking({
            let monitor = monitor.clone();
            move || Actor::open(&state, members, rules, monitor)
        });
        let actor = actor.await??;
        let key = actor.key();
        anyhow::ensure!(
            key != server_key,
            "--server-key is this trustee's own; `ringsum key` prints the aggregator's"
        );
        let (listener, listen) = bind(listen, "--listen")?;
        let (api_listener, api) = bind(api, "--api")?;

        let secret = actor.secret();
        let request_limit = actor.request_limit();
        let shutdown = Shutdown::default();
        let (handle, run_actor) = Handle::new(actor, shutdown.requested());
        let port = Port::new(secret, server_key, request_limit, limits, handle, monitor.clone());
        let mut tasks = JoinSet::new();
        tasks.spawn(run_actor);
        tasks.spawn(port.listen(listener, shutdown.requested()));
        tasks.spawn(http::serve(
            api_listener,
            monitor.router(),
            API_CONNECTIONS,
            shutdown.requested(),
        ));
        Ok(Self { key, listen, api, shutdown, tasks })
    }

    /// Its public key.
    pub fn key(&self) -> [u8; 32] {
        self.key
    }

    /// The address for the aggregator.
    pub fn address(&self) -> SocketAddr {
        self.listen
    }

    /// The address of health and metrics.
    pub fn api(&self) -> SocketAddr {
        self.api
    }

    /// Closes every connection, and waits for the disk. An open round goes on at the next start.
    pub async fn stop(mut self) {
        self.shutdown.request();
        while self.tasks.join_next().await.is_some() {}
    }
}
