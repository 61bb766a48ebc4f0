//! `ringsum bridge`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use clap::builder::RangedU64ValueParser as Ranged;
use ringsum_mqtt::{Address, exchanges};
use tracing::info;

use super::daemon::{self, Log};
use super::signals::StopSignals;
use crate::bridge::{self, Bridge, Courier, Port};

const EXAMPLES: &str = "\
Examples:
  ringsum bridge /dev/ttyACM0 --server 127.0.0.1:7464
  ringsum bridge /dev/ttyUSB0 --server aggregator.example:7464 --baud 1000000
  ringsum bridge /dev/ttyACM0 --server http://127.0.0.1:8080
  ringsum bridge mqtt://127.0.0.1/ringsum --server http://127.0.0.1:8080

The bridge holds no key and sees only ciphertext. It runs until it is stopped, and outlasts a
restart of the board, the broker or the aggregator, and a cable pulled and put back.
A broker's user and password come from its URL, or from RINGSUM_MQTT_USER and
RINGSUM_MQTT_PASSWORD.";

const MIB: usize = 1 << 20;

/// Join a board's serial port, or an MQTT broker, to the aggregator
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The board's serial port, or mqtt://BROKER/PREFIX
    port: PathBuf,
    /// Where the aggregator listens for clients; for a broker, or a board that talks by message, the
    /// URL of its --http
    #[arg(long, value_name = "ADDR")]
    server: String,
    /// The speed of the line, with 8 data bits, no parity and 1 stop bit
    #[arg(long, default_value_t = 115_200, value_parser = clap::value_parser!(u32).range(1..))]
    baud: u32,
    #[command(flatten)]
    log: Log,
    #[command(flatten)]
    limits: Limits,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Limits for a broker", about = None, long_about = None)]
struct Limits {
    /// Exchanges at once
    #[arg(long, value_name = "N", default_value_t = exchanges::Limits::default().exchanges)]
    #[arg(value_parser = Ranged::<usize>::new().range(1..=100_000))]
    max_exchanges: usize,
    /// The longest upload or answer, in MiB
    #[arg(long, value_name = "N")]
    #[arg(default_value_t = exchanges::Limits::default().message_bytes / MIB)]
    #[arg(value_parser = Ranged::<usize>::new().range(1..=65_536))]
    max_message_mib: usize,
    /// The memory for all uploads and answers, in MiB
    #[arg(long, value_name = "N")]
    #[arg(default_value_t = exchanges::Limits::default().memory_bytes / MIB)]
    #[arg(value_parser = Ranged::<usize>::new().range(1..=1 << 20))]
    max_memory_mib: usize,
    /// How long an exchange is kept after its last packet
    #[arg(long, value_name = "SECONDS")]
    #[arg(default_value_t = exchanges::Limits::default().idle.as_secs())]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=3600))]
    timeout: u64,
}

pub fn run(Args { port, server, baud, log, limits }: Args) -> anyhow::Result<()> {
    match port.to_str().filter(|port| Address::is_meant(port)) {
        Some(broker) => daemon::run(log, for_broker(broker, &server, limits)),
        None => for_board(&port, server, baud, log),
    }
}

fn for_board(path: &Path, server: String, baud: u32, log: Log) -> anyhow::Result<()> {
    // The name is looked up for each session, so the network may come up after the bridge.
    let post = server.contains("://").then(|| bridge::poster(&server)).transpose();
    let post = post.context("--server must be HOST:PORT, or the URL of `serve --http`")?;
    if post.is_none() {
        ringsum_service::dial::check(&server).map_err(|error| anyhow!("--server {error}"))?;
    }
    let port = Port::open(path, baud)?;
    log.start();
    info!(?path, baud, server, "waiting for the board");
    if let Some(post) = post {
        bridge::run(Bridge::over(Courier::new(server, post)), port)
    }
    bridge::run(Bridge::new(server), port)
}

async fn for_broker(broker: &str, server: &str, limits: Limits) -> anyhow::Result<()> {
    let broker = Address::parse(broker)?;
    let server = crate::client::bridged_server(server)
        .context("for a broker, --server must be the http:// or https:// URL of `serve --http`")?;
    let limits = exchanges::Limits {
        exchanges: limits.max_exchanges,
        message_bytes: limits.max_message_mib.saturating_mul(MIB),
        memory_bytes: limits.max_memory_mib.saturating_mul(MIB),
        idle: Duration::from_secs(limits.timeout),
    };
    let mut stop = StopSignals::new()?;
    tokio::select! {
        error = ringsum_mqtt::bridge::run(&broker, server, limits) => {
            Err(error).with_context(|| format!("cannot use {broker}"))
        }
        () = stop.next() => Ok(()),
    }
}
