//! What is taken from a device, what it is told, and what it may fetch.

use super::Trustees;
use super::attempts::STALL;
use crate::base::{ClientId, Phase};
use crate::error::Error;
use crate::journal::{Event, TrusteeEvent, Uploaded};
use crate::protocol::common::Core;
use crate::protocol::machine::{Frame, Responder, StateMachine};
use crate::protocol::reply::{Answer, batch, emit};
use ringsum_client::internals::announcement::ATTEMPT;
use ringsum_client::internals::keys::ticket;
use ringsum_client::internals::wire::{Ask, Doc, Malformed, Say};
use std::time::Duration;

impl Responder for Trustees {
    fn receive(&mut self, core: &Core, frame: Frame<'_>) -> Result<Option<Event>, Error> {
        let client = frame.client;
        match frame.request.ask {
            Ask::Leave(reason) => {
                self.attempts.release(client);
                Ok(self.loss_event(core, client, core.leaving(reason)))
            }
            Ask::Put(doc, at, bytes)
                if core.phase == Phase::Upload && self.turned_away(core, client).is_none() =>
            {
                let upload = self.stage(core, frame, doc, at, bytes)?;
                Ok(upload.map(|upload| TrusteeEvent::Uploaded(upload).into()))
            }
            _ => Ok(None),
        }
    }

    fn instruct(
        &self,
        core: &Core,
        frame: Frame<'_>,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let say = self.next_step(core, frame)?;
        let answer = emit(core.spec.number, say, &frame.request, reply);
        if let (Say::Task(_), Some(attempt)) = (say, self.attempts.get(frame.client)) {
            reply.extend(attempt.name);
        }
        Ok(answer)
    }

    fn may_fetch(&self, core: &Core, client: ClientId, doc: Doc) -> bool {
        let may_upload = core.phase == Phase::Upload && self.is_awaited(core, client);
        let has_result = core.phase == Phase::Done && self.seating.is_seated(client);
        match doc {
            Doc::Announcement | Doc::Clauses | Doc::Layout => may_upload || has_result,
            Doc::KemKeys => may_upload,
            Doc::Model => may_upload || (has_result && core.spec.has_deltas()),
            Doc::Result => has_result,
            _ => false,
        }
    }

    /// A device that waits for a seat should look again once another may have stalled. One that has
    /// uploaded owes nothing.
    fn return_in(&self, core: &Core, client: ClientId) -> Option<Duration> {
        self.is_awaited(core, client).then(|| STALL.min(core.spec.deadlines.upload / 8))
    }
}

impl Trustees {
    /// Whether a device has yet to upload, and may.
    fn is_awaited(&self, core: &Core, client: ClientId) -> bool {
        !self.seating.is_seated(client) && self.turned_away(core, client).is_none()
    }

    /// What a device should do now.
    fn next_step(&self, core: &Core, frame: Frame<'_>) -> Result<Say<'static>, Malformed> {
        let Frame { client, request, now, .. } = frame;
        let terms = core.terms();
        let task = |doc, records| {
            batch(terms, doc, records, request.frame - ATTEMPT as u16).map(Say::Task)
        };
        if self.seating.is_seated(client) && core.phase != Phase::Aborted {
            return if core.phase == Phase::Done {
                task(Doc::Result, 0..1)
            } else {
                Ok(Say::Stored)
            };
        }
        if let Some(ending) = self.turned_away(core, client) {
            return Ok(Say::Ended(ending));
        }
        if self.seating.is_full() {
            return Ok(Say::Wait);
        }
        match self.attempts.get(client) {
            Some(attempt) => {
                let owed = attempt.owed(terms);
                task(owed.doc, attempt.inbound.staged..owed.records)
            }
            None if core.phase == Phase::Upload && self.attempts.has_room(now) => {
                task(Doc::Keys, 0..1)
            }
            None => Ok(Say::Wait),
        }
    }

    /// Stages the records if they are the very next of the device's attempt, or start another (rule 11).
    /// Returns the upload once it is whole.
    fn stage(
        &mut self,
        core: &Core,
        frame: Frame<'_>,
        doc: Doc,
        at: u32,
        bytes: &[u8],
    ) -> Result<Option<Uploaded>, Error> {
        let Frame { client, now, staging, .. } = frame;
        let terms = core.terms();
        let (name, records) = bytes.split_first_chunk().ok_or(Malformed::Truncated)?;
        let is_new = self.attempts.get(client).is_none_or(|attempt| attempt.name != *name);
        if doc == Doc::Ticket && at == 0 && is_new && !self.seating.is_seated(client) {
            let with_kem = match records.first() {
                Some(0) => false,
                Some(1) => true,
                _ => return Err(Malformed::Field.into()),
            };
            let ticket_len = ticket::len(terms.graph.degree.into(), with_kem);
            self.attempts.begin(client, *name, ticket_len as u16, now);
        }
        let Some(attempt) = self.attempts.hear(client, now) else { return Ok(None) };
        let owed = attempt.owed(terms);
        if attempt.name != *name || owed.doc != doc || attempt.inbound.staged != at {
            return Ok(None);
        }
        let seat = attempt.seat;
        let Some(checks) = attempt.inbound.stage(terms, seat, owed, records, staging)? else {
            return Ok(None);
        };
        let Some(ticket_check) = attempt.ticket_check else {
            attempt.ticket_check = checks.first().copied();
            return Ok(None);
        };
        let ticket_len = attempt.ticket_len;
        self.attempts.end(client);
        Ok(Some(Uploaded { client, seat, ticket_len, ticket_check, checks }))
    }
}
