//! The file `checks`: what the rest of the directory was, when last seen.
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
    path::PathBuf,
};

use ringsum_client::internals::{keys::hash, wire::Reader};
use tracing::warn;
use twox_hash::XxHash64;
use zeroize::Zeroizing;

use crate::{Directory, Error, directory::write_private};

const HEAD: &[u8; 8] = b"RSCK\x01\0\0\0";

/// How far one database has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// A random number, drawn when it was made.
    pub database: u64,
    pub commits: u64,
}

pub struct Witness {
    path: PathBuf,
    /// `None` until it has seen a database.
    progress: Option<Progress>,
    key: [u8; 32],
    token: [u8; 32],
    file: Option<File>,
}

impl Witness {
    /// Reads the file if there is one, and holds the key and the token to it.
    pub fn load(directory: &Directory) -> Result<Self, Error> {
        let (path, token_path) = (directory.checks(), directory.token_path());
        let token = fs::read(&token_path).map_err(|e| Error::io("read", &token_path, &e))?;
        let (key, mut token) = (directory.public_key(), Zeroizing::new(token));
        let mut witness = Self { path, progress: None, key, token: digest(&token), file: None };
        let stored = match fs::read(&witness.path) {
            Err(e) if e.kind() == io::ErrorKind::NotFound => return Ok(witness),
            other => other.map_err(|e| Error::io("read", &witness.path, &e))?,
        };
        let path = witness.path.display();
        let (progress, last_key, last_token) = parse(&stored).ok_or_else(|| {
            Error::Damaged(format!("{path} is damaged; delete it, and it is made anew"))
        })?;
        if last_key != key {
            return Err(Error::Damaged(format!(
                "{} is damaged or was replaced, and every credential names the key that it had; \
                 restore it from a backup, or delete {path} to go on with this one",
                directory.key_path().display()
            )));
        }
        if last_token != witness.token {
            // An operator may write a token of their own, but not one that is a bit off the last.
            if is_one_bit_off(&mut token, &last_token) {
                return Err(Error::Damaged(format!(
                    "{} is damaged: one bit of it has changed; delete it, and a new token is made",
                    token_path.display()
                )));
            }
            warn!("the operator's token has changed since the last start");
        }
        witness.progress = Some(progress);
        Ok(witness)
    }

    /// Whether there has been a database.
    pub fn remembers(&self) -> bool {
        self.progress.is_some()
    }

    /// Says what is wrong with a database that has been opened. One of version 1 has no progress.
    pub fn objection(&self, found: Option<Progress>) -> Option<String> {
        let seen = self.progress?;
        let what = match found.filter(|found| found.database == seen.database) {
            Some(found) if found.commits >= seen.commits => return None,
            Some(found) => format!("has {} commits, but had {}", found.commits, seen.commits),
            None => "is not the one that this directory had".to_owned(),
        };
        Some(format!(
            "{what}, so it is damaged or an older copy; restore the whole directory from a backup, \
             or delete {} to go on without the latest enrolments, revocations and rounds",
            self.path.display()
        ))
    }

    /// Notes a commit that is durable. The file is not synced: after a power cut it may be behind
    /// the database, but never ahead.
    pub fn note(&mut self, progress: Progress) -> Result<(), Error> {
        self.progress = Some(progress);
        let numbers = [progress.database, progress.commits].map(u64::to_le_bytes);
        let mut bytes = [HEAD, numbers.as_flattened(), &self.key, &self.token].concat();
        bytes.extend(XxHash64::oneshot(0, &bytes).to_le_bytes());
        let failed = |e| Error::io("write", &self.path, &e);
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

fn parse(stored: &[u8]) -> Option<(Progress, [u8; 32], [u8; 32])> {
    let (bytes, check) = stored.split_last_chunk()?;
    let mut r = Reader(bytes.strip_prefix(HEAD)?);
    let progress = Progress { database: r.u64().ok()?, commits: r.u64().ok()? };
    let (key, token) = (*r.array().ok()?, *r.array().ok()?);
    (u64::from_le_bytes(*check) == XxHash64::oneshot(0, bytes)).then_some((progress, key, token))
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
