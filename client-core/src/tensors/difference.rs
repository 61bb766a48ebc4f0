//! Subtracting floats in constant time.

use crate::primitives::word::sign_mask;

const FRACTION: u32 = 23;
const INFINITY: i32 = f32::INFINITY.to_bits() as i32;

/// `a - b`. Without an FPU the compiler's own routine branches on both.
#[inline]
pub fn difference(a: f32, b: f32) -> f32 {
    if cfg!(any(not(target_os = "none"), target_abi = "eabihf")) { a - b } else { soft(a, b) }
}

/// `a` where `mask` is set, else `b`.
#[inline(always)]
pub fn select(mask: i32, a: i32, b: i32) -> i32 {
    b ^ (a ^ b) & mask
}

/// `a - b`, rounded as the hardware would. Subnormal numbers count as zero, and the result is not
/// finite if an operand is not.
fn soft(a: f32, b: f32) -> f32 {
    let (a, b) = (a.to_bits() as i32, b.to_bits() as i32 ^ i32::MIN);
    let swap = sign_mask((a & i32::MAX) - (b & i32::MAX));
    let (large, small) = (select(swap, b, a), select(swap, a, b));
    let exponent = |x: i32| (x & i32::MAX) >> FRACTION;
    // With six bits to round by.
    let significand = |x: i32| (x << 9 >> 3 & ((1 << 29) - 1) | 1 << 29) & sign_mask(-exponent(x));

    let gap = exponent(large) - exponent(small);
    let gap = select(sign_mask(30 - gap), 30, gap);
    let aligned = significand(small) >> gap;
    let aligned = aligned | sign_mask((aligned << gap) - significand(small)) & 1;
    let opposed = sign_mask(a ^ b);
    let (mut sum, mut power) =
        (significand(large) + ((aligned ^ opposed) - opposed), exponent(large));
    for shift in [16, 8, 4, 2, 1] {
        let room = sign_mask((sum >> (31 - shift)) - 1);
        (sum, power) = (select(room, sum << shift, sum), power - (room & shift));
    }
    // The leading bit is now bit 30, and adds one to the exponent.
    let rounded = (sum as u32 + 0x3f + (sum as u32 >> 7 & 1)) >> 7;
    let size =
        (power << FRACTION).wrapping_add(rounded as i32) & sign_mask(-sum) & !sign_mask(power);
    let endless = sign_mask(253 - power) | sign_mask(254 - exponent(large));
    f32::from_bits((select(endless, INFINITY, size) | large & i32::MIN) as u32)
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_agrees_with_the_hardware() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let edges =
            [0.0, -0.0, 1.0, f32::MAX, f32::MIN, f32::MIN_POSITIVE, f32::INFINITY, f32::NAN];
        let edges = edges.into_iter().flat_map(|a| edges.map(|b| (a, b)));
        let random = (0..1_000_000).map(|_| {
            let a: u32 = rng.random();
            let apart = rng.random::<u32>() >> rng.random_range(0..32) | rng.random::<u32>() << 31;
            (f32::from_bits(a), f32::from_bits(a.wrapping_add(apart)))
        });
        let flushed = |x: f32| if x.is_subnormal() { 0.0 } else { x };
        for (a, b) in edges.chain(random) {
            let (ours, theirs) = (soft(a, b), flushed(flushed(a) - flushed(b)));
            assert!(ours == theirs || !ours.is_finite() && !theirs.is_finite(), "{a:e} - {b:e}");
        }
    }
}
