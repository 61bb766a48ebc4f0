//! The state directory: its lock, the server's key, the operator's token and the file names.
//!
//! `docs/formats/state.md` specifies what is in it.

use std::{
    fs::{self, File},
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use ringsum_service::{
    disk::{self, create_directory, replace},
    secret,
};
use serde::{Deserialize, Serialize};
use x25519_dalek::{X25519_BASEPOINT_BYTES, x25519};
use zeroize::Zeroizing;

use crate::base::{
    Error,
    error::{Damaged, Unavailable},
};

const LOCK: &str = "lock";
const KEY: &str = "server.key";
const TOKEN: &str = "token";
const ENDPOINTS: &str = "endpoints.json";
const DATABASE: &str = "state.redb";
const CHECKS: &str = "checks";
const NODE: &str = "node";
const ROUNDS: &str = "rounds";

const KEY_PREFIX: &str = "ringsum-key-1:";
const SHORTEST_TOKEN: usize = 32;

/// Where a running server listens.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Endpoints {
    /// The address for clients.
    pub listen: SocketAddr,
    /// The address of the operator's HTTP API.
    pub api: SocketAddr,
}

/// A state directory that this process alone may change.
pub struct Directory {
    path: PathBuf,
    secret: Zeroizing<[u8; 32]>,
    token: Zeroizing<String>,
    _lock: disk::Lock,
}

impl Directory {
    /// Takes the directory, creating what is missing. `None` if another process has it.
    pub fn lock(path: &Path) -> Result<Option<Self>, Error> {
        let rounds = path.join(ROUNDS);
        create_directory(&rounds).map_err(|e| Error::io("create", &rounds, e))?;
        let lock_path = path.join(LOCK);
        let lock = disk::lock(&lock_path).map_err(|e| Error::io("lock", &lock_path, e))?;
        let Some(lock) = lock else { return Ok(None) };
        remove_if_present(&path.join(ENDPOINTS))?;

        let key_path = path.join(KEY);
        if !key_path.exists() {
            if Self::exists(path) {
                return Err(Damaged::KeyMissing { path: key_path }.into());
            }
            write_secret(&key_path, KEY_PREFIX)?;
        }
        if !path.join(TOKEN).exists() {
            write_secret(&path.join(TOKEN), "")?;
        }
        let secret = read_key(&key_path)?;
        let token = read_token(&path.join(TOKEN))?;
        Ok(Some(Self { path: path.to_owned(), secret, token, _lock: lock }))
    }

    /// Where the server that has the directory at `path` listens, and its token.
    /// `None` unless one is running and ready.
    pub fn running(path: &Path) -> Result<Option<(Endpoints, Zeroizing<String>)>, Error> {
        let file = path.join(ENDPOINTS);
        let text = match fs::read(&file) {
            Err(e) if e.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other.map_err(|e| Error::io("read", &file, e))?,
        };
        // A killed server leaves the file behind, and its port may be anyone's by now.
        if !Self::is_held(path) {
            return Ok(None);
        }
        let endpoints =
            serde_json::from_slice(&text).map_err(|e| Error::io("read", &file, e.into()))?;
        Ok(Some((endpoints, Self::token_of(path)?)))
    }

    /// Whether some process has the directory at `path`.
    pub fn is_held(path: &Path) -> bool {
        File::open(path.join(LOCK)).is_ok_and(|lock| lock.try_lock_shared().is_err())
    }

    /// The operator's token of the directory at `path`.
    pub fn token_of(path: &Path) -> Result<Zeroizing<String>, Error> {
        read_token(&path.join(TOKEN))
    }

    /// Whether `path` has ever been a state directory.
    pub fn exists(path: &Path) -> bool {
        [KEY, DATABASE, CHECKS].iter().any(|name| path.join(name).exists())
    }

    /// The public key that every credential names.
    pub fn public_key(&self) -> [u8; 32] {
        x25519(*self.secret, X25519_BASEPOINT_BYTES)
    }

    pub(crate) fn secret(&self) -> &[u8; 32] {
        &self.secret
    }

    pub(crate) fn token(&self) -> &str {
        &self.token
    }

    /// Whether a cluster holds its state, so that a database in it is only an old copy.
    pub(crate) fn is_node(&self) -> bool {
        self.path.join(NODE).exists()
    }

    pub(crate) fn become_node(&self) -> Result<(), Error> {
        write_private(&self.path.join(NODE), b"The state is in a cluster's database.\n")
    }

    pub(crate) fn key_path(&self) -> PathBuf {
        self.path.join(KEY)
    }

    pub(crate) fn token_path(&self) -> PathBuf {
        self.path.join(TOKEN)
    }

    pub(crate) fn checks_path(&self) -> PathBuf {
        self.path.join(CHECKS)
    }

    pub(crate) fn database_path(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    pub(crate) fn rounds_path(&self) -> PathBuf {
        self.path.join(ROUNDS)
    }

    /// Tells the other commands where to find the server.
    pub(crate) fn publish_endpoints(&self, endpoints: Endpoints) -> Result<(), Error> {
        let text =
            serde_json::json!({ "version": 1, "listen": endpoints.listen, "api": endpoints.api });
        write_private(&self.path.join(ENDPOINTS), format!("{text}\n").as_bytes())
    }

    pub(crate) fn withdraw_endpoints(&self) -> Result<(), Error> {
        remove_if_present(&self.path.join(ENDPOINTS))
    }
}

/// Reads an operator's token from a file.
pub fn read_token(path: &Path) -> Result<Zeroizing<String>, Error> {
    let text = Zeroizing::new(fs::read(path).map_err(|e| Error::io("read", path, e))?);
    // As Notepad saves it, a token follows a byte order mark.
    let token = str::from_utf8(&text).unwrap_or_default().trim_start_matches('\u{feff}').trim();
    if token.len() < SHORTEST_TOKEN || !token.bytes().all(|b| b.is_ascii_graphic()) {
        return Err(Unavailable::Token { path: path.to_owned(), shortest: SHORTEST_TOKEN }.into());
    }
    Ok(Zeroizing::new(token.to_owned()))
}

fn read_key(path: &Path) -> Result<Zeroizing<[u8; 32]>, Error> {
    secret::read(path, KEY_PREFIX).map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData => Damaged::Key { path: path.to_owned() }.into(),
        _ => Error::io("read", path, error),
    })
}

fn write_secret(path: &Path, prefix: &str) -> Result<(), Error> {
    secret::write(path, prefix, &secret::fresh()).map_err(|e| Error::io("write", path, e))
}

/// Replaces a file atomically and durably, for its owner alone.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    replace(path, bytes).map_err(|e| Error::io("write", path, e))
}

pub fn remove_if_present(path: &Path) -> Result<(), Error> {
    match fs::remove_file(path) {
        Err(e) if e.kind() != io::ErrorKind::NotFound => Err(Error::io("delete", path, e)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_holder_at_a_time_and_the_same_secrets_for_the_next() {
        let dir = tempfile::tempdir().unwrap();
        let first = Directory::lock(dir.path()).unwrap().unwrap();
        assert!(Directory::lock(dir.path()).unwrap().is_none());
        let key = first.public_key();
        let token = first.token().to_owned();
        drop(first);
        let second = Directory::lock(dir.path()).unwrap().unwrap();
        assert_eq!((second.public_key(), second.token()), (key, &*token));
    }

    #[test]
    fn the_address_of_a_dead_server_is_not_offered() {
        let dir = tempfile::tempdir().unwrap();
        let held = Directory::lock(dir.path()).unwrap().unwrap();
        let address = "127.0.0.1:1".parse().unwrap();
        held.publish_endpoints(Endpoints { listen: address, api: address }).unwrap();
        assert_eq!(Directory::running(dir.path()).unwrap().unwrap().0.api, address);
        drop(held);
        assert!(Directory::running(dir.path()).unwrap().is_none());
    }

    #[test]
    fn a_lost_key_or_an_emptied_token_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let refusal = || Directory::lock(dir.path()).err().unwrap().to_string();
        drop(Directory::lock(dir.path()).unwrap());
        fs::write(dir.path().join(TOKEN), "\n").unwrap();
        assert!(refusal().contains("is not a token"));
        fs::write(dir.path().join(DATABASE), "").unwrap();
        fs::remove_file(dir.path().join(KEY)).unwrap();
        assert!(refusal().contains("server.key is missing"));
    }
}
