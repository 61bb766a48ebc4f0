//! The paper's multi-secret-key scheme, in its names.
//!
//! | step | function | per block |
//! |---|---|---|
//! | setup | [`Engine::add_secret_key`], [`Engine::add_mask`] | `key = sk_i + r_i` |
//! | encrypt | [`Engine::encrypt`] | `b_i = -a·key + e_i + Δ·m_i` |
//! | ExtAdd | [`ext_add`] | `b = Σ λ_i·b_i` |
//! | partial decryption | [`Engine::partial_decrypt`] | `h_i = λ_i·a·sk_i - λ_i·e_i + ẽ_i` |
//! | finish | [`ext_add`], [`decode`] | `d = b + Σ h_i = Δ·m + Σ ẽ_i` |
//!
//! Everything works on whole [strips](STRIP), which may start anywhere in the stream of values
//! and cross blocks. A packed strip is [`Params::strip_bytes`] long. A *sum* holds the same
//! residues a word each, [`Params::strip_words`] a strip, and is all zeros when empty. A slice
//! that does not hold whole strips is the caller's bug, and panics.

mod compression;
mod decode;
pub(crate) mod encoding;
mod engine;
mod plain;
pub(crate) mod quantiser;
mod sum;
#[cfg(test)]
mod tests;

use core::ops::Range;

pub use compression::{JOINED_LIMBS, Joiner, Residues, add_check, restore_bits};
pub use decode::{ErrorTest, decode};
pub use engine::{Engine, Sign, WorkspaceTooSmall};
pub use plain::{Plain, add_plaintext};
pub use sum::{add_all, ext_add, merge, pack};

pub use crate::arithmetic::ring::{STREAMS, vectorised};

use crate::arithmetic::params::{Params, STRIP};
use crate::arithmetic::ring::{BATCH, Modulus};
use crate::sampling::sample::Noise;
use crate::sampling::secret::NoiseSeed;

/// The most values in a batch.
const BATCH_VALUES: usize = BATCH * STRIP;

/// The noise that `seed` stands for, from `first_strip` on.
pub fn noise(seed: &NoiseSeed, params: &Params, first_strip: u32, out: &mut [i8]) {
    let mut reader = Noise::default();
    for batch in batches(first_strip, out.len(), STRIP) {
        reader.read(params.kernel(), seed, batch.first_strip, &mut out[batch.within]);
    }
}

/// A run of strips that fits the buffers on the stack and lies in one block.
struct Batch {
    first_strip: u32,
    values: usize,
    /// Where it is in the caller's slice.
    within: Range<usize>,
}

impl Batch {
    fn first_value(&self) -> usize {
        self.first_strip as usize * STRIP
    }
}

/// Cuts a slice of `len` items, `strip_len` to a strip, at every multiple of [`BATCH`] strips.
#[inline]
#[allow(clippy::modulo_one, reason = "a device's batch is one strip")]
fn batches(mut first_strip: u32, len: usize, strip_len: usize) -> impl Iterator<Item = Batch> {
    assert!(len.is_multiple_of(strip_len), "not a whole number of strips");
    let mut start = 0;
    core::iter::from_fn(move || {
        (start < len).then(|| {
            let room = BATCH - first_strip as usize % BATCH;
            let strips =
                if room * strip_len <= len - start { room } else { (len - start) / strip_len };
            let within = start..start + strips * strip_len;
            let batch = Batch { first_strip, values: strips * STRIP, within };
            (first_strip, start) = (first_strip + strips as u32, batch.within.end);
            batch
        })
    })
}

/// Each limb's index and modulus, and where it starts in a packed strip.
fn limbs(params: &Params) -> impl Iterator<Item = (usize, &Modulus, usize)> {
    params.moduli().iter().enumerate().scan(0, |end, (limb, modulus)| {
        let start = core::mem::replace(end, *end + modulus.strip_bytes());
        Some((limb, modulus, start))
    })
}
