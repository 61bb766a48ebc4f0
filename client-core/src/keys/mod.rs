//! The key schedule. Every arrow is SHA3-256 with its own label and the announcement's hash.
//!
//! ```text
//! round seed ─┬─ key seed ───────────────────────────────── sk_i      may be released or rebuilt
//!             ├─ mask secret ─ X25519 ─ pair secret ─ pair seed       may be rebuilt, or revealed
//!             ├─ seal secret ─ X25519 ─ box key                       never leaves
//!             ├─ noise (e_i), fresh noise (ẽ_i)                       never leaves
//!             └─ dealer seed, digest keys, result key
//! ```
//!
//! The branches meet only at the root, which is rule 5: nothing that leaves leads to anything else.

pub mod graph;
mod order;
pub mod shamir;
pub mod ticket;

pub use crate::primitives::public_key;
pub use order::is_low_order;

use crate::primitives::{ChaCha20Poly1305, x25519};
use crate::sampling::secret::{
    BoxKey, DealerSeed, KeySeed, MaskSecret, NoiseSeed, PairSecret, PairSeed, RoundSeed, SealSecret,
};
use chacha20poly1305::{AeadInOut, KeyInit};
use sha3::{Digest as _, Sha3_256};

/// The length of an authentication tag, and of a [`Digest`].
pub const TAG: usize = 16;
/// The length of a sealed pair of shares: mask secret, then key seed.
pub const SEALED_SHARES: usize = 64 + TAG;
/// The length of a wrapped result key.
pub const SEALED_KEY: usize = 32 + TAG;

/// A keyed digest, or a commitment to a uniform secret.
pub type Digest = [u8; TAG];

/// SHA3-256 of a label and parts, whose lengths the label fixes.
pub fn hash(label: &str, parts: &[&[u8]]) -> [u8; 32] {
    let mut hash = Sha3_256::new_with_prefix("ringsum/1 ");
    hash.update(label);
    hash.update([0]);
    parts.iter().for_each(|part| hash.update(part));
    hash.finalize().into()
}

/// The first `N` bytes of a hash.
pub fn truncate<const N: usize>(hash: &[u8; 32]) -> [u8; N] {
    core::array::from_fn(|i| hash[i])
}

/// The digest by which an announcement names a model.
pub fn model_digest(model: &[u8]) -> [u8; 32] {
    Sha3_256::digest(model).into()
}

/// The hash of an announcement. It binds every key to one round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context(pub [u8; 32]);

impl Context {
    /// Hashes an announcement.
    pub fn of(announcement: &[u8]) -> Self {
        Self(hash("announcement", &[announcement]))
    }

    /// The seed of `a`. Round numbers only rise, so no client meets the same `a` twice.
    pub fn a_seed(&self) -> [u8; 32] {
        hash("a", &[&self.0])
    }

    /// A client's commitment to its key seed.
    pub fn tag(&self, seed: &KeySeed) -> Digest {
        truncate(&hash("tag", &[&self.0, seed.expose()]))
    }

    fn between(&self, label: &str, shared: &[u8; 32], first: u32, second: u32) -> [u8; 32] {
        hash(label, &[&self.0, shared, &first.to_le_bytes(), &second.to_le_bytes()])
    }

    /// What two seats agree on, from either's mask secret and the other's public key.
    pub fn pair_secret(&self, ours: &MaskSecret, theirs: &[u8; 32], seats: [u32; 2]) -> PairSecret {
        let (shared, [a, b]) = (x25519(ours.expose(), theirs), seats);
        PairSecret::new(self.between("pair secret", &shared, a.min(b), a.max(b)))
    }

    /// A pair's seed for this round alone.
    pub fn pair_seed(&self, secret: &PairSecret) -> PairSeed {
        PairSeed::new(hash("pair seed", &[&self.0, secret.expose()]))
    }

    /// The key of what seat `from` seals to seat `to`, from either's seal secret and the other's
    /// public key.
    pub fn box_key(&self, ours: &SealSecret, theirs: &[u8; 32], from: u32, to: u32) -> BoxKey {
        BoxKey::new(self.between("box", &x25519(ours.expose(), theirs), from, to))
    }

    /// As [`Self::box_key`], within a standing cohort.
    pub fn standing_box_key(&self, secret: &PairSecret, from: u32, to: u32) -> BoxKey {
        BoxKey::new(self.between("standing box", secret.expose(), from, to))
    }
}

/// A client's secrets in one round.
pub struct Keys {
    pub(crate) seed: RoundSeed,
    pub(crate) context: Context,
}

impl Keys {
    /// The secrets that follow from `seed` in the round of `context`.
    pub fn new(seed: RoundSeed, context: Context) -> Self {
        Self { seed, context }
    }

    fn derive(&self, label: &str) -> [u8; 32] {
        hash(label, &[&self.context.0, self.seed.expose()])
    }

    /// The seed of `sk_i`.
    pub fn key_seed(&self) -> KeySeed {
        KeySeed::new(self.derive("key seed"))
    }

    /// The secret behind the zero share `r_i`.
    pub fn mask_secret(&self) -> MaskSecret {
        MaskSecret::new(self.derive("mask secret"))
    }

    /// The secret that seals and opens.
    pub fn seal_secret(&self) -> SealSecret {
        SealSecret::new(self.derive("seal secret"))
    }

    /// The seed of `e_i`. The protocol reaches it only through the oracle.
    pub fn noise(&self) -> NoiseSeed {
        NoiseSeed::new(self.derive("noise"))
    }

    /// The seed of `ẽ_i`. It is the same on every retry, so that it cannot be averaged away (rule 2).
    pub fn fresh_noise(&self) -> NoiseSeed {
        NoiseSeed::new(self.derive("fresh noise"))
    }

    /// The seed of the Shamir polynomial.
    pub fn dealer_seed(&self) -> DealerSeed {
        DealerSeed::new(self.derive("dealer"))
    }

    /// The key under which an output client seals the result.
    pub fn result_key(&self) -> BoxKey {
        BoxKey::new(self.derive("result"))
    }

    /// A keyed digest of a short message.
    pub fn digest(&self, label: &str, first: &[u8], second: &[u8]) -> Digest {
        truncate(&hash(label, &[&self.context.0, self.seed.expose(), first, second]))
    }

    /// A keyed digest for a long message. Its tag never leaves the client, so the key may be reused.
    pub fn long_digest(&self, label: &str) -> poly1305::Poly1305 {
        poly1305::Poly1305::new((&*zeroize::Zeroizing::new(self.derive(label))).into())
    }
}

impl BoxKey {
    fn cipher(&self, index: u32) -> (ChaCha20Poly1305, chacha20poly1305::Nonce) {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&index.to_le_bytes());
        (ChaCha20Poly1305::new(self.expose().into()), nonce.into())
    }

    /// Encrypts all of `sealed` but its last [`TAG`] bytes, which get the tag. A key seals one message
    /// for each `index`.
    pub fn seal(&self, index: u32, sealed: &mut [u8]) {
        let (cipher, nonce) = self.cipher(index);
        let (body, tag) = sealed.split_at_mut(sealed.len() - TAG);
        match cipher.encrypt_inout_detached(&nonce, &[], body.into()) {
            Ok(computed) => tag.copy_from_slice(&computed),
            // Only a message of 256 GiB gets here.
            Err(_) => sealed.fill(0),
        }
    }

    /// Opens what [`Self::seal`] made into the front of `buffer`, if it is intact.
    pub fn open<'a>(&self, index: u32, sealed: &[u8], buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let (cipher, nonce) = self.cipher(index);
        let (body, tag) = sealed.split_last_chunk::<TAG>()?;
        let plain = buffer.get_mut(..body.len())?;
        plain.copy_from_slice(body);
        cipher.decrypt_inout_detached(&nonce, &[], plain.into(), tag.into()).ok()?;
        Some(plain)
    }
}

/// What a [`BoxKey`] between two seats seals. Each has its own nonce.
#[derive(Clone, Copy)]
pub enum Sealed {
    /// A pair of Shamir shares.
    Shares = 0,
    /// The key of the result.
    ResultKey = 1,
}
