//! What each trustee is asked, and what its replies mean.

use super::Trustees;
use crate::base::trustee_message::{self, BATCH, Refusal, Request};
use crate::base::{ClientId, Phase};
use crate::error::Error;
use crate::journal::{Event, TrusteeEvent};
use crate::protocol::common::Core;
use crate::staging::{self, Checker, Fault, Staging};
use crate::status::{Abort, Loss};
use ringsum_client::internals::keys::Context;
use ringsum_client::internals::wire::Doc;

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
    /// These devices' tickets, which bring it to `end` in the queue.
    Check {
        clients: Vec<ClientId>,
        end: usize,
    },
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

/// A question, and what must be recorded before it leaves.
pub(crate) struct Asking {
    pub question: Question,
    /// The loss of each device whose ticket was left out because it is damaged.
    pub losses: Vec<Event>,
}

/// The staged tickets of some devices.
#[derive(Default)]
struct Tickets {
    clients: Vec<ClientId>,
    bytes: Vec<Vec<u8>>,
    /// The devices that are not among those, because their tickets are damaged.
    damaged: Vec<ClientId>,
}

impl Trustees {
    /// What to ask the trustee with this index, if anything.
    pub fn question(
        &self,
        core: &Core,
        index: usize,
        key_of: impl Fn(ClientId) -> [u8; 32],
        staging: &dyn Staging,
    ) -> Result<Option<Asking>, Error> {
        let Some(trustee) = self.trustees.get(index) else { return Ok(None) };
        let context = *core.announcement.context();
        let ask = |topic, request: Request<'_>, expected| Question {
            context,
            trustee: index as u8,
            topic,
            bytes: request.emit(),
            expected,
        };
        let mut losses = Vec::new();
        let question = match core.phase {
            Phase::Join if !trustee.is_bound => {
                let round = [&core.terms().emit()[..], &core.clauses.concat()].concat();
                ask(Topic::Bind, Request::Bind(&round), 0)
            }
            Phase::Upload if trustee.judged < self.queue.len() => {
                let end = self.queue.len().min(trustee.judged + BATCH);
                let Tickets { clients, bytes, damaged } =
                    self.tickets(&self.queue[trustee.judged..end], staging)?;
                for client in damaged {
                    losses.push(Event::Lost { client, loss: Loss::Damaged });
                }
                let keys = clients.iter().map(|&client| key_of(client));
                let tickets = keys.zip(bytes.iter().map(Vec::as_slice)).collect();
                ask(Topic::Check { clients, end }, Request::Check(context, tickets), bytes.len())
            }
            Phase::Finish if trustee.answer.is_none() => {
                let mut roster: Vec<_> = self.seating.clients().map(key_of).collect();
                roster.sort_unstable();
                let len = staging::size(core.terms(), Doc::Answer) as usize;
                ask(Topic::Close, Request::Close(context, &roster), len)
            }
            _ => return Ok(None),
        };
        Ok(Some(Asking { question, losses }))
    }

    /// The tickets of those of these devices that are still in.
    fn tickets(&self, clients: &[ClientId], staging: &dyn Staging) -> Result<Tickets, Error> {
        let mut tickets = Tickets::default();
        for &client in clients {
            let Some((_, member)) = self.seating.find(client) else { continue };
            match member.ticket.read_all(staging) {
                Ok(bytes) => {
                    tickets.clients.push(client);
                    tickets.bytes.push(bytes);
                }
                Err(Fault::Io(error)) if !staging::is_missing(&error) => return Err(error.into()),
                Err(_) => tickets.damaged.push(client),
            }
        }
        Ok(tickets)
    }

    /// Whether the reply to a question would still change anything.
    fn awaits(&self, core: &Core, question: &Question) -> bool {
        if question.context != *core.announcement.context() {
            return false;
        }
        let trustee = &self.trustees[usize::from(question.trustee)];
        match question.topic {
            Topic::Bind => core.phase == Phase::Join,
            Topic::Check { end, .. } => core.phase == Phase::Upload && trustee.judged < end,
            Topic::Close => core.phase == Phase::Finish && trustee.answer.is_none(),
        }
    }

    /// Stages what a trustee's reply carries, and gives the events that it comes to.
    pub fn receive_reply(
        &mut self,
        core: &Core,
        question: &Question,
        reply: &[u8],
        staging: &dyn Staging,
    ) -> Result<Vec<Event>, Error> {
        if !self.awaits(core, question) {
            return Ok(Vec::new());
        }
        let trustee = question.trustee;
        let refused = |refusal| Ok(vec![Event::Aborted(Abort::Trustee { trustee, refusal })]);
        let bytes = match trustee_message::answer(reply) {
            Ok(bytes) if bytes.len() == question.expected => bytes,
            Ok(_) => return refused(Refusal::Malformed),
            Err(refusal) => return refused(refusal),
        };
        let mut events = Vec::new();
        match &question.topic {
            Topic::Bind => self.trustees[usize::from(trustee)].is_bound = true,
            Topic::Check { clients, end } => {
                for (&client, &verdict) in clients.iter().zip(bytes) {
                    if let Err(refusal) = Refusal::of(verdict)
                        && self.seating.is_seated(client)
                    {
                        events
                            .push(Event::Lost { client, loss: Loss::Refused { trustee, refusal } });
                    }
                }
                events.push(TrusteeEvent::Judged { trustee, count: *end as u32 }.into());
            }
            Topic::Close => {
                let terms = core.terms();
                staging::locate(terms, Doc::Answer, trustee.into(), 0).write(staging, bytes)?;
                let checks = Checker::of(bytes, staging::piece(terms.record(Doc::Answer).len));
                events.push(TrusteeEvent::Answered { trustee, checks }.into());
            }
        }
        Ok(events)
    }
}
