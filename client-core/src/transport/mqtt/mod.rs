//! Carries [messages](crate::message) through an MQTT broker, in packets of a size that the device
//! chooses. `ringsum bridge` is the other end.
//!
//! A [`Carrier`] has no link and no clock, so any MQTT client will do. Subscribe to `PREFIX/down/NAME`
//! and publish to `PREFIX/up/NAME`, both at QoS 0. A packet may be lost, repeated or late, so after a
//! broken connection just connect again and go on.
//!
//! | the messenger says | call | then |
//! |---|---|---|
//! | `Upload` | [`write`](Carrier::write), until it has taken all | [`poll`](Carrier::poll) until `Ready`, each time |
//! | `Request` | [`request`](Carrier::request) | |
//! | `Read` | [`poll`](Carrier::poll) until `Ready` | feed it the [`answer`](Carrier::answer), and [`consume`](Carrier::consume) what it took |
//!
//! Restart the messenger when `poll` fails or says [`Action::Rewind`], or if the answer is empty. If you
//! give up an exchange for a reason of your own, [`reset`](Carrier::reset) the carrier too.
//! `firmware-example/src/bin/mqtt.rs` is a whole device.

#[doc(hidden)]
pub mod packet;

use core::mem;
use core::ops::Range;

pub use packet::{MAX_PACKET, MIN_PACKET};

use crate::wire::message::REQUEST_LEN;
use packet::{Body, HEADER, Packet};

/// How many times a packet is sent before the bridge counts as silent. The wait doubles each time.
const TRIES: u8 = 6;
/// How many times an upload is made in one exchange.
const PASSES: u8 = 16;

/// How a [`Carrier`] uses its link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Settings {
    /// The packets that go either way for one round trip: 64 by default, and at least 1. The device
    /// still holds one at a time, while the rest wait at the broker.
    pub window: u8,
    /// How long to wait for the bridge before asking again, at first: 2,000 ms by default.
    pub wait_ms: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { window: 64, wait_ms: 2000 }
    }
}

/// What the caller of [`Carrier::poll`] does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[must_use]
pub enum Action<'a> {
    /// Publish this, and poll again.
    Publish(&'a [u8]),
    /// Offer what arrives to [`Carrier::receive`] until it takes something, or else call
    /// [`Carrier::time_out`]. Then poll again.
    Receive {
        /// The longest to wait, in milliseconds.
        ms: u32,
    },
    /// Go on with the message.
    Ready,
    /// Pieces of the upload were lost. Write it again from its start, and then a request. Only those
    /// pieces are sent.
    Rewind,
}

/// Why an exchange failed. This is a carrier's word: the aggregator may have stored the upload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// Nothing came back.
    #[error("no bridge answers; does one run with this broker and prefix?")]
    Silent,
    /// The upload never arrived whole.
    #[error("too many packets are lost on the way to the bridge")]
    Lossy,
    /// The bridge or the server gave this status of HTTP.
    #[error("the bridge gave the status {0}")]
    Failed(u16),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    /// The buffer gathers a piece of the upload.
    Uploading,
    /// A window of pieces is out, and the bridge has yet to catch up.
    Syncing,
    /// The request is in hand, and the last piece has yet to leave.
    Ending,
    /// The request is out, or about to be.
    Requesting,
    /// The bridge has an answer.
    Reading(Answer),
    /// The upload is to begin again, in the same exchange.
    Rewinding,
    Failed(Error),
}

/// Which answer is being read. One is never continued by another (rule 24).
#[derive(Clone, Copy, PartialEq)]
struct Answer {
    tag: u32,
    pieces: u32,
}

/// The device's end of exchanges through a broker. [The module](self) says how to drive it.
pub struct Carrier<'a> {
    buffer: &'a mut [u8],
    settings: Settings,
    state: State,
    exchange: u32,
    pass: u8,
    request: [u8; REQUEST_LEN],
    /// The part of the buffer with bytes of the upload or of the answer.
    held: Range<usize>,
    /// The pieces of the upload so far in this pass.
    pieces: u32,
    /// Those that the bridge may lack.
    wanted: Range<u32>,
    /// Those that have left since the bridge last caught up.
    unsynced: u8,
    /// The pieces of the answer that were asked for and have not come.
    awaited: Range<u32>,
    /// Whether the first of those was asked for again when a later one came.
    has_seen_gap: bool,
    /// Whether this state's question is to be published.
    is_due: bool,
    /// The waits in a row that have run out.
    timeouts: u8,
}

impl<'a> Carrier<'a> {
    /// A carrier whose packets are as long as `buffer`, up to [`MAX_PACKET`]. `seed` must be random, so
    /// that late packets from before a reboot match no exchange.
    ///
    /// # Panics
    /// If `buffer` is shorter than [`MIN_PACKET`].
    pub fn new(buffer: &'a mut [u8], settings: Settings, seed: u32) -> Self {
        assert!(buffer.len() >= MIN_PACKET, "the buffer is shorter than `MIN_PACKET`");
        let size = buffer.len().min(MAX_PACKET);
        Self {
            buffer: &mut buffer[..size],
            settings: Settings { window: settings.window.max(1), ..settings },
            state: State::Idle,
            exchange: seed,
            pass: 0,
            request: [0; _],
            held: 0..0,
            pieces: 0,
            wanted: 0..0,
            unsynced: 0,
            awaited: 0..0,
            has_seen_gap: false,
            is_due: false,
            timeouts: 0,
        }
    }

    /// Takes the next bytes of an upload, which belong at `offset`, and returns how many it took.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) -> usize {
        if offset == 0 {
            if self.state != State::Rewinding {
                self.begin_exchange();
            }
            self.begin_pass();
        }
        match self.state {
            State::Uploading => {
                let room = &mut self.buffer[self.held.end..];
                let len = room.len().min(bytes.len());
                room[..len].copy_from_slice(&bytes[..len]);
                self.held.end += len;
                len
            }
            State::Syncing => 0,
            // The rest of an upload whose exchange has failed.
            _ => bytes.len(),
        }
    }

    /// Takes the request, which ends the upload if there is one.
    ///
    /// # Panics
    /// If it does not have the length of a request.
    pub fn request(&mut self, request: &[u8]) {
        if !matches!(self.state, State::Uploading | State::Syncing) {
            self.begin_exchange();
            self.begin_pass();
        }
        self.request.copy_from_slice(request);
        self.state = State::Ending;
    }

    /// Says what is next. After an error the next upload or request begins a new exchange.
    pub fn poll(&mut self) -> Result<Action<'_>, Error> {
        let is_piece_whole = match self.state {
            State::Uploading => self.held.end == self.buffer.len(),
            State::Ending => !self.held.is_empty(),
            _ => false,
        };
        if is_piece_whole && let Some(len) = self.finish_piece() {
            return Ok(Action::Publish(&self.buffer[..len]));
        }
        match self.state {
            State::Uploading if self.unsynced >= self.settings.window => self.ask(State::Syncing),
            State::Ending => self.ask(State::Requesting),
            _ => {}
        }
        let window = self.settings.window;
        let body = match self.state {
            State::Idle | State::Uploading | State::Ending => return Ok(Action::Ready),
            State::Rewinding => return Ok(Action::Rewind),
            State::Failed(error) => {
                self.reset();
                return Err(error);
            }
            State::Syncing => Body::Sync { pieces: self.pieces },
            State::Requesting => {
                let size = self.buffer.len() as u16;
                Body::Request { pieces: self.pieces, size, window, request: &self.request }
            }
            State::Reading(Answer { pieces, .. }) => {
                let index = self.awaited.start;
                if !self.held.is_empty() || index == pieces {
                    return Ok(Action::Ready);
                }
                if self.is_due || self.awaited.is_empty() {
                    self.awaited.end = index.saturating_add(window.into());
                    self.is_due = true;
                }
                Body::Fetch { index }
            }
        };
        if !mem::take(&mut self.is_due) {
            let ms = self.settings.wait_ms.saturating_mul(1 << self.timeouts);
            return Ok(Action::Receive { ms });
        }
        let len = Packet { exchange: self.exchange, pass: self.pass, body }.emit(self.buffer);
        Ok(Action::Publish(&self.buffer[..len]))
    }

    /// Offers it a payload from the broker, and says whether that ends the wait.
    pub fn receive(&mut self, payload: &[u8]) -> bool {
        let Some(Packet { exchange, pass, body }) = Packet::parse(payload) else { return false };
        if exchange != self.exchange || pass != self.pass || payload.len() > self.buffer.len() {
            return false;
        }
        match (self.state, body) {
            (State::Syncing, Body::Synced { pieces }) if pieces == self.pieces => {
                self.unsynced = 0;
                self.state = State::Uploading;
            }
            (State::Requesting, Body::Missing(_)) if self.pass + 1 == PASSES => {
                self.state = State::Failed(Error::Lossy);
            }
            (State::Requesting, Body::Missing(wanted)) if wanted.end <= self.pieces => {
                self.wanted = wanted;
                self.pass += 1;
                self.state = State::Rewinding;
            }
            (State::Requesting | State::Reading(_), Body::Answer { index, pieces, tag, bytes }) => {
                return self.take_piece(Answer { tag, pieces }, index, bytes);
            }
            (State::Syncing | State::Requesting | State::Reading(_), Body::Failed { status }) => {
                self.state = State::Failed(Error::Failed(status));
            }
            _ => return false,
        }
        true
    }

    /// Says that the wait has run out.
    pub fn time_out(&mut self) {
        if self.timeouts + 1 == TRIES {
            self.state = State::Failed(Error::Silent);
        } else {
            self.timeouts += 1;
            self.is_due = true;
        }
    }

    /// The next bytes of the answer. If there are none when it is [ready](Action::Ready), none will come.
    pub fn answer(&self) -> &[u8] {
        match self.state {
            State::Reading(_) => &self.buffer[self.held.clone()],
            _ => &[],
        }
    }

    /// Moves on by this many bytes of the [answer](Self::answer).
    pub fn consume(&mut self, len: usize) {
        self.held.start += len.min(self.answer().len());
    }

    /// Gives up the exchange in hand, if there is one.
    pub fn reset(&mut self) {
        self.state = State::Idle;
    }

    fn begin_exchange(&mut self) {
        self.exchange = self.exchange.wrapping_add(1);
        self.pass = 0;
        self.wanted = 0..u32::MAX;
    }

    fn begin_pass(&mut self) {
        self.held = HEADER..HEADER;
        self.pieces = 0;
        self.unsynced = 0;
        self.awaited = 0..self.settings.window.into();
        self.has_seen_gap = false;
        self.state = State::Uploading;
    }

    fn ask(&mut self, state: State) {
        self.state = state;
        self.is_due = true;
        self.timeouts = 0;
    }

    /// Puts the header before the piece in the buffer. Returns the packet's length, if it is wanted.
    fn finish_piece(&mut self) -> Option<usize> {
        let (index, len) = (self.pieces, self.held.end);
        self.pieces += 1;
        self.held = HEADER..HEADER;
        if !self.wanted.contains(&index) {
            return None;
        }
        self.unsynced = self.unsynced.saturating_add(1);
        let body = Body::Upload { index, bytes: &[] };
        Packet { exchange: self.exchange, pass: self.pass, body }.emit(self.buffer);
        Some(len)
    }

    /// Takes a piece of the answer if it is the very next, and says whether the wait is over.
    fn take_piece(&mut self, answer: Answer, index: u32, bytes: &[u8]) -> bool {
        if self.state == State::Requesting {
            self.state = State::Reading(answer);
        }
        if self.state != State::Reading(answer) || !self.held.is_empty() {
            return false;
        }
        if index == self.awaited.start {
            self.buffer[..bytes.len()].copy_from_slice(bytes);
            self.held = 0..bytes.len();
            self.awaited.start += 1;
            self.has_seen_gap = false;
            self.is_due = false;
            self.timeouts = 0;
            return true;
        }
        // The window has ended with a gap, so there is no need to wait. That is acted on once, or each
        // repeat of this packet would bring another window.
        let ends_window = index + 1 == self.awaited.end.min(answer.pieces);
        if index < self.awaited.start || !ends_window || self.has_seen_gap {
            return false;
        }
        self.has_seen_gap = true;
        self.is_due = true;
        true
    }
}
