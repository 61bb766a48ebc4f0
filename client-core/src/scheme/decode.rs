//! From residues back to integers, and the test for garbage. Neither branches on a value or divides one.

use bytemuck::must_cast_slice;

use super::{BATCH_VALUES, batches};
use crate::arithmetic::params::{MAX_LIMBS, Params, STRIP};
use crate::arithmetic::ring::{Factor, Scratch};

/// `m = ⌊d/Δ + 1/2⌋` for the centred `d`, as `width` bytes of little-endian two's complement.
///
/// `width` is 4, 8 or 16, and a value that needs more keeps its low bytes.
pub fn decode(params: &Params, sum: &[u32], width: usize, out: &mut [u8]) {
    decode_each(params, sum, width, out, |_| {});
}

/// A test that tells a true sum from garbage, by the size of its RLWE error.
///
/// A true sum is `d = Δ·m + e`. Under BFV `e` is what rounding leaves over. In the padding after the
/// last value `m` is zero, so there `e` is all of `d`. A strip passes if `Σ e²` over its 32 places is at
/// most `t·v`, where `v` is the variance of `e`, and `t = 176 + 2k` in a round of up to `2^k` strips.
///
/// **False alarms.** Each `e` is a sum of independent fair steps of `±1/2`, so it is subgaussian with
/// its own variance, and `E exp(s·e²) ≤ (1 - 2sv)^(-1/2)` as for a Gaussian. Chernoff's bound for 32 of
/// them is `P(Σ e² > t·v) ≤ exp(-16·(t/32 - 1 - ln(t/32)))`, which is below `2^-(64+k)`. So a round
/// raises a false alarm with chance below `2^-64`.
///
/// **Misses.** Garbage leaves remainders that are uniform in a cube of side `Δ`, and passes only if they
/// fall in a ball of radius `√(t·v)`. At the least `Δ` that the planner allows, that has chance below
/// `2^-32` for one strip, and each further bit of `Δ` divides it by `2^32`. A test of the largest
/// remainder would pass everything at that `Δ`.
///
/// It cannot see a change by a multiple of `Δ`, which is a valid encryption of another update, and it
/// may miss damage to only a few values of a strip. Under CKKS, where `Δ = 1`, it tests just the padding.
#[derive(Clone, Copy, Debug)]
pub struct ErrorTest {
    /// The largest `Σ e²` of a strip that passes.
    limit: u64,
    /// The first place of the padding.
    padding: usize,
}

impl ErrorTest {
    /// An error of more signed bits than this is past every limit, and its square could overflow.
    const BITS: u32 = 24;

    /// The test for a plaintext of a weight and this many `values`, whose error is the sum of at most
    /// `errors` fresh ones.
    pub fn new(values: u32, errors: u32) -> Self {
        let strips = (values + 1).div_ceil(STRIP as u32);
        let t = 176 + 2 * strips.next_power_of_two().ilog2();
        // A fresh error has the variance 21/2.
        Self { limit: u64::from(t / 2 * 21) * u64::from(errors), padding: values as usize + 1 }
    }

    /// The largest `Σ e²` of a strip that passes.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// As [`decode`], for the strips from `first_strip` on. Returns whether they all pass.
    #[must_use]
    pub fn decode(
        &self,
        params: &Params,
        first_strip: u32,
        sum: &[u32],
        width: usize,
        out: &mut [u8],
    ) -> bool {
        let mut place = first_strip as usize * STRIP;
        let mut squares = 0u64;
        // It stays zero for as long as all is well.
        let mut excess = 0;
        decode_each(params, sum, width, out, |Rounded { centred, remainder, .. }| {
            let error = if place < self.padding { remainder } else { centred };
            excess |= error.wrapping_add(1 << (Self::BITS - 1)) >> Self::BITS;
            let low = i64::from(error as i32);
            squares = squares.wrapping_add(low.wrapping_mul(low) as u64);
            place += 1;
            if place.is_multiple_of(STRIP) {
                excess |= i128::from(self.limit.wrapping_sub(squares) >> 63);
                squares = 0;
            }
        });
        excess == 0
    }
}

/// [`decode`], which also shows each place to `visit`, in order.
#[inline(always)]
fn decode_each(
    params: &Params,
    sum: &[u32],
    width: usize,
    out: &mut [u8],
    mut visit: impl FnMut(Rounded),
) {
    assert!(matches!(width, 4 | 8 | 16), "no such width");
    assert!(out.len() * params.primes().len() == sum.len() * width, "not the same strips");
    let primes = params.primes();
    let garner = Garner::new(params);
    let rounding = Rounding::new(params);
    let mut digits = Scratch::<u32, { MAX_LIMBS * BATCH_VALUES }>::new();
    let digits = digits.0.as_chunks_mut().0;
    for batch in batches(0, sum.len(), params.strip_words()) {
        let out = &mut out[batch.first_value() * width..][..batch.values * width];
        garner.digits(&sum[batch.within], digits);
        match width {
            // A device has one copy of the loop, and a host one for each width.
            _ if cfg!(target_os = "none") => rounding.write(width, primes, digits, out, &mut visit),
            4 => rounding.write(4, primes, digits, out, &mut visit),
            8 => rounding.write(8, primes, digits, out, &mut visit),
            _ => rounding.write(16, primes, digits, out, &mut visit),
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

/// One place of a sum: `centred = Δ·quotient + remainder`.
struct Rounded {
    centred: i128,
    quotient: i128,
    remainder: i128,
}

/// `m = ⌊(u + offset)/Δ⌋ - excess`, where the offset makes the dividend positive and rounds.
struct Rounding {
    delta: u128,
    /// `⌊(2^128 - 1)/Δ⌋`. A quotient estimated with it, or its top half, is at most 1 short.
    reciprocal: u128,
    /// `(q - 1)/2`
    half: u128,
    offset: u128,
    excess: u128,
}

impl Rounding {
    fn new(params: &Params) -> Self {
        let (delta, half) = (params.delta(), params.q() / 2);
        let excess = half.div_ceil(delta);
        let offset = excess * delta - half + delta / 2;
        Self { delta, reciprocal: u128::MAX / delta, half, offset, excess }
    }

    #[inline(always)]
    fn write(
        &self,
        width: usize,
        primes: &[u32],
        digits: &[[u32; BATCH_VALUES]],
        out: &mut [u8],
        visit: &mut impl FnMut(Rounded),
    ) {
        let p = |limb: usize| u64::from(primes.get(limb).copied().unwrap_or(1));
        let (p0, p1, p2) = (p(0), p(1), p(2));
        // The rows of limbs that do not exist are zero.
        let pair = |limb: usize, p: u64, i: usize| {
            u64::from(digits[limb][i]).wrapping_add(p.wrapping_mul(digits[limb + 1][i].into()))
        };
        let slots = out.chunks_exact_mut(width).zip(0..BATCH_VALUES);
        if primes.len() <= 2 {
            for (slot, i) in slots {
                let rounded = self.narrow(pair(0, p0, i));
                slot.copy_from_slice(&rounded.quotient.to_le_bytes()[..width]);
                visit(rounded);
            }
        } else {
            for (slot, i) in slots {
                let u = long(p0 * p1, pair(2, p2, i)).wrapping_add(pair(0, p0, i).into());
                let rounded = self.wide(u);
                slot.copy_from_slice(&rounded.quotient.to_le_bytes()[..width]);
                visit(rounded);
            }
        }
    }

    /// For `q` below `2^60`.
    #[inline(always)]
    fn narrow(&self, u: u64) -> Rounded {
        let (x, delta) = (u.wrapping_add(self.offset as u64), self.delta as u64);
        let estimate = (long(x, (self.reciprocal >> 64) as u64) >> 64) as u64;
        let next = estimate.wrapping_add(1);
        let overshot = x.wrapping_sub(next.wrapping_mul(delta)) >> 63;
        let quotient = next.wrapping_sub(overshot).wrapping_sub(self.excess as u64) as i64;
        let centred = u.wrapping_sub(self.half as u64) as i64;
        let remainder = centred.wrapping_sub(quotient.wrapping_mul(delta as i64));
        Rounded { centred: centred.into(), quotient: quotient.into(), remainder: remainder.into() }
    }

    #[inline(always)]
    fn wide(&self, u: u128) -> Rounded {
        let x = u.wrapping_add(self.offset);
        let next = high_product(x, self.reciprocal).wrapping_add(1);
        let overshot = x.wrapping_sub(next.wrapping_mul(self.delta)) >> 127;
        let quotient = next.wrapping_sub(overshot).wrapping_sub(self.excess) as i128;
        let centred = u.wrapping_sub(self.half) as i128;
        let remainder = centred.wrapping_sub(quotient.wrapping_mul(self.delta as i128));
        Rounded { centred, quotient, remainder }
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
