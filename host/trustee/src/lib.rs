//! A trustee: [`ringsum_aggregator::trustee::Trustee`] with a socket and a file around it.
//!
//! | layer | modules | job |
//! |---|---|---|
//! | disk | `journal`, `directory`, `list` | the round and the ledger, the key, and who is admitted |
//! | logic | `keeper` | one request at a time, whose reply leaves only once it is durable |
//! | ports | `port`, `monitor` | Noise for the aggregator, HTTP for health and metrics |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.

mod directory;
mod journal;
mod keeper;
mod list;
mod monitor;
mod port;

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use ringsum_service::{http, listen::bind};
use tokio::{
    sync::watch,
    task::{JoinSet, spawn_blocking},
};

pub use directory::{key, reset, spending};
pub use ringsum_aggregator::trustee::Rules;

use keeper::{Desk, Keeper};
use monitor::Monitor;
use port::Port;

/// Connections at once for health and metrics.
const WATCHERS: usize = 16;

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
        let (state, members) = (state.as_ref().into(), members.as_ref().into());
        let (rules, limits) = Default::default();
        Self { state, members, server_key, listen: any, api: any, rules, limits }
    }
}

/// What a trustee allows a connection.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The aggregator's connections at once.
    pub max_connections: usize,
    /// How long a caller may stall in its handshake or within a message.
    pub timeout: Duration,
    /// How long the aggregator may stay connected without a word.
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        let (timeout, idle_timeout) = (Duration::from_secs(30), Duration::from_secs(600));
        Self { max_connections: 32, timeout, idle_timeout }
    }
}

/// A trustee on the current tokio runtime. Dropping it stops it without waiting.
pub struct Service {
    key: [u8; 32],
    listen: SocketAddr,
    api: SocketAddr,
    stop: watch::Sender<bool>,
    tasks: JoinSet<()>,
}

impl Service {
    /// Takes the state directory, creating it if need be, and listens.
    pub async fn start(config: Config) -> anyhow::Result<Self> {
        let Config { state, members, server_key, listen, api, rules, limits } = config;
        let monitor = Arc::new(Monitor::default());
        let watched = monitor.clone();
        let keeper =
            spawn_blocking(move || Keeper::open(&state, members, rules, watched)).await??;
        let (key, secret, longest) = (keeper.key(), keeper.secret(), keeper.request_limit());
        anyhow::ensure!(
            key != server_key,
            "--server-key is this trustee's own; `ringsum key` prints the aggregator's"
        );
        let (callers, listen) = bind(listen, "--listen")?;
        let (watchers, api) = bind(api, "--api")?;

        let (stop, mut tasks) = (watch::Sender::new(false), JoinSet::new());
        let (desk, keeping) = Desk::open(keeper, stop.subscribe());
        tasks.spawn(keeping);
        let port = Port::new(secret, server_key, longest, limits, desk, monitor.clone());
        tasks.spawn(port.listen(callers, stopped(stop.subscribe())));
        tasks.spawn(http::serve(watchers, monitor.router(), WATCHERS, stopped(stop.subscribe())));
        Ok(Self { key, listen, api, stop, tasks })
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
        self.stop.send_replace(true);
        while self.tasks.join_next().await.is_some() {}
    }
}

async fn stopped(mut stop: watch::Receiver<bool>) {
    // An error means that the service was dropped, which stops it too.
    let _ = stop.wait_for(|&stop| stop).await;
}
