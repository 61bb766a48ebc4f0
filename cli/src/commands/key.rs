//! `ringsum key`.

use std::io::{self, Write};

use super::target::Target;

const EXAMPLES: &str = "\
Examples:
  ringsum key
  ringsum provision sensor --count 100 --server-key $(ringsum key) --trustee KEY --dir keys

It works whether or not the server runs, and creates the state directory if there is none.";

/// Print the aggregator's public key, for credentials and trustees to pin
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(Args { target }: Args) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{}", hex::encode(target.registry(true)?.server_key()?))?)
}
