//! How the operator's commands find the server.

use std::path::PathBuf;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::bail;
use zeroize::Zeroizing;

use crate::server::{Directory, Member, Registry, Remote, read_token};

/// How long to wait for a server that has the directory but is not listening yet.
const START_UP: Duration = Duration::from_secs(15);
/// How long to wait for one that a script has only just launched to take the directory.
const LAUNCH: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, clap::Args)]
#[command(about = None, long_about = None)]
pub struct StateDir {
    /// The server's state directory
    #[arg(long = "state", value_name = "DIR", global = true)]
    #[arg(env = "RINGSUM_STATE", default_value = "ringsum-state")]
    pub path: PathBuf,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Finding the server", about = None, long_about = None)]
pub struct Target {
    #[command(flatten)]
    state: StateDir,
    /// The server's HTTP API [default: the one that the state directory names]
    #[arg(long, value_name = "ADDR", env = "RINGSUM_API", global = true)]
    api: Option<String>,
    /// The token for --api [default: $RINGSUM_TOKEN, or the state directory's]
    #[arg(long, value_name = "FILE", global = true)]
    token_file: Option<PathBuf>,
}

/// The enrolled clients: through the server if one runs, and otherwise directly.
pub enum Roll {
    Served(Remote),
    // The registry comes first, so that it is closed before the directory is unlocked.
    Direct(Box<Registry>, Directory),
}

impl Target {
    /// The API of the running server.
    pub fn remote(&self) -> anyhow::Result<Remote> {
        let state = &self.state.path;
        let started = Instant::now();
        loop {
            let patience = if Directory::is_held(state) { START_UP } else { LAUNCH };
            match self.running()? {
                Some(remote) => return Ok(remote),
                None if started.elapsed() < patience => thread::sleep(Duration::from_millis(20)),
                None => bail!(
                    "no server is running on {state:?}; start one with `ringsum serve`, or name \
                     yours with --state or --api"
                ),
            }
        }
    }

    /// The enrolled clients. Only with `create` is a missing state directory made.
    pub fn roll(&self, create: bool) -> anyhow::Result<Roll> {
        let state = &self.state.path;
        let started = Instant::now();
        while started.elapsed() < START_UP {
            if let Some(remote) = self.running()? {
                return Ok(Roll::Served(remote));
            }
            let is_new = !Directory::exists(state);
            if is_new && !create {
                bail!("{state:?} is not a state directory; name yours with --state");
            }
            if let Some(directory) = Directory::lock(state)? {
                if is_new {
                    eprintln!("created the state directory {state:?}");
                }
                return Ok(Roll::Direct(Box::new(Registry::open(&directory)?), directory));
            }
            thread::sleep(Duration::from_millis(20));
        }
        bail!("another ringsum is using {state:?} and names no API; try again, or give --api")
    }

    fn running(&self) -> anyhow::Result<Option<Remote>> {
        let Some(api) = &self.api else {
            let Some((at, token)) = Directory::running(&self.state.path)? else { return Ok(None) };
            let token = self.token_file.as_deref().map_or(Ok(token), read_token)?;
            return Ok(Some(Remote::new(&at.api.to_string(), &token)));
        };
        if api.starts_with("https:") {
            bail!(
                "--api speaks plain HTTP; reach a distant server through a tunnel, such as ssh -L"
            );
        }
        let token = match (&self.token_file, env::var("RINGSUM_TOKEN")) {
            (Some(file), _) => read_token(file)?,
            (None, Ok(token)) => Zeroizing::new(token),
            (None, Err(env::VarError::NotUnicode(_))) => bail!("RINGSUM_TOKEN is not a token"),
            (None, Err(_)) if Directory::exists(&self.state.path) => {
                Directory::token_of(&self.state.path)?
            }
            (None, Err(_)) => bail!("--api needs the server's token: give --token-file"),
        };
        Ok(Some(Remote::new(api, token.trim())))
    }
}

impl Roll {
    pub fn server_key(&self) -> anyhow::Result<[u8; 32]> {
        Ok(match self {
            Self::Served(remote) => remote.key()?,
            Self::Direct(_, directory) => directory.public_key(),
        })
    }

    pub fn members(&self) -> anyhow::Result<Vec<Member>> {
        Ok(match self {
            Self::Served(remote) => remote.members()?,
            Self::Direct(registry, _) => registry.members(),
        })
    }

    pub fn enroll(&self, members: Vec<Member>) -> anyhow::Result<()> {
        match self {
            Self::Served(remote) => remote.enroll(members)?,
            Self::Direct(registry, _) => registry.enroll(members)?,
        }
        Ok(())
    }

    pub fn revoke(&self, names: Vec<String>) -> anyhow::Result<()> {
        match self {
            Self::Served(remote) => remote.revoke(names)?,
            Self::Direct(registry, _) => drop(registry.revoke(&names)?),
        }
        Ok(())
    }
}
