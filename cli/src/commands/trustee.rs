//! `ringsum trustee`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::value_parser;
use ringsum_aggregator::Rho;
use ringsum_service::members;
use ringsum_trustee::{self as trustee, Config, Limits, Rules, Service};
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
        #[command(flatten)]
        delta: Delta,
    },
    /// Keep the key, and replace a journal that is missing or damaged by an empty one
    Reset {
        /// Accept that every device has its whole budget again, whatever it has spent
        #[arg(long, required = true)]
        forget_spending: bool,
    },
}

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(about = None, long_about = None)]
struct Delta {
    /// The δ at which ε is reckoned
    #[arg(long, value_name = "D", default_value = "1e-6", value_parser = parse_delta)]
    dp_delta: f64,
}

fn parse_delta(text: &str) -> Result<f64, &'static str> {
    let delta = text.parse().ok().filter(|&delta| delta > 0.0 && delta < 1.0);
    delta.ok_or("give a number between 0 and 1, such as 1e-6")
}

#[derive(Debug, clap::Args)]
struct Serve {
    /// The aggregator's public key, from `ringsum key`
    #[arg(long, value_name = "KEY", value_parser = members::parse_key)]
    server_key: [u8; 32],
    /// The devices, as `ringsum provision` listed them; a change counts from the next round
    #[arg(long, value_name = "FILE")]
    members: PathBuf,
    /// Where the aggregator connects; port 0 takes any that is free
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7466")]
    listen: SocketAddr,
    /// Where /health and /metrics are served, without TLS or a token
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    api: SocketAddr,
    /// Refuse rounds that could sum fewer devices than this
    #[arg(long, value_name = "N", default_value_t = Rules::default().min_roster)]
    #[arg(value_parser = value_parser!(u32).range(3..))]
    min_roster: u32,
    /// Each device's budget over all rounds. Rounds without noise are then refused. It protects only
    /// devices that were provisioned with --min-noise
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    max_epsilon: Option<f64>,
    #[command(flatten)]
    delta: Delta,
    #[command(flatten)]
    log: Log,
    /// Values in an update
    #[arg(long, value_name = "N", default_value_t = Rules::default().max_values)]
    #[arg(help_heading = "Limits")]
    max_values: u32,
    /// The aggregator's connections at once
    #[arg(long, value_name = "N", default_value_t = Limits::default().max_connections as u16)]
    #[arg(help_heading = "Limits", value_parser = value_parser!(u16).range(1..))]
    max_connections: u16,
    /// How long a caller may stall in its handshake or within a message
    #[arg(long, value_name = "SECONDS", default_value_t = Limits::default().timeout.as_secs())]
    #[arg(help_heading = "Limits", value_parser = value_parser!(u64).range(1..=10_000_000))]
    timeout: u64,
    /// How long the aggregator may stay connected without a word
    #[arg(long, value_name = "SECONDS", default_value_t = Limits::default().idle_timeout.as_secs())]
    #[arg(help_heading = "Limits", value_parser = value_parser!(u64).range(1..=10_000_000))]
    idle_timeout: u64,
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
    let Serve { server_key, members, listen, api, min_roster, max_epsilon, .. } = args;
    let budget = |epsilon| {
        Rho::budget(epsilon, args.delta.dp_delta).context("--max-epsilon must be a positive number")
    };
    let mut rules = Rules::default();
    (rules.min_roster, rules.max_values) = (min_roster, args.max_values);
    rules.budget = max_epsilon.map(budget).transpose()?;
    let limits = Limits {
        max_connections: args.max_connections.into(),
        timeout: Duration::from_secs(args.timeout),
        idle_timeout: Duration::from_secs(args.idle_timeout),
    };
    let config = Config { state: state.clone(), members, server_key, listen, api, rules, limits };
    let service = Service::start(config).await?;
    let (listen, api, key) = (service.address(), service.api(), hex::encode(service.key()));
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
        epsilon: rho.epsilon(delta.dp_delta),
    };
    let mut devices = Vec::new();
    for member in listed.into_iter().flatten() {
        let rho = spent.remove(&member.key).unwrap_or_default();
        devices.push(account(Some(member.name), member.key, rho));
    }
    devices.extend(spent.into_iter().map(|(key, rho)| account(None, key, rho)));

    let mut out = io::BufWriter::new(io::stdout());
    if json {
        writeln!(out, "{}", json!({ "delta": delta.dp_delta, "devices": devices }))?;
    } else {
        writeln!(out, "{:>10} {:>12}  device (δ = {:e})", "ε", "ρ", delta.dp_delta)?;
        for Account { name, key, rho, epsilon } in devices {
            writeln!(out, "{epsilon:>10.4} {rho:>12.6}  {}", name.unwrap_or(key))?;
        }
    }
    Ok(out.flush()?)
}
