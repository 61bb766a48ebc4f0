//! How long a client with nothing to do is told to stay away.

use std::time::Duration;

const BETWEEN_ROUNDS: Duration = Duration::from_secs(1);
const WITHIN_A_ROUND: Duration = Duration::from_millis(200);

/// The pause when no phase has begun for `quiet`. Phases and rounds tend to follow one another, so
/// it starts short, and grows to `longest` only as the quiet lasts. `patience` is that of a round
/// which still needs the client.
pub(super) fn pause(quiet: Duration, patience: Option<Duration>, longest: Duration) -> Duration {
    match patience {
        Some(patience) => (quiet / 4).max(WITHIN_A_ROUND).min(patience).min(longest),
        None => (quiet / 4).max(BETWEEN_ROUNDS).min(longest),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Limits;

    #[test]
    fn a_day_of_waiting_takes_few_wakes_and_a_round_that_follows_soon_is_not_held_up() {
        let longest = Limits::default().sleep;
        let mut quiet = Duration::ZERO;
        let mut wakes = 0;
        while quiet < Duration::from_secs(86_400) {
            let next = pause(quiet, None, longest);
            assert!(next <= longest && (next == BETWEEN_ROUNDS || next <= quiet / 4));
            quiet += next;
            wakes += 1;
        }
        // A handshake, a poll and the question, on a serial line, are about 360 bytes.
        assert!(wakes * 380 < 50_000, "{wakes} wakes");
        assert_eq!(pause(quiet, Some(BETWEEN_ROUNDS), longest), BETWEEN_ROUNDS);
    }
}
