//! Waiting and trying again, on the schedules of `backon`.

use std::{
    iter,
    time::{Duration, Instant},
};

use backon::{BackoffBuilder, BlockingRetryable, ExponentialBackoff, ExponentialBuilder};

/// Pauses that double up to a ceiling. Each is cut at random by up to half, so that a fleet that lost
/// its server in one moment does not return in one moment.
pub struct Backoff {
    schedule: ExponentialBuilder,
    pauses: ExponentialBackoff,
    failures: u32,
}

impl Backoff {
    /// Pauses of at most `first`, growing to at most `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        // The jitter adds up to as much again.
        let schedule = ExponentialBuilder::new()
            .with_min_delay(first / 2)
            .with_max_delay(longest / 2)
            .with_jitter()
            .without_max_times();
        Self { schedule, pauses: schedule.build(), failures: 0 }
    }

    /// Counts a failure, and gives the pause before the next attempt.
    pub fn next_pause(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        self.pauses.next().expect("the schedule has no end")
    }

    /// The failures since the last success.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// Starts again from the first pause, after a success.
    pub fn reset(&mut self) {
        self.pauses = self.schedule.build();
        self.failures = 0;
    }
}

/// A schedule for `backon`: the same pause again and again, until `limit` has passed from now.
pub fn every(pause: Duration, limit: Duration) -> impl backon::Backoff {
    let started = Instant::now();
    iter::repeat(pause).take_while(move |_| started.elapsed() < limit)
}

/// Calls `look` until it finds something or fails, and blocks between the calls. Gives `None` once
/// the schedule has run out.
pub fn poll<T, E>(
    schedule: impl BackoffBuilder,
    mut look: impl FnMut() -> Result<Option<T>, E>,
) -> Result<Option<T>, E> {
    let attempt = || look().transpose().ok_or(NotYet);
    attempt.retry(schedule).call().ok().transpose()
}

struct NotYet;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_grow_to_the_ceiling_differ_and_start_again() {
        let first = Duration::from_millis(50);
        let longest = Duration::from_secs(10);
        let mut backoff = Backoff::new(first, longest);
        let pauses: Vec<_> = (0..100).map(|_| backoff.next_pause()).collect();
        assert!(pauses[0] <= first && pauses[..8].is_sorted());
        assert!(pauses[8..].iter().all(|pause| (longest / 2..=longest).contains(pause)));
        assert!(pauses[8..].iter().any(|&pause| pause != pauses[8]));
        assert_eq!(backoff.failures(), 100);

        backoff.reset();
        assert!(backoff.next_pause() <= first);
        assert_eq!(backoff.failures(), 1);
    }

    #[test]
    fn a_poll_ends_with_a_find_a_failure_or_its_schedule() {
        let poll_thrice = |answers: [Result<Option<u8>, &'static str>; 4]| {
            let mut answers = answers.into_iter();
            poll([Duration::ZERO; 2].into_iter(), || answers.next().unwrap())
        };
        assert_eq!(poll_thrice([Ok(None), Ok(None), Ok(Some(7)), Err("late")]), Ok(Some(7)));
        assert_eq!(poll_thrice([Ok(None), Err("failed"), Ok(Some(7)), Ok(None)]), Err("failed"));
        assert_eq!(poll_thrice([Ok(None), Ok(None), Ok(None), Ok(Some(7))]), Ok(None));
    }
}
