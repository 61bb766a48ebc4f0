//! The kernel for x86-64 with AVX2: eight residues at a time. [`Kernel`](super::Kernel) says what
//! each function does.
//!
//! Loads and stores go through arrays, so all that is unsafe is to enter this code.
#![expect(unsafe_code)]

mod ntt;
mod packing;

use core::arch::x86_64::*;

use bytemuck::must_cast as cast;

use super::{Factor, Modulus, NOISE_STRIP_BYTES, WideFactor};
use crate::arithmetic::ring::STRIP;

cpufeatures::new!(cpuid, "avx2", "popcnt");

/// Proof that this processor can run the kernel.
#[derive(Clone, Copy)]
pub(crate) struct Detected(());

macro_rules! entry_points {
    ($($module:ident::$name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {$(
        pub(super) fn $name(self, $($argument: $type),*) $(-> $result)? {
            // SAFETY: the function needs only the features that `Detected::new` found.
            unsafe { $module::$name($($argument),*) }
        }
    )*};
}

impl Detected {
    pub(super) fn new() -> Option<Self> {
        cpuid::get().then_some(Self(()))
    }

    #[inline(always)]
    pub(super) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        #[target_feature(enable = "avx2")]
        fn run<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: the function needs only a feature that `Detected::new` found.
        unsafe { run(work) }
    }

    entry_points! {
        ntt::prepare(modulus: &Modulus, root: Factor, tables: &mut [u32]);
        ntt::multiply(modulus: &Modulus, tables: &[u32], poly: &mut [u32], key: &[u32]);
        packing::pack(modulus: &Modulus, residues: &[u32], out: &mut [u8], stride: usize);
        packing::unpack(modulus: &Modulus, packed: &[u8], stride: usize, out: &mut [u32]);
        packing::add_packed(moduli: &[Modulus], sum: &mut [u32], messages: &[&[u8]]);
        packing::accept(modulus: &Modulus, candidates: &[u8], out: &mut [u32]) -> usize;
        self::combine(modulus: &Modulus, xs: &mut [u32], a: Factor, ys: &[i32], b: Factor);
        self::add_wide(modulus: &Modulus, xs: &mut [u32], ys: &[i128], factor: &WideFactor);
        self::binomial(stream: &[u8], out: &mut [i8]);
    }
}

/// Copies the odd lanes over the even ones, which are those that a long multiplication reads.
#[inline]
#[target_feature(enable = "avx2")]
fn odd(x: __m256i) -> __m256i {
    _mm256_shuffle_epi32::<0b11_11_01_01>(x)
}

/// The high halves of the long products of the even and of the odd lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn high_halves(even_products: __m256i, odd_products: __m256i) -> __m256i {
    _mm256_blend_epi32::<0b1010_1010>(odd(even_products), odd_products)
}

/// Subtracts `bound` from the lanes that have reached it.
#[inline]
#[target_feature(enable = "avx2")]
fn fold(x: __m256i, bound: __m256i) -> __m256i {
    _mm256_min_epu32(x, _mm256_sub_epi32(x, bound))
}

/// [`Modulus::reduce`] on the long products of the even and the odd lanes.
#[inline]
#[target_feature(enable = "avx2")]
fn reduce(modulus: &Modulus, even_products: __m256i, odd_products: __m256i) -> __m256i {
    let (p, minus_inverse) =
        (_mm256_set1_epi32(modulus.p), _mm256_set1_epi32(modulus.minus_inverse));
    let cancel = |x| _mm256_add_epi64(x, _mm256_mul_epi32(_mm256_mul_epi32(x, minus_inverse), p));
    high_halves(cancel(even_products), cancel(odd_products))
}

/// Adds `bound` to the lanes that are negative.
#[inline]
#[target_feature(enable = "avx2")]
fn lift(x: __m256i, bound: __m256i) -> __m256i {
    _mm256_min_epu32(x, _mm256_add_epi32(x, bound))
}

#[target_feature(enable = "avx2")]
fn combine(modulus: &Modulus, xs: &mut [u32], a: Factor, ys: &[i32], b: Factor) {
    let (p, a, b) = (_mm256_set1_epi32(modulus.p), _mm256_set1_epi32(a.0), _mm256_set1_epi32(b.0));
    let long = |x, y| _mm256_add_epi64(_mm256_mul_epi32(x, a), _mm256_mul_epi32(y, b));
    for (slot, &y) in xs.as_chunks_mut::<8>().0.iter_mut().zip(ys.as_chunks::<8>().0) {
        let (x, y) = (cast(*slot), cast(y));
        *slot = cast(lift(reduce(modulus, long(x, y), long(odd(x), odd(y))), p));
    }
}

#[target_feature(enable = "avx2")]
fn add_wide(modulus: &Modulus, xs: &mut [u32], ys: &[i128], factor: &WideFactor) {
    let (p, one) = (_mm256_set1_epi32(modulus.p), _mm256_set1_epi32(modulus.one.0));
    let by_word = cast([factor.by_word.map(|factor| factor.0); 2]);
    let bias = _mm256_set1_epi64x(factor.bias.0.into());
    for (slot, ys) in xs.as_chunks_mut::<8>().0.iter_mut().zip(ys.as_chunks::<8>().0) {
        // Values `i` and `i + 4` times the factor, each as two terms.
        let terms = |i: usize| {
            let words = _mm256_setr_m128i(cast(ys[i]), cast(ys[i + 4]));
            let words = _mm256_xor_si256(words, cast([WideFactor::BIAS; 2]));
            let odd_words = _mm256_mul_epi32(odd(words), odd(by_word));
            _mm256_add_epi64(_mm256_mul_epi32(words, by_word), odd_words)
        };
        let long = |x, a, b| {
            let y = _mm256_add_epi64(_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b));
            _mm256_add_epi64(_mm256_add_epi64(y, bias), _mm256_mul_epi32(x, one))
        };
        // Five products leave the result within `±1.75p`.
        let x = cast(*slot);
        let x = reduce(modulus, long(x, terms(0), terms(2)), long(odd(x), terms(1), terms(3)));
        *slot = cast(fold(lift(x, _mm256_add_epi32(p, p)), p));
    }
}

/// Counts bits by nibble, in a table that lives in a register and so has no address to leak.
#[target_feature(enable = "avx2")]
fn binomial(stream: &[u8], out: &mut [i8]) {
    let table: [u8; 32] = core::array::from_fn(|i| (i % 16).count_ones() as u8);
    let count =
        |x, mask| _mm256_shuffle_epi8(cast(table), _mm256_and_si256(x, _mm256_set1_epi8(mask)));
    let strips = out.as_chunks_mut::<STRIP>().0;
    for (strip, bytes) in strips.iter_mut().zip(stream.as_chunks::<NOISE_STRIP_BYTES>().0) {
        let (rows, last) = bytes.as_chunks::<STRIP>();
        let last = |i: usize| _mm_set1_epi32(i32::from_le_bytes(last.as_chunks().0[i]));
        let shifts = _mm256_setr_epi32(0, 2, 4, 6, 0, 2, 4, 6);
        let last_two = _mm256_srlv_epi32(_mm256_setr_m128i(last(0), last(1)), shifts);
        let mut noise = _mm256_sub_epi8(count(last_two, 3), _mm256_set1_epi8(21));
        for &row in rows {
            noise = _mm256_add_epi8(noise, count(cast(row), 15));
            noise = _mm256_add_epi8(noise, count(_mm256_srli_epi32::<4>(cast(row)), 15));
        }
        *strip = cast(noise);
    }
}
