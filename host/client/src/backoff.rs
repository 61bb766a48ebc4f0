//! How long to wait before connecting again.

use std::time::Duration;

use rand::{Rng, RngExt};

const FIRST: Duration = Duration::from_millis(50);
const LONGEST: Duration = Duration::from_secs(10);

/// Pauses that double up to a ceiling. Each is cut at random, so that a fleet that lost its
/// server in one moment does not return in one moment.
#[derive(Default)]
pub(super) struct Backoff {
    failures: u32,
}

impl Backoff {
    pub fn next(&mut self, rng: &mut impl Rng) -> Duration {
        let full = LONGEST.min(FIRST * 2u32.pow(self.failures.min(16)));
        self.failures = self.failures.saturating_add(1);
        full.mul_f64(rng.random_range(0.5..=1.0))
    }

    pub fn failures(&self) -> u32 {
        self.failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::{SeedableRng, rngs::StdRng};

    #[test]
    fn pauses_grow_to_the_ceiling_and_differ() {
        let (mut backoff, mut rng) = (Backoff::default(), StdRng::seed_from_u64(1));
        let pauses: Vec<_> = (0..100).map(|_| backoff.next(&mut rng)).collect();
        assert!(pauses[0] <= FIRST && pauses[..8].is_sorted());
        assert!(pauses[8..].iter().all(|pause| (LONGEST / 2..=LONGEST).contains(pause)));
        assert_ne!(pauses[98], pauses[99]);
    }
}
