//! Arithmetic modulo one limb, in signed Montgomery form with `R = 2^32`.
//!
//! Only [`Modulus::new`] divides, and only exponents steer a branch. Both are public.

use crate::arithmetic::ring::STRIP;
use crate::primitives::word;

/// A multiplier `x`, held as `x·R mod p` within `±p/2`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Factor(pub(super) i32);

impl core::ops::Neg for Factor {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

/// A multiplier `x` of 128-bit values. The kernels multiply signed words, so such a value is read
/// as `BIAS + Σ word_k·R^k`, where the words are those of `value ^ BIAS`.
pub(crate) struct WideFactor {
    /// `x·R^k`
    pub(super) by_word: [Factor; 4],
    /// `x·BIAS`
    pub(super) bias: Factor,
}

impl WideFactor {
    pub(super) const BIAS: i128 = 0x8000_0000_8000_0000_8000_0000;
}

/// An odd modulus `p` below `2^30`, with the constants that stand in for dividing by it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Modulus {
    pub(super) p: i32,
    /// `-1/p mod R`.
    pub(super) minus_inverse: i32,
    /// The factor 1.
    pub(crate) one: Factor,
    /// The factor `R`.
    pub(crate) radix: Factor,
}

impl Modulus {
    pub(crate) fn new(p: u32) -> Self {
        // Each Newton step doubles the correct low bits, and `p` itself has three.
        let newton = |x: u32, _| x.wrapping_mul(2u32.wrapping_sub(p.wrapping_mul(x)));
        let minus_inverse = (0..4).fold(p, newton).wrapping_neg() as i32;
        let modulus = Self { p: p as i32, minus_inverse, ..Self::default() };
        let r = p.wrapping_neg() % p;
        let r_squared = (0..32).fold(r, |x, _| modulus.add(x, x));
        Self { one: modulus.centre(r), radix: modulus.centre(r_squared), ..modulus }
    }

    pub(crate) fn p(&self) -> u32 {
        self.p as u32
    }

    /// The width of a packed residue.
    pub(crate) fn bits(&self) -> u32 {
        u32::BITS - self.p.leading_zeros()
    }

    /// The size of this limb's part of a packed strip.
    pub(crate) fn strip_bytes(&self) -> usize {
        STRIP / 8 * self.bits() as usize
    }

    /// `x/R mod p`, at most `|x|/R + p/2` in size.
    #[inline(always)]
    pub(super) fn reduce(&self, x: i64) -> i32 {
        let multiple = (x as i32).wrapping_mul(self.minus_inverse);
        (word::mul_add(x, multiple, self.p) >> 32) as i32
    }

    /// `x·y/R mod p`, at most `|x·y|/R + p/2` in size.
    #[inline(always)]
    pub(crate) fn montgomery(&self, x: i32, y: i32) -> i32 {
        self.reduce(word::mul(x, y))
    }

    /// Brings `x` from `[-p, p)` into `[0, p)`.
    #[inline(always)]
    pub(super) fn lift(&self, x: i32) -> u32 {
        x.wrapping_add(self.p & word::sign_mask(x)) as u32
    }

    /// `x + y mod p`, for a sum below `2p`.
    #[inline(always)]
    pub(crate) fn add(&self, x: u32, y: u32) -> u32 {
        self.lift((x.wrapping_add(y) as i32).wrapping_sub(self.p))
    }

    /// `x - y mod p`, for both in `[0, p)`.
    #[inline(always)]
    pub(crate) fn sub(&self, x: u32, y: u32) -> u32 {
        self.lift(x.wrapping_sub(y) as i32)
    }

    /// `x·factor` in `[0, p)`, for any `x`.
    #[inline(always)]
    pub(crate) fn mul(&self, x: i32, factor: Factor) -> u32 {
        self.lift(self.montgomery(x, factor.0))
    }

    /// `x·a + y·b` in `[0, p)`, for any `x` and `y`.
    #[inline(always)]
    pub(crate) fn combine(&self, x: i32, a: Factor, y: i32, b: Factor) -> u32 {
        self.lift(self.reduce(word::mul_add(word::mul(x, a.0), y, b.0)))
    }

    fn centre(&self, x: u32) -> Factor {
        let x = x as i32;
        Factor(x - (self.p & word::sign_mask((self.p >> 1) - x)))
    }

    /// `x` as a factor.
    pub(crate) fn factor(&self, x: u32) -> Factor {
        // Read as signed, a word with its top bit set is `R` too small.
        let low = self.mul(x as i32, self.radix);
        self.centre(self.add(low, self.lift(self.radix.0 & word::sign_mask(x as i32))))
    }

    /// `x` as a factor.
    pub(crate) fn factor_128(&self, x: u128) -> Factor {
        (0..4).rev().fold(Factor(0), |high, word| {
            let low = self.factor((x >> (32 * word)) as u32);
            self.centre(self.combine(high.0, self.radix, low.0, self.one))
        })
    }

    pub(crate) fn wide(&self, x: Factor) -> WideFactor {
        let mut by_word = [x; 4];
        for k in 1..4 {
            by_word[k] = self.product(by_word[k - 1], self.radix);
        }
        WideFactor { by_word, bias: self.product(x, self.factor_128(WideFactor::BIAS as u128)) }
    }

    pub(crate) fn product(&self, a: Factor, b: Factor) -> Factor {
        self.centre(self.mul(a.0, b))
    }

    pub(crate) fn pow(&self, base: Factor, exponent: u32) -> Factor {
        (0..u32::BITS - exponent.leading_zeros()).rev().fold(self.one, |power, bit| {
            let square = self.product(power, power);
            if exponent >> bit & 1 == 1 { self.product(square, base) } else { square }
        })
    }

    /// `1/x` for a prime `p`, and 0 for 0.
    pub(crate) fn invert(&self, x: Factor) -> Factor {
        self.pow(x, self.p() - 2)
    }

    /// The root `ψ = g^((p-1)/2n)` of `x^n + 1`, for the least quadratic non-residue `g`.
    pub(crate) fn root(&self, n: usize) -> Factor {
        (2..self.p())
            .map(|g| self.pow(self.factor(g), self.p() >> (n.ilog2() + 1)))
            .find(|&root| self.pow(root, n as u32) == -self.one)
            .expect("half of all residues modulo a prime are not squares")
    }

    /// Miller–Rabin, with bases that are exact from 62 to `2^32`.
    pub(crate) fn is_prime(&self) -> bool {
        let twos = (self.p() - 1).trailing_zeros();
        [2, 7, 61].into_iter().all(|base| {
            let first = self.pow(self.factor(base), self.p() >> twos);
            let squares = core::iter::successors(Some(first), |&x| Some(self.product(x, x)));
            first == self.one || squares.take(twos as usize).any(|x| x == -self.one)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extreme_operands_agree_with_plain_remainders() {
        for p in [12289, 2_056_193, 536_903_681, 1_073_692_673] {
            let modulus = Modulus::new(p);
            let operands = [i32::MIN, -(p as i32), -1, 0, 1, p as i32, i32::MAX];
            // The last two have the largest Montgomery forms.
            let half = modulus.mul(p as i32 / 2, Factor(1));
            let factors = [0, 1, p - 1, p, 1 << 31, u32::MAX, half, p - half];
            for (x, y) in operands.iter().flat_map(|&x| operands.map(|y| (x, y))) {
                for (a, b) in factors.iter().flat_map(|&a| factors.map(|b| (a, b))) {
                    let exact = i128::from(x) * i128::from(a) + i128::from(y) * i128::from(b);
                    let ours = modulus.combine(x, modulus.factor(a), y, modulus.factor(b));
                    assert_eq!(i128::from(ours), exact.rem_euclid(p.into()));
                }
            }
            let widest = modulus.mul(1, modulus.factor_128(u128::MAX));
            assert_eq!(u128::from(widest), u128::MAX % u128::from(p));
        }
    }
}
