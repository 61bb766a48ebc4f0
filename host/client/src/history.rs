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
use ringsum_tensors::files::Tensors;
use zeroize::Zeroizing;

const HEAD: &[u8] = b"RSSU\x01\0\0\0";
/// How many uploads are remembered.
const KEPT: usize = 1024;

type Digest = [u8; 16];

/// What an update is known by.
#[derive(Clone, Copy)]
pub struct Fingerprint {
    /// Of its values in their [canonical form](Tensors::write_canonical), on which the server has no say.
    canonical: Digest,
    /// Of its bytes as they lie. Earlier releases recorded this one, so it is looked for too.
    raw: Digest,
}

fn truncated(hash: blake3::Hash) -> Digest {
    std::array::from_fn(|i| hash.as_bytes()[i])
}

/// A round's number, and the start of its announcement's hash. An aggregator that cheats can use a
/// number twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundId(u64, [u8; 16]);

impl RoundId {
    /// A round that `context` tells from any other with its number.
    pub fn new(number: u64, context: [u8; 16]) -> Self {
        Self(number, context)
    }
}

impl From<&Announcement> for RoundId {
    fn from(round: &Announcement) -> Self {
        Self(round.round(), std::array::from_fn(|i| round.context().0[i]))
    }
}

/// The record of a client's last uploads.
pub struct History {
    path: PathBuf,
    key: Zeroizing<[u8; 32]>,
    /// Oldest first.
    sent: Vec<(RoundId, Digest)>,
}

impl History {
    /// An empty history, until it is [loaded](Self::load).
    pub fn new(path: PathBuf, credential: &[u8]) -> Self {
        let key = blake3::derive_key("Ringsum 1 sent updates", credential).into();
        Self { path, key, sent: Vec::new() }
    }

    /// Reads the file, if there is one.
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
            Some((RoundId(u64::from_le_bytes(*number), *context), digest.try_into().ok()?))
        };
        self.sent = records.chunks(40).filter_map(parse).collect();
        Ok(())
    }

    fn digest(&self, bytes: &[u8]) -> Digest {
        truncated(blake3::keyed_hash(&self.key, bytes))
    }

    /// What this history knows an update by.
    pub fn fingerprint(&self, update: &Tensors) -> Fingerprint {
        let mut hasher = blake3::Hasher::new_keyed(&self.key);
        update.write_canonical(&mut hasher).expect("a hasher takes any bytes");
        Fingerprint { canonical: truncated(hasher.finalize()), raw: self.digest(update.data()) }
    }

    /// Whether an update was sent in this round.
    pub fn has(&self, round: RoundId) -> bool {
        self.sent.last().is_some_and(|sent| sent.0 == round)
    }

    /// The last round in which this update was sent, unless it has been sent in `round` already.
    pub fn repeated(&self, round: RoundId, update: Fingerprint) -> Option<u64> {
        let is_same = |digest: &Digest| [update.canonical, update.raw].contains(digest);
        let &(last, _) = self.sent.iter().rfind(|(_, digest)| is_same(digest))?;
        (last != round).then_some(last.0)
    }

    /// Notes an update on disk, before any of it leaves.
    pub fn record(&mut self, round: RoundId, update: Fingerprint) -> anyhow::Result<()> {
        let digest = update.canonical;
        if self.sent.last() == Some(&(round, digest)) {
            return Ok(());
        }
        let mut sent: Vec<_> = self.sent.iter().copied().filter(|old| old.1 != digest).collect();
        sent.push((round, digest));
        sent.drain(..sent.len().saturating_sub(KEPT));
        let mut bytes = HEAD.to_vec();
        for (RoundId(number, context), digest) in &sent {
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
    use ringsum_tensors::files::Dtype;

    use super::*;

    #[test]
    fn an_update_that_an_earlier_release_recorded_is_still_known() {
        let narrow = Tensors::from_f32(&[1.0]).unwrap();
        let update = narrow.cast(&narrow.layout().retyped(&[Dtype::F64])).unwrap();
        let mut history = History::new(PathBuf::new(), b"secret");
        history.sent.push((RoundId(1, [0; 16]), history.digest(update.data())));
        assert_eq!(history.repeated(RoundId(2, [0; 16]), history.fingerprint(&update)), Some(1));
    }

    #[test]
    fn it_outlives_the_process_and_any_flipped_bit_is_noticed() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("sent");
        let open = || {
            let mut history = History::new(path.clone(), b"secret");
            history.load().map(|()| history)
        };
        let mut history = open().unwrap();
        let [a, b, c] =
            [1.0, 2.0, 3.0].map(|x| history.fingerprint(&Tensors::from_f32(&[x]).unwrap()));
        let round = |number| RoundId(number, [0; 16]);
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
