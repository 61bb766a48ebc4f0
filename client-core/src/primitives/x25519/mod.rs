//! The Montgomery ladder of RFC 7748, over two forms of the field of `p = 2^255 - 19`.
//!
//! The scalar's bits become masks, and steer neither a branch nor an address.

#[cfg(any(cortex_m = "m0", cortex_m = "m3", test))]
mod narrow;
#[cfg(any(cortex_m = "m4", cortex_m = "m33", test))]
mod wide;

#[cfg(any(cortex_m = "m0", cortex_m = "m3", test))]
pub(super) use narrow::Narrow;
#[cfg(any(cortex_m = "m4", cortex_m = "m33", test))]
pub(super) use wide::Wide;

use super::word::{opaque, sign_mask, wipe};

/// `(A - 2)/4`, for the curve's `A`.
const A24: i32 = 121_665;

/// An element of the field. Each operation works in place, so that the ladder copies nothing.
pub(super) trait Field: bytemuck::Pod {
    /// A number below `2^255`.
    fn from_words(words: &[u32; 8]) -> Self;
    /// A product as a number below `2p`.
    fn to_words(&self) -> [u32; 8];
    /// `self ← a·b`
    fn product(&mut self, a: &Self, b: &Self);
    /// `self ← a²`
    #[inline(always)]
    fn square(&mut self, a: &Self) {
        self.product(a, a);
    }
    /// `(a, b) ← (a + b, a - b)`, for two products. They are then fit only to be multiplied.
    fn butterfly(a: &mut Self, b: &mut Self);
    /// `(a, b) ← (a + A24·(a - b), a - b)`, likewise.
    fn doubling_factors(a: &mut Self, b: &mut Self);
}

/// The `u` of a multiple of the point at `u`.
#[inline(never)]
pub(super) fn ladder<F: Field>(scalar: &[u8; 32], u: &[u8; 32]) -> [u8; 32] {
    let mut words: [u32; 8] = bytemuck::pod_read_unaligned(u);
    words[7] &= u32::MAX >> 1;
    let mut registers = [F::zeroed(); 7];
    let [x1, x2, z2, x3, z3, s, t] = &mut registers;
    *x1 = F::from_words(&words);
    *x3 = *x1;
    for one in [&mut *x2, &mut *z3] {
        limbs(one)[0] = 1;
    }

    // Point 2 is the last double, and point 3 the last sum. A sum does not care which is which, so
    // in place of the RFC's swap it is enough to choose the one to double.
    let mut previous = 0;
    for i in (0..255).rev() {
        let bit = match i {
            0..3 => 0,
            254 => 1,
            _ => i32::from(scalar[i / 8] >> (i % 8) & 1),
        };
        let changed = sign_mask((bit ^ previous) << 31) as u32;
        previous = bit;

        F::butterfly(x2, z2);
        F::butterfly(x3, z3);
        s.product(z3, x2);
        t.product(x3, z2);
        assign_if(changed, x2, x3);
        assign_if(changed, z2, z3);

        F::butterfly(s, t);
        x3.square(s);
        s.square(t);
        z3.product(s, x1);

        s.square(x2);
        t.square(z2);
        x2.product(s, t);
        F::doubling_factors(s, t);
        z2.product(s, t);
    }

    invert(z2, [x3, z3, s]);
    t.product(x2, x3);
    let result = canonical(t.to_words());
    // A public product overwrites the secret one that was left on the stack.
    t.square(x1);
    wipe(bytemuck::cast_slice_mut(core::hint::black_box(&mut registers)));
    bytemuck::must_cast(result)
}

fn limbs<F: Field>(x: &mut F) -> &mut [u32] {
    bytemuck::cast_slice_mut(core::slice::from_mut(x))
}

#[inline(never)]
fn assign_if<F: Field>(mask: u32, x: &mut F, y: &mut F) {
    limbs(x).iter_mut().zip(limbs(y)).for_each(|(x, y)| *x ^= (*x ^ *y) & mask);
}

/// `power ← z^(p-2)`. In binary that exponent is 250 ones, then 01011.
#[inline(never)]
fn invert<F: Field>(z: &F, [power, run, spare]: [&mut F; 3]) {
    // Appends some bits to the exponent: `squarings` zeros, plus the exponent of `factor`.
    let mut append = |power: &mut F, squarings: u8, factor: &F| {
        spare.square(power);
        for _ in 1..squarings {
            *power = *spare;
            spare.square(power);
        }
        power.product(spare, factor);
    };
    *power = *z;
    for bit in (0..7).rev() {
        *run = *power;
        append(power, 250 >> (bit + 1), run);
        if 250 >> bit & 1 == 1 {
            append(power, 1, z);
        }
    }
    for squarings in [2, 2, 1] {
        append(power, squarings, z);
    }
}

/// `Σ word(i)·2^(32i)`, for words below `2^51` in size, as a number below `2p`.
///
/// The top word goes first, so one pass is enough. It keeps back a margin for a borrow from below.
#[cfg(not(cortex_m = "m4"))]
#[inline(always)]
fn fold(word: impl Fn(usize) -> i64) -> [u32; 8] {
    const MARGIN: u32 = 1 << 20;
    let top = word(7) - i64::from(MARGIN);
    let mut carry = 19 * (top >> 31) as i32;
    let mut out = [0; 8];
    for (i, out) in out[..7].iter_mut().enumerate() {
        let sum = word(i) + i64::from(carry);
        (*out, carry) = (sum as u32, (sum >> 32) as i32);
    }
    out[7] = ((top as u32 & u32::MAX >> 1) + MARGIN).wrapping_add_signed(carry);
    out
}

/// Brings a number from below `2p` to below `p`. It is `p` or more just if adding 19 sets bit 255.
fn canonical(mut words: [u32; 8]) -> [u32; 8] {
    let add = |mut words: [u32; 8], mut carry: u32| {
        for word in &mut words {
            // A carry that it can follow, the compiler turns into a comparison and a branch.
            let sum = u64::from(*word) + u64::from(opaque(carry as i32) as u32);
            (*word, carry) = (sum as u32, (sum >> 32) as u32);
        }
        words
    };
    words = add(words, 19 & sign_mask(add(words, 19)[7] as i32) as u32);
    words[7] &= u32::MAX >> 1;
    words
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn check(scalar: [u8; 32], u: [u8; 32]) {
        let expected = x25519_dalek::x25519(scalar, u);
        assert_eq!(ladder::<Wide>(&scalar, &u), expected);
        assert_eq!(ladder::<Narrow>(&scalar, &u), expected);
    }

    #[test]
    fn both_fields_agree_with_the_crate() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for _ in 0..100 {
            check(rng.random(), rng.random());
            // Words at the ends of their range make the longest carries.
            let ends = [0, 1, 19, u32::MAX >> 1, 1 << 31, u32::MAX - 18, u32::MAX];
            let words = [(); 8].map(|()| *ends.choose(&mut rng).unwrap());
            check(rng.random(), bytemuck::cast(words));
        }
    }

    #[test]
    fn points_around_zero_and_p_agree_too() {
        for low in 0..22u8 {
            for (fill, first) in [(0, low), (0xff, 0xff - low)] {
                let mut u = [fill; 32];
                u[0] = first;
                check([low.wrapping_mul(0x55); 32], u);
            }
        }
    }

    /// An overflow panics in tests. Random inputs come nowhere near one, so these are the worst.
    #[test]
    fn the_largest_narrow_limbs_do_not_overflow() {
        for (a, b) in [(1, 1), (1, -1), (-1, 1), (-1, -1)] {
            let [a, b]: [Narrow; 2] = [a, b].map(|sign| bytemuck::cast([sign * narrow::LAZY; 20]));
            let mut product = a;
            product.product(&a, &b);
            let mut expected = Wide::from_words(&[0; 8]);
            let [x, y] = [a, b].map(|x| Wide::from_words(&canonical(x.to_words())));
            expected.product(&x, &y);
            assert_eq!(canonical(product.to_words()), canonical(expected.to_words()));
            let limbs: [i32; 20] = bytemuck::cast(product);
            assert!(limbs.iter().all(|limb| 2 * limb.abs() <= narrow::LAZY));
        }
    }
}
