//! From residues back to integers, and the test for garbage. Neither branches on a value or divides one.

use bytemuck::must_cast_slice;

use super::{BATCH_VALUES, batches};
use crate::arithmetic::params::{MAX_LIMBS, Params, STRIP};
use crate::arithmetic::ring::{Factor, Scratch};

/// `m = ⌊d/Δ + 1/2⌋` for the centred `d`, as `width` bytes of little-endian two's complement.
///
/// `width` is 4, 8 or 16, and a value that needs more keeps its low bytes.
pub fn decode(params: &Params, sum: &[u32], width: usize, out: &mut [u8]) {
    decode_strips(params, sum, usize::MAX, width, out, |_| {});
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
        let padding = self.padding.saturating_sub(first_strip as usize * STRIP);
        let mut excess = 0;
        decode_strips(params, sum, padding, width, out, |errors| {
            excess |= errors.excess(self.limit)
        });
        excess == 0
    }
}

/// The errors of one strip, added up.
#[derive(Default)]
struct Errors {
    /// `Σ e²`, if they are all small.
    squares: u64,
    /// The bits of each `e + 2^(SMALL - 1)`.
    spread: u64,
    /// Zero, if each fits 64 bits.
    overflow: u64,
}

impl Errors {
    /// An error of more signed bits than this is past every limit, and its square could overflow.
    const SMALL: u32 = 24;

    #[inline(always)]
    fn add(&mut self, error: i64) {
        self.spread |= error.wrapping_add(1 << (Self::SMALL - 1)) as u64;
        self.squares = self.squares.wrapping_add(error.wrapping_mul(error) as u64);
    }

    #[inline(always)]
    fn add_wide(&mut self, error: i128) {
        self.overflow |= (error.wrapping_add(1 << 63) >> 64) as u64;
        self.add(error as i64);
    }

    /// Zero, just if `Σ e²` is at most `limit`.
    #[inline(always)]
    fn excess(&self, limit: u64) -> u64 {
        self.overflow | self.spread >> Self::SMALL | limit.wrapping_sub(self.squares) >> 63
    }
}

/// [`decode`], which also shows each strip's errors to `visit`. `padding` is the place in `sum` from which
/// the plaintext is known to be zero.
#[inline(always)]
fn decode_strips(
    params: &Params,
    sum: &[u32],
    padding: usize,
    width: usize,
    out: &mut [u8],
    mut visit: impl FnMut(Errors),
) {
    assert!(matches!(width, 4 | 8 | 16), "no such width");
    assert!(out.len() * params.primes().len() == sum.len() * width, "not the same strips");
    let garner = Garner::new(params);
    let rounding = Rounding::new(params);
    let mut digits = Scratch::<u32, { MAX_LIMBS * BATCH_VALUES }>::new();
    let digits: &mut [[u32; BATCH_VALUES]] = digits.0.as_chunks_mut().0;
    for batch in batches(0, sum.len(), params.strip_words()) {
        let first = batch.first_value();
        let out = &mut out[first * width..][..batch.values * width];
        garner.digits(&sum[batch.within], digits);
        for (index, out) in out.chunks_exact_mut(STRIP * width).enumerate() {
            let strip = Strip {
                digits: core::array::from_fn(|limb| &digits[limb].as_chunks().0[index]),
                padding: padding.saturating_sub(first + index * STRIP),
            };
            visit(match width {
                // A device has one copy of the loop, and a host one for each width.
                _ if cfg!(target_os = "none") => rounding.write(&strip, width, out),
                4 => rounding.write(&strip, 4, out),
                8 => rounding.write(&strip, 8, out),
                _ => rounding.write(&strip, 16, out),
            });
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

/// One strip of `u`.
struct Strip<'a> {
    /// Garner's digits. Those of limbs that do not exist are zero.
    digits: [&'a [u32; STRIP]; MAX_LIMBS],
    /// The first place of the padding, which may be past the strip's end.
    padding: usize,
}

/// `m = ⌊(u + offset)/Δ⌋ - excess`, where the offset makes the dividend positive and rounds.
struct Rounding<'a> {
    primes: &'a [u32],
    delta: u128,
    /// `⌊(2^128 - 1)/Δ⌋`. A quotient estimated with it, or its top half, is at most 1 short.
    reciprocal: u128,
    /// `(q - 1)/2`
    half: u128,
    offset: u128,
    excess: u128,
}

impl<'a> Rounding<'a> {
    fn new(params: &'a Params) -> Self {
        let delta = params.delta();
        let half = params.q() / 2;
        let excess = half.div_ceil(delta);
        let offset = excess * delta - half + delta / 2;
        Self { primes: params.primes(), delta, reciprocal: u128::MAX / delta, half, offset, excess }
    }

    /// Writes each `m` of a strip, and adds up each `e = d - Δ·m`, or `e = d` in the padding.
    #[inline(always)]
    fn write(&self, strip: &Strip<'_>, width: usize, out: &mut [u8]) -> Errors {
        let p = |limb: usize| u64::from(self.primes.get(limb).copied().unwrap_or(1));
        let pair = |limb: usize, i: usize| {
            let high = p(limb).wrapping_mul(strip.digits[limb + 1][i].into());
            high.wrapping_add(strip.digits[limb][i].into())
        };
        let scale = |i: usize| if i < strip.padding { self.delta } else { 0 };
        let slots = out[..STRIP * width].chunks_exact_mut(width).zip(0..STRIP);
        let mut errors = Errors::default();
        if self.primes.len() <= 2 {
            for (slot, i) in slots {
                let u = pair(0, i);
                let m = self.narrow(u);
                slot.copy_from_slice(&i128::from(m).to_le_bytes()[..width]);
                let d = u.wrapping_sub(self.half as u64) as i64;
                errors.add(d.wrapping_sub(m.wrapping_mul(scale(i) as i64)));
            }
        } else {
            let low_limbs = p(0) * p(1);
            for (slot, i) in slots {
                let u = long(low_limbs, pair(2, i)).wrapping_add(pair(0, i).into());
                let m = self.wide(u);
                slot.copy_from_slice(&m.to_le_bytes()[..width]);
                let d = u.wrapping_sub(self.half) as i128;
                errors.add_wide(d.wrapping_sub(m.wrapping_mul(scale(i) as i128)));
            }
        }
        errors
    }

    /// For `q` below `2^60`.
    #[inline(always)]
    fn narrow(&self, u: u64) -> i64 {
        let x = u.wrapping_add(self.offset as u64);
        let estimate = (long(x, (self.reciprocal >> 64) as u64) >> 64) as u64;
        let next = estimate.wrapping_add(1);
        let overshot = x.wrapping_sub(next.wrapping_mul(self.delta as u64)) >> 63;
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
