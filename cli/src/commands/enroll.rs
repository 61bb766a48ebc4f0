//! `ringsum enroll`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::bail;
use ringsum_service::members;
use serde_json::json;

use super::target::Target;
use crate::operator::credentials::{credential_path, numbered};
use crate::server::{Admitted, Member, RegistryHandle};

const EXAMPLES: &str = "\
Examples:
  ringsum enroll alice bob                        writes alice.credential and bob.credential
  ringsum enroll sensor --count 1000 --dir keys   sensor-0 to sensor-999
  ringsum enroll --members keys/members.txt       those that `ringsum provision` made
  ringsum enroll --list
  ringsum enroll --online

It works whether or not the server runs. A credential holds the client's secret key, which the
server never sees: move it to that client, and keep no copy.";

/// Issue credentials to clients
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The clients' names
    #[arg(value_name = "NAME", required_unless_present_any = ["list", "online", "members"])]
    names: Vec<String>,
    /// Enroll this many for each name, as NAME-0, NAME-1 and so on
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    /// Where to write each NAME.credential
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    /// The credential's file, for one client
    #[arg(long, value_name = "FILE", conflicts_with_all = ["dir", "count"])]
    out: Option<PathBuf>,
    /// Enroll the public keys on this list, which `ringsum provision` wrote
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["names", "count", "dir", "out", "list", "online"])]
    members: Option<PathBuf>,
    /// List who is enrolled, and change nothing
    #[arg(long, conflicts_with_all = ["names", "count", "dir", "out"])]
    list: bool,
    /// List who is online: connected, or asleep until a time that the server gave
    #[arg(long, conflicts_with_all = ["names", "count", "dir", "out"])]
    online: bool,
    /// Print one JSON object on stdout
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    if let Some(file) = &args.members {
        return admit(file, &args.target, args.json);
    } else if args.online {
        return online(&args.target.remote()?.online()?, args.json);
    } else if args.list {
        return list(&args.target.registry(false)?, args.json);
    }
    let names = numbered(&args.names, args.count)?;
    let paths: Vec<_> = match &args.out {
        Some(_) if names.len() > 1 => bail!("--out is one file; use --dir for several clients"),
        Some(path) => vec![path.clone()],
        None => names.iter().map(|name| credential_path(&args.dir, name)).collect(),
    };
    let registry = args.target.registry(true)?;
    registry.issue(&names, &paths)?;
    match (&names[..], &paths[..]) {
        ([name], [path]) => eprintln!("enrolled {name}; its credential is {path:?}"),
        _ => eprintln!("enrolled {} clients; their credentials are in {:?}", names.len(), args.dir),
    }
    if args.json { print_credentials(&names, &paths) } else { Ok(()) }
}

/// Prints each client's name and file, as one JSON object.
pub fn print_credentials(names: &[String], paths: &[PathBuf]) -> anyhow::Result<()> {
    let entry =
        |(name, path): (_, &PathBuf)| json!({ "name": name, "credential": path.to_string_lossy() });
    let clients: Vec<_> = names.iter().zip(paths).map(entry).collect();
    Ok(writeln!(io::stdout(), "{}", json!({ "clients": clients }))?)
}

fn admit(file: &Path, target: &Target, json: bool) -> anyhow::Result<()> {
    let list = members::read(file).map_err(anyhow::Error::msg)?;
    if list.is_empty() {
        bail!("{file:?} lists nobody; `ringsum provision` writes such a list");
    }
    let Admitted { new, known, revoked } = target.registry(true)?.admit(list)?;
    eprintln!("enrolled {new} clients; {known} were enrolled already");
    if let [first, ..] = &revoked[..] {
        eprintln!(
            "warning: {} on the list were revoked and stay so, {first} among them",
            revoked.len()
        );
    }
    if json {
        writeln!(
            io::stdout(),
            "{}",
            json!({ "enrolled": new, "known": known, "revoked": revoked })
        )?;
    }
    Ok(())
}

fn online(names: &[String], json: bool) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match json {
        true => writeln!(out, "{}", json!({ "names": names }))?,
        false => names.iter().try_for_each(|name| writeln!(out, "{name}"))?,
    }
    Ok(out.flush()?)
}

fn list(registry: &RegistryHandle, json: bool) -> anyhow::Result<()> {
    #[derive(serde::Serialize)]
    struct List {
        clients: Vec<Member>,
    }
    let (clients, mut out) = (registry.members()?, BufWriter::new(io::stdout().lock()));
    if json {
        serde_json::to_writer(&mut out, &List { clients })?;
        writeln!(out)?;
    } else {
        for member in clients {
            writeln!(out, "{}{}", member.name, if member.revoked { " (revoked)" } else { "" })?;
        }
    }
    Ok(out.flush()?)
}
