//! A request, and its answer.
//!
//! The answer's frames go to the client as if it had asked for each. What it asks for next is not sent.
//! That only shows whether it has taken the frame, and whether it now needs the stored model.

use noise_protocol::patterns::noise_ik;
use rand_core::CryptoRng;
use zeroize::Zeroize;

use super::{Awaits, BUSY, Error, Event, Messenger, ModelStore, State, Step};
use crate::round::trustee::Kem;
use crate::transport::channel::{self, WELCOME_LEN};
use crate::transport::conversation::{POLL_MS, UNTOLD_MS, jittered};
use crate::transport::greeting::{self, Greeting, Opening};
use crate::wire::message::{REQUEST, REQUEST_LEN, REQUEST_PROLOGUE, Record};
use crate::wire::{Ask, Batch, Doc, HEADER, Reply, Request, Say};
use crate::{Application, Outcome, Participant, Progress, Reason};

/// What has come of the answer in hand.
#[derive(Default)]
pub(super) struct Reading {
    /// When the aggregator has said to come back.
    later_ms: Option<u32>,
    /// The offset in the model that the client has asked for, if that is what it needs next.
    asked: Option<u32>,
    /// Whether the frame in the record buffer came from the store.
    is_recalled: bool,
    /// How many bytes of a new model the store has taken.
    stored: usize,
    /// Their digest, once they are all there and can be trusted.
    verified: Option<[u8; 32]>,
}

impl Reading {
    /// Passes on bytes of a model, if they are the very next.
    fn store(&mut self, store: &mut impl ModelStore, offset: u32, bytes: &[u8]) {
        let offset = offset as usize;
        let is_taken = (offset == 0 || offset == self.stored) && store.write(offset, bytes);
        self.stored = if is_taken { offset + bytes.len() } else { 0 };
        self.verified = None;
    }
}

impl<W: AsMut<[u32]>, A: Application, K: Kem, S: ModelStore> Messenger<'_, W, A, K, S> {
    /// Rule 24: each request has a fresh ephemeral key.
    #[inline(never)]
    pub(super) fn begin_request(&mut self, rng: &mut impl CryptoRng) -> Step {
        // What a cut answer has left of a round is dropped, since no other answer can continue it.
        match self.awaits {
            Awaits::Nothing | Awaits::Receipt => self.client.rewind(self.request.round),
            Awaits::Result => self.client.await_result(self.request.round),
            Awaits::ReceiptOrRepeat => {}
        }
        self.request.awaits = self.awaits != Awaits::Nothing;
        let held = self.store.digest().filter(|_| !self.is_store_damaged);
        self.request.held = held.unwrap_or_default();
        self.reading = Reading::default();
        self.wipe();
        Greeting::new(&self.client.credential().channel(), self.scratch.0).begin(rng);
        self.state = State::Requesting(0);
        BUSY
    }

    #[inline(never)]
    pub(super) fn make_request(&mut self, done: u8) -> Result<Step, Error> {
        let credential = self.client.credential().channel();
        let greeting = Greeting::new(&credential, self.scratch.0);
        if done < greeting::BEFORE_HELLO {
            greeting.step(done, &[])?;
            self.state = State::Requesting(done + 1);
            return Ok(BUSY);
        }
        let out = self.record.first_mut(REQUEST_LEN);
        out[0] = REQUEST;
        greeting.open(&opening(&self.request.emit()), &mut out[1..])?;
        self.state = State::AwaitingAnswer;
        Ok(Step::Request)
    }

    pub(super) fn await_answer(&mut self) -> Step {
        if !self.record.has(WELCOME_LEN) {
            return Step::Tell(Event::Read);
        }
        self.state = State::Accepting(greeting::BEFORE_HELLO);
        BUSY
    }

    #[inline(never)]
    pub(super) fn accept(&mut self, done: u8) -> Result<Step, Error> {
        let credential = self.client.credential().channel();
        let greeting = Greeting::new(&credential, self.scratch.0);
        let welcome = self.record.first(WELCOME_LEN);
        if done < greeting::STEPS {
            greeting.step(done, welcome)?;
            self.state = State::Accepting(done + 1);
            return Ok(BUSY);
        }
        self.channel = Some(greeting.finish_after(&opening(&self.request.emit()), welcome)?);
        // Rule 24: the request's secret opens one answer.
        self.scratch.0.zeroize();
        self.next_record();
        Ok(BUSY)
    }

    fn next_record(&mut self) {
        self.record.clear();
        self.reading.is_recalled = false;
        self.state = State::Receiving;
    }

    /// Opens a record once it is whole, and deals with it unless it is a frame for the client.
    #[inline(never)]
    pub(super) fn receive(&mut self) -> Result<Step, Error> {
        let channel = self.channel.as_mut().ok_or(channel::Error::Unauthentic)?;
        if !self.record.open(channel)? {
            return Ok(Step::Tell(Event::Read));
        }
        let awaits_receipt = matches!(self.awaits, Awaits::Receipt | Awaits::ReceiptOrRepeat);
        let mut step = BUSY;
        match Record::parse(self.record.content())? {
            Record::End => return Ok(self.end_answer()),
            Record::NewestModel(offset, bytes) if self.request.wants.newest_model => {
                self.reading.store(&mut self.store, offset, bytes);
            }
            Record::NewestDigest(&digest) if self.request.wants.newest_model => {
                self.reading.verified = Some(digest);
            }
            Record::NewestModel(..) | Record::NewestDigest(_) => {}
            Record::Frame(frame) => match Reply::parse(frame)? {
                Reply { say: Say::Later { ms }, .. } => self.reading.later_ms = Some(ms),
                Reply { round, .. } if awaits_receipt && round != self.request.round => {}
                Reply { round, say: Say::Stored } if awaits_receipt => step = self.uploaded(round),
                Reply { round, say: Say::Ended(ending) } if awaits_receipt => {
                    step = self.finish(round, Outcome::Ended(ending));
                }
                _ if awaits_receipt => {}
                // Rule 22: this would have the client train, and the answer has yet to prove whole.
                Reply { say: Say::Task(_), .. } if self.client.is_invited() => {}
                Reply { round, say } => {
                    if let Say::Data(Batch { doc: Doc::Model, at, bytes, .. }) = say
                        && self.reading.asked == Some(at)
                        && self.client.announcement().is_some_and(|own| own.round() == round)
                    {
                        self.reading.store(&mut self.store, at, bytes);
                    }
                    self.state = State::Taking;
                    return Ok(BUSY);
                }
            },
        }
        self.next_record();
        Ok(step)
    }

    /// Has the client work on the frame in the record buffer.
    #[inline(never)]
    pub(super) fn take(&mut self, rng: &mut impl CryptoRng) -> Result<Step, Error> {
        let step = match self.client.advance(Some(self.record.content()), self.scratch.0, rng)? {
            Progress::Busy => return Ok(BUSY),
            Progress::Send(len) => match Request::parse(&self.scratch.0[..len])?.ask {
                Ask::Leave(Reason::Corrupt) if self.reading.is_recalled => {
                    return Err(self.distrust_store());
                }
                // Its next step ends the round.
                Ask::Leave(_) => return Ok(BUSY),
                Ask::Get(Doc::Model, offset) if self.holds_model() => {
                    self.state = State::Recalling(offset);
                    return Ok(BUSY);
                }
                Ask::Get(Doc::Model, offset) => {
                    self.reading.asked = Some(offset);
                    BUSY
                }
                _ => {
                    if self.reading.asked.take().is_some() {
                        let terms = self.client.past_model().map(|round| &round.terms);
                        let stored = terms.filter(|t| t.model_len as usize == self.reading.stored);
                        self.reading.verified = stored.map(|terms| terms.model);
                    }
                    BUSY
                }
            },
            Progress::Uploaded { round } => self.uploaded(round),
            Progress::Done { round, outcome } => {
                self.reading.asked = None;
                self.finish(round, outcome)
            }
            Progress::Wait => BUSY,
        };
        self.next_record();
        Ok(step)
    }

    /// Rule 27: whether the round's model is the one that this very request has named.
    fn holds_model(&self) -> bool {
        let held = self.request.held;
        held != [0; _] && self.client.announcement().is_some_and(|round| round.terms.model == held)
    }

    /// Makes a frame of the stored model. The client hashes that as it would a download (rule 14).
    #[inline(never)]
    pub(super) fn recall(&mut self, offset: u32) -> Result<Step, Error> {
        let terms = &self.client.announcement().ok_or(Error::Incomplete)?.terms;
        let (header, room) = self.record.room().split_at_mut(HEADER);
        let count = room.len().min((terms.model_len - offset) as usize);
        let batch = Batch { doc: Doc::Model, at: offset, count: count as u16, bytes: &[] };
        Reply { round: terms.round, say: Say::Data(batch) }.emit(header);
        if !self.store.read(offset as usize, &mut room[..count]) {
            return Err(self.distrust_store());
        }
        self.record.set_content_len(HEADER + count);
        self.reading.is_recalled = true;
        self.state = State::Taking;
        Ok(BUSY)
    }

    fn distrust_store(&mut self) -> Error {
        self.is_store_damaged = true;
        Error::DamagedModel
    }

    /// Rule 24: only an answer confirms an upload.
    fn uploaded(&mut self, round: u64) -> Step {
        self.request.round = round;
        if self.request.wants.result {
            self.client.await_result(round);
            self.awaits = Awaits::Result;
        } else {
            self.client.rewind(round);
            self.awaits = Awaits::Nothing;
        }
        Step::Tell(Event::Uploaded { round })
    }

    /// Rule 22: only a whole answer leaves a model in the store, or leads to training.
    fn end_answer(&mut self) -> Step {
        self.wipe();
        self.state = State::Answered;
        let Reading { verified: Some(digest), stored: len @ 1.., .. } = self.reading else {
            return BUSY;
        };
        if !self.store.commit(len, &digest) {
            return BUSY;
        }
        self.is_store_damaged = false;
        Step::Tell(Event::NewModel)
    }

    pub(super) fn conclude(&mut self, rng: &mut impl CryptoRng) -> Step {
        if self.awaits == Awaits::Nothing && self.client.is_invited() {
            self.state = State::Training;
            return BUSY;
        }
        self.end_exchange();
        let ms = self.reading.later_ms.map_or(UNTOLD_MS, |ms| ms.max(POLL_MS));
        Step::Tell(Event::Sleep { ms: jittered(ms, 8, rng) })
    }
}

fn opening(request: &[u8]) -> Opening<'_> {
    Opening { pattern: noise_ik, prologue: REQUEST_PROLOGUE, payload: request }
}
