//! From residues back to integers, with no branch or division on a value.

use bytemuck::must_cast_slice;

use super::{BATCH_VALUES, batches};
use crate::arithmetic::params::{MAX_LIMBS, Params, STRIP};
use crate::arithmetic::ring::{Factor, Scratch};

/// `m = ⌊d/Δ + 1/2⌋` for the centred `d`, as `width` bytes of little-endian two's complement.
///
/// `width` is 4, 8 or 16, and a value that needs more keeps its low bytes.
pub fn decode(params: &Params, sum: &[u32], width: usize, out: &mut [u8]) {
    assert!(matches!(width, 4 | 8 | 16), "no such width");
    assert!(out.len() * params.primes().len() == sum.len() * width, "not the same strips");
    let garner = Garner::new(params);
    let rounding = Rounding::new(params);
    let mut digits = Scratch::<u32, { MAX_LIMBS * BATCH_VALUES }>::new();
    let digits = digits.0.as_chunks_mut().0;
    for batch in batches(0, sum.len(), params.strip_words()) {
        let out = &mut out[batch.first_value() * width..][..batch.values * width];
        garner.digits(&sum[batch.within], digits);
        match width {
            // A device has one copy of the loop, and a host one for each width.
            _ if cfg!(target_os = "none") => rounding.write(width, params.primes(), digits, out),
            4 => rounding.write(4, params.primes(), digits, out),
            8 => rounding.write(8, params.primes(), digits, out),
            _ => rounding.write(16, params.primes(), digits, out),
        }
    }
}

/// Garner's method: `u = digit_0 + p_0·(digit_1 + p_1·(…))`.
///
/// It is applied to `u = d + (q-1)/2`, which is in `[0, q)` just when `d` is centred.
struct Garner<'a> {
    params: &'a Params,
    /// `1/p_j mod p_i` at `[i][j]`, for `j < i`.
    inverses: [[Factor; MAX_LIMBS]; MAX_LIMBS],
}

impl<'a> Garner<'a> {
    fn new(params: &'a Params) -> Self {
        let mut inverses = [[Factor::default(); MAX_LIMBS]; MAX_LIMBS];
        for (i, modulus) in params.moduli().iter().enumerate() {
            for (inverse, &p) in inverses[i].iter_mut().zip(&params.primes()[..i]) {
                *inverse = modulus.invert(modulus.factor(p));
            }
        }
        Self { params, inverses }
    }

    fn digits(&self, sum: &[u32], digits: &mut [[u32; BATCH_VALUES]]) {
        let params = self.params;
        for (limb, modulus) in params.moduli().iter().enumerate() {
            let (lower, rest) = digits.split_at_mut(limb);
            let row = &mut rest[0][..sum.len() / params.primes().len()];
            let strips = sum.chunks_exact(params.strip_words());
            for (row, strip) in row.as_chunks_mut::<STRIP>().0.iter_mut().zip(strips) {
                row.fill(modulus.p() / 2);
                let d = must_cast_slice(&strip[limb * STRIP..][..STRIP]);
                params.kernel().combine(modulus, row, modulus.one, d, modulus.one);
            }
            for (lower, &inverse) in lower.iter().zip(&self.inverses[limb]) {
                params.kernel().combine(modulus, row, inverse, must_cast_slice(lower), -inverse);
            }
        }
    }
}

/// `m = ⌊(u + offset)/Δ⌋ - excess`, where the offset makes the dividend positive and rounds.
struct Rounding {
    delta: u128,
    /// `⌊(2^128 - 1)/Δ⌋`. A quotient estimated with it, or its top half, is at most 1 short.
    reciprocal: u128,
    offset: u128,
    excess: u128,
}

impl Rounding {
    fn new(params: &Params) -> Self {
        let (delta, half) = (params.delta(), params.q() / 2);
        let excess = half.div_ceil(delta);
        let offset = excess * delta - half + delta / 2;
        Self { delta, reciprocal: u128::MAX / delta, offset, excess }
    }

    #[inline(always)]
    fn write(&self, width: usize, primes: &[u32], digits: &[[u32; BATCH_VALUES]], out: &mut [u8]) {
        let p = |limb: usize| u64::from(primes.get(limb).copied().unwrap_or(1));
        let (p0, p1, p2) = (p(0), p(1), p(2));
        // The rows of limbs that do not exist are zero.
        let pair = |limb: usize, p: u64, i: usize| {
            u64::from(digits[limb][i]).wrapping_add(p.wrapping_mul(digits[limb + 1][i].into()))
        };
        let slots = out.chunks_exact_mut(width).zip(0..BATCH_VALUES);
        if primes.len() <= 2 {
            for (slot, i) in slots {
                let m = i128::from(self.narrow(pair(0, p0, i)));
                slot.copy_from_slice(&m.to_le_bytes()[..width]);
            }
        } else {
            for (slot, i) in slots {
                let u = long(p0 * p1, pair(2, p2, i)).wrapping_add(pair(0, p0, i).into());
                slot.copy_from_slice(&self.wide(u).to_le_bytes()[..width]);
            }
        }
    }

    /// For `q` below `2^60`.
    #[inline(always)]
    fn narrow(&self, u: u64) -> i64 {
        let (x, delta) = (u.wrapping_add(self.offset as u64), self.delta as u64);
        let estimate = (long(x, (self.reciprocal >> 64) as u64) >> 64) as u64;
        let next = estimate.wrapping_add(1);
        let overshot = x.wrapping_sub(next.wrapping_mul(delta)) >> 63;
        next.wrapping_sub(overshot).wrapping_sub(self.excess as u64) as i64
    }

    #[inline(always)]
    fn wide(&self, u: u128) -> i128 {
        let x = u.wrapping_add(self.offset);
        let next = high_product(x, self.reciprocal).wrapping_add(1);
        let overshot = x.wrapping_sub(next.wrapping_mul(self.delta)) >> 127;
        next.wrapping_sub(overshot).wrapping_sub(self.excess) as i128
    }
}

#[inline(always)]
fn long(x: u64, y: u64) -> u128 {
    u128::from(x).wrapping_mul(y.into())
}

/// `⌊x·y / 2^128⌋`
#[inline(always)]
fn high_product(x: u128, y: u128) -> u128 {
    let halves = |x: u128| (x as u64, (x >> 64) as u64);
    let ((x0, x1), (y0, y1)) = (halves(x), halves(y));
    let (middle, carry) = halves(long(x0, y1).wrapping_add(long(x0, y0) >> 64));
    let middle = long(x1, y0).wrapping_add(middle.into());
    long(x1, y1).wrapping_add(carry.into()).wrapping_add(middle >> 64)
}
