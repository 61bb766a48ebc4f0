//! A trustee round in two exchanges, over any link that moves bytes.
//!
//! ```text
//! device                                  aggregator
//!   request ─────────────────────────────►
//!           ◄───────────────────────────── answer: the open round and its model
//!   trains
//!   upload, request ─────────────────────►
//!           ◄───────────────────────────── answer: it is stored, and when to come back
//! ```
//!
//! Each message is a plain byte string, sealed between the device and the aggregator. What carries it
//! needs no key and no trust: HTTP through any proxy, an MQTT broker, or a phone. A [`Messenger`] writes
//! and reads the messages in pieces, and has no link, clock or flash.
//!
//! ```
//! use ringsum_client::message::{Error, Event, Messenger, Wants, buffer_len};
//! use ringsum_client::{Application, trustee};
//!
//! /// Takes part in one round, and says whether the upload was stored. `post` sends a body to
//! /// `/v1/messages`, and returns the body of the reply.
//! fn take_part(
//!     client: trustee::Client<&mut [u32], impl Application>,
//!     rng: &mut impl rand_core::CryptoRng,
//!     mut post: impl FnMut(&[u8]) -> Vec<u8>,
//!     mut sleep: impl FnMut(u32),
//! ) -> Result<bool, Error> {
//!     let mut buffer = [0; buffer_len(1024)];
//!     let mut messenger = Messenger::new(client, Wants::default(), &mut buffer);
//!     // A device would stream these two, or keep the upload in flash.
//!     let (mut body, mut answer) = (Vec::new(), Vec::new());
//!     loop {
//!         match messenger.advance(rng)? {
//!             Event::Upload { offset, bytes } => {
//!                 body.truncate(offset);
//!                 body.extend(bytes);
//!             }
//!             Event::Request(bytes) => {
//!                 body.extend(bytes);
//!                 answer = post(&std::mem::take(&mut body));
//!             }
//!             Event::Read if answer.is_empty() => messenger.restart(),
//!             Event::Read => drop(answer.drain(..messenger.feed(&answer))),
//!             Event::Sleep { ms } => sleep(ms),
//!             Event::Uploaded { .. } => return Ok(true),
//!             // The aggregator may have kept the upload all the same, so this round counts too.
//!             Event::Done { .. } => return Ok(false),
//!             _ => {}
//!         }
//!     }
//! }
//! ```
//!
//! A sealed upload is no secret from the aggregator. So a device may store it, switch off at
//! [`Event::Sealed`], and go on later with [`Messenger::await_receipt`].

mod answer;
mod records;
mod store;
mod upload;

pub use crate::wire::message::Wants;
pub use store::{ModelStore, NoStore};

use rand_core::CryptoRng;
use zeroize::Zeroize;

use crate::round::trustee::{Client, Cursor, Kem, NoKem};
use crate::transport::channel::{self, Channel, TAG_LEN};
use crate::wire::message::{LENGTH, Request};
use crate::wire::{MAX_FRAME, MIN_FRAME, Malformed};
use crate::{Application, Outcome, Participant, Reason};
use answer::Reading;
use records::RecordBuffer;

/// The length of every request.
pub const REQUEST_LEN: usize = crate::wire::message::REQUEST_LEN;

/// The buffer that a [`Messenger`] needs for records of this many bytes: 256 for one limb, 1,024 for
/// any round. Each record adds 43 bytes to an upload, and 35 to an answer.
pub const fn buffer_len(record: usize) -> usize {
    2 * record + LENGTH + TAG_LEN
}

/// What the caller of [`Messenger::advance`] does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
#[must_use]
pub enum Event<'a> {
    /// There is more to do. Feed the watchdog, and call again.
    Busy,
    /// The application's update is not ready. Call again when it may be.
    Wait,
    /// The next piece of an upload, to send or to store. The update counts as sent from here on.
    Upload {
        /// Where it belongs. At 0 the upload begins, or begins again.
        offset: usize,
        /// The bytes.
        bytes: &'a [u8],
    },
    /// The upload is whole.
    Sealed {
        /// The round's number.
        round: u64,
    },
    /// A whole request. Send it, after the upload if there is one, and get ready for its answer.
    Request(&'a [u8]),
    /// [Feed](Messenger::feed) it more of the answer. If no more will come, [restart](Messenger::restart).
    Read,
    /// The aggregator has stored this device's upload. It owes nothing more, and may delete its copy.
    Uploaded {
        /// The round's number.
        round: u64,
    },
    /// A round is over for this device. Drop any upload of it, whole or in part.
    Done {
        /// The round's number.
        round: u64,
        /// How it ended.
        outcome: Outcome,
    },
    /// The [`ModelStore`] has a new model.
    NewModel,
    /// The exchange is over, and there is nothing to do for this long. Calling early does no harm.
    Sleep {
        /// Milliseconds.
        ms: u32,
    },
}

/// Why an exchange failed. The next call of [`Messenger::advance`] begins another, so pause first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The aggregator refused this device, or the answer is not the aggregator's to this request.
    #[error(transparent)]
    Channel(#[from] channel::Error),
    /// The client could not take a step.
    #[error(transparent)]
    Client(#[from] crate::Error),
    /// The answer lacks a document that the application needs.
    #[error("the answer lacks part of the round; is the layout or the model not among the wants?")]
    Incomplete,
    /// The stored model could not be read, or is not what its digest says. It is fetched again.
    #[error("the stored model is damaged")]
    DamagedModel,
}

impl From<Malformed> for Error {
    fn from(error: Malformed) -> Self {
        Self::Client(error.into())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The next thing is a request.
    Idle,
    /// This many X25519s of the request's handshake are done.
    Requesting(u8),
    /// The request is out, and the answer's handshake comes in.
    AwaitingAnswer,
    /// That is in, and this many X25519s are done.
    Accepting(u8),
    /// A record of the answer comes in.
    Receiving,
    /// The client works on the frame in the record buffer.
    Taking,
    /// The client is given the stored model, from this offset on.
    Recalling(u32),
    /// The answer has ended.
    Answered,
    /// The application trains, and the client makes its ticket.
    Training,
    /// This many X25519s of the upload's handshake are done.
    Opening(u8),
    /// The upload has this many bytes so far, and goes on at the cursor.
    Uploading(usize, Cursor),
    /// Its last record is out.
    Sealed,
}

/// What the device waits to hear of its last round.
#[derive(Clone, Copy, PartialEq)]
enum Awaits {
    Nothing,
    /// That its upload is stored. Until then the client keeps its secrets, to make the upload again.
    ReceiptOrRepeat,
    /// The same, for an upload that the application has stored.
    Receipt,
    Result,
}

/// An [`Event`], or one whose bytes are at the start of the record buffer.
enum Step {
    Tell(Event<'static>),
    Request,
    Upload { offset: usize, len: usize },
}

const BUSY: Step = Step::Tell(Event::Busy);

/// Room for a handshake's secrets, or for a frame that is never sent. It is wiped on drop.
struct Scratch<'a>(&'a mut [u8]);

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

/// Takes a [`trustee::Client`](Client) through its rounds by message. [The module](self) has an example.
///
/// `S` is where it keeps a model between rounds, if it [does](Self::with_store).
pub struct Messenger<'a, W: AsMut<[u32]>, A, K = NoKem, S = NoStore> {
    client: Client<W, A, K>,
    store: S,
    /// Whether the stored model has failed its check.
    is_store_damaged: bool,
    record: RecordBuffer<'a>,
    scratch: Scratch<'a>,
    /// The keys of the message in hand.
    channel: Option<Channel>,
    state: State,
    /// The last request. Its `round` is the last that the device has dealt with.
    request: Request,
    awaits: Awaits,
    reading: Reading,
}

impl<'a, W: AsMut<[u32]>, A: Application, K: Kem> Messenger<'a, W, A, K> {
    /// A messenger whose records are the longest that `buffer` has [room](buffer_len) for.
    ///
    /// # Panics
    /// If `buffer` is shorter than `buffer_len(256)`.
    pub fn new(client: Client<W, A, K>, wants: Wants, buffer: &'a mut [u8]) -> Self {
        assert!(
            buffer.len() >= buffer_len(MIN_FRAME),
            "the buffer is shorter than `buffer_len(256)`"
        );
        let record = MAX_FRAME.min((buffer.len() - buffer_len(0)) / 2);
        let (scratch, rest) = buffer[..buffer_len(record)].split_at_mut(record);
        Self {
            client,
            store: NoStore,
            is_store_damaged: false,
            record: RecordBuffer::new(rest),
            scratch: Scratch(scratch),
            channel: None,
            state: State::Idle,
            request: Request {
                record: record as u16,
                round: 0,
                awaits: false,
                uses_kem: K::USED,
                wants,
                held: [0; _],
            },
            awaits: Awaits::Nothing,
            reading: Reading::default(),
        }
    }

    /// Keeps each model in `store` as well, so that one which it holds is not downloaded again.
    pub fn with_store<S: ModelStore>(self, store: S) -> Messenger<'a, W, A, K, S> {
        Messenger {
            client: self.client,
            store,
            is_store_damaged: false,
            record: self.record,
            scratch: self.scratch,
            channel: self.channel,
            state: self.state,
            request: self.request,
            awaits: self.awaits,
            reading: self.reading,
        }
    }
}

impl<W: AsMut<[u32]>, A: Application, K: Kem, S: ModelStore> Messenger<'_, W, A, K, S> {
    /// Does a bounded piece of work, your training aside, and says what is next.
    pub fn advance(&mut self, rng: &mut impl CryptoRng) -> Result<Event<'_>, Error> {
        let step = match self.state {
            State::Idle => Ok(self.begin_request(rng)),
            State::Requesting(done) => self.make_request(done),
            State::AwaitingAnswer => Ok(self.await_answer()),
            State::Accepting(done) => self.accept(done),
            State::Receiving => self.receive(),
            State::Taking => self.take(rng),
            State::Recalling(offset) => self.recall(offset),
            State::Answered => Ok(self.conclude(rng)),
            State::Training => self.train(rng),
            State::Opening(done) => self.open_upload(done),
            State::Uploading(offset, cursor) => self.continue_upload(offset, cursor, rng),
            State::Sealed => {
                self.state = State::Idle;
                Ok(Step::Tell(Event::Sealed { round: self.request.round }))
            }
        };
        match step {
            Ok(Step::Tell(event)) => Ok(event),
            Ok(Step::Request) => Ok(Event::Request(self.record.first(REQUEST_LEN))),
            Ok(Step::Upload { offset, len }) => {
                Ok(Event::Upload { offset, bytes: self.record.first(len) })
            }
            Err(error) => {
                self.end_exchange();
                Err(error)
            }
        }
    }

    /// Takes the next bytes of the answer, after [`Event::Read`], and returns how many it took.
    pub fn feed(&mut self, answer: &[u8]) -> usize {
        match self.state {
            State::AwaitingAnswer => self.record.fill(channel::WELCOME_LEN, answer),
            State::Receiving => self.record.fill_record(answer),
            _ => 0,
        }
    }

    /// Gives up the exchange in hand, because its link has failed. The next begins with the upload
    /// again, byte for byte, if one awaits its receipt and is not [stored](Self::await_receipt).
    pub fn restart(&mut self) {
        if self.state != State::Training {
            self.end_exchange();
        }
    }

    /// Says that you have stored the upload of `round`, in this run or before a power cut. The round's
    /// secrets are wiped. Send the upload before each request, until [`Event::Uploaded`] or
    /// [`Event::Done`].
    pub fn await_receipt(&mut self, round: u64) {
        self.client.rewind(round);
        self.request.round = round;
        self.awaits = Awaits::Receipt;
        self.end_exchange();
    }

    /// Leaves the round in hand, as [`Participant::withdraw`] does. The aggregator is not told. Once
    /// an upload is stored, by you or by the aggregator, it only stops asking about that round.
    pub fn withdraw(&mut self, reason: Reason) {
        if let Awaits::Receipt | Awaits::Result = self.awaits {
            self.client.rewind(self.request.round);
            self.awaits = Awaits::Nothing;
        } else {
            self.client.withdraw(reason);
        }
    }

    /// The client.
    pub fn client(&self) -> &Client<W, A, K> {
        &self.client
    }

    /// The application.
    pub fn app(&self) -> &A {
        self.client.app()
    }

    /// The application, to change. An upload that is under way then begins again, and if the update has
    /// changed, under new keys.
    pub fn app_mut(&mut self) -> &mut A {
        if let State::Opening(_) | State::Uploading(..) = self.state {
            self.wipe();
            self.state = State::Training;
        }
        self.client.app_mut()
    }

    /// The store of models.
    pub fn store(&self) -> &S {
        &self.store
    }

    /// Wipes the keys of the message in hand.
    fn wipe(&mut self) {
        self.channel = None;
        self.scratch.0.zeroize();
        self.record.wipe();
    }

    fn end_exchange(&mut self) {
        self.wipe();
        let repeats = self.awaits == Awaits::ReceiptOrRepeat;
        self.state = if repeats { State::Training } else { State::Idle };
    }

    /// Notes that a round is over for this device.
    fn finish(&mut self, round: u64, outcome: Outcome) -> Step {
        self.client.rewind(round);
        self.request.round = round;
        self.awaits = Awaits::Nothing;
        Step::Tell(Event::Done { round, outcome })
    }
}
