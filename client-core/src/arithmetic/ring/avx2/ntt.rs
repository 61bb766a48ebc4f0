//! The inverse transform, with Harvey's butterflies: residues stay in `[0, 2p)`.
//!
//! The tables are `n` twiddles `w[k] = ψ^-rev(k)`, then their `n` quotients `⌊w·R/p⌋`. In a
//! layer of `g` groups, group `i` uses twiddle `g + i`.

use core::arch::x86_64::*;

use bytemuck::must_cast as cast;

use super::{Factor, Modulus, fold, high_halves, odd, reduce};

#[target_feature(enable = "avx2")]
pub(super) fn prepare(modulus: &Modulus, root: Factor, tables: &mut [u32]) {
    let n = tables.len() / 2;
    let (twiddles, quotients) = tables.split_at_mut(n);
    // First `w·R mod p`, each half of the table from the half before it.
    quotients[0] = modulus.lift(modulus.one.0);
    for known in (0..n.ilog2()).map(|layer| 1 << layer) {
        let step = modulus.pow(root, (2 * n - n / (2 * known)) as u32);
        let (low, high) = quotients.split_at_mut(known);
        for (next, &w) in high.iter_mut().zip(&*low) {
            *next = modulus.mul(w as i32, step);
        }
    }
    for (twiddle, quotient) in twiddles.iter_mut().zip(quotients) {
        *twiddle = modulus.lift(modulus.reduce((*quotient).into()));
        // `w·R - (w·R mod p)` is a multiple of `p`, so the inverse of `p` divides it exactly.
        *quotient = quotient.wrapping_mul(modulus.minus_inverse as u32);
    }
}

/// A twiddle for each lane, and the quotients for the even and for the odd lanes.
#[derive(Clone, Copy)]
struct Twiddle {
    w: __m256i,
    even: __m256i,
    odd: __m256i,
}

type Pair = (__m256i, __m256i);

/// `(x, y) ← (x + y, (x - y)·w)`
#[inline]
#[target_feature(enable = "avx2")]
fn butterfly(p: __m256i, (x, y): Pair, twiddle: Twiddle) -> Pair {
    let two_p = _mm256_add_epi32(p, p);
    let difference = _mm256_sub_epi32(_mm256_add_epi32(x, two_p), y);
    let quotient = high_halves(
        _mm256_mul_epu32(difference, twiddle.even),
        _mm256_mul_epu32(odd(difference), twiddle.odd),
    );
    let product = _mm256_mullo_epi32(difference, twiddle.w);
    (
        fold(_mm256_add_epi32(x, y), two_p),
        _mm256_sub_epi32(product, _mm256_mullo_epi32(quotient, p)),
    )
}

/// In each half, the even lanes of both vectors, and their odd lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn deal((x, y): Pair) -> Pair {
    let (x, y) = (cast(x), cast(y));
    (cast(_mm256_shuffle_ps::<0b10_00_10_00>(x, y)), cast(_mm256_shuffle_ps::<0b11_01_11_01>(x, y)))
}

/// The low halves of both vectors, and their high halves.
#[inline]
#[target_feature(enable = "avx2")]
fn halves((x, y): Pair) -> Pair {
    (_mm256_permute2x128_si256::<0x20>(x, y), _mm256_permute2x128_si256::<0x31>(x, y))
}

#[target_feature(enable = "avx2")]
pub(super) fn multiply(modulus: &Modulus, tables: &[u32], poly: &mut [u32], key: &[u32]) {
    let n = poly.len();
    let p = _mm256_set1_epi32(modulus.p);
    let (twiddles, quotients) = tables.split_at(n);
    let vectors = poly.as_chunks_mut::<8>().0;

    for (slot, &k) in vectors.iter_mut().zip(key.as_chunks::<8>().0) {
        let (x, k) = (cast(*slot), cast(k));
        let product = reduce(modulus, _mm256_mul_epi32(x, k), _mm256_mul_epi32(odd(x), odd(k)));
        *slot = cast(_mm256_add_epi32(product, p));
    }

    // Three layers pair lanes of one vector. Dealing 16 slots out again before each brings the
    // partners into the same lane, and the third deal restores their order.
    let pairs = vectors.as_chunks_mut::<2>().0;
    let lanes = |pair: &[[u32; 8]; 2]| (cast(pair[0]), cast(pair[1]));
    let layer = |groups: usize| (&twiddles[groups..2 * groups], &quotients[groups..2 * groups]);
    let (w, q) = layer(n / 2);
    for ((pair, &w), &q) in pairs.iter_mut().zip(w.as_chunks::<8>().0).zip(q.as_chunks::<8>().0) {
        let twiddle = Twiddle { w: cast(w), even: cast(q), odd: odd(cast(q)) };
        let (x, y) = butterfly(p, deal(halves(lanes(pair))), twiddle);
        *pair = cast([x, y]);
    }
    let (w, q) = layer(n / 4);
    for ((pair, &w), &q) in pairs.iter_mut().zip(w.as_chunks::<4>().0).zip(q.as_chunks::<4>().0) {
        let spread = |[a, b, c, d]: [u32; 4]| cast([a, b, a, b, c, d, c, d]);
        let twiddle = Twiddle { w: spread(w), even: spread(q), odd: odd(spread(q)) };
        let (x, y) = butterfly(p, deal(lanes(pair)), twiddle);
        *pair = cast([x, y]);
    }
    let (w, q) = layer(n / 8);
    for ((pair, &w), &q) in pairs.iter_mut().zip(w.as_chunks::<2>().0).zip(q.as_chunks::<2>().0) {
        let spread = |[a, b]: [u32; 2]| cast([a, a, a, a, b, b, b, b]);
        let twiddle = Twiddle { w: spread(w), even: spread(q), odd: spread(q) };
        let (x, y) = halves(butterfly(p, deal(lanes(pair)), twiddle));
        *pair = cast([x, y]);
    }

    // The other layers pair whole vectors, and go two at a time.
    let twiddle = |k: usize| {
        let quotient = _mm256_set1_epi32(quotients[k] as i32);
        Twiddle { w: _mm256_set1_epi32(twiddles[k] as i32), even: quotient, odd: quotient }
    };
    let (mut stride, mut groups) = (1, vectors.len() / 4);
    while groups > 0 {
        for (group, k) in vectors.chunks_exact_mut(4 * stride).zip(groups..) {
            let (left, right, outer) = (twiddle(2 * k), twiddle(2 * k + 1), twiddle(k));
            let (ab, cd) = group.split_at_mut(2 * stride);
            let ((a, b), (c, d)) = (ab.split_at_mut(stride), cd.split_at_mut(stride));
            for (((a, b), c), d) in a.iter_mut().zip(b).zip(c).zip(d) {
                let ab = butterfly(p, (cast(*a), cast(*b)), left);
                let cd = butterfly(p, (cast(*c), cast(*d)), right);
                let sums = butterfly(p, (ab.0, cd.0), outer);
                let differences = butterfly(p, (ab.1, cd.1), outer);
                (*a, *c) = (cast(sums.0), cast(sums.1));
                (*b, *d) = (cast(differences.0), cast(differences.1));
            }
        }
        (stride, groups) = (4 * stride, groups / 4);
    }
    let (low, high) = vectors.split_at_mut(stride);
    let last = twiddle(1);
    for (x, y) in low.iter_mut().zip(high) {
        let (sum, difference) = butterfly(p, (cast(*x), cast(*y)), last);
        (*x, *y) = (cast(sum), cast(difference));
    }
}
