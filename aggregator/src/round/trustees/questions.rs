//! What each trustee is asked, and what its replies mean.

use crate::Error;
use crate::journal::{Event, TrusteeEvent};
use crate::phase::Phase;
use crate::round::Round;
use crate::spec::ClientId;
use crate::staging::{self, Checker, Fault, Staging};
use crate::status::{Abort, Loss};
use crate::trustee::Refusal;
use crate::trustee::message::{BATCH, Request, answer};
use ringsum_client::internals::keys::Context;
use ringsum_client::internals::wire::Doc;
use std::time::Duration;

/// A request for one trustee. It may be sent any number of times.
#[derive(Debug)]
pub struct Question {
    context: Context,
    trustee: u8,
    topic: Topic,
    bytes: Vec<u8>,
    /// The length of what a reply that is no refusal holds.
    expected: usize,
}

#[derive(Debug)]
enum Topic {
    Bind,
    /// These devices' tickets, which bring it so far in the queue.
    Check(Vec<ClientId>, usize),
    Close,
}

impl Question {
    /// What to send.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The longest that the reply can be.
    pub fn reply_limit(&self) -> usize {
        2 + self.expected
    }
}

impl Round {
    /// What to ask the trustee with this index in [`Self::trustees`], if anything. `key_of` gives a
    /// client's enrolled public key.
    ///
    /// Rule 10: like a reply to a client, it may leave only once the journal is durable.
    pub fn question(
        &mut self,
        trustee: usize,
        key_of: impl Fn(ClientId) -> [u8; 32],
        staging: &impl Staging,
    ) -> Result<Option<Question>, Error> {
        let (context, terms) = (*self.announcement.context(), *self.terms());
        let Some(state) = self.trustees.each.get(trustee) else { return Ok(None) };
        let (topic, bytes, expected) = match self.phase {
            Phase::Join if !state.is_bound => {
                let round = [&terms.emit()[..], &self.clauses.concat()].concat();
                (Topic::Bind, Request::Bind(&round).emit(), 0)
            }
            Phase::Upload if state.judged < self.trustees.queue.len() => {
                let end = self.trustees.queue.len().min(state.judged + BATCH);
                let tickets = self.tickets(state.judged..end, staging)?;
                let request = tickets.iter().map(|(client, ticket)| (key_of(*client), &ticket[..]));
                let bytes = Request::Check(context, request.collect()).emit();
                let clients: Vec<_> = tickets.into_iter().map(|(client, _)| client).collect();
                let count = clients.len();
                (Topic::Check(clients, end), bytes, count)
            }
            Phase::Finish if state.answer.is_none() => {
                let mut roster: Vec<_> = self.seated.keys().map(|&client| key_of(client)).collect();
                roster.sort_unstable();
                let len = staging::size(&terms, Doc::Answer) as usize;
                (Topic::Close, Request::Close(context, &roster).emit(), len)
            }
            _ => return Ok(None),
        };
        Ok(Some(Question { context, trustee: trustee as u8, topic, bytes, expected }))
    }

    /// The tickets in a stretch of the queue whose devices are still in. A damaged one is left out.
    fn tickets(
        &mut self,
        stretch: std::ops::Range<usize>,
        staging: &impl Staging,
    ) -> Result<Vec<(ClientId, Vec<u8>)>, Error> {
        let mut tickets = Vec::new();
        for at in stretch {
            let (client, mut ticket) = (self.trustees.queue[at], Vec::new());
            let Some(stored) = self.seat_of(client).and_then(|(_, m)| m.sent(Doc::Ticket)) else {
                continue;
            };
            match stored.append(staging, 0, stored.len as usize, &mut ticket) {
                Ok(()) => tickets.push((client, ticket)),
                Err(Fault::Io(error)) if !staging::is_missing(&error) => return Err(error.into()),
                Err(_) => self.record(Event::Lost { client, loss: Loss::Damaged }),
            }
        }
        Ok(tickets)
    }

    /// Takes a trustee's reply. One that is late or repeated changes nothing; a refusal of anything but
    /// tickets aborts the round. After an error, ask again.
    pub fn answered(
        &mut self,
        question: &Question,
        reply: &[u8],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<(), Error> {
        let (trustee, index) = (question.trustee, usize::from(question.trustee));
        let is_awaited = question.context == *self.announcement.context()
            && match (&question.topic, &self.trustees.each[index]) {
                (Topic::Bind, _) => self.phase == Phase::Join,
                (Topic::Check(_, end), state) => self.phase == Phase::Upload && state.judged < *end,
                (Topic::Close, state) => self.phase == Phase::Finish && state.answer.is_none(),
            };
        let fits = |bytes: &[u8]| bytes.len() == question.expected;
        let answer =
            answer(reply).and_then(|bytes| fits(bytes).then_some(bytes).ok_or(Refusal::Malformed));
        match (&question.topic, answer) {
            _ if !is_awaited => {}
            (_, Err(refusal)) => self.record(Event::Aborted(Abort::Trustee { trustee, refusal })),
            (Topic::Bind, _) => self.trustees.each[index].is_bound = true,
            (Topic::Check(clients, end), Ok(verdicts)) => {
                for (&client, &verdict) in clients.iter().zip(verdicts) {
                    if let (Err(refusal), true) =
                        (Refusal::of(verdict), self.seated.contains_key(&client))
                    {
                        self.record(Event::Lost {
                            client,
                            loss: Loss::Refused { trustee, refusal },
                        });
                    }
                }
                self.record(Event::Trustee(TrusteeEvent::Judged { trustee, count: *end as u32 }));
            }
            (Topic::Close, Ok(bytes)) => {
                let (area, offset) = staging::place(self.terms(), Doc::Answer, trustee.into(), 0);
                staging.write(area, offset, bytes)?;
                let checks =
                    Checker::of(bytes, staging::piece(self.terms().record(Doc::Answer).len));
                self.record(Event::Trustee(TrusteeEvent::Answered { trustee, checks }));
            }
        }
        self.tick(now);
        Ok(())
    }
}
