//! Sums of ciphertexts and of shares.

use bytemuck::must_cast_slice;

use super::limbs;
use crate::arithmetic::params::{Params, STRIP};
use crate::arithmetic::ring::STREAMS;

/// The paper's ExtAdd: `sum += λ·b`, for packed strips of any content.
pub fn ext_add(params: &Params, sum: &mut [u32], lambda: u32, packed: &[u8]) {
    assert_same_strips(params, sum, packed);
    let (kernel, stride) = (params.kernel(), params.strip_bytes());
    if lambda == 1 {
        return add_all(params, sum, &[packed]);
    }
    let mut b = [0; STRIP];
    for (limb, modulus, start) in limbs(params) {
        let lambda = modulus.factor(lambda);
        let sums = sum.chunks_exact_mut(params.strip_words());
        for (sum, packed) in sums.zip(packed.chunks_exact(stride)) {
            kernel.unpack(modulus, &packed[start..], stride, &mut b);
            let sum = &mut sum[limb * STRIP..][..STRIP];
            kernel.combine(modulus, sum, modulus.one, must_cast_slice(&b), lambda);
        }
    }
}

/// `sum += Σ b`: [`ext_add`] of each message with `λ = 1`, but [`STREAMS`] at a time.
pub fn add_all(params: &Params, sum: &mut [u32], messages: &[&[u8]]) {
    messages.iter().for_each(|packed| assert_same_strips(params, sum, packed));
    for messages in messages.chunks(STREAMS) {
        params.kernel().add_packed(params.moduli(), sum, messages);
    }
}

/// `sum += other`
pub fn merge(params: &Params, sum: &mut [u32], other: &[u32]) {
    assert!(sum.len() == other.len() && sum.len().is_multiple_of(params.strip_words()));
    let strips = sum.as_chunks_mut::<STRIP>().0.iter_mut().zip(other.as_chunks::<STRIP>().0);
    for ((sum, other), modulus) in strips.zip(params.moduli().iter().cycle()) {
        params.kernel().combine(modulus, sum, modulus.one, must_cast_slice(other), modulus.one);
    }
}

/// Packs a sum, so that [`ext_add`] to an empty one gives it back.
pub fn pack(params: &Params, sum: &[u32], out: &mut [u8]) {
    assert_same_strips(params, sum, out);
    let (kernel, stride) = (params.kernel(), params.strip_bytes());
    for (sum, out) in sum.chunks_exact(params.strip_words()).zip(out.chunks_exact_mut(stride)) {
        for (limb, modulus, start) in limbs(params) {
            kernel.pack(modulus, &sum[limb * STRIP..][..STRIP], &mut out[start..], stride);
        }
    }
}

fn assert_same_strips(params: &Params, sum: &[u32], packed: &[u8]) {
    let strips = sum.len() / params.strip_words();
    assert!(
        sum.len() == strips * params.strip_words() && packed.len() == strips * params.strip_bytes(),
        "not the same whole number of strips"
    );
}
