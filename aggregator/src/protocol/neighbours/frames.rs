//! What is taken from a client, what it is told, and what it may fetch.

use super::Neighbours;
use crate::base::{ClientId, Phase};
use crate::error::Error;
use crate::journal::{Event, NeighbourEvent, PublicKeys};
use crate::protocol::common::Core;
use crate::protocol::machine::{Frame, Responder, StateMachine};
use crate::protocol::reply::{Answer, batch, emit};
use crate::spec::Deadlines;
use crate::staging::{self, Staging};
use crate::status::Loss;
use ringsum_client::internals::keys::{TAG, hash, is_low_order, truncate};
use ringsum_client::internals::wire::{Ask, Batch, Doc, Malformed, Request, Say};
use ringsum_client::{Ending, Reason};
use std::time::Duration;

impl Responder for Neighbours {
    fn receive(&mut self, core: &Core, frame: Frame<'_>) -> Result<Option<Event>, Error> {
        let Frame { client, request, staging, .. } = frame;
        Ok(match request.ask {
            // It has left this round, and its word of that never arrived.
            Ask::Poll { live: false, .. }
                if request.round == core.spec.number && self.seating.is_seated(client) =>
            {
                self.loss_event(core, client, Loss::Left(Reason::StateLost))
            }
            Ask::Leave(reason) => self.loss_event(core, client, core.leaving(reason)),
            Ask::Put(Doc::Keys, _, record) => self.join(core, client, record)?,
            Ask::Put(doc, at, records) => self.stage(client, doc, at, records, staging)?,
            Ask::Get(Doc::Roster, _) if self.is_first_to_see_roster(core, client) => {
                // The mark outlives a journal that loses its end, and the entry has it synced.
                staging::ROSTER_SHOWN.write(staging, &[1])?;
                Some(NeighbourEvent::RosterShown.into())
            }
            _ => None,
        })
    }

    fn instruct(
        &self,
        core: &Core,
        frame: Frame<'_>,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let say = self.next_step(core, frame.client, frame.request.frame)?;
        let answer = emit(core.spec.number, say, &frame.request, reply);
        if let (Say::Task(task), Some(seat)) = (say, self.seating.seat_of(frame.client)) {
            self.append_inputs(core, seat, task, frame.staging, reply)?;
        }
        Ok(answer)
    }

    fn may_fetch(&self, core: &Core, client: ClientId, doc: Doc) -> bool {
        let Some((seat, member)) = self.seating.find(client) else {
            return matches!(doc, Doc::Announcement | Doc::Clauses | Doc::Layout)
                && self.turned_away(core, client).is_none();
        };
        if core.phase == Phase::Aborted || !(member.on_roster || member.is_live()) {
            return false;
        }
        let is_done = core.phase == Phase::Done;
        match doc {
            Doc::Announcement | Doc::Clauses | Doc::Layout | Doc::Place => true,
            Doc::Model => core.phase == Phase::Upload || (is_done && core.spec.has_deltas()),
            Doc::Frozen => member.frozen,
            Doc::Roster => member.on_roster,
            Doc::ResultKey => is_done && self.terms.output.is_some_and(|output| output != seat),
            Doc::Result => is_done,
            _ => false,
        }
    }

    fn fetch(
        &self,
        core: &Core,
        frame: Frame<'_>,
        batch: Batch<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        self.append_records(core, frame.client, batch, frame.staging, out)
    }

    /// The next phase can begin at any moment, and most of its time must be left for its work.
    fn return_in(&self, core: &Core, client: ClientId) -> Option<Duration> {
        let Deadlines { cohort, upload, finish, recover, .. } = core.spec.deadlines;
        let (_, member) = self.seating.find(client)?;
        if !member.owed.is_empty() {
            return Some(Duration::ZERO);
        }
        member.is_live().then(|| cohort.min(upload).min(finish).min(recover) / 8)
    }
}

impl Neighbours {
    /// The replies that would name a seated client's tasks in this phase, in order, if it sent each
    /// in frames of this size.
    pub fn pending_tasks(
        &self,
        core: &Core,
        client: ClientId,
        frame_len: u16,
        staging: &dyn Staging,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let Some((seat, member)) = self.seating.find(client) else { return Ok(Vec::new()) };
        let round = core.spec.number;
        let poll = Request { round, frame: frame_len, ask: Ask::Poll { live: true, hold_ms: 0 } };
        let mut replies = Vec::new();
        let mut at = member.inbound.staged;
        for owed in member.owed.iter().rev() {
            while at < owed.records {
                let task = batch(&self.terms, owed.doc, at..owed.records, frame_len)?;
                let mut reply = Vec::new();
                emit(round, Say::Task(task), &poll, &mut reply);
                self.append_inputs(core, seat, task, staging, &mut reply)?;
                replies.push(reply);
                at += u32::from(task.count);
            }
            at = 0;
        }
        Ok(replies)
    }

    fn is_first_to_see_roster(&self, core: &Core, client: ClientId) -> bool {
        !self.roster_shown && !core.phase.is_over() && self.may_fetch(core, client, Doc::Roster)
    }

    /// Why a client without a seat cannot have one, if it cannot.
    fn turned_away(&self, core: &Core, client: ClientId) -> Option<Ending> {
        let is_reserved = |output| output != client && !self.seating.is_seated(output);
        let reserved = usize::from(core.spec.output_client.is_some_and(is_reserved));
        if !core.spec.invites(client) {
            Some(Ending::NotInvited)
        } else if self.seating.taken() + reserved >= self.seating.capacity() as usize {
            Some(Ending::Full)
        } else {
            (core.phase != Phase::Join).then_some(Ending::Closed)
        }
    }

    /// What a client should do now.
    fn next_step(
        &self,
        core: &Core,
        client: ClientId,
        frame_len: u16,
    ) -> Result<Say<'static>, Malformed> {
        let task = |doc, records| batch(&self.terms, doc, records, frame_len).map(Say::Task);
        if core.phase == Phase::Aborted {
            return Ok(Say::Ended(Ending::Aborted));
        }
        let Some((_, member)) = self.seating.find(client) else {
            return match self.turned_away(core, client) {
                Some(ending) => Ok(Say::Ended(ending)),
                None => task(Doc::Keys, 0..1),
            };
        };
        match member.next_owed() {
            Some(owed) => task(owed.doc, member.inbound.staged..owed.records),
            None if member.on_roster && core.phase == Phase::Done => task(Doc::Result, 0..1),
            None if member.on_roster || member.is_live() => Ok(Say::Wait),
            None => Ok(Say::Ended(Ending::Dropped)),
        }
    }

    /// Gives a client a random free seat, unless its seat is fixed.
    fn join(
        &self,
        core: &Core,
        client: ClientId,
        record: &[u8],
    ) -> Result<Option<Event>, Malformed> {
        let is_weak = || record[TAG..].as_chunks().0.iter().any(is_low_order);
        if record.len() != self.terms.record(Doc::Keys).len || is_weak() {
            return Err(Malformed::Field);
        }
        if self.seating.is_seated(client) || self.turned_away(core, client).is_some() {
            return Ok(None);
        }
        let output = self.terms.output;
        let draw = |attempt: u64| {
            let drawn = hash("seat", &[&self.seed, &client.to_le_bytes(), &attempt.to_le_bytes()]);
            (u128::from_le_bytes(truncate(&drawn)) % u128::from(self.seating.capacity())) as u32
        };
        let is_free = |&seat: &u32| self.seating.is_free(seat);
        let seat = match core.spec.members() {
            Some(members) => members.get(&client).copied().filter(is_free),
            None if core.spec.output_client == Some(client) => output.filter(is_free),
            None => (0..).map(draw).find(|seat| is_free(seat) && Some(*seat) != output),
        };
        let seat = seat.ok_or(Malformed::Field)?;
        let keys = PublicKeys::from_record(record)?;
        Ok(Some(NeighbourEvent::Joined { client, seat, keys }.into()))
    }

    /// Stages the records if they are the very next that the client owes (rules 10 and 11).
    fn stage(
        &mut self,
        client: ClientId,
        doc: Doc,
        at: u32,
        bytes: &[u8],
        staging: &dyn Staging,
    ) -> Result<Option<Event>, Error> {
        let Some(seat) = self.seating.seat_of(client) else { return Ok(None) };
        let Some(member) = self.seating.get_mut(seat) else { return Ok(None) };
        let Some(owed) = member.next_owed() else { return Ok(None) };
        if owed.doc != doc || member.inbound.staged != at {
            return Ok(None);
        }
        let checks = member.inbound.stage(&self.terms, seat, owed, bytes, staging)?;
        Ok(checks.map(|checks| NeighbourEvent::Completed { seat, doc, checks }.into()))
    }
}
