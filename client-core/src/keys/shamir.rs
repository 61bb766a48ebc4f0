//! Shamir sharing over GF(2^8), each byte on its own, in constant time and constant memory.

use crate::primitives::ChaCha20;
use crate::sampling::secret::DealerSeed;
use cipher::{KeyIvInit, StreamCipher};

/// The most shares that a secret can have: one for each non-zero element of the field.
pub const MAX_SHARES: u16 = 255;

/// Multiplies four field elements by `factor`, modulo `x^8 + x^4 + x^3 + x + 1`. The factor is public.
fn times(mut lanes: u32, mut factor: u8) -> u32 {
    let mut product = 0;
    while factor != 0 {
        if factor & 1 == 1 {
            product ^= lanes;
        }
        let high = lanes & 0x8080_8080;
        lanes = ((lanes ^ high) << 1) ^ ((high - (high >> 7)) & 0x1b1b_1b1b);
        factor >>= 1;
    }
    product
}

fn scale(bytes: &mut [u8], factor: u8) {
    for lanes in bytes.as_chunks_mut().0 {
        *lanes = times(u32::from_le_bytes(*lanes), factor).to_le_bytes();
    }
}

fn add(sum: &mut [u8], term: &[u8]) {
    sum.iter_mut().zip(term).for_each(|(sum, term)| *sum ^= term);
}

/// Writes share `x` of `secret`, any `threshold` of which rebuild it. `x` is not 0.
///
/// Horner's rule reads the coefficients from ChaCha20, highest first, so none is ever stored.
pub fn deal(secret: &[u8; 64], seed: &DealerSeed, threshold: u16, x: u8, share: &mut [u8; 64]) {
    let mut coefficients = ChaCha20::new(seed.expose().into(), &[0; 12].into());
    share.fill(0);
    for _ in 1..threshold {
        coefficients.apply_keystream(share);
        scale(share, x);
    }
    add(share, secret);
}

/// Rebuilds 32 bytes of a secret from shares at distinct `x`, by Lagrange interpolation at 0.
pub fn rebuild(shares: &[(u8, [u8; 32])]) -> [u8; 32] {
    let mul = |a: u8, b: u8| times(a.into(), b) as u8;
    // a^254 = a^2 · a^4 · … · a^128
    let invert = |a: u8| (0..7).fold((1, a), |(r, s), _| (mul(r, mul(s, s)), mul(s, s))).0;
    let mut secret = [0; 32];
    for (x, share) in shares {
        let others = shares.iter().map(|(other, _)| *other).filter(|other| other != x);
        let (above, below) =
            others.fold((1, 1), |(a, b), other| (mul(a, other), mul(b, other ^ x)));
        let mut term = zeroize::Zeroizing::new(*share);
        scale(&mut *term, mul(above, invert(below)));
        add(&mut secret, &*term);
    }
    secret
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::rngs::ChaCha8Rng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};
    use std::vec::Vec;

    fn first_half(secret: &[u8; 64], seed: &DealerSeed, threshold: u16, x: u8) -> (u8, [u8; 32]) {
        let mut share = [0; 64];
        deal(secret, seed, threshold, x, &mut share);
        (x, *share.first_chunk().unwrap())
    }

    #[test]
    fn products_match_the_worked_examples_of_aes() {
        assert_eq!(times(0x5757_5757, 0x83), 0xc1c1_c1c1);
        assert_eq!(times(0x0057_0001, 0x13), 0x00fe_0013);
    }

    #[test]
    fn the_threshold_rebuilds_the_secret_and_one_fewer_does_not() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for threshold in [2, 3, 22, 43, 255] {
            let (secret, seed): ([u8; 64], _) = (rng.random(), DealerSeed::new(rng.random()));
            let all: Vec<_> = (1..=255).map(|x| first_half(&secret, &seed, threshold, x)).collect();
            let some: Vec<_> = all.sample(&mut rng, threshold.into()).copied().collect();
            assert_eq!(rebuild(&some), secret[..32]);
            assert_ne!(rebuild(&some[1..]), secret[..32]);
        }
    }
}
