//! Which updates this client has sent. Two sums that differ by one client give its update away if
//! the others sent the same in both, so an update should be sent once.
//!
//! ```text
//! 0        4         8
//! | "RSSU" | version | round: u64, context: 16 bytes, digest: 16 bytes | ... | checksum: 16 bytes |
//! ```
//!
//! Digests and the checksum are BLAKE3 under a key from the credential.

use std::{fs, io, path::PathBuf};

use anyhow::{Context, bail};
use ringsum_client::Announcement;
use ringsum_service::disk;
use zeroize::Zeroizing;

const HEAD: &[u8] = b"RSSU\x01\0\0\0";
/// How many uploads are remembered.
const KEPT: usize = 1024;

pub(crate) type Digest = [u8; 16];

/// A round's number, and the start of its announcement's hash. An aggregator that cheats can use a
/// number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Round(u64, [u8; 16]);

impl From<&Announcement> for Round {
    fn from(round: &Announcement) -> Self {
        Self(round.round(), std::array::from_fn(|i| round.context().0[i]))
    }
}

pub(crate) struct History {
    path: PathBuf,
    key: Zeroizing<[u8; 32]>,
    /// Oldest first.
    sent: Vec<(Round, Digest)>,
}

impl History {
    /// An empty history, until it is [loaded](Self::load).
    pub fn new(path: PathBuf, credential: &[u8]) -> Self {
        let key = blake3::derive_key("Ringsum 1 sent updates", credential).into();
        Self { path, key, sent: Vec::new() }
    }

    pub fn load(&mut self) -> anyhow::Result<()> {
        let path = &self.path;
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            read => read.with_context(|| format!("cannot read {path:?}"))?,
        };
        let checked = bytes.split_last_chunk().filter(|(body, sum)| self.digest(body) == **sum);
        let Some(records) = checked.and_then(|(body, _)| body.strip_prefix(HEAD)) else {
            bail!("{path:?}, the record of the updates that were sent, is damaged");
        };
        let parse = |record: &[u8]| {
            let (number, rest) = record.split_first_chunk()?;
            let (context, digest) = rest.split_first_chunk()?;
            Some((Round(u64::from_le_bytes(*number), *context), digest.try_into().ok()?))
        };
        self.sent = records.chunks(40).filter_map(parse).collect();
        Ok(())
    }

    pub fn digest(&self, bytes: &[u8]) -> Digest {
        let hash = blake3::keyed_hash(&self.key, bytes);
        std::array::from_fn(|i| hash.as_bytes()[i])
    }

    /// Whether an update was sent in this round.
    pub fn has(&self, round: Round) -> bool {
        self.sent.last().is_some_and(|sent| sent.0 == round)
    }

    /// The last round in which this update was sent, unless it has been sent in `round` already.
    pub fn repeated(&self, round: Round, digest: Digest) -> Option<u64> {
        let last = self.sent.iter().rfind(|sent| sent.1 == digest)?.0;
        (last != round).then_some(last.0)
    }

    /// Notes an update on disk, before any of it leaves.
    pub fn record(&mut self, round: Round, digest: Digest) -> anyhow::Result<()> {
        if self.sent.last() == Some(&(round, digest)) {
            return Ok(());
        }
        let mut sent: Vec<_> = self.sent.iter().copied().filter(|old| old.1 != digest).collect();
        sent.push((round, digest));
        sent.drain(..sent.len().saturating_sub(KEPT));
        let mut bytes = HEAD.to_vec();
        for (Round(number, context), digest) in &sent {
            bytes.extend(number.to_le_bytes().iter().chain(context).chain(digest));
        }
        bytes.extend(self.digest(&bytes));
        disk::replace(&self.path, &bytes)
            .with_context(|| format!("cannot write {:?}", self.path))?;
        self.sent = sent;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_outlives_the_process_and_any_flipped_bit_is_noticed() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("sent");
        let open = || {
            let mut history = History::new(path.clone(), b"secret");
            history.load().map(|()| history)
        };
        let mut history = open().unwrap();
        let [a, b, c] = [b"a", b"b", b"c"].map(|update| history.digest(update));
        let round = |number| Round(number, [0; 16]);
        history.record(round(1), a).and(history.record(round(2), b)).unwrap();

        let history = open().unwrap();
        assert_eq!(
            [a, b, c].map(|update| history.repeated(round(3), update)),
            [Some(1), Some(2), None]
        );
        assert_eq!(history.repeated(round(2), b), None, "an upload that is resumed is no repeat");

        let good = fs::read(&path).unwrap();
        for bit in 0..8 * good.len() {
            let mut bytes = good.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            fs::write(&path, bytes).unwrap();
            assert!(open().is_err(), "bit {bit}");
        }
    }
}
