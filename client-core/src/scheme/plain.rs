//! Plaintexts, and how they are added to residues.

use super::{BATCH_VALUES, batches, limbs};
use crate::arithmetic::params::Params;
use crate::arithmetic::ring::Scratch;

/// A type of plaintext value: `i32` or `i128`.
pub trait Plain: bytemuck::Pod {
    /// `x ← x + Δ·weight·m` in `[0, p)` for one limb, where `x` is signed and may be anything.
    fn add_scaled(params: &Params, limb: usize, xs: &mut [u32], weight: u32, m: &[Self]);
}

impl Plain for i32 {
    #[inline]
    fn add_scaled(params: &Params, limb: usize, xs: &mut [u32], weight: u32, m: &[Self]) {
        let modulus = &params.moduli()[limb];
        params.kernel().combine(modulus, xs, modulus.one, m, params.scale(limb, weight));
    }
}

impl Plain for i128 {
    fn add_scaled(params: &Params, limb: usize, xs: &mut [u32], weight: u32, m: &[Self]) {
        let modulus = &params.moduli()[limb];
        params.kernel().add_wide(modulus, xs, m, &modulus.wide(params.scale(limb, weight)));
    }
}

/// `b = pad + Δ·weight·m`, in place: the very bytes of [`Engine::encrypt`](super::Engine::encrypt).
pub fn add_plaintext<V: Plain>(
    params: &Params,
    first_strip: u32,
    weight: u32,
    mut values: impl FnMut(usize, &mut [V]),
    pad: &mut [u8],
) {
    let (kernel, stride) = (params.kernel(), params.strip_bytes());
    let mut plaintext = Scratch::<V, BATCH_VALUES>::new();
    let mut residues = Scratch::<u32, BATCH_VALUES>::new();
    for batch in batches(first_strip, pad.len(), stride) {
        values(batch.first_value(), &mut plaintext.0[..batch.values]);
        let (pad, residues) = (&mut pad[batch.within], &mut residues.0[..batch.values]);
        for (limb, modulus, start) in limbs(params) {
            kernel.unpack(modulus, &pad[start..], stride, residues);
            V::add_scaled(params, limb, residues, weight, &plaintext.0);
            kernel.pack(modulus, residues, &mut pad[start..], stride);
        }
    }
}
