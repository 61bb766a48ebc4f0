//! Planning a trustee round with DP noise.

use super::options::{Options, PlanError};
use ringsum_client::Policy;
use ringsum_client::internals::clause::Noise;

/// Refuses what noise cannot cover.
pub(super) fn check(options: &Options) -> Result<(), PlanError> {
    match options.noise {
        Some(_) if options.policy != Policy::Trustee => Err(PlanError::NoiseWithoutTrustees),
        Some(_) if options.max_weight != 1 => Err(PlanError::NoiseWithWeights),
        Some(_) if options.preset.is_some() => Err(PlanError::NoiseWithPreset),
        _ => Ok(()),
    }
}

/// `D`, which is the plaintext of the clip, and the least `σ` that reaches the multiplier.
pub(super) fn choose(options: &Options, limit: u128) -> Result<Option<Noise>, PlanError> {
    let plan = |multiplier: f64| {
        let bound = u64::try_from(limit).unwrap_or(u64::MAX);
        let noise = Noise { bound, sigma: (multiplier * bound as f64).ceil() as u64 };
        Some(noise).filter(Noise::is_valid).ok_or(PlanError::Multiplier)
    };
    options.noise.map(plan).transpose()
}

/// A bound on every value of `Σ z_j` that fails with chance below `2^-65` in a round. The sum is
/// subgaussian with variance `T·σ²`.
pub(super) fn room(options: &Options, noise: Noise) -> u128 {
    let exponent = (2.0 * (options.values as f64 + 1.0)).ln() + 65.0 * std::f64::consts::LN_2;
    (noise.sigma as f64 * (2.0 * f64::from(options.trustees) * exponent).sqrt()).ceil() as u128
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::{Plan, Preset};

    fn noisy(multiplier: f64) -> Options {
        Options {
            policy: Policy::Trustee,
            noise: Some(multiplier),
            trustees: 4,
            ..Options::new(3, 1000)
        }
    }

    #[test]
    fn there_is_room_for_ten_deviations_of_all_the_trustees_noise() {
        for multiplier in [0.001, 1.1, 50.0, 1e8] {
            let plan = Plan::new(&noisy(multiplier)).unwrap();
            let Noise { bound, sigma } = plan.dp_noise.unwrap();
            let params = plan.terms.params;
            assert!(sigma as f64 >= multiplier * bound as f64);
            let most = 3 * u128::from(bound) + 10 * 2 * u128::from(sigma);
            assert!(
                most * params.delta() < params.q() / 2 && most < 1 << (8 * plan.terms.width() - 1)
            );
        }
    }

    #[test]
    fn what_noise_cannot_cover_is_refused() {
        for multiplier in [0.0, -1.0, f64::NAN, f64::INFINITY, 1e9] {
            assert_eq!(Plan::new(&noisy(multiplier)), Err(PlanError::Multiplier));
        }
        for (options, refusal) in [
            (Options { bits: Some(42), ..noisy(1.0) }, PlanError::Multiplier),
            (Options { policy: Policy::Strict, ..noisy(1.0) }, PlanError::NoiseWithoutTrustees),
            (Options { max_weight: 2, ..noisy(1.0) }, PlanError::NoiseWithWeights),
            (Options { preset: Some(Preset::Paper1), ..noisy(1.0) }, PlanError::NoiseWithPreset),
            (Options { hidden_output: true, ..noisy(1.0) }, PlanError::TrusteeMode),
            (Options { trustees: 5, ..noisy(1.0) }, PlanError::Trustees(5)),
        ] {
            assert_eq!(Plan::new(&options), Err(refusal));
        }
    }
}
