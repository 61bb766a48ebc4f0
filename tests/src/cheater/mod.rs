//! A seeded aggregator that cheats, to drive every front end with.
//!
//! It invents round after round, with no other device and no trustee behind them. It reuses numbers,
//! reorders the layout, changes types and clips, sends models on which training overflows, and says
//! "closed" or "aborted" at any moment. It writes down all that it sees. What it does depends only on
//! its seed and on what it has seen, so two devices that look the same get the same rounds.
//!
//! It shares only the wire's types with the real aggregator.

mod channel;
mod invention;

pub use channel::{Connection, Link, Listener, read_post, respond};
pub use invention::{COLUMNS, OVERFLOWING, ROWS, SAFE};

use std::collections::BTreeSet;

use invention::Invention;
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use ringsum_client::internals::keys::public_key;
use ringsum_client::internals::wire::{Ask, Doc, Reply, Request, Say};
use ringsum_client::{Ending, credential, trustee};

const AGGREGATOR_SECRET: [u8; 32] = [1; 32];
const TRUSTEE_SECRET: [u8; 32] = [2; 32];
const DEVICE_SECRET: [u8; 32] = [3; 32];
/// The noise multiplier of its rounds with noise.
const MULTIPLIER: u32 = 10;

/// The kind of device that the cheater is after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victim {
    /// One that joins `strict` rounds.
    AmongNeighbours,
    /// One that pins a trustee. It is shown rounds without noise.
    WithTrustee,
    /// One that pins a least noise too. It is shown rounds with and without.
    NeedsNoise,
}

impl Victim {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::AmongNeighbours, Self::WithTrustee, Self::NeedsNoise];

    /// The device's credential, as it is stored.
    pub fn credential(self) -> Vec<u8> {
        let (aggregator, trustees) =
            (public_key(&AGGREGATOR_SECRET), [public_key(&TRUSTEE_SECRET)]);
        let pinned = |min_noise| {
            let pinned = trustee::Credential::new(DEVICE_SECRET, aggregator, &trustees, min_noise);
            pinned.expect("sound keys").to_bytes().to_vec()
        };
        match self {
            Self::AmongNeighbours => {
                credential::Credential::new(DEVICE_SECRET, aggregator).to_bytes().to_vec()
            }
            Self::WithTrustee => pinned(0),
            Self::NeedsNoise => pinned(1000 * MULTIPLIER),
        }
    }
}

/// One line of what the cheater has seen.
struct Observation {
    text: String,
    /// Whether it is a poll after a poll: the device is still training.
    is_waiting: bool,
}

/// The aggregator, and its notes on one device.
pub struct Cheater {
    victim: Victim,
    rng: ChaCha8Rng,
    round: Option<Invention>,
    highest: u64,
    /// What the last frame of this round fetched or put; `None` if it was a poll.
    last: Option<Doc>,
    seen: Vec<Observation>,
    uploads: usize,
    /// The start of each upload that came by message.
    sealed: BTreeSet<Vec<u8>>,
}

impl Cheater {
    /// One that has seen nothing yet.
    pub fn new(seed: u64, victim: Victim) -> Self {
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self {
            victim,
            rng,
            round: None,
            highest: 0,
            last: None,
            seen: Vec::new(),
            uploads: 0,
            sealed: BTreeSet::new(),
        }
    }

    /// In how many of its rounds it got any part of `b_i`.
    pub fn uploads(&self) -> usize {
        self.uploads.max(self.sealed.len())
    }

    /// Every frame that it has seen, ciphertext aside, and every note.
    pub fn transcript(&self) -> Vec<String> {
        self.seen.iter().map(|seen| seen.text.clone()).collect()
    }

    /// The same without repeated polls, whose number shows only how long a host has trained.
    pub fn untimed_transcript(&self) -> Vec<String> {
        self.seen.iter().filter(|seen| !seen.is_waiting).map(|seen| seen.text.clone()).collect()
    }

    /// Notes how many steps of work the device has taken since its last frame. A real aggregator
    /// would read that from its clock.
    pub fn note_steps(&mut self, steps: usize) {
        self.seen.push(Observation { text: format!("{steps} steps"), is_waiting: false });
    }

    /// Answers one frame.
    pub fn answer(&mut self, frame: &[u8]) -> Vec<u8> {
        let request = Request::parse(frame).expect("a device's frames are well formed");
        let (what, doc) = match request.ask {
            Ask::When => return emit(0, Say::Later { ms: 0 }),
            Ask::Poll { live, .. } => (format!("poll, live: {live}"), None),
            Ask::Get(doc, at) => (format!("get {doc:?} at {at}"), Some(doc)),
            Ask::Put(doc, at, _) => (format!("put {doc:?} at {at}"), Some(doc)),
            Ask::Leave(reason) => (format!("leave: {reason:?}"), None),
        };
        let is_idle = matches!(request.ask, Ask::Poll { live: false, .. });
        let old = self.round.take().filter(|round| {
            // By message, a device that declines says nothing, and only names the round as its last.
            !(is_idle && (round.is_over || round.number() == request.round))
        });
        let last = std::mem::replace(&mut self.last, doc);
        let is_waiting = old.is_some() && last.is_none() && matches!(request.ask, Ask::Poll { .. });
        let text = format!("round {}: {what}, {} bytes", request.round, frame.len());
        self.seen.push(Observation { text, is_waiting });

        let mut round = old.unwrap_or_else(|| self.invent(request.round));
        if matches!(request.ask, Ask::Put(Doc::Upload, ..)) && !round.has_upload {
            round.has_upload = true;
            self.uploads += 1;
        }
        let mut reply = round.answer(&request);
        let chance_of_a_lie = match request.ask {
            _ if is_waiting => 0.0,
            Ask::Put(..) if round.is_over => 0.5,
            _ if round.is_over && doc.is_none() => 0.3,
            _ if doc == last => 0.01,
            _ => 0.05,
        };
        // Only a trustee round is played to its end.
        let must_end = round.is_over && self.victim == Victim::AmongNeighbours;
        if must_end || !is_waiting && self.rng.random_bool(chance_of_a_lie) {
            use Ending::{Aborted, Closed, Dropped, Full, UnknownRound};
            let endings =
                [Closed, Closed, Closed, Closed, Aborted, Aborted, Dropped, Full, UnknownRound];
            reply = emit(round.number(), Say::Ended(*endings.choose(&mut self.rng).expect("some")));
            round.is_over = true;
        }
        self.round = Some(round);
        reply
    }

    /// Answers the body of an exchange by message.
    pub fn exchange(&mut self, body: &[u8]) -> Vec<u8> {
        self.seen.push(Observation { text: format!("{} bytes", body.len()), is_waiting: false });
        if body[0] == ringsum_messages::UPLOAD {
            // It keeps an upload, whatever it then says of it.
            self.sealed.insert(body[..ringsum_messages::UPLOAD_HEADER_LEN].to_vec());
        }
        let answer = |_: &[u8; 32], frame: &[u8]| self.answer(frame);
        ringsum_messages::exchange(&AGGREGATOR_SECRET, body, None, answer).expect("true messages")
    }

    /// A round with any number but the device's last, which it would take for old news.
    fn invent(&mut self, last: u64) -> Invention {
        let reused = self.rng.random_range(1..=self.highest + 1);
        let number =
            if reused != last && self.rng.random_bool(0.15) { reused } else { self.highest + 1 };
        self.highest = self.highest.max(number);
        Invention::new(number, self.victim, &mut self.rng)
    }
}

fn emit(round: u64, say: Say<'_>) -> Vec<u8> {
    let mut frame = vec![0; 1 << 16];
    let len = Reply { round, say }.emit(&mut frame);
    frame.truncate(len);
    frame
}

/// Fails unless two transcripts are equal, and shows where they part.
#[track_caller]
pub fn assert_same(first: &[String], second: &[String], case: impl std::fmt::Display) {
    let common = first.iter().zip(second).take_while(|(a, b)| a == b).count();
    let around =
        |lines: &[String]| lines[common.saturating_sub(4)..lines.len().min(common + 3)].join("\n");
    assert!(
        first == second,
        "{case}: one device gave\n{}\nand the other\n{}",
        around(first),
        around(second)
    );
}
