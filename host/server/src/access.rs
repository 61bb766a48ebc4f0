//! How an operator's program finds the server, or does without it.

use std::{
    collections::HashMap,
    env, iter,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use ringsum_operator::{
    Error, Remote, RemoteError,
    api::{MAX_AT_ONCE, Member},
    credentials::{Batch, new_credential},
};
use ringsum_service::{members::Entry, retry};
use zeroize::Zeroizing;

use crate::{
    base::{
        self,
        error::{Conflict, Invalid, NotFound},
    },
    local::Database,
    peers::Registry,
    storage::{Directory, read_token},
};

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

impl From<base::Error> for AccessError {
    fn from(error: base::Error) -> Self {
        Self::Local(error.into())
    }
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
pub enum RegistryHandle {
    /// A server has the directory.
    Served(Remote),
    /// This process has.
    Direct(Box<Registry>, Arc<Directory>),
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
        let started = Instant::now();
        let schedule = iter::repeat(LOOK_AGAIN).take_while(|_| {
            started.elapsed() < if Directory::is_held(&self.state) { START_UP } else { LAUNCH }
        });
        let remote = retry::poll(schedule, || self.running())?;
        remote
            .ok_or_else(|| base::Error::from(NotFound::Server { state: self.state.clone() }).into())
    }

    /// The enrolled clients. Only with `create` is a missing state directory made.
    pub fn registry(&self, create: bool) -> Result<RegistryHandle, Error> {
        let registry =
            retry::poll(retry::every(LOOK_AGAIN, START_UP), || self.try_registry(create))?;
        let in_use = || Conflict::DirectoryInUseWithoutApi { state: self.state.clone() };
        registry.ok_or_else(|| base::Error::from(in_use()).into())
    }

    /// `None` while another process has the directory, and names no API.
    fn try_registry(&self, create: bool) -> Result<Option<RegistryHandle>, base::Error> {
        if let Some(remote) = self.running()? {
            return Ok(Some(RegistryHandle::Served(remote)));
        }
        if !create && !Directory::exists(&self.state) {
            return Err(NotFound::StateDirectory { state: self.state.clone() }.into());
        }
        let Some(directory) = Directory::lock(&self.state)?.map(Arc::new) else { return Ok(None) };
        let registry = Registry::load(Arc::new(Database::open(&directory)?))?;
        Ok(Some(RegistryHandle::Direct(Box::new(registry), directory)))
    }

    fn running(&self) -> Result<Option<Remote>, base::Error> {
        let given = self.token_file.as_deref().map(read_token).transpose()?;
        let Some(api) = &self.api else {
            let Some((at, own)) = Directory::running(&self.state)? else { return Ok(None) };
            return Ok(Some(Remote::new(&at.api.to_string(), &given.unwrap_or(own))));
        };
        if api.starts_with("https:") {
            return Err(Invalid::HttpsApi.into());
        }
        let token = match (given, env::var("RINGSUM_TOKEN")) {
            (Some(token), _) => token,
            (None, Ok(token)) => Zeroizing::new(token),
            (None, Err(env::VarError::NotUnicode(_))) => {
                return Err(Invalid::TokenVariable.into());
            }
            (None, Err(_)) if Directory::exists(&self.state) => Directory::token_of(&self.state)?,
            (None, Err(_)) => return Err(Invalid::NoToken.into()),
        };
        Ok(Some(Remote::new(api, token.trim())))
    }
}

impl RegistryHandle {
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
        let key = self.server_key()?;
        let mut batch = Batch::default();
        let mut members = Vec::new();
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
        let members = self.members()?;
        let mut admitted = Admitted::default();
        let mut new = Vec::new();
        let known: HashMap<_, _> = members.iter().map(|member| (&member.key, member)).collect();
        for Entry { name, key, .. } in list {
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
