//! The key whose product with `a` the sum of the ciphertexts still lacks.

use super::failure::Failure;
use crate::staging::{Fault, Staging, Stored};
use ringsum_client::Announcement;
use ringsum_client::internals::keys::{Digest, public_key};
use ringsum_client::internals::scheme::{Engine, Sign};
use ringsum_client::internals::secret::{KeySeed, MaskSecret, PairSeed};
use ringsum_client::internals::shamir;
use std::sync::Arc;

/// A staged record of 32 secret bytes.
pub(crate) struct SecretRecord {
    pub stored: Arc<Stored>,
    /// Which of that document's records it is.
    pub index: u32,
}

/// A Shamir share.
pub(crate) struct Share {
    pub x: u8,
    pub record: SecretRecord,
}

/// A staged secret.
pub(crate) enum Secret {
    Whole(SecretRecord),
    /// At least `t` shares.
    Shares(Vec<Share>),
}

/// One end of a mask.
pub(crate) struct Peer {
    pub seat: u32,
    /// Its public mask key.
    pub key: [u8; 32],
}

/// One term of the key.
pub(crate) enum KeyTerm {
    /// `sk_j`, for a client on the roster without an `h_j`.
    Key { seed: Secret, tag: Digest },
    /// The mask that a client on the roster shared with one off it.
    Mask { seed: SecretRecord, sign: Sign },
    /// All the masks that clients on the roster shared with the `owner` of this secret, which is off it.
    Masks { secret: Secret, owner: Peer, roster: Vec<Peer> },
    /// A trustee's `R_j`.
    Whole(Arc<Stored>),
}

/// The sign that the mask of a pair has in the key of `seat`.
pub(crate) fn sign(seat: u32, other: u32) -> Sign {
    if seat < other { Sign::Plus } else { Sign::Minus }
}

impl SecretRecord {
    fn read(&self, staging: &dyn Staging) -> Result<[u8; 32], Fault> {
        let mut bytes = [0; 32];
        self.stored.read(staging, 32 * u64::from(self.index), &mut bytes)?;
        Ok(bytes)
    }
}

impl KeyTerm {
    /// Adds this term to the engine's key.
    pub(super) fn add(
        &self,
        round: &Announcement,
        staging: &dyn Staging,
        engine: &mut Engine<Vec<u32>>,
    ) -> Result<(), Failure> {
        let context = round.context();
        let threshold = round.terms().threshold.into();
        match self {
            Self::Key { seed, tag } => {
                let is_right = |seed: &[u8; 32]| context.tag(&KeySeed::new(*seed)) == *tag;
                engine.add_secret_key(&KeySeed::new(seed.find(threshold, staging, is_right)?));
            }
            Self::Mask { seed, sign } => {
                engine.add_mask(&PairSeed::new(seed.read(staging)?), *sign)
            }
            Self::Whole(stored) => engine.add_packed_key(&stored.read_all(staging)?),
            Self::Masks { secret, owner, roster } => {
                let is_right = |secret: &[u8; 32]| public_key(secret) == owner.key;
                let secret = MaskSecret::new(secret.find(threshold, staging, is_right)?);
                for other in roster {
                    let pair = context.pair_secret(&secret, &other.key, [owner.seat, other.seat]);
                    engine.add_mask(&context.pair_seed(&pair), sign(other.seat, owner.seat));
                }
            }
        }
        Ok(())
    }
}

impl Secret {
    /// The secret that its owner committed to. Spare shares stand in for damaged ones, and for one
    /// that its helper got wrong.
    fn find(
        &self,
        threshold: usize,
        staging: &dyn Staging,
        is_right: impl Fn(&[u8; 32]) -> bool,
    ) -> Result<[u8; 32], Failure> {
        let staged = match self {
            Self::Whole(record) => {
                let secret = record.read(staging)?;
                return if is_right(&secret) { Ok(secret) } else { Err(Failure::Inconsistent) };
            }
            Self::Shares(staged) => staged,
        };
        let mut shares = Vec::new();
        let mut failure = Failure::Inconsistent;
        for Share { x, record } in staged {
            match record.read(staging) {
                Err(damaged @ Fault::Damaged(_)) => failure = damaged.into(),
                share => shares.push((*x, share?)),
            }
            if shares.len() > threshold {
                break;
            }
        }
        let Some((first, spare)) = shares.split_at_checked(threshold) else { return Err(failure) };
        let with_spare = |spare| {
            (0..threshold).map(move |bad| [&first[..bad], spare, &first[bad + 1..]].concat())
        };
        let choices = [first.to_vec()].into_iter().chain(spare.chunks(1).flat_map(with_spare));
        choices.map(|shares| shamir::rebuild(&shares)).find(is_right).ok_or(failure)
    }
}
