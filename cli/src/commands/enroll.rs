//! `ringsum enroll`.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use ringsum_client::credential::Credential;
use ringsum_service::disk::{create_directory, sync_directory};
use serde_json::json;

use super::target::{Roll, Target};
use crate::server::{MAX_MEMBERS, RemoteError, check_name, new_credential};

const EXAMPLES: &str = "\
Examples:
  ringsum enroll alice bob                        writes alice.credential and bob.credential
  ringsum enroll sensor --count 1000 --dir keys   sensor-0 to sensor-999
  ringsum enroll --list
  ringsum enroll --online

It works whether or not the server runs. A credential holds the client's secret key, which the
server never sees: move it to that client, and keep no copy.";

/// Issue credentials to clients
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The clients' names
    #[arg(value_name = "NAME", required_unless_present_any = ["list", "online"])]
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
    if args.online {
        return online(&args.target.remote()?.online()?, args.json);
    } else if args.list {
        return list(&args.target.roll(false)?, args.json);
    }
    let names = names(&args)?;
    let paths: Vec<_> = match &args.out {
        Some(_) if names.len() > 1 => bail!("--out is one file; use --dir for several clients"),
        Some(path) => vec![path.clone()],
        None => names.iter().map(|name| args.dir.join(format!("{name}.credential"))).collect(),
    };
    let roll = args.target.roll(true)?;

    // The files come first: a key that is enrolled but was never saved would hold its name hostage.
    let mut written = 0;
    if let Err(error) = issue(&roll, &names, &paths, &mut written) {
        if written == paths.len()
            && matches!(error.downcast_ref(), Some(RemoteError::Unreachable { .. }))
        {
            return Err(error.context("`ringsum enroll --list` will show if the credentials count"));
        }
        paths[..written].iter().for_each(|path| drop(fs::remove_file(path)));
        return Err(error);
    }

    match (&names[..], &paths[..]) {
        ([name], [path]) => eprintln!("enrolled {name}; its credential is {path:?}"),
        _ => eprintln!("enrolled {} clients; their credentials are in {:?}", names.len(), args.dir),
    }
    if args.json {
        let entry = |(name, path): (_, &PathBuf)| json!({ "name": name, "credential": path.to_string_lossy() });
        let clients: Vec<_> = names.iter().zip(&paths).map(entry).collect();
        writeln!(io::stdout(), "{}", json!({ "clients": clients }))?;
    }
    Ok(())
}

fn names(args: &Args) -> anyhow::Result<Vec<String>> {
    let names = match args.count {
        None => args.names.clone(),
        Some(count) if args.names.len().saturating_mul(count as usize) > MAX_MEMBERS => {
            bail!("a state directory holds at most {MAX_MEMBERS} clients; lower --count")
        }
        Some(count) => {
            let numbered = |name| (0..count).map(move |index| format!("{name}-{index}"));
            args.names.iter().flat_map(numbered).collect()
        }
    };
    names.iter().try_for_each(|name| check_name(name))?;
    Ok(names)
}

fn issue(
    roll: &Roll,
    names: &[String],
    paths: &[PathBuf],
    written: &mut usize,
) -> anyhow::Result<()> {
    let key = roll.server_key()?;
    let dir = paths[0].parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
    create_directory(dir).with_context(|| format!("cannot create {dir:?}"))?;
    let mut members = Vec::new();
    for (name, path) in names.iter().zip(paths) {
        let (credential, member) = new_credential(name, key);
        let file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => bail!(
                "{path:?} exists, and a credential is never overwritten; move it away, or choose \
                 another name"
            ),
            other => other.with_context(|| format!("cannot create {path:?}"))?,
        };
        *written += 1;
        save(&credential, file).with_context(|| format!("cannot write {path:?}"))?;
        members.push(member);
    }
    sync_directory(dir).with_context(|| format!("cannot write {dir:?}"))?;
    roll.enroll(members)
}

fn save(credential: &Credential, mut file: File) -> io::Result<()> {
    file.write_all(&*credential.to_bytes())?;
    file.sync_all()
}

fn online(names: &[String], json: bool) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    match json {
        true => writeln!(out, "{}", json!({ "names": names }))?,
        false => names.iter().try_for_each(|name| writeln!(out, "{name}"))?,
    }
    Ok(out.flush()?)
}

fn list(roll: &Roll, json: bool) -> anyhow::Result<()> {
    let (members, mut out) = (roll.members()?, io::stdout().lock());
    if json {
        return Ok(writeln!(out, "{}", json!({ "clients": members }))?);
    }
    for member in members {
        writeln!(out, "{}{}", member.name, if member.revoked { " (revoked)" } else { "" })?;
    }
    Ok(())
}
