//! `ringsum provision`.

use std::path::PathBuf;

use ringsum_service::members::parse_key;

use super::enroll::print_credentials;
use crate::operator::{MEMBERS, Pins, credentials::numbered, provision};

const EXAMPLES: &str = "\
Examples:
  ringsum provision sensor --count 1000 --server-key KEY --trustee KEY --dir keys
  ringsum provision sensor --count 1000 --server-key KEY --trustee KEY --dir keys --min-noise 2

It needs no server. Move each credential to its device. Give keys/members.txt, which holds no
secret, to the aggregator (`ringsum enroll --members`) and, by another road, to each trustee.

Differential privacy needs both --min-noise here and a budget (--max-epsilon) at a trustee.";

/// Make credentials that pin trustees, offline
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The devices' names
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    /// Make this many for each name, as NAME-0, NAME-1 and so on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    /// The aggregator's public key, from `ringsum key`
    #[arg(long, value_name = "KEY", value_parser = parse_key)]
    server_key: [u8; 32],
    /// A trustee's public key, from `ringsum trustee key`; once for each, up to 4
    #[arg(long = "trustee", value_name = "KEY", required = true, value_parser = parse_trustee)]
    trustees: Vec<[u8; 32]>,
    /// Have the devices join only rounds with at least this --dp-noise. Without it, a trustee's
    /// budget does not protect them from an aggregator that cheats
    #[arg(long, value_name = "Z", allow_hyphen_values = true)]
    min_noise: Option<f64>,
    /// Where to write each NAME.credential, and to add to members.txt
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// Print one JSON object on stdout
    #[arg(long)]
    json: bool,
}

/// A key, alone or as `serve --trustee` takes it. A device never needs the address.
fn parse_trustee(text: &str) -> Result<[u8; 32], &'static str> {
    parse_key(text.split_once('@').map_or(text, |(key, _)| key))
}

pub fn run(
    Args { names, count, server_key, trustees, min_noise, dir, json }: Args,
) -> anyhow::Result<()> {
    let names = numbered(&names, count)?;
    let pins = Pins { server: server_key, trustees, min_noise };
    let paths = provision(&names, &pins, &dir)?;
    if let Some(warning) = pins.warning() {
        eprintln!("warning: {warning}");
    }
    eprintln!(
        "wrote {} credentials to {dir:?}, and listed them in {:?}",
        names.len(),
        dir.join(MEMBERS)
    );
    if json { print_credentials(&names, &paths) } else { Ok(()) }
}
