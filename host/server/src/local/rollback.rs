//! The guard against a rollback. Its file, `checks`, says what the rest of the directory was when
//! last seen.
//!
//! A database that has fallen back to an earlier commit is whole in itself, and so is another
//! server's key. Only something outside them can tell.
//!
//! ```text
//! 0        4         8          16        24           56             88      96
//! | "RSCK" | version | database | commits | public key | token's hash | check |
//! ```

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use ringsum_client::internals::{keys::hash, wire::Reader};
use tracing::warn;
use twox_hash::XxHash64;
use zeroize::Zeroizing;

use crate::{
    base::{
        Error,
        error::{Damaged, Rollback},
    },
    storage::{Directory, write_private},
};

const HEAD: &[u8; 8] = b"RSCK\x01\0\0\0";

/// How far one database has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// A random number, drawn when it was made.
    pub database: u64,
    pub commits: u64,
}

pub struct RollbackGuard {
    path: PathBuf,
    /// `None` until it has seen a database.
    progress: Option<Progress>,
    key: [u8; 32],
    token: [u8; 32],
    file: Option<File>,
}

impl RollbackGuard {
    /// Reads the file if there is one, and holds the key and the token to it.
    pub fn load(directory: &Directory) -> Result<Self, Error> {
        let token_path = directory.token_path();
        let token = fs::read(&token_path).map_err(|e| Error::io("read", &token_path, e))?;
        let mut token = Zeroizing::new(token);
        let mut guard = Self {
            path: directory.checks_path(),
            progress: None,
            key: directory.public_key(),
            token: digest(&token),
            file: None,
        };
        let stored = match fs::read(&guard.path) {
            Err(e) if e.kind() == io::ErrorKind::NotFound => return Ok(guard),
            other => other.map_err(|e| Error::io("read", &guard.path, e))?,
        };
        let Some(last) = LastSeen::parse(&stored) else {
            return Err(Damaged::Checks { path: guard.path }.into());
        };
        if last.key != guard.key {
            return Err(
                Damaged::KeyChanged { path: directory.key_path(), checks: guard.path }.into()
            );
        }
        if last.token != guard.token {
            // An operator may write a token of their own, but not one that is a bit off the last.
            if is_one_bit_off(&mut token, &last.token) {
                return Err(Damaged::Token { path: token_path }.into());
            }
            warn!("the operator's token has changed since the last start");
        }
        guard.progress = Some(last.progress);
        Ok(guard)
    }

    /// Whether there has been a database.
    pub fn remembers(&self) -> bool {
        self.progress.is_some()
    }

    /// Refuses the database at `path` if it has gone back. One of version 1 has no progress.
    pub fn check(&self, path: &Path, found: Option<Progress>) -> Result<(), Damaged> {
        let Some(seen) = self.progress else { return Ok(()) };
        let sign = match found.filter(|found| found.database == seen.database) {
            Some(found) if found.commits >= seen.commits => return Ok(()),
            Some(found) => Rollback::FewerCommits { found: found.commits, seen: seen.commits },
            None => Rollback::OtherDatabase,
        };
        Err(Damaged::RolledBack { path: path.to_owned(), sign, checks: self.path.clone() })
    }

    /// Notes a commit that is durable. The file is not synced: after a power cut it may be behind
    /// the database, but never ahead.
    pub fn note(&mut self, progress: Progress) -> Result<(), Error> {
        self.progress = Some(progress);
        let numbers = [progress.database, progress.commits].map(u64::to_le_bytes);
        let mut bytes = [HEAD, numbers.as_flattened(), &self.key, &self.token].concat();
        bytes.extend(XxHash64::oneshot(0, &bytes).to_le_bytes());
        let failed = |e| Error::io("write", &self.path, e);
        let file = match &self.file {
            Some(file) => file,
            None => {
                if !self.path.exists() {
                    write_private(&self.path, &bytes)?;
                }
                self.file.insert(File::options().write(true).open(&self.path).map_err(failed)?)
            }
        };
        file.write_all_at(&bytes, 0).map_err(failed)
    }
}

/// What the file holds.
struct LastSeen {
    progress: Progress,
    key: [u8; 32],
    token: [u8; 32],
}

impl LastSeen {
    fn parse(stored: &[u8]) -> Option<Self> {
        let (bytes, check) = stored.split_last_chunk()?;
        if u64::from_le_bytes(*check) != XxHash64::oneshot(0, bytes) {
            return None;
        }
        let mut r = Reader(bytes.strip_prefix(HEAD)?);
        Some(Self {
            progress: Progress { database: r.u64().ok()?, commits: r.u64().ok()? },
            key: *r.array().ok()?,
            token: *r.array().ok()?,
        })
    }
}

fn digest(token: &[u8]) -> [u8; 32] {
    hash("operator token", &[token])
}

fn is_one_bit_off(token: &mut [u8], last: &[u8; 32]) -> bool {
    (0..8 * token.len().min(1024)).any(|bit| {
        token[bit / 8] ^= 1 << (bit % 8);
        let matches = digest(token) == *last;
        token[bit / 8] ^= 1 << (bit % 8);
        matches
    })
}
