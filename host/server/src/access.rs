//! How an operator's program finds the server, or does without it.

use std::{
    collections::HashMap,
    env,
    path::PathBuf,
    thread,
    time::{Duration, Instant},
};

use ringsum_operator::{
    api::MAX_AT_ONCE,
    credentials::{Batch, new_credential},
};
use ringsum_service::members::Entry;
use zeroize::Zeroizing;

use super::{Directory, Error, Member, Registry, Remote, RemoteError, read_token};

/// How long to wait for a server that has the directory but is not listening yet.
const START_UP: Duration = Duration::from_secs(60);
/// How long to wait for one that a script has only just launched to take the directory.
const LAUNCH: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// Why the server or its directory could not be used.
#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    /// The failure was on this side.
    #[error(transparent)]
    Local(#[from] Error),
    /// The server failed or refused.
    #[error(transparent)]
    Remote(#[from] RemoteError),
    /// No answer came to an enrolment, so its credentials were kept.
    #[error("`ringsum enroll --list` will show if the credentials count: {0}")]
    InDoubt(RemoteError),
}

/// Where to look for a server.
#[derive(Clone, Debug)]
pub struct Access {
    /// Its state directory.
    pub state: PathBuf,
    /// Its HTTP API, in place of the one that the directory names.
    pub api: Option<String>,
    /// The token's file, in place of `RINGSUM_TOKEN` or the directory's.
    pub token_file: Option<PathBuf>,
}

/// The enrolled clients: through the server if one runs, and otherwise directly.
pub enum Roll {
    /// A server has the directory.
    Served(Remote),
    /// This process has. The registry comes first, so that it is closed before the lock is released.
    Direct(Box<Registry>, Directory),
}

/// What became of a list of members.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Admitted {
    /// How many were enrolled.
    pub new: usize,
    /// How many were enrolled already.
    pub known: usize,
    /// The names of those whose key was revoked. They stay so.
    pub revoked: Vec<String>,
}

impl Access {
    /// The API of the running server.
    pub fn remote(&self) -> Result<Remote, Error> {
        let (state, started) = (&self.state, Instant::now());
        loop {
            let patience = if Directory::is_held(state) { START_UP } else { LAUNCH };
            match self.running()? {
                Some(remote) => return Ok(remote),
                None if started.elapsed() < patience => thread::sleep(LOOK_AGAIN),
                None => {
                    return Err(Error::NotFound(format!(
                        "no server is running on {state:?}; start one with `ringsum serve`, or \
                         name yours with --state or --api"
                    )));
                }
            }
        }
    }

    /// The enrolled clients. Only with `create` is a missing state directory made.
    pub fn roll(&self, create: bool) -> Result<Roll, Error> {
        let (state, started) = (&self.state, Instant::now());
        while started.elapsed() < START_UP {
            if let Some(remote) = self.running()? {
                return Ok(Roll::Served(remote));
            }
            if !create && !Directory::exists(state) {
                return Err(Error::NotFound(format!(
                    "{state:?} is not a state directory; name yours with --state"
                )));
            }
            if let Some(directory) = Directory::lock(state)? {
                return Ok(Roll::Direct(Box::new(Registry::open(&directory)?), directory));
            }
            thread::sleep(LOOK_AGAIN);
        }
        Err(Error::Conflict(format!(
            "another ringsum is using {state:?} and names no API; try again, or give --api"
        )))
    }

    fn running(&self) -> Result<Option<Remote>, Error> {
        let given = self.token_file.as_deref().map(read_token).transpose()?;
        let Some(api) = &self.api else {
            let Some((at, own)) = Directory::running(&self.state)? else { return Ok(None) };
            return Ok(Some(Remote::new(&at.api.to_string(), &given.unwrap_or(own))));
        };
        let invalid = |text: &str| Err(Error::Invalid(text.to_owned()));
        if api.starts_with("https:") {
            return invalid(
                "--api speaks plain HTTP; reach a distant server through a tunnel, such as ssh -L",
            );
        }
        let token = match (given, env::var("RINGSUM_TOKEN")) {
            (Some(token), _) => token,
            (None, Ok(token)) => Zeroizing::new(token),
            (None, Err(env::VarError::NotUnicode(_))) => {
                return invalid("RINGSUM_TOKEN is not a token");
            }
            (None, Err(_)) if Directory::exists(&self.state) => Directory::token_of(&self.state)?,
            (None, Err(_)) => return invalid("--api needs the server's token: give --token-file"),
        };
        Ok(Some(Remote::new(api, token.trim())))
    }
}

impl Roll {
    /// The public key that credentials name.
    pub fn server_key(&self) -> Result<[u8; 32], AccessError> {
        Ok(match self {
            Self::Served(remote) => remote.key()?,
            Self::Direct(_, directory) => directory.public_key(),
        })
    }

    /// Every client, revoked ones too.
    pub fn members(&self) -> Result<Vec<Member>, AccessError> {
        Ok(match self {
            Self::Served(remote) => remote.members()?,
            Self::Direct(registry, _) => registry.members(),
        })
    }

    /// Enrolls all of `members`, or none.
    pub fn enroll(&self, members: Vec<Member>) -> Result<(), AccessError> {
        match self {
            Self::Served(remote) => remote.enroll(members)?,
            Self::Direct(registry, _) => registry.enroll(members)?,
        }
        Ok(())
    }

    /// Revokes all of `names`, or none.
    pub fn revoke(&self, names: Vec<String>) -> Result<(), AccessError> {
        match self {
            Self::Served(remote) => remote.revoke(names)?,
            Self::Direct(registry, _) => drop(registry.revoke(&names)?),
        }
        Ok(())
    }

    /// Writes a new credential for each name to its path, and enrolls all of them or none.
    pub fn issue(&self, names: &[String], paths: &[PathBuf]) -> Result<(), AccessError> {
        // The files come first: a key that is enrolled but was never saved would hold its name hostage.
        let (key, mut batch, mut members) = (self.server_key()?, Batch::default(), Vec::new());
        for (name, path) in names.iter().zip(paths) {
            let (credential, member) = new_credential(name, key);
            batch.write(path, &*credential.to_bytes())?;
            members.push(member);
        }
        batch.sync()?;
        let outcome = match self.enroll(members) {
            Ok(()) => Ok(()),
            Err(AccessError::Remote(error @ RemoteError::Unreachable { .. })) => {
                Err(AccessError::InDoubt(error))
            }
            refused => return refused,
        };
        batch.keep();
        outcome
    }

    /// Enrolls those on a list that are new, so that a list that has grown can be given again.
    pub fn admit(&self, list: Vec<Entry>) -> Result<Admitted, AccessError> {
        let (members, mut admitted, mut new) = (self.members()?, Admitted::default(), Vec::new());
        let known: HashMap<_, _> = members.iter().map(|member| (&member.key, member)).collect();
        for Entry { name, key } in list {
            match known.get(&key) {
                Some(member) if member.revoked => admitted.revoked.push(name),
                Some(member) if member.name == name => admitted.known += 1,
                _ => new.push(Member { name, key, revoked: false }),
            }
        }
        admitted.new = new.len();
        while !new.is_empty() {
            self.enroll(new.drain(..new.len().min(MAX_AT_ONCE)).collect())?;
        }
        Ok(admitted)
    }
}
