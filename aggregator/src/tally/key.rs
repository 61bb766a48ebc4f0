//! The key whose product with `a` the sum of the ciphertexts still lacks.

use crate::staging::{Fault, Staging, Stored};
use ringsum_client::Announcement;
use ringsum_client::internals::keys::{Digest, public_key};
use ringsum_client::internals::scheme::{Engine, Sign};
use ringsum_client::internals::secret::{KeySeed, MaskSecret, PairSeed};
use ringsum_client::internals::shamir;
use std::sync::Arc;

/// A record of 32 secret bytes: its document, and its index there.
pub(crate) type Place = (Arc<Stored>, u32);

/// A staged secret.
pub(crate) enum Secret {
    Whole(Place),
    /// At least `t` shares, each with its `x`.
    Shares(Vec<(u8, Place)>),
}

/// One term of the key.
pub(crate) enum Term {
    /// `sk_j`, for a client on the roster without an `h_j`.
    Key { seed: Secret, tag: Digest },
    /// The mask that a client on the roster shared with one off it.
    Mask { seed: Place, sign: Sign },
    /// All the masks that clients on the roster shared with this one, which is off it.
    Masks { secret: Secret, seat: u32, key: [u8; 32], roster: Vec<(u32, [u8; 32])> },
    /// A trustee's `R_j`.
    Whole(Arc<Stored>),
}

/// Why there is no sum.
pub(super) enum Failure {
    /// A secret is not the one that its owner committed to.
    Inconsistent,
    /// The sum is not one that a roster can give.
    Garbage,
    Staging(Fault),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Staging(fault)
    }
}

/// The sign that the mask of a pair has in the key of `seat`.
pub(crate) fn sign(seat: u32, other: u32) -> Sign {
    if seat < other { Sign::Plus } else { Sign::Minus }
}

fn read((stored, record): &Place, staging: &impl Staging) -> Result<[u8; 32], Fault> {
    let mut bytes = [0; 32];
    stored.read(staging, 32 * u64::from(*record), &mut bytes).map(|()| bytes)
}

impl Term {
    /// Adds this term to the engine's key.
    pub(super) fn add(
        &self,
        round: &Announcement,
        staging: &impl Staging,
        engine: &mut Engine<Vec<u32>>,
    ) -> Result<(), Failure> {
        let (context, threshold) = (round.context(), round.terms().threshold.into());
        match self {
            Self::Key { seed, tag } => {
                let is_right = |seed: &[u8; 32]| context.tag(&KeySeed::new(*seed)) == *tag;
                engine.add_secret_key(&KeySeed::new(seed.find(threshold, staging, is_right)?));
            }
            Self::Mask { seed, sign } => {
                engine.add_mask(&PairSeed::new(read(seed, staging)?), *sign)
            }
            Self::Whole(stored) => {
                let mut packed = Vec::new();
                stored.append(staging, 0, stored.len as usize, &mut packed)?;
                engine.add_packed_key(&packed);
            }
            Self::Masks { secret, seat, key, roster } => {
                let is_right = |secret: &[u8; 32]| public_key(secret) == *key;
                let secret = MaskSecret::new(secret.find(threshold, staging, is_right)?);
                for (other, key) in roster {
                    let pair = context.pair_secret(&secret, key, [*seat, *other]);
                    engine.add_mask(&context.pair_seed(&pair), sign(*other, *seat));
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
        staging: &impl Staging,
        is_right: impl Fn(&[u8; 32]) -> bool,
    ) -> Result<[u8; 32], Failure> {
        let places = match self {
            Self::Whole(place) => {
                return Some(read(place, staging)?).filter(is_right).ok_or(Failure::Inconsistent);
            }
            Self::Shares(places) => places,
        };
        let (mut shares, mut failure) = (Vec::new(), Failure::Inconsistent);
        for (x, place) in places {
            match read(place, staging) {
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
