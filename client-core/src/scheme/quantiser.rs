//! `f32` to plaintexts in integer arithmetic: as quick without an FPU, and in constant time.

use crate::primitives::word::sign_mask;

const INFINITY: i32 = f32::INFINITY.to_bits() as i32;
/// The bits of an `f32` below its exponent.
const FRACTION: u32 = 23;

/// Turns `f32` into plaintexts with no branch on a value. [`Encoding::f32_quantiser`] makes one.
///
/// Values are clipped, scaled and rounded to the nearest. NaN and subnormal numbers give 0. The
/// scale is cut to 40 bits, which adds at most `2^-39` of a value to its rounding error.
///
/// [`Encoding::f32_quantiser`]: crate::Encoding::f32_quantiser
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quantiser {
    limit: i128,
    /// The scale's significand, with its top bit set.
    significand: u64,
    /// Less a value's exponent, how far to shift its product's top word to count in half steps.
    shift: i32,
    /// The half steps to add before rounding down.
    bias: u32,
    // Floats of one sign are in the order of their bits. These are the bits of the least float
    /// that can give more than 0,
    least: i32,
    /// that gives the limit whatever the rounding,
    full: i32,
    /// and that is beyond the clip.
    beyond: i32,
}

/// A float, taken apart.
struct Parts {
    significand: u32,
    /// From -1 to 31, unless the value is `full` or not `counted`.
    shift: i32,
    // Masks.
    negative: i32,
    counted: i32,
    full: i32,
}

impl Quantiser {
    pub(super) fn new(clip: f64, limit: i128) -> Self {
        let scale = (limit as f64 / clip).to_bits();
        let shift = 1179 - (scale >> 52) as i32;
        let nearest = clip as f32;
        let past = |passed: bool| nearest.to_bits().saturating_add(passed.into()) as i32;
        Self {
            limit,
            significand: scale << 11 | 1 << 63,
            shift,
            bias: 1,
            least: (shift - 31).clamp(1, 255) << FRACTION,
            full: past(f64::from(nearest) < clip),
            beyond: past(f64::from(nearest) <= clip),
        }
    }

    /// The same, but rounding towards zero, so that no value grows.
    #[must_use]
    pub fn towards_zero(self) -> Self {
        Self { bias: 0, ..self }
    }

    /// The plaintext of `x`, in a round that is not [wide](crate::Encoding::is_wide).
    #[inline]
    pub fn quantise(&self, x: f32) -> i32 {
        debug_assert!(self.limit <= i32::MAX.into(), "the round is wide");
        let Parts { significand, shift, negative, counted, full } = self.parts(x);
        let product = u64::from(significand).wrapping_mul(self.significand >> 24);
        let top = ((product >> 32) as u32).wrapping_shr(shift as u32);
        let halves = select(sign_mask(shift), (product >> 31) as i32, top as i32) as u32;
        let size = select(full, self.limit as i32, (halves.wrapping_add(self.bias) >> 1) as i32);
        (size & counted ^ negative).wrapping_sub(negative)
    }

    /// [Quantises](Self::quantise) as many of `values` as `out` has room for.
    #[inline(never)]
    #[doc(hidden)]
    pub fn fill(&self, values: &[f32], out: &mut [i32]) {
        out.iter_mut().zip(values).for_each(|(out, &x)| *out = self.quantise(x));
    }

    /// The plaintext of `x` in any round, with 53 bits of the scale.
    pub fn quantise_wide(&self, x: f32) -> i128 {
        let Parts { significand, shift, negative, counted, full } = self.parts(x);
        let select = |mask: i32, a: u128, b: u128| b ^ (a ^ b) & mask as u128;
        let mut halves = u128::from(significand).wrapping_mul(self.significand.into()) << 40;
        // A small core shifts by a variable amount with branches, so this goes bit by bit.
        for bit in 0..7 {
            let taken = sign_mask(shift.wrapping_add(96) << (31 - bit));
            halves = select(taken, halves >> (1 << bit), halves);
        }
        let (size, limit) = (halves.wrapping_add(self.bias.into()) >> 1, self.limit as u128);
        let over = sign_mask((limit.wrapping_sub(size) >> 96) as i32);
        let size = select(counted, select(full | over, limit, size), 0) as i128;
        (size ^ i128::from(negative)).wrapping_sub(negative.into())
    }

    /// How many of `values` are beyond the clip, or NaN.
    pub(crate) fn clipped(&self, values: &[f32]) -> usize {
        let within = |x: &f32| sign_mask((x.abs().to_bits() as i32).wrapping_sub(self.beyond));
        values.iter().map(|x| (within(x) + 1) as usize).sum()
    }

    #[inline(always)]
    fn parts(&self, x: f32) -> Parts {
        let size = x.to_bits() as i32 & i32::MAX;
        Parts {
            significand: x.to_bits() & ((1 << FRACTION) - 1) | 1 << FRACTION,
            shift: self.shift - (size >> FRACTION),
            negative: sign_mask(x.to_bits() as i32),
            counted: !sign_mask((size - self.least) | (INFINITY - size)),
            full: !sign_mask(size.wrapping_sub(self.full)),
        }
    }
}

/// `a` where `mask` is set, else `b`.
#[inline(always)]
fn select(mask: i32, a: i32, b: i32) -> i32 {
    b ^ (a ^ b) & mask
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn edges_are_clipped_rounded_or_dropped() {
        let nearest = Quantiser::new(8.0, 16);
        let cases = [
            (0.0, 0, 0),
            (1e-40, 0, 0),
            (0.24, 0, 0),
            (0.25, 1, 0),
            (0.5, 1, 1),
            (7.9, 16, 15),
            (8.0, 16, 16),
            (f32::MAX, 16, 16),
            (f32::INFINITY, 16, 16),
            (f32::NAN, 0, 0),
        ];
        for (x, near, down) in cases {
            for (quantiser, plain) in [(nearest, near), (nearest.towards_zero(), down)] {
                assert_eq!([x, -x].map(|x| quantiser.quantise(x)), [plain, -plain], "{x}");
                assert_eq!(quantiser.quantise_wide(-x), (-plain).into(), "{x}");
            }
        }
        assert_eq!(nearest.clipped(&[0.0, -8.0, 8.0f32.next_up(), -9.0, f32::NAN]), 3);
        // The float nearest to a tenth is above it.
        assert_eq!(Quantiser::new(0.1, 16).clipped(&[0.1, 0.1f32.next_down()]), 1);
    }

    #[test]
    fn any_float_is_within_its_rounding_of_the_exact_product() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for _ in 0..3000 {
            let bits =
                if rng.random() { rng.random_range(1..=31) } else { rng.random_range(1..105) };
            let limit = ((1i128 << bits) - 1 - rng.random_range(0..2)).max(1);
            let clip = rng.random_range(1.0..2.0) * 2f64.powi(rng.random_range(-140..140));
            let clip = if rng.random() { clip } else { f64::from(clip as f32).min(1e38) };
            let nearest = Quantiser::new(clip, limit);
            for i in 0..200 {
                let x = match i {
                    0..3 => f32::from_bits((clip as f32).to_bits() + i - 1),
                    3..50 => f32::from_bits(rng.random()),
                    _ => (clip * 2f64.powf(rng.random_range(-2.0 - f64::from(bits)..1.0))) as f32,
                };
                let counts = x.is_normal() || x.is_infinite();
                let size = if counts { f64::from(x.abs()).min(clip) } else { 0.0 };
                let exact = size / clip * limit as f64;
                for (quantiser, errors) in
                    [(nearest, -0.5..=0.5), (nearest.towards_zero(), -1.0..=0.0)]
                {
                    let narrow = (bits < 32).then(|| (quantiser.quantise(x).into(), -39));
                    for (plain, precision) in
                        narrow.into_iter().chain([(quantiser.quantise_wide(x), -50)])
                    {
                        let error = i128::abs(plain) as f64 - exact;
                        let (low, high) = (exact * 2f64.powi(precision), exact * 2f64.powi(-50));
                        assert!(
                            (errors.start() - low..=errors.end() + high).contains(&error),
                            "{x} of {clip} gave {plain} of {limit}"
                        );
                        assert!(plain.abs() <= limit && (plain == 0 || (plain < 0) == (x < 0.0)));
                    }
                }
            }
        }
    }
}
