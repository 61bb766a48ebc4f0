//! The ticket, from which each trustee gets the seed of its part of a device's key.
//!
//! ```text
//! ticket | ML-KEM flag:1 | E:32 | a ciphertext:1088 for each trustee, if flagged | a MAC:16 for each |
//! ```
//!
//! | term | it takes | so that |
//! |---|---|---|
//! | `DH(E,T)` | the trustee's long-term key | swapping the round keys gains nothing |
//! | `DH(E,T')` | its key for this round | a recording stays shut once that is erased |
//! | `DH(S,T')` | the device's long-term key | only that device makes its ticket |
//! | ML-KEM-768 | its other key for this round | a recording stays shut to a quantum computer |

use super::{Context, Digest, TAG, hash, truncate};
use crate::primitives::x25519;
use crate::sampling::secret::PairSeed;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The most trustees in a round.
pub const MAX_TRUSTEES: usize = 4;
/// The length of an ML-KEM-768 public key.
pub const KEM_KEY: usize = 1184;
/// The length of an ML-KEM-768 ciphertext.
pub const KEM_CIPHERTEXT: usize = 1088;
/// The flag and `E`.
pub const HEAD: usize = 33;

/// The length of a ticket for this many trustees.
pub const fn len(trustees: usize, with_kem: bool) -> usize {
    HEAD + trustees * (TAG + if with_kem { KEM_CIPHERTEXT } else { 0 })
}

/// A ticket, taken apart.
pub struct Ticket<'a> {
    /// The flag and `E`.
    pub head: &'a [u8; HEAD],
    /// One for each trustee, or none.
    pub ciphertexts: &'a [[u8; KEM_CIPHERTEXT]],
    /// One for each trustee.
    pub macs: &'a [Digest],
}

impl<'a> Ticket<'a> {
    /// Takes apart a whole ticket for this many trustees.
    pub fn parse(bytes: &'a [u8], trustees: usize) -> Option<Self> {
        let (head, rest) = bytes.split_first_chunk::<HEAD>()?;
        if head[0] > 1 || bytes.len() != len(trustees, head[0] == 1) {
            return None;
        }
        let (ciphertexts, macs) = rest.split_at(rest.len() - trustees * TAG);
        Some(Self { head, ciphertexts: ciphertexts.as_chunks().0, macs: macs.as_chunks().0 })
    }

    /// The device's fresh key `E`.
    pub fn ephemeral(&self) -> [u8; 32] {
        core::array::from_fn(|i| self.head[1 + i])
    }

    /// What every MAC is over: all but the MACs.
    pub fn body(&self) -> [u8; 32] {
        hash("ticket", &[self.head, self.ciphertexts.as_flattened()])
    }

    /// Its bytes, in order.
    pub fn bytes(&self) -> impl Iterator<Item = &'a u8> + use<'a> {
        self.head.iter().chain(self.ciphertexts.as_flattened()).chain(self.macs.as_flattened())
    }
}

/// The public side of what a device and one trustee agree on.
pub struct Meeting<'a> {
    /// The round.
    pub context: &'a Context,
    /// `S`
    pub device: &'a [u8; 32],
    /// `E`
    pub ephemeral: &'a [u8; 32],
    /// `T`
    pub trustee: &'a [u8; 32],
    /// `T'`
    pub round: &'a [u8; 32],
    /// The ML-KEM ciphertext, or nothing.
    pub ciphertext: &'a [u8],
}

/// What they have agreed on. It never leaves either.
pub struct Agreement(Zeroizing<[u8; 32]>);

impl Meeting<'_> {
    /// The device's side, from the secrets of `S` and `E`, and of the ciphertext if there is one.
    pub fn as_device(&self, s: &[u8; 32], e: &[u8; 32], kem: &[u8]) -> Option<Agreement> {
        self.agree([(e, self.trustee), (e, self.round), (s, self.round)], kem)
    }

    /// The trustee's side, from the secrets of `T` and `T'`, and of the ciphertext if there is one.
    pub fn as_trustee(&self, t: &[u8; 32], round: &[u8; 32], kem: &[u8]) -> Option<Agreement> {
        self.agree([(t, self.ephemeral), (round, self.ephemeral), (round, self.device)], kem)
    }

    /// Rule 16: there is no agreement if a key of low order makes a term all zeros.
    #[inline(never)]
    fn agree(&self, pairs: [(&[u8; 32], &[u8; 32]); 3], kem: &[u8]) -> Option<Agreement> {
        let mut shared = Zeroizing::new([[0; 32]; 3]);
        for (shared, (secret, public)) in shared.iter_mut().zip(pairs) {
            *shared = *x25519(secret, public);
            if shared.ct_eq(&[0; 32]).into() {
                return None;
            }
        }
        let Self { context, device, ephemeral, trustee, round, ciphertext } = *self;
        let label = if ciphertext.is_empty() { "meeting" } else { "meeting with ML-KEM" };
        let shared = shared.as_flattened();
        let parts = [&context.0, device, ephemeral, trustee, round, shared, ciphertext, kem];
        Some(Agreement(Zeroizing::new(hash(label, &parts))))
    }
}

impl Agreement {
    /// `k_ij`, which expands to this trustee's part of `r_i`.
    pub fn seed(&self) -> PairSeed {
        PairSeed::new(hash("trustee seed", &[&*self.0]))
    }

    /// The MAC of a ticket's [body](Ticket::body).
    pub fn mac(&self, body: &[u8; 32]) -> Digest {
        let key = Zeroizing::new(hash("ticket key", &[&*self.0]));
        truncate(&hash("ticket MAC", &[&*key, body]))
    }
}
