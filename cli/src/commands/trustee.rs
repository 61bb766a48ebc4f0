//! `ringsum trustee`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::anyhow;
use ringsum_aggregator::Rho;
use ringsum_service::members;
use ringsum_trustee::{self as trustee, Config, Delta, Options, Service};
use serde::Serialize;
use serde_json::json;
use tracing::info;

use super::daemon::{self, Log};
use super::signals::StopSignals;

const EXAMPLES: &str = "\
Examples:
  ringsum trustee key --state trustee
  ringsum trustee serve --state trustee --server-key KEY --members keys/members.txt
  ringsum trustee serve --state trustee --server-key KEY --members keys/members.txt \\
      --listen 0.0.0.0:7466 --min-roster 100 --max-epsilon 8
  ringsum trustee spending --state trustee --members keys/members.txt

A trustee is run by someone other than the aggregator's operator. While one of a fleet's trustees is
honest, the aggregator can open one sum a round and nothing else. Back up only trustee.key.

Differential privacy needs both a budget (--max-epsilon) here and devices that were made with
`ringsum provision --min-noise`.";

/// Run a trustee, which keeps an aggregator from opening more than one sum a round
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The trustee's state directory
    #[arg(long, value_name = "DIR", default_value = "ringsum-trustee", global = true)]
    state: PathBuf,
    /// Print one JSON object on stdout; for serve, its addresses and key once it is ready
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Print the trustee's public key, creating its state if need be
    Key,
    /// Answer one aggregator, for the devices on a list
    #[command(after_help = EXAMPLES)]
    Serve(Box<Serve>),
    /// Show what each device has spent in rounds with noise
    Spending {
        /// Name the devices after this list, and show those that have spent nothing
        #[arg(long, value_name = "FILE")]
        members: Option<PathBuf>,
        /// The δ at which ε is reckoned
        #[arg(long = "dp-delta", value_name = "D", default_value_t)]
        delta: Delta,
    },
    /// Keep the key, and replace a journal that is missing or damaged by an empty one
    Reset {
        /// Accept that every device has its whole budget again, whatever it has spent
        #[arg(long, required = true)]
        forget_spending: bool,
    },
}

#[derive(Debug, clap::Args)]
struct Serve {
    /// The aggregator's public key, from `ringsum key`
    #[arg(long, value_name = "KEY", value_parser = members::parse_key)]
    server_key: [u8; 32],
    /// The devices, as `ringsum provision` listed them. A change counts from the next round
    #[arg(long, value_name = "FILE")]
    members: PathBuf,
    /// Where the aggregator connects; port 0 takes any that is free
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7466")]
    listen: SocketAddr,
    /// Where /health and /metrics are served, without TLS or a token
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    api: SocketAddr,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    log: Log,
}

pub fn run(Args { state, json, action }: Args) -> anyhow::Result<()> {
    let key = match action {
        Action::Serve(args) => return daemon::run(args.log, serve(state, *args, json)),
        Action::Spending { members, delta } => return spending(state, members, delta, json),
        Action::Key => trustee::key(&state)?,
        Action::Reset { .. } => trustee::reset(&state)?,
    };
    let key = hex::encode(key);
    Ok(writeln!(io::stdout(), "{}", if json { json!({ "key": key }).to_string() } else { key })?)
}

async fn serve(state: PathBuf, args: Serve, json: bool) -> anyhow::Result<()> {
    let mut stop = StopSignals::new()?;
    let Serve { server_key, members, listen, api, options, .. } = args;
    let Options { min_roster, max_epsilon, .. } = options;
    let rules = options.rules()?;
    let limits = options.limits();
    let config = Config { state: state.clone(), members, server_key, listen, api, rules, limits };
    let service = Service::start(config).await?;
    let listen = service.address();
    let api = service.api();
    let key = hex::encode(service.key());
    info!(%listen, %api, ?state, key, min_roster, max_epsilon, "serving");
    if json {
        writeln!(io::stdout(), "{}", json!({ "listen": listen, "api": api, "key": key }))?;
    }
    daemon::until_stopped(&mut stop, service.stop()).await;
    Ok(())
}

/// One device's line of `trustee spending`.
#[derive(Serialize)]
struct Account {
    /// `None` unless the device is on the list.
    name: Option<String>,
    key: String,
    rho: f64,
    epsilon: f64,
}

fn spending(state: PathBuf, list: Option<PathBuf>, delta: Delta, json: bool) -> anyhow::Result<()> {
    let mut spent = BTreeMap::from_iter(trustee::spending(&state)?);
    let listed = list.map(|list| members::read(&list)).transpose().map_err(|e| anyhow!(e))?;
    let account = |name, key, rho: Rho| Account {
        name,
        key: hex::encode(key),
        rho: rho.get(),
        epsilon: rho.epsilon(delta.get()),
    };
    let mut devices = Vec::new();
    for member in listed.into_iter().flatten() {
        let rho = spent.remove(&member.key).unwrap_or_default();
        devices.push(account(Some(member.name), member.key, rho));
    }
    devices.extend(spent.into_iter().map(|(key, rho)| account(None, key, rho)));

    let mut out = io::BufWriter::new(io::stdout());
    if json {
        writeln!(out, "{}", json!({ "delta": delta.get(), "devices": devices }))?;
    } else {
        writeln!(out, "{:>10} {:>12}  device (δ = {:e})", "ε", "ρ", delta.get())?;
        for Account { name, key, rho, epsilon } in devices {
            writeln!(out, "{epsilon:>10.4} {rho:>12.6}  {}", name.unwrap_or(key))?;
        }
    }
    Ok(out.flush()?)
}
