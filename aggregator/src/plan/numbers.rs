//! The ring, the modulus and the scale that hold a round's largest sum and its RLWE error.

use super::dp_noise;
use super::options::{Options, PlanError, Preset, PresetParams, Scheme};
use ringsum_client::internals::params::{Params, ntt_primes};

/// The bound `B` of the centred binomial error, whose variance is `B/2`.
pub(super) const B: u32 = 21;
const DEFAULT_BITS: u32 = 22;

/// The part of a plan that is about numbers.
pub(super) struct Numbers {
    pub params: Params,
    pub bits: u32,
    /// The bound on the summed RLWE error.
    pub rlwe_error: u32,
    pub limit: u128,
    pub unit: u128,
}

/// The least ring degree at which a `q` of this many bits, up to 105, is secure.
pub(super) fn ring_degree(q_bits: u32) -> usize {
    match q_bits {
        ..=25 => 1024,
        26..=52 => 2048,
        _ => 4096,
    }
}

/// A bound on every coefficient of `Σ ẽ_i` that fails with chance below `2^-64` in a round.
///
/// The sum is subgaussian with variance `L·B/2`, so `P(|e| > x) ≤ 2 exp(-x² / (L·B))`.
pub(super) fn tail_bound(clients: u32, values: usize) -> u32 {
    let exponent = (2.0 * (values as f64 + 1.0)).ln() + 64.0 * std::f64::consts::LN_2;
    ((f64::from(clients * B) * exponent).sqrt().ceil() as u32).min(clients * B)
}

/// The plaintext of the integer 1.
pub(super) fn unit(scheme: Scheme, error: u32) -> u128 {
    match scheme {
        Scheme::Bfv => 1,
        Scheme::Ckks => 2 * u128::from(error) + 1,
    }
}

/// This ring with the largest `Δ` for which `Δ·sum + error < q/2`, if under BFV also `error < Δ/2`.
fn fit(n: usize, q_bits: u32, scheme: Scheme, sum: u128, error: u32) -> Option<Params> {
    let primes = ntt_primes(n, q_bits)?;
    let q: u128 = primes.iter().map(|&p| u128::from(p)).product();
    let room = (q / 2).checked_sub(u128::from(error) + 1)? / sum;
    let delta = match scheme {
        Scheme::Bfv if room > 2 * u128::from(error) => room,
        Scheme::Ckks if room >= 1 => 1,
        _ => return None,
    };
    Params::new(n, &primes, delta).ok()
}

impl Numbers {
    /// Those of the options' preset, or else the cheapest.
    pub fn new(options: &Options) -> Result<Self, PlanError> {
        let total_weight = u128::from(options.clients) * u128::from(options.max_weight);
        match options.preset {
            Some(preset) => Self::preset(preset, options, total_weight),
            None => Self::cheapest(options, total_weight),
        }
    }

    fn cheapest(options: &Options, total_weight: u128) -> Result<Self, PlanError> {
        let scheme = options.scheme.unwrap_or_default();
        let bits = options.bits.unwrap_or(DEFAULT_BITS);
        let rlwe_error = match options.noise {
            None => tail_bound(options.clients, options.values),
            // The trustees add an `e_j` each, and their `z_j` gets half the chance of failure.
            Some(_) => {
                tail_bound(options.clients + u32::from(options.trustees), 2 * options.values + 1)
            }
        };
        let unit = unit(scheme, rlwe_error);
        let limit = unit << (bits - 1);
        let room =
            dp_noise::choose(options, limit)?.map_or(0, |noise| dp_noise::room(options, noise));
        let sum = limit.checked_mul(total_weight).and_then(|sum| sum.checked_add(room));
        let sum = sum.ok_or(PlanError::SumTooLarge { bits })?;
        let params = (20..=105)
            .filter(|&q_bits| q_bits > sum.ilog2())
            .find_map(|q_bits| fit(ring_degree(q_bits), q_bits, scheme, sum, rlwe_error))
            .ok_or(PlanError::SumTooLarge { bits })?;
        Ok(Self { params, bits, rlwe_error, limit, unit })
    }

    fn preset(preset: Preset, options: &Options, total_weight: u128) -> Result<Self, PlanError> {
        let PresetParams { scheme, n, q_bits, log_sum } = preset.params();
        if options.scheme.is_some_and(|asked| asked != scheme) {
            return Err(PlanError::PresetScheme);
        }
        let rlwe_error = options.clients * B;
        let unit = unit(scheme, rlwe_error);
        let share = (1 << log_sum) / total_weight;
        let params = fit(n, q_bits, scheme, 1 << log_sum, rlwe_error);
        let holds = params.and((share / unit).checked_ilog2()).map_or(0, |log| log + 1);
        let bits = options.bits.unwrap_or(holds.max(2));
        let params =
            params.filter(|_| bits <= holds).ok_or(PlanError::PresetTooSmall { bits, holds })?;
        let limit = if scheme == Scheme::Bfv { 1 << (bits - 1) } else { share };
        Ok(Self { params, bits, rlwe_error, limit, unit })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The exact tail of the binomial, summed in logarithms, against the subgaussian bound.
    #[test]
    fn the_error_bound_fails_less_than_once_in_2_to_the_64() {
        for (clients, values) in [(8, 2410), (32, 16_384_000), (10_000, 10_000)] {
            let bound = tail_bound(clients, values);
            let flips = 2 * B * clients;
            let mut ln_mass = -f64::from(flips) * std::f64::consts::LN_2;
            let mut tail = 0.0;
            for heads in 0..flips / 2 - bound {
                tail += 2.0 * ln_mass.exp();
                ln_mass += (f64::from(flips - heads) / f64::from(heads + 1)).ln();
            }
            assert!(tail > 0.0 && tail * (values as f64 + 1.0) < 2f64.powi(-64));
        }
    }
}
