//! A trustee's state directory: its lock, its key and its journal.

use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use backon::{BlockingRetryable, ConstantBuilder};
use ringsum_aggregator::{
    Rho,
    trustee::{Offer, Rules, Trustee},
};
use ringsum_service::{disk, retry, secret};
use tracing::warn;
use zeroize::Zeroizing;

use crate::journal::{Contents, Journal};

const LOCK: &str = "lock";
const KEY: &str = "trustee.key";
/// The key until the first journal is there. Nobody has seen it yet.
const NEW_KEY: &str = "trustee.key.new";
const JOURNAL: &str = "journal";
const KEY_PREFIX: &str = "ringsum-trustee-key-1:";

/// How long to wait for a command that is using the directory for a moment.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// A state directory that this process alone may change.
pub(crate) struct Directory {
    journal: PathBuf,
    pub secret: Zeroizing<[u8; 32]>,
    _lock: disk::Lock,
}

impl Directory {
    /// Takes the directory, and creates the state if there has never been one.
    pub fn take(path: &Path) -> anyhow::Result<Self> {
        let lock = disk::create_directory(path).and_then(|()| {
            retry::poll(retry::every(LOOK_AGAIN, LOCK_WAIT), || disk::lock(&path.join(LOCK)))
        });
        let lock = lock.with_context(|| format!("cannot use {path:?}"))?.with_context(|| {
            format!("another ringsum is using {path:?}; stop it, or choose another --state")
        })?;
        if is_new(path) {
            create(path).with_context(|| format!("cannot create a trustee in {path:?}"))?;
        }
        Ok(Self { journal: path.join(JOURNAL), secret: read_key(path)?, _lock: lock })
    }

    /// The trustee as it is on disk.
    pub fn load(&self, rules: Rules) -> anyhow::Result<(Trustee, Journal)> {
        let path = &self.journal;
        let (mut journal, contents) = Journal::open(path).map_err(|e| unusable(path, e))?;
        let mut trustee = restore(&self.secret, rules, &contents).map_err(|e| unusable(path, e))?;
        if contents.is_copy {
            // Rule 18: the original may have answered this round since. Opening another erases it.
            trustee.handle(&Offer::request(), &mut rand::rng());
            let erased = journal.replace(&trustee.take_journal().entries);
            erased.with_context(|| format!("cannot write {path:?}"))?;
            warn!(
                ?path,
                "the journal is a copy, so its round is erased; if it is from a backup, it lacks \
                 what devices have spent since"
            );
        }
        Ok((trustee, journal))
    }
}

fn is_new(path: &Path) -> bool {
    let lacks =
        |name| path.join(name).symlink_metadata().is_err_and(|e| e.kind() == ErrorKind::NotFound);
    lacks(KEY) && (lacks(JOURNAL) || !lacks(NEW_KEY))
}

/// The key takes its name last, so a key without a journal always means that the journal was lost.
fn create(path: &Path) -> io::Result<()> {
    let key = secret::fresh();
    secret::write(&path.join(NEW_KEY), KEY_PREFIX, &key)?;
    create_journal(&path.join(JOURNAL), &key)?;
    disk::install(&path.join(NEW_KEY), &path.join(KEY))
}

fn create_journal(journal: &Path, key: &[u8; 32]) -> io::Result<()> {
    Journal::create(journal, &Trustee::new(*key, Rules::default()).take_journal().entries).map(drop)
}

fn read_key(directory: &Path) -> anyhow::Result<Zeroizing<[u8; 32]>> {
    let path = directory.join(KEY);
    secret::read(&path, KEY_PREFIX).map_err(|error| {
        anyhow!("cannot use {path:?}: {error}; every credential depends on it, so restore it from a backup")
    })
}

fn restore(key: &[u8; 32], rules: Rules, contents: &Contents) -> io::Result<Trustee> {
    Trustee::restore(*key, rules, contents.entries()).map_err(|_| {
        io::Error::new(
            ErrorKind::InvalidData,
            format!("an entry fails its check, or {KEY} is not its key"),
        )
    })
}

fn is_lost(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData)
}

fn unusable(path: &Path, error: io::Error) -> anyhow::Error {
    if !is_lost(&error) {
        return anyhow!("cannot use {path:?}: {error}");
    }
    anyhow!(
        "{path:?} is missing or damaged ({error}). It holds the open round and what each device has \
         spent; `ringsum trustee reset` keeps the key and starts again without them"
    )
}

/// The trustee of a directory, whether or not it is running.
fn inspect(directory: &Path) -> anyhow::Result<Trustee> {
    let key = read_key(directory)?;
    let path = directory.join(JOURNAL);
    let read = || restore(&key, Rules::default(), &Contents::read(&path)?);
    // A running trustee may write as we read.
    let schedule = ConstantBuilder::new().with_delay(LOOK_AGAIN).with_max_times(4);
    read.retry(schedule).call().map_err(|error| unusable(&path, error))
}

/// The public key of the trustee in this directory, which is created if need be.
pub fn key(state: &Path) -> anyhow::Result<[u8; 32]> {
    if is_new(state) {
        Directory::take(state)?;
    }
    Ok(inspect(state)?.key())
}

/// What each device has spent, by its public key. The trustee may be running.
pub fn spending(state: &Path) -> anyhow::Result<Vec<([u8; 32], Rho)>> {
    ensure!(!is_new(state), "{state:?} is not a trustee's state directory");
    Ok(inspect(state)?.spending().collect())
}

/// Replaces a journal that is missing or damaged by an empty one, and gives the key that is kept.
pub fn reset(state: &Path) -> anyhow::Result<[u8; 32]> {
    ensure!(!is_new(state), "{state:?} is not a trustee's state directory");
    let Directory { journal, secret, _lock } = &Directory::take(state)?;
    match Contents::read(journal).and_then(|contents| restore(secret, Rules::default(), &contents))
    {
        Ok(_) => bail!("{journal:?} is whole, and is never thrown away"),
        Err(error) if !is_lost(&error) => return Err(unusable(journal, error)),
        Err(_) => {
            create_journal(journal, secret).with_context(|| format!("cannot write {journal:?}"))?
        }
    }
    key(state)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_flipped_bit_in_any_byte_is_refused_or_harmless() {
        let directory = tempfile::tempdir().unwrap();
        let state = directory.path();
        let public = key(state).unwrap();
        let (mut trustee, mut journal) =
            Directory::take(state).unwrap().load(Rules::default()).unwrap();
        trustee.set_members(vec![[9; 32]]);
        trustee.handle(&Offer::request(), &mut rand::rng());
        journal.replace(&trustee.take_journal().entries).unwrap();

        let load =
            || Ok::<_, anyhow::Error>(Directory::take(state)?.load(Rules::default())?.0.key());
        for name in [KEY, JOURNAL] {
            let path = state.join(name);
            let good = fs::read(&path).unwrap();
            for bit in (0..8 * good.len()).step_by(5) {
                let mut bytes = good.clone();
                bytes[bit / 8] ^= 1 << (bit % 8);
                fs::write(&path, &bytes).unwrap();
                // A key's digits may change their case, and X25519 ignores five of its bits.
                assert!(
                    load().ok().is_none_or(|key| name == KEY && key == public),
                    "{name}, bit {bit}"
                );
                assert_eq!(fs::read(&path).unwrap(), bytes);
            }
            fs::write(&path, good).unwrap();
        }
        assert_eq!(load().unwrap(), public);
    }

    #[test]
    fn only_a_first_start_that_was_cut_short_begins_again() {
        let directory = tempfile::tempdir().unwrap();
        let state = directory.path();
        let first = key(state).unwrap();
        fs::rename(state.join(KEY), state.join(NEW_KEY)).unwrap();
        assert_ne!(key(state).unwrap(), first);
        fs::remove_file(state.join(KEY)).unwrap();
        assert!(key(state).unwrap_err().to_string().contains("restore it from a backup"));
    }
}
