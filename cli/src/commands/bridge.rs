//! `ringsum bridge`.

use std::io;
use std::path::PathBuf;

use anyhow::anyhow;
use tracing::info;

use crate::bridge::{self, Bridge, Courier, Port};

const EXAMPLES: &str = "\
Examples:
  ringsum bridge /dev/ttyACM0 --server 127.0.0.1:7464
  ringsum bridge /dev/ttyUSB0 --server aggregator.example:7464 --baud 1000000
  ringsum bridge /dev/ttyACM0 --server http://127.0.0.1:7466

The bridge holds no key and sees only ciphertext. It runs until it is stopped, and outlasts a
restart of the board or the aggregator, and a cable pulled and put back.";

/// Join a board's serial port to the aggregator
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The board's serial port
    port: PathBuf,
    /// Where the aggregator listens for clients, or for a board that talks by message, the URL of its --http
    #[arg(long, value_name = "ADDR")]
    server: String,
    /// The speed of the line, with 8 data bits, no parity and 1 stop bit
    #[arg(long, default_value_t = 115_200, value_parser = clap::value_parser!(u32).range(1..))]
    baud: u32,
}

pub fn run(Args { port: path, server, baud }: Args) -> anyhow::Result<()> {
    // The name is looked up for each session, so the network may come up after the bridge.
    let http = server.strip_prefix("http://").map(|address| address.trim_end_matches('/'));
    ringsum_service::dial::check(http.unwrap_or(&server))
        .map_err(|error| anyhow!("--server {error}"))?;
    let port = Port::open(&path, baud)?;
    tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_ansi(false).init();
    info!(?path, baud, server, "waiting for the board");
    if http.is_some() {
        let post = bridge::poster(&server);
        bridge::run(Bridge::over(Courier::new(server, post)), port)
    }
    bridge::run(Bridge::new(server), port)
}
