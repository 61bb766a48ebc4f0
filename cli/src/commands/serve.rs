//! `ringsum serve`.

use std::io::{self, Write};
use std::net::SocketAddr;

use tracing::{info, warn};

use super::daemon::{self, Log};
use super::migrate::Services;
use super::signals::StopSignals;
use super::target::StateDir;
use crate::server::{Config, Endpoints, Limits, Server, Storage, TrusteeAddress};

const EXAMPLES: &str = "\
Examples:
  ringsum serve
  ringsum serve --state /var/lib/ringsum --listen 0.0.0.0:7464 --log-format json

The first start creates the directory, the server's key and the operator's token. SIGINT or
SIGTERM stops the server; a running round goes on at the next start, as it does after a crash.";

/// Run the aggregator
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    state: StateDir,
    /// Where clients connect; port 0 takes any that is free
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7464")]
    listen: SocketAddr,
    /// Where the operator's HTTP API listens. It has no TLS, so keep it on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7465")]
    api: SocketAddr,
    /// Also take messages here, at POST /v1/messages. A TLS proxy may stand in front
    #[arg(long, value_name = "ADDR")]
    http: Option<SocketAddr>,
    /// A trustee, with the key from `ringsum trustee key`. Give it once for each, up to 4
    #[arg(long = "trustee", value_name = "KEY@ADDR")]
    trustees: Vec<TrusteeAddress>,
    /// Once ready, print the addresses on stdout as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    log: Log,
    #[command(flatten)]
    limits: Limits,
    #[command(flatten)]
    services: Services,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    daemon::run(args.log, serve(args))
}

async fn serve(
    Args { state, listen, api, http, json, limits, trustees, services, .. }: Args,
) -> anyhow::Result<()> {
    let mut stop = StopSignals::new()?;
    let config = Config {
        state: state.path.clone(),
        endpoints: Endpoints { listen, api },
        http,
        limits,
        trustees,
        storage: services.cluster()?.map_or(Storage::Directory, Storage::Cluster),
    };
    let server = Server::start(config).await?;
    let (listen, api) = (server.address(), server.api());
    let http = server.http();
    info!(%listen, %api, http = http.map(tracing::field::display), state = ?state.path, "serving");
    if !api.ip().is_loopback() {
        warn!(%api, "the API has no TLS: anyone on the path can read the token and the results");
    }
    if json {
        let ready = serde_json::json!({ "listen": listen, "api": api, "http": http });
        writeln!(io::stdout(), "{ready}")?;
    }

    daemon::until_stopped(&mut stop, server.stop()).await;
    Ok(())
}
