//! The bound on an update's L2 norm, in a round with noise.
//!
//! An application scales its floats by their [`Norm`]. Whatever it then gives, the client measures the
//! integers exactly and [shrinks](Shrink) them if need be, so the bound rests on no float.

use crate::round::plaintext::Value;
use crate::round::update::Application;
use crate::scheme::encoding::Encoding;
use crate::wire::announcement::Announcement;
use zeroize::{Zeroize, Zeroizing};

/// The L2 norm of an update's floats, as they stream by.
#[derive(Clone, Copy, Default)]
pub struct Norm {
    squares: f64,
}

impl Norm {
    /// Takes the next value: the difference from the model.
    pub fn add(&mut self, x: f64) {
        self.squares += x * x;
    }

    /// The encoding that brings these values within the round's bound: the round's own, with the
    /// norm as its clip if that is larger. Round towards zero with it.
    ///
    /// Returns `None` if a value was NaN or infinite, or the norm is beyond `f64`. Send zeros then.
    pub fn encoding(&self, round: Encoding) -> Option<Encoding> {
        // Halving the exponent is within 6% of the root, and Newton's steps then close in from above.
        let guess = f64::from_bits((self.squares.to_bits() >> 1) + (1023 << 51));
        let norm = (0..5).fold(guess, |root, _| (root + self.squares / root) / 2.0);
        norm.is_finite().then(|| round.with_clip(norm.max(round.clip())))
    }
}

/// All ones if `a < b`, for numbers below 2^127.
fn below(a: u128, b: u128) -> u128 {
    core::hint::black_box((a.wrapping_sub(b) as i128 >> 127) as u128)
}

/// The largest number of `bits` bits that `fits`, in a time that tells nothing of it.
fn largest(bits: u32, fits: impl Fn(u128) -> u128) -> u128 {
    (0..bits).rev().fold(0, |found, bit| found | 1 << bit & fits(found | 1 << bit))
}

/// The squares of an update's plaintexts, summed so far. Each is at most 2^80, and there are at most
/// 2^30 of them.
#[derive(Default)]
pub(super) struct Squares {
    sum: u128,
    next: usize,
}

impl Drop for Squares {
    fn drop(&mut self) {
        self.sum.zeroize();
    }
}

impl Squares {
    /// The values that one call reads.
    const SLICE: usize = if cfg!(target_os = "none") { 1 << 11 } else { 1 << 16 };
    const RUN: usize = 16;

    /// Reads some more values. After the last, it says how to bring them within `bound`.
    #[inline(never)]
    pub fn read<V: Value>(
        &mut self,
        app: &impl Application,
        round: &Announcement,
        bound: u64,
    ) -> Option<Shrink> {
        let mut values = Zeroizing::new([V::default(); Self::RUN]);
        let (end, limit) = (round.values().min(self.next + Self::SLICE), limit(round, bound));
        for start in (self.next..end).step_by(Self::RUN) {
            let values = &mut values[..Self::RUN.min(end - start)];
            V::read(app, start, values);
            V::clamp(values, limit);
            let square = |x: &V| i128::from(x.low()) * i128::from(x.low());
            self.sum += values.iter().map(square).sum::<i128>() as u128;
        }
        self.next = end;
        (end == round.values()).then(|| Shrink::of(self.sum, bound))
    }
}

/// No one value may pass the round's limit, or the bound.
fn limit(round: &Announcement, bound: u64) -> i128 {
    round.encoding().limit().min(bound.into())
}

/// A factor of at most 1, in steps of 2^-31, that values are multiplied by and rounded towards zero.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shrink(u32);

impl Zeroize for Shrink {
    fn zeroize(&mut self) {
        self.0.zeroize();
    }
}

impl Shrink {
    pub const NONE: Self = Self(1 << 31);

    /// With `s ≥ √squares`, the largest factor that is at most `bound / s`. Rounding towards zero only
    /// lowers each size, so the new squares sum to at most `squares · bound² / s² ≤ bound²`.
    fn of(squares: u128, bound: u64) -> Self {
        let bound = u128::from(bound);
        let under = largest(56, |root| below(root * root, squares));
        let s = (under + 1) ^ ((under + 1) ^ bound) & below(under, bound);
        Self(largest(32, |factor| !below(bound << 31, factor * s)) as u32)
    }

    /// This factor, or 0 for an update of weight 0, without a branch.
    pub fn for_weight(self, weight: u32) -> Self {
        Self(self.0 & below(0, weight.into()) as u32)
    }

    /// Applies the factor to the values that [`Squares`] read.
    pub fn apply<V: Value>(self, round: &Announcement, bound: u64, values: &mut [V]) {
        V::clamp(values, limit(round, bound));
        for value in values {
            let sign = value.low() >> 63;
            let size =
                (u128::from(((value.low() ^ sign) - sign) as u64) * u128::from(self.0)) >> 31;
            *value = V::from_wide(((size as i64 ^ sign) - sign).into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_factor_is_the_largest_that_is_safe() {
        for bound in [1, 2, 1000, (1 << 21) + 1, 1 << 40] {
            let square = u128::from(bound).pow(2);
            for squares in [0, 1, square] {
                assert!(Shrink::of(squares, bound) == Shrink::NONE);
            }
            for squares in [square + 1, 4 * square, 4 * square + 1, 1 << 110] {
                let s = (squares - 1).isqrt() + 1;
                assert_eq!(u128::from(Shrink::of(squares, bound).0), (u128::from(bound) << 31) / s);
            }
        }
    }

    #[test]
    fn the_norm_agrees_with_the_standard_librarys_root() {
        let round = Encoding { clip: 1e-100, limit: 1, unit: 1 };
        let clip = |values: &[f64]| {
            let mut norm = Norm::default();
            values.iter().for_each(|&x| norm.add(x));
            norm.encoding(round).map(|encoding| encoding.clip())
        };
        for x in [1e-90, 0.3, 1.0, 1.414, 2.0, 7e9, 1e150] {
            assert!((clip(&[x, -2.0 * x]).unwrap() / (5f64.sqrt() * x) - 1.0).abs() < 1e-15);
        }
        assert_eq!([clip(&[]), clip(&[0.0])], [Some(1e-100); 2]);
        assert_eq!([f64::NAN, f64::NEG_INFINITY, 1e200].map(|x| clip(&[1.0, x])), [None; 3]);
    }
}
