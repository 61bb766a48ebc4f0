//! One frame in, one frame out.

use super::Round;
use crate::Error;
use crate::journal::Event;
use crate::spec::ClientId;
use crate::staging::{self, Area, Staging};
use crate::status::Abort;
use ringsum_client::Ending;
use ringsum_client::internals::announcement::Record;
use ringsum_client::internals::wire::{Ask, Batch, Doc, HEADER, Malformed, Reply, Request, Say};
use std::ops::Range;
use std::time::Duration;

/// What a reply holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Something for the client to act on.
    Ready,
    /// "Nothing yet". Rather than send it, the caller may wait up to `hold` for another phase or
    /// round, and handle the same frame again.
    Idle {
        /// How long the client is willing to wait.
        hold: Duration,
    },
}

/// The round that a frame is for; `None` if it is for the newest, or is malformed.
pub fn addressed(frame: &[u8]) -> Option<u64> {
    let request = Request::parse(frame).ok()?;
    (!matches!(request.ask, Ask::Poll { live: false, .. })).then_some(request.round)
}

/// Answers a frame when there is no round, or not the one that it is [addressed] to.
pub fn answer_without_round(frame: &[u8], reply: &mut Vec<u8>) -> Result<Answer, Error> {
    let request = Request::parse(frame)?;
    let say = if addressed(frame).is_some() { Say::Ended(Ending::UnknownRound) } else { Say::Wait };
    Ok(emit(request.round, say, &request, reply))
}

pub(super) fn emit(round: u64, say: Say<'_>, request: &Request<'_>, reply: &mut Vec<u8>) -> Answer {
    reply.clear();
    reply.resize(HEADER, 0);
    let len = Reply { round, say }.emit(reply);
    reply.truncate(len);
    match (say, request.ask) {
        (Say::Wait, Ask::Poll { hold_ms, .. })
        | (Say::Stored, Ask::Poll { live: true, hold_ms })
            if hold_ms > 0 =>
        {
            Answer::Idle { hold: Duration::from_millis(hold_ms.into()) }
        }
        _ => Answer::Ready,
    }
}

/// As many of `records` as fit a frame.
pub(super) fn batch(
    doc: Doc,
    records: Range<u32>,
    record: Record,
    frame: u16,
) -> Result<Batch<'static>, Malformed> {
    let fit = (usize::from(frame) - HEADER) / record.len.max(record.input);
    match fit.min(records.len()) {
        0 => Err(Malformed::Field),
        count => Ok(Batch { doc, at: records.start, count: count as u16, bytes: &[] }),
    }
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
        let (request, number) = (Request::parse(frame)?, self.spec.number);
        if addressed(frame).is_some_and(|round| round != number) {
            return answer_without_round(frame, reply);
        }
        self.tick(now);
        let answered = match request.ask {
            Ask::Get(doc, at) if self.may_fetch(client, doc) => {
                self.serve(client, &request, (doc, at), staging, reply)
            }
            _ if self.has_trustees() => {
                self.answer_among_trustees(client, &request, now, staging, reply)
            }
            _ => self.answer_among_neighbours(client, &request, now, staging, reply),
        };
        let ending = match answered {
            Err(Error::Damaged(_)) if self.phase.is_over() => Ending::Damaged,
            Err(Error::Damaged(damage)) => {
                self.record(Event::Aborted(Abort::Damaged(damage)));
                Ending::Aborted
            }
            // The result is gone for good, and its client must not wait for it.
            Err(Error::Staging(error)) if self.phase.is_over() && staging::is_missing(&error) => {
                Ending::UnknownRound
            }
            other => return other,
        };
        Ok(emit(number, Say::Ended(ending), &request, reply))
    }

    /// How long a client that has nothing to do may stay away, if this round still concerns it.
    #[doc(hidden)]
    pub fn return_in(&self, client: ClientId) -> Option<Duration> {
        let patience = if self.has_trustees() {
            Self::patience_among_trustees
        } else {
            Self::patience_among_neighbours
        };
        patience(self, client).filter(|_| !self.phase.is_over())
    }

    fn may_fetch(&self, client: ClientId, doc: Doc) -> bool {
        if self.has_trustees() {
            self.may_fetch_among_trustees(client, doc)
        } else {
            self.may_fetch_among_neighbours(client, doc)
        }
    }

    /// Answers a `Get` that the client may make.
    fn serve(
        &mut self,
        client: ClientId,
        request: &Request<'_>,
        (doc, at): (Doc, u32),
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        if doc == Doc::Roster && !self.roster_shown && !self.phase.is_over() {
            // The mark outlives a journal that loses its end, and the entry has it synced.
            staging.write(Area::Uploads, staging::ROSTER_SHOWN, &[1])?;
            self.record(Event::RosterShown);
        }
        let terms = self.terms();
        let mut batch = batch(doc, at..terms.records(doc), terms.record(doc), request.frame)?;
        if doc == Doc::Clauses {
            let ends = self.clauses[at as usize..].iter().scan(HEADER, |end, clause| {
                *end += clause.len();
                Some(*end)
            });
            batch.count = ends.take_while(|&end| end <= request.frame.into()).count() as u16;
        }
        emit(self.spec.number, Say::Data(batch), request, reply);
        let (record, count) = (terms.record(doc).len, usize::from(batch.count));
        let (start, len) = (u64::from(at) * record as u64, count * record);
        match doc {
            Doc::Announcement => reply.extend(terms.emit()),
            Doc::Clauses => reply.extend(self.clauses[at as usize..][..count].concat()),
            Doc::KemKeys => {
                let keys = self.spec.trustees.iter().flat_map(|offer| &offer.kem_key);
                reply.extend(keys.skip(at as usize).take(len));
            }
            Doc::Layout => reply.extend(&self.spec.layout[at as usize..][..len]),
            Doc::Model => self.own(doc).append(staging, start, len, reply)?,
            Doc::Result if terms.output.is_none() => {
                self.own(doc).append(staging, start, len, reply)?
            }
            _ => self.fetch_among_neighbours(client, batch, staging, reply)?,
        }
        Ok(Answer::Ready)
    }
}
