//! One frame in, one frame out, in three steps: receive it, record what it comes to, and reply.

use super::Round;
use crate::base::ClientId;
use crate::error::Error;
use crate::journal::Event;
use crate::protocol::{Answer, Frame, Protocol, batch, emit};
use crate::staging::{self, Staging};
use crate::status::Abort;
use ringsum_client::Ending;
use ringsum_client::internals::wire::{Ask, Doc, HEADER, Request, Say};
use std::time::Duration;

fn addressee(request: &Request<'_>) -> Option<u64> {
    (!matches!(request.ask, Ask::Poll { live: false, .. })).then_some(request.round)
}

/// The round that a frame is for; `None` if it is for the newest, or is malformed.
pub fn addressed(frame: &[u8]) -> Option<u64> {
    addressee(&Request::parse(frame).ok()?)
}

/// Answers a frame when there is no round, or not the one that it is [addressed] to.
pub fn answer_without_round(frame: &[u8], reply: &mut Vec<u8>) -> Result<Answer, Error> {
    let request = Request::parse(frame)?;
    let say = match addressee(&request) {
        Some(_) => Say::Ended(Ending::UnknownRound),
        None => Say::Wait,
    };
    Ok(emit(request.round, say, &request, reply))
}

impl Round {
    /// Answers one frame from an authenticated client, into `reply`.
    ///
    /// A frame that is repeated, late or out of turn changes nothing, and is answered with what the
    /// client should do now. After an error, nothing in the frame has been acknowledged.
    pub fn handle(
        &mut self,
        client: ClientId,
        frame: &[u8],
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let request = Request::parse(frame)?;
        if !self.is_addressed_by(&request) {
            return answer_without_round(frame, reply);
        }
        let frame = Frame { client, request, now, staging };
        self.tick(now);
        if let Some(event) = self.protocol.receive(&self.core, frame)? {
            self.advance(vec![event], now);
        }
        match self.reply(frame, reply) {
            Err(Error::Damaged(damage)) => {
                self.record(Event::Aborted(Abort::Damaged(damage)));
                Ok(emit(self.core.spec.number, Say::Ended(Ending::Aborted), &request, reply))
            }
            answer => answer,
        }
    }

    /// How long a client that has nothing to do may stay away, if this round still concerns it.
    #[doc(hidden)]
    pub fn return_in(&self, client: ClientId) -> Option<Duration> {
        self.protocol.return_in(&self.core, client).filter(|_| !self.core.phase.is_over())
    }

    /// For transports on which an exchange is dear: the replies that would name all that a client owes
    /// its neighbours' round in this phase, in order, if it sent that in frames of this size.
    #[doc(hidden)]
    pub fn pending_tasks(
        &self,
        client: ClientId,
        frame_len: u16,
        staging: &impl Staging,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let Protocol::Neighbours(protocol) = &self.protocol else { return Ok(Vec::new()) };
        protocol.pending_tasks(&self.core, client, frame_len, staging)
    }

    pub(crate) fn is_addressed_by(&self, request: &Request<'_>) -> bool {
        addressee(request).is_none_or(|round| round == self.core.spec.number)
    }

    /// The reply to a frame that has been received. [`Error::Damaged`] means that the round cannot go on.
    pub(crate) fn reply(&self, frame: Frame<'_>, reply: &mut Vec<u8>) -> Result<Answer, Error> {
        let Frame { client, request, .. } = frame;
        let number = self.core.spec.number;
        let is_over = self.core.phase.is_over();
        let answer = match request.ask {
            Ask::Get(doc, at) if self.protocol.may_fetch(&self.core, client, doc) => {
                self.serve(frame, doc, at, reply)
            }
            // It is through with this round, or too late for it, and waits for the next.
            Ask::Poll { live: false, .. } if request.round == number || is_over => {
                Ok(emit(number, Say::Wait, &request, reply))
            }
            Ask::Leave(_) => Ok(emit(number, Say::Wait, &request, reply)),
            _ => self.protocol.instruct(&self.core, frame, reply),
        };
        let ending = match answer {
            Err(Error::Damaged(_)) if is_over => Ending::Damaged,
            // The result is gone for good, and its client must not wait for it.
            Err(Error::Staging(error)) if is_over && staging::is_missing(&error) => {
                Ending::UnknownRound
            }
            answer => return answer,
        };
        Ok(emit(number, Say::Ended(ending), &request, reply))
    }

    /// Answers a `Get` that the client may make.
    fn serve(
        &self,
        frame: Frame<'_>,
        doc: Doc,
        at: u32,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let Frame { request, staging, .. } = frame;
        let core = &self.core;
        let terms = core.terms();
        let mut batch = batch(terms, doc, at..terms.records(doc), request.frame)?;
        if doc == Doc::Clauses {
            // Clauses differ in length.
            let ends = core.clauses[at as usize..].iter().scan(HEADER, |end, clause| {
                *end += clause.len();
                Some(*end)
            });
            batch.count = ends.take_while(|&end| end <= request.frame.into()).count() as u16;
        }
        emit(core.spec.number, Say::Data(batch), &request, reply);
        let count = usize::from(batch.count);
        let start = u64::from(at) * terms.record(doc).len as u64;
        let len = count * terms.record(doc).len;
        match doc {
            Doc::Announcement => reply.extend(terms.emit()),
            Doc::Clauses => reply.extend(core.clauses[at as usize..][..count].concat()),
            Doc::KemKeys => {
                let keys = core.spec.trustees.iter().flat_map(|offer| &offer.kem_key);
                reply.extend(keys.skip(at as usize).take(len));
            }
            Doc::Layout => reply.extend(&core.spec.layout[at as usize..][..len]),
            Doc::Model => core.own(doc).append(staging, start, len, reply)?,
            Doc::Result if terms.output.is_none() => {
                core.own(doc).append(staging, start, len, reply)?;
            }
            _ => self.protocol.fetch(core, frame, batch, reply)?,
        }
        Ok(Answer::Ready)
    }
}
