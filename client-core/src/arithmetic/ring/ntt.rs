//! The negacyclic number-theoretic transform, in place and without tables.
//!
//! Slot `i` of the NTT domain holds a polynomial's value at `ψ^(2·rev(i) + 1)`, where `rev`
//! reverses `log2 n` bits. Each layer visits its groups of butterflies in bit-reversed order,
//! which makes their twiddles successive powers: one multiplication leads to the next.

use super::{Factor, Modulus, UNROLL};
use crate::primitives::word;

/// Coefficients within `±p` to the NTT domain, in `[0, p)`. It runs once for each key.
pub(crate) fn forward(modulus: &Modulus, root: Factor, poly: &mut [u32]) {
    for x in poly.iter_mut() {
        *x = modulus.lift(*x as i32);
    }
    for layer in 0..poly.len().ilog2() {
        let half = poly.len() >> (layer + 1);
        let mut twiddle = modulus.pow(root, half as u32);
        let step = modulus.product(twiddle, twiddle);
        for group in bit_reversed(1 << layer) {
            let (low, high) = poly[2 * half * group..][..2 * half].split_at_mut(half);
            for (x, y) in low.iter_mut().zip(high) {
                let twisted = modulus.mul(*y as i32, twiddle);
                (*x, *y) = (modulus.add(*x, twisted), modulus.sub(*x, twisted));
            }
            twiddle = modulus.product(twiddle, step);
        }
    }
}

/// `poly ← n/R · NTT⁻¹(poly ∘ key)`, from residues in `[0, p)` to signed ones, 21 or more
/// short of overflow.
pub(super) fn multiply(modulus: &Modulus, root: Factor, poly: &mut [u32], key: &[u32]) {
    let poly: &mut [i32] = bytemuck::must_cast_slice_mut(poly);
    for (xs, key) in poly.as_chunks_mut::<UNROLL>().0.iter_mut().zip(key.as_chunks::<UNROLL>().0) {
        for (x, &k) in xs.iter_mut().zip(key) {
            *x = modulus.montgomery(*x, k as i32);
        }
    }
    inverse(modulus, root, poly);
}

/// `poly ← n · NTT⁻¹(poly)`, from Montgomery products of residues.
#[inline]
pub(crate) fn inverse(modulus: &Modulus, root: Factor, poly: &mut [i32]) {
    let inverse = Inverse::new(modulus);
    let root = modulus.pow(root, 2 * poly.len() as u32 - 1);
    let root = if modulus.bits() <= 28 {
        inverse.ten_layers::<false>(root, poly)
    } else {
        inverse.ten_layers::<true>(root, poly)
    };
    match poly.as_chunks_mut::<1024>().0 {
        [_] => {}
        [low, high] => inverse.last_layer(root, low, high),
        _ => _ = inverse.two_layers::<true, 1024>(root, poly),
    }
}

/// Gentleman–Sande butterflies on signed residues.
///
/// A product or a shrunk sum is within `±0.8p`. A prime of up to 28 bits leaves room to add
/// eight of those, so only one sum in four is shrunk; a `TIGHT` one leaves room for two.
struct Inverse {
    modulus: Modulus,
    /// `R/p`, rounded.
    reciprocal: i32,
}

impl Inverse {
    fn new(modulus: &Modulus) -> Self {
        // `R - (R mod p)` is a multiple of `p`, so the inverse of `p` divides it exactly.
        Self { modulus: *modulus, reciprocal: modulus.one.0.wrapping_mul(modulus.minus_inverse) }
    }

    /// Barrett's reduction of any `x` to within `±0.75p`.
    #[inline(always)]
    fn shrink(&self, x: i32) -> i32 {
        // Here the compiler finds the M4's best instruction by itself.
        let product = if cfg!(cortex_m = "m0") {
            word::mul(x, self.reciprocal)
        } else {
            i64::from(x) * i64::from(self.reciprocal)
        };
        let quotient = ((product + (1 << 31)) >> 32) as i32;
        x.wrapping_sub(quotient.wrapping_mul(self.modulus.p))
    }

    #[inline(always)]
    fn butterfly(&self, shrink: bool, x: i32, y: i32, twiddle: i32) -> (i32, i32) {
        let sum = if shrink { self.shrink(x + y) } else { x + y };
        (sum, self.modulus.montgomery(x - y, twiddle))
    }

    fn ten_layers<const TIGHT: bool>(&self, root: Factor, poly: &mut [i32]) -> Factor {
        let root = self.two_layers::<TIGHT, 1>(root, poly);
        let root = self.two_layers::<TIGHT, 4>(root, poly);
        let root = self.two_layers::<TIGHT, 16>(root, poly);
        let root = self.two_layers::<TIGHT, 64>(root, poly);
        self.two_layers::<TIGHT, 256>(root, poly)
    }

    /// The layers that pair slots `STRIDE` and `2·STRIDE` apart. It takes `ψ^-STRIDE`, and returns
    /// what the next two take. A constant stride lets one register address all four slots.
    #[inline(never)]
    fn two_layers<const TIGHT: bool, const STRIDE: usize>(
        &self,
        root: Factor,
        poly: &mut [i32],
    ) -> Factor {
        if cfg!(cortex_m = "m0") {
            return self.any_two_layers(TIGHT, STRIDE, root, poly);
        }
        let groups = poly.as_chunks_mut::<STRIDE>().0.as_chunks_mut::<4>().0;
        self.each_group(root, groups.len(), |group, twiddles| {
            let [a, b, c, d] = &mut groups[group];
            for i in 0..STRIDE {
                [a[i], b[i], c[i], d[i]] = self.four(TIGHT, [a[i], b[i], c[i], d[i]], twiddles);
            }
        })
    }

    /// The same in one copy for all strides, since an M0's time goes into multiplying anyway.
    #[inline(never)]
    fn any_two_layers(&self, tight: bool, stride: usize, root: Factor, poly: &mut [i32]) -> Factor {
        self.each_group(root, poly.len() / (4 * stride), |group, twiddles| {
            for a in 4 * stride * group..4 * stride * group + stride {
                let [b, c, d] = [a + stride, a + 2 * stride, a + 3 * stride];
                [poly[a], poly[b], poly[c], poly[d]] =
                    self.four(tight, [poly[a], poly[b], poly[c], poly[d]], twiddles);
            }
        })
    }

    #[inline(always)]
    fn each_group(
        &self,
        root: Factor,
        groups: usize,
        mut visit: impl FnMut(usize, [i32; 3]),
    ) -> Factor {
        let modulus = &self.modulus;
        let step = modulus.product(root, root);
        let quarter_turn = modulus.pow(step, groups as u32);
        let mut left = root.0;
        for group in bit_reversed(groups) {
            let right = modulus.montgomery(left, quarter_turn.0);
            visit(group, [left, right, modulus.montgomery(left, left)]);
            left = modulus.montgomery(left, step.0);
        }
        modulus.product(step, step)
    }

    #[inline(always)]
    fn four(
        &self,
        tight: bool,
        [a, b, c, d]: [i32; 4],
        [left, right, outer]: [i32; 3],
    ) -> [i32; 4] {
        let (ab_sum, ab_difference) = self.butterfly(tight, a, b, left);
        let (cd_sum, cd_difference) = self.butterfly(tight, c, d, right);
        let (a, c) = self.butterfly(true, ab_sum, cd_sum, outer);
        let (b, d) = self.butterfly(tight, ab_difference, cd_difference, outer);
        [a, b, c, d]
    }

    fn last_layer(&self, root: Factor, low: &mut [i32], high: &mut [i32]) {
        for (x, y) in low.iter_mut().zip(high) {
            (*x, *y) = self.butterfly(false, *x, *y, root.0);
        }
    }
}

/// `0..count` in bit-reversed order, for a power of two.
fn bit_reversed(count: usize) -> impl Iterator<Item = usize> {
    let shift = count.leading_zeros();
    (0..count).map(move |i| (i.reverse_bits() >> 1) >> shift)
}

#[cfg(test)]
mod tests {
    use std::vec;
    use std::vec::Vec;

    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::arithmetic::params::ntt_primes;
    use crate::arithmetic::ring::Kernel;

    /// `x·y mod (x^n + 1, p)`
    fn schoolbook(x: &[u32], y: &[u32], p: u32) -> Vec<i128> {
        let dot = |x: &[u32], y: &[u32]| -> i128 {
            x.iter()
                .zip(y.iter().rev())
                .map(|(&x, &y)| i128::from(u64::from(x) * u64::from(y)))
                .sum()
        };
        let coefficient = |k| dot(&x[..=k], &y[..=k]) - dot(&x[k + 1..], &y[k + 1..]);
        (0..x.len()).map(|k| coefficient(k).rem_euclid(p.into())).collect()
    }

    /// The kernels' product of two transforms, without its factor `n/R`.
    fn product(kernel: Kernel, modulus: &Modulus, x: &[u32], y: &[u32]) -> Vec<i128> {
        let (n, root) = (x.len(), modulus.root(x.len()));
        let (mut tables, mut product) = (vec![0; Kernel::TABLE_POLYNOMIALS * n], x.to_vec());
        kernel.prepare(modulus, root, &mut tables);
        kernel.multiply(modulus, root, &tables, &mut product, y);
        let scale = modulus.product(modulus.radix, modulus.invert(modulus.factor(n as u32)));
        product.iter().map(|&x| modulus.mul(x as i32, scale).into()).collect()
    }

    /// For each degree and width, the largest prime; and one just over a power of two.
    fn rings() -> impl Iterator<Item = (usize, Modulus)> {
        [1024, 2048, 4096].into_iter().flat_map(|n| {
            let largest = (14..=30).filter_map(move |bits| Some(ntt_primes(n.max(2048), bits)?[0]));
            largest.chain([536_903_681]).map(move |p| (n, Modulus::new(p)))
        })
    }

    #[test]
    fn products_equal_schoolbook_ones() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for (n, modulus) in rings() {
            let mut random =
                || (0..n).map(|_| rng.random_range(0..modulus.p())).collect::<Vec<_>>();
            let (mut x, mut y) = (random(), random());
            let expected = schoolbook(&x, &y, modulus.p());
            forward(&modulus, modulus.root(n), &mut x);
            forward(&modulus, modulus.root(n), &mut y);
            for kernel in [Kernel::Portable, Kernel::fastest()] {
                assert!(product(kernel, &modulus, &x, &y) == expected, "{n}, {}", modulus.p());
            }
        }
    }

    /// Equal slots are those whose sums grow the fastest. They are the transform of a constant.
    #[test]
    fn lazy_sums_do_not_overflow() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for (n, modulus) in rings() {
            for _ in 0..16 {
                let [x, y] = [(); 2].map(|()| modulus.p() - rng.random_range(1..1000));
                let mut expected = vec![0; n];
                expected[0] = i128::from(x) * i128::from(y) % i128::from(modulus.p());
                for kernel in [Kernel::Portable, Kernel::fastest()] {
                    assert!(product(kernel, &modulus, &vec![x; n], &vec![y; n]) == expected);
                }
            }
        }
    }
}
