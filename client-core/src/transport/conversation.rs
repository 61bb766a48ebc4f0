//! What every driver does, apart from its I/O: connect, shake hands, seal and open frames, ask when
//! to come back, and back off.
//!
//! A driver calls [`Conversation::turn`], does what the [`Action`] says, and reports back. A turn is one
//! X25519, or one [`Participant::advance`].

use core::ops::Range;

use rand_core::CryptoRng;
use zeroize::Zeroize;

use crate::transport::channel::{self, Channel, HELLO_LEN, TAG_LEN};
use crate::transport::credential::Credential;
use crate::transport::greeting::{self, Greeting};
use crate::transport::window::{Lockstep, Pacing, Transfer};
use crate::transport::{link, stream};
use crate::wire::{Ask, MAX_FRAME, MIN_FRAME, Reply, Request, Say};
use crate::{Outcome, Participant, Progress};

/// The pause between polls where the aggregator is not asked for one, and the least that it can name.
pub(super) const POLL_MS: u32 = 100;
/// The pause between polls of an aggregator from before [`Ask::When`].
pub(super) const UNTOLD_MS: u32 = 1000;
/// A connection is not kept through a longer sleep, since routers forget it without a word.
const LINGER_MS: u32 = 60_000;
const FIRST_BACKOFF_MS: u32 = 250;
const LAST_BACKOFF_MS: u32 = 30_000;

/// The buffer that a driver needs for frames of `frame` bytes: 256 for one limb, 1,024 for any
/// round. Longer frames take fewer exchanges.
pub const fn buffer_len(frame: usize) -> usize {
    frame + TAG_LEN + link::line_len(frame + TAG_LEN)
}

/// Why a driver has handed control back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
#[must_use]
pub enum Event {
    /// There is more to do. Feed the watchdog, and call again.
    Busy,
    /// There is nothing to do for this long. The device may power down; calling early does no harm.
    Sleep {
        /// Milliseconds.
        ms: u32,
    },
    /// The aggregator has this device's upload in a trustee round, and it owes nothing more. It may
    /// be switched off, or go on to fetch the result.
    Uploaded {
        /// The round's number.
        round: u64,
    },
    /// A round is over for this device, and its secrets are erased.
    Done {
        /// The round's number.
        round: u64,
        /// How it ended.
        outcome: Outcome,
    },
}

/// Why a driver broke off, by layer. The round is not lost: the next call resumes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The serial link failed.
    #[error(transparent)]
    Link(#[from] link::Error),
    /// The aggregator refused this device, or is not the one in the credential.
    #[error(transparent)]
    Channel(#[from] channel::Error),
    /// The client could not take a step.
    #[error(transparent)]
    Client(#[from] crate::Error),
    /// The TCP connection failed.
    #[error(transparent)]
    Tcp(#[from] stream::Error),
    /// The credential pins trustees, and the client would join rounds without them (rule 13).
    #[error("this credential pins trustees, so it runs only a `trustee::Client`")]
    PinsTrustees,
}

/// Who a driver connects as: a credential of either kind.
pub struct Identity {
    credential: Credential,
    pins_trustees: bool,
}

impl From<Credential> for Identity {
    fn from(credential: Credential) -> Self {
        Self { credential, pins_trustees: false }
    }
}

impl From<&crate::trustee::Credential> for Identity {
    fn from(credential: &crate::trustee::Credential) -> Self {
        Self { credential: credential.channel(), pins_trustees: true }
    }
}

/// What a driver does next.
pub enum Action {
    /// Make a new connection, and report that it is [there](Conversation::connected).
    Connect,
    /// Carry the [message](Conversation::message), and report its [answer](Conversation::answered).
    /// Until then, every turn is this. In a window the message may be empty, or
    /// [get no answer](Conversation::awaits_answer).
    Exchange,
    /// Return to the application.
    Tell(Event),
}

#[derive(Clone, Copy)]
enum State {
    /// After a failure, before the pause that it calls for.
    Failed,
    Closed,
    /// This many steps of the handshake are done.
    Greeting(u8),
    /// A message of this length awaits its answer.
    Asking(Question, u16),
    /// The answer to this is in the line's buffer, still sealed.
    Answered(Question),
    /// The client's turn, with the reply in the line's buffer or with none.
    Open {
        replied: bool,
    },
}

#[derive(Clone, Copy)]
enum Question {
    Hello,
    Frame,
    When,
    /// A frame that gets no answer.
    Quiet,
}

pub struct Conversation<'a, R, P = Lockstep> {
    pub rng: R,
    /// Whether the aggregator is asked when to come back.
    pub sleeps: bool,
    identity: Identity,
    /// The frame going out, with room for its tag.
    request: &'a mut [u8],
    /// Whatever is on the line: the request, then its answer.
    line: &'a mut [u8],
    answer: Range<usize>,
    channel: Option<Channel>,
    pacing: P,
    state: State,
    backoff_ms: u32,
}

impl<'a, R: CryptoRng, P: Pacing> Conversation<'a, R, P> {
    pub fn new(rng: R, identity: Identity, buffer: &'a mut [u8]) -> Self {
        let longest = MAX_FRAME.min(buffer.len() / 2);
        let frame = (MIN_FRAME..=longest).rfind(|&frame| buffer_len(frame) <= buffer.len());
        let frame = frame.expect("the buffer is shorter than `buffer_len(256)`");
        let (request, line) = buffer.split_at_mut(frame + TAG_LEN);
        let (answer, state) = (0..0, State::Closed);
        Self {
            rng,
            sleeps: true,
            identity,
            request,
            line,
            answer,
            channel: None,
            pacing: P::default(),
            state,
            backoff_ms: 0,
        }
    }

    pub fn turn<C: Participant>(&mut self, client: &mut C) -> Result<Action, Error> {
        match self.state {
            State::Failed => {
                (self.state, self.channel) = (State::Closed, None);
                // A fleet that lost its aggregator at one moment must not return at one moment.
                Ok(Action::Tell(self.sleep(self.backoff_ms, 2)))
            }
            _ if self.identity.pins_trustees && !C::USES_TRUSTEES => Err(Error::PinsTrustees),
            State::Closed => Ok(Action::Connect),
            State::Greeting(step) => self.greet(step),
            State::Asking(..) => Ok(Action::Exchange),
            State::Answered(question) => self.open(question),
            State::Open { replied } => self.advance(client, replied),
        }
    }

    pub fn connected(&mut self) {
        Greeting::new(&self.identity.credential, self.request).begin(&mut self.rng);
        self.pacing = P::default();
        self.state = State::Greeting(0);
    }

    /// Awaits the storing of what the last turn rests on. If this is dropped, so is that turn's
    /// message.
    #[cfg(feature = "async")]
    pub async fn after<T>(&mut self, storing: impl Future<Output = T>) -> T {
        let state = core::mem::replace(&mut self.state, State::Failed);
        let stored = storing.await;
        self.state = state;
        stored
    }

    /// The message to send, and the buffer for the line.
    pub fn message(&mut self) -> (&[u8], &mut [u8]) {
        let len = if let State::Asking(_, len) = self.state { len } else { 0 };
        (&self.request[..len.into()], self.line)
    }

    /// Whether the message gets an answer. If not, report that it is [sent](Self::sent).
    pub fn awaits_answer(&self) -> bool {
        !matches!(self.state, State::Asking(Question::Quiet, _))
    }

    pub fn sent(&mut self) {
        self.answer = 0..self.pacing.implied_reply(self.line);
        self.state = State::Open { replied: true };
    }

    /// Takes the place of the answer in the line's buffer, if it has come.
    pub fn answered(&mut self, answer: Option<Range<usize>>) {
        if let (State::Asking(question, _), Some(answer)) = (self.state, answer) {
            (self.state, self.answer) = (State::Answered(question), answer);
        }
    }

    /// Ends a driver's call, and says whether the connection is still wanted.
    pub fn conclude(&mut self, result: &Result<Event, Error>) -> bool {
        match *result {
            Ok(Event::Busy) => return true,
            Ok(Event::Sleep { ms }) if ms > LINGER_MS => {
                (self.state, self.channel) = (State::Closed, None);
            }
            Ok(_) => {}
            Err(_) => {
                (self.state, self.channel) = (State::Failed, None);
                self.backoff_ms = (2 * self.backoff_ms).clamp(FIRST_BACKOFF_MS, LAST_BACKOFF_MS);
            }
        }
        // A frame that was never sealed, or a reply that was opened, can hold a share.
        self.request.zeroize();
        self.line.zeroize();
        self.channel.is_some()
    }

    /// Forgets the connection, and wipes the buffers.
    pub fn end(&mut self) {
        self.conclude(&Ok(Event::Sleep { ms: u32::MAX }));
    }

    #[inline(never)]
    fn greet(&mut self, step: u8) -> Result<Action, Error> {
        let greeting = Greeting::new(&self.identity.credential, self.request);
        let welcome = &self.line[self.answer.clone()];
        if step == greeting::STEPS {
            self.channel = Some(greeting.finish(welcome)?);
            self.request.zeroize();
            self.state = State::Open { replied: false };
            return Ok(Action::Tell(Event::Busy));
        }
        greeting.step(step, welcome)?;
        self.state = State::Greeting(step + 1);
        if step + 1 == greeting::BEFORE_HELLO {
            Greeting::new(&self.identity.credential, self.request).hello()?;
            self.state = State::Asking(Question::Hello, HELLO_LEN as u16);
        }
        Ok(Action::Tell(Event::Busy))
    }

    #[inline(never)]
    fn open(&mut self, question: Question) -> Result<Action, Error> {
        let (Some(channel), Question::Frame | Question::When) = (&mut self.channel, question)
        else {
            self.state = State::Greeting(greeting::BEFORE_HELLO);
            return Ok(Action::Tell(Event::Busy));
        };
        let len = channel.open(&mut self.line[self.answer.clone()])?.len();
        self.answer.end = self.answer.start + len;
        let frame = &mut self.line[self.answer.clone()];
        if let Some(transfer) = self.pacing.reply(frame, self.request) {
            self.transfer(question, transfer);
            return Ok(Action::Tell(Event::Busy));
        }
        self.state = State::Open { replied: matches!(question, Question::Frame) };
        let ms = match (question, Reply::parse(frame)) {
            (Question::When, Ok(Reply { say: Say::Later { ms }, .. })) => ms.max(POLL_MS),
            (Question::When, _) => UNTOLD_MS,
            _ => return Ok(Action::Tell(Event::Busy)),
        };
        Ok(Action::Tell(self.sleep(ms, 8)))
    }

    fn advance(&mut self, client: &mut impl Participant, replied: bool) -> Result<Action, Error> {
        let frame = self.request.len() - TAG_LEN;
        let reply = replied.then(|| &self.line[self.answer.clone()]);
        let progress = client.advance(reply, &mut self.request[..frame], &mut self.rng)?;
        if replied {
            self.backoff_ms = 0;
        }
        let event = match progress {
            Progress::Busy => return Ok(Action::Tell(Event::Busy)),
            Progress::Send(len) => return Ok(self.ask(client, Question::Frame, len)),
            Progress::Wait if self.sleeps => {
                let when = Request { round: 0, frame: frame as u16, ask: Ask::When };
                let len = when.emit(self.request);
                return Ok(self.ask(client, Question::When, len));
            }
            Progress::Wait => Event::Sleep { ms: POLL_MS },
            Progress::Uploaded { round } => Event::Uploaded { round },
            Progress::Done { round, outcome } => Event::Done { round, outcome },
        };
        self.state = State::Open { replied: false };
        Ok(Action::Tell(event))
    }

    fn ask(&mut self, client: &impl Participant, question: Question, len: usize) -> Action {
        let transfer = self.pacing.request(client.terms(), self.request, len);
        self.transfer(question, transfer)
    }

    #[inline(never)]
    fn transfer(&mut self, question: Question, transfer: Transfer) -> Action {
        let Some(channel) = &mut self.channel else { return Action::Connect };
        let mut seal = |len| channel.seal(self.request, len).len() as u16;
        self.state = match transfer {
            Transfer::Exchange(len) => State::Asking(question, seal(len)),
            Transfer::Send(len) => State::Asking(Question::Quiet, seal(len)),
            Transfer::Receive => State::Asking(question, 0),
        };
        Action::Exchange
    }

    fn sleep(&mut self, ms: u32, spread: u32) -> Event {
        Event::Sleep { ms: jittered(ms, spread, &mut self.rng) }
    }
}

/// `ms`, less a random part of up to one in `spread`. A sleep is never made longer, or the device
/// could miss a deadline.
pub(super) fn jittered(ms: u32, spread: u32, rng: &mut impl CryptoRng) -> u32 {
    ms - ((u64::from(ms / spread) * u64::from(rng.next_u32())) >> 32) as u32
}
