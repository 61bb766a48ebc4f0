//! What the operator is told of a round with DP noise.

use ringsum_aggregator::{Plan, Rho};
use serde::{Deserialize, Serialize};

/// The `δ` at which `ε` is reported, unless the operator names another.
pub(crate) const DEFAULT_DELTA: f64 = 1e-6;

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
        Some(Self::of(plan.cost()?.times(rounds), delta.unwrap_or(DEFAULT_DELTA), deviation))
    }

    pub(crate) fn of(rho: Rho, delta: f64, noise_deviation: f64) -> Self {
        Self { epsilon: rho.epsilon(delta), delta, rho: rho.get(), noise_deviation }
    }
}
