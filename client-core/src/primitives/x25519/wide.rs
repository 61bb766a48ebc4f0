//! The field in eight 32-bit words, for a core that multiplies them in constant time.

#[cfg(cortex_m = "m4")]
#[path = "umaal.rs"]
mod kernel;

use super::Field;

/// Any number below `2^256`. A product is below `2^255 + 2^246`.
pub(in crate::primitives) type Wide = [u32; 8];

impl Field for Wide {
    fn from_words(words: &[u32; 8]) -> Self {
        *words
    }

    fn to_words(&self) -> [u32; 8] {
        *self
    }

    #[inline(always)]
    fn product(&mut self, a: &Self, b: &Self) {
        kernel::multiply(self, a, b);
    }

    #[inline(always)]
    fn butterfly(a: &mut Self, b: &mut Self) {
        kernel::butterfly(a, b);
    }

    #[inline(always)]
    fn doubling_factors(a: &mut Self, b: &mut Self) {
        kernel::doubling_factors(a, b);
    }
}

#[cfg(not(cortex_m = "m4"))]
mod kernel {
    use super::super::{A24, fold};
    use super::Wide;

    /// Schoolbook, and then `2^256 = 38`.
    #[inline(never)]
    pub fn multiply(out: &mut Wide, a: &Wide, b: &Wide) {
        let mut words = [0u32; 16];
        for (i, &a) in a.iter().enumerate() {
            let mut carry = 0;
            for (word, &b) in words[i..].iter_mut().zip(b) {
                (*word, carry) = a.carrying_mul_add(b, *word, carry);
            }
            words[i + 8] = carry;
        }
        *out = fold(|i| i64::from(words[i]) + 38 * i64::from(words[i + 8]));
    }

    #[inline(never)]
    pub fn butterfly(a: &mut Wide, b: &mut Wide) {
        (*a, *b) = (fold(|i| i64::from(a[i]) + i64::from(b[i])), difference(a, b));
    }

    #[inline(never)]
    pub fn doubling_factors(a: &mut Wide, b: &mut Wide) {
        *b = difference(a, b);
        *a = fold(|i| i64::from(a[i]) + i64::from(A24) * i64::from(b[i]));
    }

    #[inline(always)]
    fn difference(a: &Wide, b: &Wide) -> Wide {
        fold(|i| i64::from(a[i]) - i64::from(b[i]))
    }
}
