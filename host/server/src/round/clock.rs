//! The time that a round's deadlines run on. It stands still while storage fails, so that
//! clients are not counted as lost for the server's fault.

use std::time::{Duration, Instant};

pub struct RoundClock {
    /// The reading until `runs_from`.
    base: Duration,
    runs_from: Instant,
}

impl RoundClock {
    /// A clock that shows `reading` at `at`.
    pub fn start(at: Instant, reading: Duration) -> Self {
        Self { base: reading, runs_from: at }
    }

    pub fn read(&self, at: Instant) -> Duration {
        self.base + at.saturating_duration_since(self.runs_from)
    }

    /// Stops the clock at `at`, for `pause`.
    pub fn pause(&mut self, at: Instant, pause: Duration) {
        *self = Self { base: self.read(at), runs_from: at + pause };
    }

    /// When the clock will show `reading`, unless it is stopped again.
    pub fn when(&self, reading: Duration) -> Option<Instant> {
        self.runs_from.checked_add(reading.saturating_sub(self.base))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_pauses_push_a_deadline_back_once() {
        let origin = Instant::now();
        let s = Duration::from_secs;
        let mut clock = RoundClock::start(origin, Duration::ZERO);
        clock.pause(origin + s(5), s(30));
        clock.pause(origin + s(15), s(30));
        assert_eq!(clock.read(origin + s(44)), s(5));
        assert_eq!(clock.read(origin + s(47)), s(7));
        assert_eq!(clock.when(s(10)), Some(origin + s(50)));
    }
}
