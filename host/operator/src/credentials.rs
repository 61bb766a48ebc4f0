//! Making credentials, and saving them.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use ringsum_client::credential::Credential;
use ringsum_service::{
    disk::{create_directory, sync_directory},
    secret,
};
use zeroize::Zeroizing;

use crate::{
    api::{MAX_AT_ONCE, Member, check_name},
    error::Error,
};

/// Past this many files, one sync of their file system is cheaper than one of each.
const SYNCED_SINGLY: usize = if cfg!(target_os = "linux") { 64 } else { usize::MAX };

/// Makes a credential for the server with this key, and the member to enroll for it.
pub fn new_credential(name: &str, server_key: [u8; 32]) -> (Credential, Member) {
    let credential = Credential::new(*secret::fresh(), server_key);
    let member = Member { name: name.to_owned(), key: credential.public_key(), revoked: false };
    (credential, member)
}

/// The names as they are, or `count` of each: `NAME-0`, `NAME-1` and so on.
pub fn numbered(names: &[String], count: Option<u32>) -> Result<Vec<String>, Error> {
    let names = match count {
        None => names.to_vec(),
        Some(count) if names.len().saturating_mul(count as usize) > MAX_AT_ONCE => {
            return Err(Error::TooLarge(format!(
                "at most {MAX_AT_ONCE} credentials are made at once; lower --count"
            )));
        }
        Some(count) => {
            let numbered = |name| (0..count).map(move |index| format!("{name}-{index}"));
            names.iter().flat_map(numbered).collect()
        }
    };
    names.iter().try_for_each(|name| check_name(name))?;
    Ok(names)
}

/// Whether a file is the credential of the client with this public key, for this server.
pub fn is_credential(path: &Path, key: [u8; 32], server_key: [u8; 32]) -> bool {
    let bytes = Zeroizing::new(fs::read(path).unwrap_or_default());
    Credential::parse(&bytes)
        .is_ok_and(|found| found.public_key() == key && found.aggregator_key() == server_key)
}

/// Where a client's credential goes in `dir`.
pub fn credential_path(dir: &Path, name: &str) -> PathBuf {
    dir.join(format!("{name}.credential"))
}

/// New files for their owner alone, which are deleted again unless they are kept.
#[derive(Default)]
pub struct Batch {
    written: Vec<PathBuf>,
    directories: BTreeSet<PathBuf>,
}

impl Batch {
    /// Writes a file that does not exist yet.
    pub fn write(&mut self, path: &Path, bytes: &[u8]) -> Result<(), Error> {
        let dir = path.parent().filter(|dir| *dir != Path::new("")).unwrap_or(Path::new("."));
        if self.directories.insert(dir.to_owned()) {
            create_directory(dir).map_err(|e| Error::io("create", dir, &e))?;
        }
        let mut file = match File::options().write(true).create_new(true).mode(0o600).open(path) {
            Err(e) if e.kind() == io::ErrorKind::AlreadyExists => {
                return Err(Error::Conflict(format!(
                    "{path:?} exists, and a credential is never overwritten; move it away, or \
                     choose another name"
                )));
            }
            other => other.map_err(|e| Error::io("create", path, &e))?,
        };
        self.written.push(path.to_owned());
        file.write_all(bytes).map_err(|e| Error::io("write", path, &e))?;
        if self.written.len() <= SYNCED_SINGLY {
            file.sync_all().map_err(|e| Error::io("write", path, &e))?;
        }
        Ok(())
    }

    /// Makes the files and their names durable.
    pub fn sync(&self) -> Result<(), Error> {
        let sync = |dir| {
            #[cfg(target_os = "linux")]
            if self.written.len() > SYNCED_SINGLY {
                rustix::fs::syncfs(File::open(dir)?)?;
            }
            sync_directory(dir)
        };
        self.directories
            .iter()
            .try_for_each(|dir| sync(dir).map_err(|e| Error::io("write", dir, &e)))
    }

    /// Keeps the files.
    pub fn keep(mut self) {
        self.written.clear();
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        self.written.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}
