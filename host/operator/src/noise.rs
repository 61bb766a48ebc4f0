//! A round with noise, as its operator asks for it and is told of it.

use ringsum_aggregator::{Plan, Rho};
use serde::{Deserialize, Serialize};

use crate::{error::Error, options::RoundOptions};

/// The `δ` at which `ε` is reported, unless the operator names another.
const DELTA: f64 = 1e-6;

/// Refuses options that do not go with noise, or that mean nothing without it.
pub(crate) fn check(round: &RoundOptions, metrics: &[String]) -> Result<(), Error> {
    let RoundOptions { dp_clip, dp_noise, dp_delta, clip, clips, sum, .. } = round;
    let refusal = match (dp_clip, dp_noise) {
        (None, None) if dp_delta.is_none() => return Ok(()),
        (None, _) | (_, None) => "noise needs both --dp-clip and --dp-noise".into(),
        (Some(bound), _) if !(1e-100..=1e100).contains(bound) => {
            format!("--dp-clip must be a positive number from 1e-100 to 1e100, not {bound:e}")
        }
        _ if dp_delta.is_some_and(|delta| !(delta > 0.0 && delta < 1.0)) => {
            "--dp-delta must be between 0 and 1".into()
        }
        _ if clip.is_some() || !clips.is_empty() => {
            "under noise --dp-clip bounds all tensors together; leave out --clip".into()
        }
        _ if !metrics.is_empty() => {
            "noise covers no metrics, which would tell of each client's data; leave out --metrics"
                .into()
        }
        _ if *sum => "noise is added to a mean of changes; leave out --sum".into(),
        _ => return Ok(()),
    };
    Err(Error::Invalid(refusal))
}

/// What noise gives, and what it costs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Privacy {
    /// Each device's loss, if it is on the roster of every round that is counted.
    pub epsilon: f64,
    /// The `δ` that goes with it.
    pub delta: f64,
    /// The same loss under zCDP, where rounds simply add up.
    pub rho: f64,
    /// The standard deviation of the noise on each float of one round's mean.
    pub noise_deviation: f64,
}

impl Privacy {
    /// That of `rounds` such rounds with `roster` updates each, if the plan has noise.
    pub fn new(plan: &Plan, delta: Option<f64>, rounds: u64, roster: u64) -> Option<Self> {
        let deviation = plan.sum_deviation()? / roster.max(1) as f64;
        Some(Self::of(plan.cost()?.times(rounds), delta.unwrap_or(DELTA), deviation))
    }

    pub(crate) fn of(rho: Rho, delta: f64, noise_deviation: f64) -> Self {
        Self { epsilon: rho.epsilon(delta), delta, rho: rho.get(), noise_deviation }
    }
}
