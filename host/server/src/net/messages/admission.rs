//! Which messages are worth opening (rule 23).
//!
//! Anyone can replay a message, so no limit is kept for a device: replays would use it up. A message is
//! known by its ephemeral key, and those that were seen before have a rate of their own.

use std::{collections::HashMap, mem, sync::Mutex, time::Instant};

use ringsum_service::sync::lock;

use crate::base::MessageRefusal;

/// The most answers to one request. A carrier that has lost one may ask again.
const ANSWERS: u8 = 8;
/// The newest messages that are remembered for certain. Up to as many again may be.
const REMEMBERED: usize = 100_000;

type Ephemeral = [u8; 32];

/// Whether this node has opened a message before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    First,
    Replay,
}

pub struct Admission(Mutex<State>);

struct State {
    first_sights: TokenBucket,
    replays: TokenBucket,
    /// How many answers each message has had.
    recent: HashMap<Ephemeral, u8>,
    /// What `recent` was when it was last full.
    older: HashMap<Ephemeral, u8>,
}

impl Admission {
    /// Admits `rate` new messages a second, and as many replays.
    pub fn new(rate: u32, now: Instant) -> Self {
        Self(Mutex::new(State {
            first_sights: TokenBucket::full(rate, now),
            replays: TokenBucket::full(rate, now),
            recent: HashMap::new(),
            older: HashMap::new(),
        }))
    }

    /// Decides on a message that is not opened yet, and so may be forged. Nothing is stored for it.
    pub fn admit(&self, key: &Ephemeral, now: Instant) -> Result<Sight, MessageRefusal> {
        let mut state = lock(&self.0);
        match state.answers(key) {
            None => state.first_sights.take(now).map(|()| Sight::First),
            Some(ANSWERS..) => Err(MessageRefusal::Replayed),
            Some(_) => state.replays.take(now).map(|()| Sight::Replay),
        }
    }

    /// Remembers an enrolled device's upload. It may come any number of times, since a device sends the
    /// same bytes until it has a receipt.
    pub fn note_upload(&self, key: &Ephemeral) {
        lock(&self.0).remember(key, 0);
    }

    /// Counts an answer to an enrolled device's request, unless that has had all of them.
    pub fn count_answer(&self, key: &Ephemeral) -> Result<(), MessageRefusal> {
        let mut state = lock(&self.0);
        match state.answers(key).unwrap_or(0) {
            ANSWERS.. => return Err(MessageRefusal::Replayed),
            answers => state.remember(key, answers + 1),
        }
        Ok(())
    }
}

impl State {
    /// A message that keeps coming is never forgotten.
    fn answers(&mut self, key: &Ephemeral) -> Option<u8> {
        if let Some(&answers) = self.recent.get(key) {
            return Some(answers);
        }
        let answers = self.older.remove(key)?;
        self.remember(key, answers);
        Some(answers)
    }

    fn remember(&mut self, key: &Ephemeral, answers: u8) {
        self.recent.insert(*key, answers);
        if self.recent.len() >= REMEMBERED {
            self.older = mem::take(&mut self.recent);
        }
    }
}

/// It holds a second's worth of tokens.
struct TokenBucket {
    rate: f64,
    tokens: f64,
    filled: Instant,
}

impl TokenBucket {
    fn full(rate: u32, now: Instant) -> Self {
        Self { rate: rate.into(), tokens: rate.into(), filled: now }
    }

    fn take(&mut self, now: Instant) -> Result<(), MessageRefusal> {
        let gained = now.saturating_duration_since(self.filled).as_secs_f64() * self.rate;
        self.tokens = self.rate.min(self.tokens + gained);
        self.filled = self.filled.max(now);
        if self.tokens < 1.0 {
            return Err(MessageRefusal::Rate);
        }
        self.tokens -= 1.0;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn key(number: usize) -> Ephemeral {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&(number as u64).to_le_bytes());
        key
    }

    #[test]
    fn replays_use_up_their_own_rate_and_not_that_of_new_messages() {
        let now = Instant::now();
        let admission = Admission::new(2, now);
        admission.note_upload(&key(0));
        let replays = [(); 3].map(|()| admission.admit(&key(0), now));
        assert_eq!(replays, [Ok(Sight::Replay), Ok(Sight::Replay), Err(MessageRefusal::Rate)]);
        let others = [1, 2, 3].map(|number| admission.admit(&key(number), now));
        assert_eq!(others, [Ok(Sight::First), Ok(Sight::First), Err(MessageRefusal::Rate)]);

        // A long quiet earns no more than a second does.
        let later = now + Duration::from_secs(60);
        assert_eq!(
            (3..9).filter(|&number| admission.admit(&key(number), later).is_ok()).count(),
            2
        );
    }

    #[test]
    fn memory_is_bounded_and_a_request_that_keeps_coming_stays_spent() {
        let now = Instant::now();
        let admission = Admission::new(1, now);
        let answers = (0..20).filter(|_| admission.count_answer(&key(0)).is_ok()).count();
        assert_eq!(answers, usize::from(ANSWERS));
        for number in 1..3 * REMEMBERED {
            admission.count_answer(&key(number)).unwrap();
            if number % (REMEMBERED / 2) == 0 {
                assert_eq!(admission.admit(&key(0), now), Err(MessageRefusal::Replayed));
            }
        }
        assert_eq!(admission.admit(&key(1), now), Ok(Sight::First));
        let state = lock(&admission.0);
        assert!(state.recent.len() + state.older.len() <= 2 * REMEMBERED);
    }
}
