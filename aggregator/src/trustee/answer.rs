//! A trustee's answer: `R_j = Σ mask(k_ij)`, or with noise, `a·R_j + e_j + Δ z_j`.

use super::round::Bound;
use crate::base::engine;
use crate::dp::Gaussian;
use ringsum_client::internals::compression::GROUP;
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::scheme::Sign;
use ringsum_client::internals::secret::{NoiseSeed, PairSeed};
use ringsum_client::internals::wire::Doc;
use ringsum_client::rand_core::CryptoRng;
use std::time::Duration;
use zeroize::Zeroizing;

/// The answer for the devices with these seeds, and the delay that hides how long it took.
pub(super) fn compute(
    bound: &Bound,
    seeds: &[&PairSeed],
    rng: &mut impl CryptoRng,
) -> (Vec<u8>, Duration) {
    let terms = bound.round.terms();
    let mut engine = engine(&bound.round);
    let mut answer = vec![0; terms.records(Doc::Answer) as usize * terms.record(Doc::Answer).len];
    let Some(noise) = bound.noise else {
        seeds.iter().for_each(|seed| engine.add_mask(seed, Sign::Plus));
        engine.pack_key(&mut answer);
        return (answer, Duration::ZERO);
    };
    // It encrypts as a device would, under the key `-R_j`, with `z_j` as its update and no weight.
    seeds.iter().for_each(|seed| engine.add_mask(seed, Sign::Minus));
    let mut e = Zeroizing::new([0; 32]);
    rng.fill_bytes(&mut *e);
    let mut gaussian = Gaussian::new(noise.sigma, rng);
    // In a compressed round its checks are minus the sums of `z_j`, as a device's are of its update.
    let first_check = terms.strips() as usize * STRIP;
    let mut checks =
        Zeroizing::new(vec![0; terms.ciphertext_strips() as usize * STRIP - first_check]);
    let z = |start: usize, out: &mut [i128]| {
        for (at, z) in (start..).zip(out) {
            if let Some(check) = at.checked_sub(first_check) {
                *z = checks[check];
                continue;
            }
            *z = if (1..=terms.values as usize).contains(&at) { gaussian.draw() } else { 0 };
            let group = at / STRIP / GROUP as usize;
            if let Some(check) = checks.get_mut(group * STRIP + at % STRIP) {
                *check -= *z;
            }
        }
    };
    engine.encrypt(0, &NoiseSeed::new(*e), 1, z, &mut answer);
    (answer, delay(terms.values, seeds.len()))
}

/// Several times what the work takes on a server.
fn delay(values: u32, roster: usize) -> Duration {
    Duration::from_micros(100_000 + 4 * u64::from(values) + 100 * roster as u64)
}
