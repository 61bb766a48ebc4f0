//! How long to wait for an answer before taking the connection for dead.
//!
//! A router that forgets a connection sends no reset, so only silence shows it. A slow line or a
//! loaded server is silent too, and must not be hung up on again and again.

use std::time::{Duration, Instant};

/// How long a slow answer is remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// A wait that starts short, doubles when it runs out, and allows for the slowest recent answer.
pub(crate) struct Patience {
    least: Duration,
    most: Duration,
    slowest: Duration,
    since: Instant,
}

impl Patience {
    pub fn new(least: Duration, most: Duration) -> Self {
        Self { least, most, slowest: Duration::ZERO, since: Instant::now() }
    }

    pub fn limit(&self) -> Duration {
        self.least.max(2 * self.slowest).min(self.most)
    }

    /// The answer may have been on its way, so this counts as a slow one.
    pub fn ran_out(&mut self) {
        self.answered(self.limit(), Instant::now());
    }

    pub fn answered(&mut self, took: Duration, now: Instant) {
        if 2 * took >= self.slowest {
            (self.slowest, self.since) = (self.slowest.max(took), now);
        } else if now - self.since > MEMORY {
            (self.slowest, self.since) = (took, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_line_is_waited_for_until_it_has_long_been_quick() {
        let (seconds, start) = (Duration::from_secs, Instant::now());
        let mut patience = Patience::new(seconds(10), seconds(120));
        let limits = [(); 6].map(|()| (patience.limit(), patience.ran_out()).0);
        assert_eq!(limits, [10, 20, 40, 80, 120, 120].map(seconds));

        patience.answered(seconds(1), start);
        assert_eq!(patience.limit(), seconds(120), "a quick poll says nothing of a long frame");
        patience.answered(seconds(1), start + 2 * MEMORY);
        assert_eq!(patience.limit(), seconds(10));
        patience.answered(seconds(45), start + 2 * MEMORY);
        assert_eq!(patience.limit(), seconds(90));
    }
}
