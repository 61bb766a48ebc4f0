//! What a trustee asks of a round.

use crate::dp::Rho;

/// What a trustee's own operator asks of every round. The aggregator has no say in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rules {
    /// The smallest floor that a round may announce. The default, and the least, is 3.
    pub min_roster: u32,
    /// The most values in an update. Only a round with noise costs the trustee more for each. The
    /// default is 2^28.
    pub max_values: u32,
    /// What each device may spend over all rounds. With one, rounds without noise are refused.
    pub budget: Option<Rho>,
}

impl Default for Rules {
    fn default() -> Self {
        Self { min_roster: 3, max_values: 1 << 28, budget: None }
    }
}
