//! What a device is told, what it may fetch, and what is taken from it.

use super::seats::STALL;
use crate::Error;
use crate::journal::{Event, TrusteeEvent};
use crate::phase::Phase;
use crate::round::Round;
use crate::round::answer::{Answer, batch, emit};
use crate::spec::ClientId;
use crate::staging::Staging;
use crate::status::Loss;
use ringsum_client::Ending;
use ringsum_client::internals::announcement::ATTEMPT;
use ringsum_client::internals::keys::ticket;
use ringsum_client::internals::wire::{Ask, Doc, Malformed, Request, Say};
use std::time::Duration;

impl Round {
    /// Takes a frame that fetches nothing, and says what the device should do now.
    pub(in crate::round) fn answer_among_trustees(
        &mut self,
        client: ClientId,
        request: &Request<'_>,
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let number = self.spec.number;
        let is_idle = match request.ask {
            Ask::Poll { live: false, .. } => request.round == number || self.phase.is_over(),
            Ask::Leave(reason) => {
                self.lose(client, Loss::Left(reason));
                self.trustees.seats.release(client);
                true
            }
            Ask::Put(doc, at, bytes)
                if self.phase == Phase::Upload && self.turned_away(client).is_none() =>
            {
                self.take_part_of_upload(client, doc, at, bytes, now, staging).map(|()| false)?
            }
            _ => false,
        };
        self.tick(now);
        let say = if is_idle { Say::Wait } else { self.tell(client, request.frame, now)? };
        let answer = emit(number, say, request, reply);
        if let (Say::Task(_), Some(sending)) = (say, self.trustees.seats.get(client)) {
            reply.extend(sending.attempt);
        }
        Ok(answer)
    }

    /// Why a device without a whole upload can make none, if it cannot.
    pub(super) fn turned_away(&self, client: ClientId) -> Option<Ending> {
        match self.declined.get(&client) {
            _ if self.phase == Phase::Aborted => Some(Ending::Aborted),
            _ if !self.spec.invites(client) => Some(Ending::NotInvited),
            Some(Loss::Refused { .. }) => Some(Ending::Refused),
            Some(Loss::Revoked | Loss::Damaged) => Some(Ending::Dropped),
            _ => (!self.trustees.take_uploads(self.phase)).then_some(Ending::Closed),
        }
    }

    fn tell(&self, client: ClientId, frame: u16, now: Duration) -> Result<Say<'static>, Malformed> {
        let (terms, seats) = (self.terms(), &self.trustees.seats);
        let task = |doc, records| {
            batch(doc, records, terms.record(doc), frame - ATTEMPT as u16).map(Say::Task)
        };
        match (self.phase, self.seated.contains_key(&client)) {
            (Phase::Done, true) => return task(Doc::Result, 0..1),
            (Phase::Aborted, _) | (_, false) => {}
            (_, true) => return Ok(Say::Stored),
        }
        match (self.turned_away(client), seats.get(client)) {
            (Some(ending), _) => Ok(Say::Ended(ending)),
            _ if self.seated.len() == self.seats.len() => Ok(Say::Wait),
            (_, Some(sending)) if sending.ticket.is_none() => {
                task(Doc::Ticket, sending.inbound.staged..sending.ticket_len.into())
            }
            (_, Some(sending)) => task(Doc::Upload, sending.inbound.staged..terms.strips()),
            _ if self.phase == Phase::Upload && seats.has_room(now) => task(Doc::Keys, 0..1),
            _ => Ok(Say::Wait),
        }
    }

    /// Stages the records if they are the very next of the device's attempt, or start another (rule 11).
    fn take_part_of_upload(
        &mut self,
        client: ClientId,
        doc: Doc,
        at: u32,
        bytes: &[u8],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<(), Error> {
        let (terms, seats) = (self.announcement.terms(), &mut self.trustees.seats);
        let (attempt, bytes) = bytes.split_first_chunk().ok_or(Malformed::Truncated)?;
        let is_new = seats.get(client).is_none_or(|sending| sending.attempt != *attempt);
        if (doc, at) == (Doc::Ticket, 0) && is_new && !self.seated.contains_key(&client) {
            let Some(with_kem @ 0..=1) = bytes.first() else { return Err(Malformed::Field.into()) };
            let len = ticket::len(terms.graph.degree.into(), *with_kem == 1);
            seats.begin(client, *attempt, len as u16, now);
        }
        let Some(sending) = seats.hear(client, now) else { return Ok(()) };
        let owed = match sending.ticket {
            None => (Doc::Ticket, sending.ticket_len.into()),
            Some(_) => (Doc::Upload, terms.strips()),
        };
        if (sending.attempt, owed.0, sending.inbound.staged) != (*attempt, doc, at) {
            return Ok(());
        }
        let Some(checks) = sending.inbound.stage(terms, sending.seat, owed, bytes, staging)? else {
            return Ok(());
        };
        let Some(check) = sending.ticket else {
            sending.ticket = checks.first().copied();
            return Ok(());
        };
        let (seat, ticket) = (sending.seat, (sending.ticket_len, check));
        seats.end(client);
        self.record(Event::Trustee(TrusteeEvent::Uploaded { client, seat, ticket, checks }));
        Ok(())
    }

    pub(in crate::round) fn may_fetch_among_trustees(&self, client: ClientId, doc: Doc) -> bool {
        let is_seated = self.seated.contains_key(&client);
        let may_upload =
            self.phase == Phase::Upload && !is_seated && self.turned_away(client).is_none();
        let has_result = is_seated && self.phase == Phase::Done;
        match doc {
            Doc::Announcement | Doc::Clauses | Doc::Layout => may_upload || has_result,
            Doc::KemKeys => may_upload,
            Doc::Model => may_upload || has_result && self.spec.has_deltas(),
            Doc::Result => has_result,
            _ => false,
        }
    }

    /// A device that waits for a seat should look again once another may have stalled. One that has
    /// uploaded owes nothing.
    pub(in crate::round) fn patience_among_trustees(&self, client: ClientId) -> Option<Duration> {
        let may_upload = !self.seated.contains_key(&client) && self.turned_away(client).is_none();
        may_upload.then(|| STALL.min(self.spec.deadlines.upload / 8))
    }
}
