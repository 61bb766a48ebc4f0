//! What a client is told, what it may fetch, and what is taken from it.

use crate::Error;
use crate::journal::Event;
use crate::phase::Phase;
use crate::round::answer::{Answer, batch, emit};
use crate::round::{Member, Round};
use crate::spec::{ClientId, Deadlines};
use crate::staging::{self, Staging};
use crate::status::Loss;
use ringsum_client::internals::graph::Neighbours;
use ringsum_client::internals::keys::{
    SEALED_KEY, SEALED_SHARES, TAG, hash, is_low_order, truncate,
};
use ringsum_client::internals::wire::{Ask, Batch, Doc, Malformed, Request, Say};
use ringsum_client::{Ending, Policy, Reason};
use std::time::Duration;

impl Round {
    /// Takes a frame that fetches nothing, and says what the client should do now.
    pub(in crate::round) fn answer_among_neighbours(
        &mut self,
        client: ClientId,
        request: &Request<'_>,
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let number = self.spec.number;
        let is_idle = match request.ask {
            Ask::Poll { live: false, .. } => {
                // It has left this round, and its word of that never arrived.
                if request.round == number && self.seated.contains_key(&client) {
                    self.lose(client, Loss::Left(Reason::StateLost));
                }
                request.round == number || self.phase.is_over()
            }
            Ask::Leave(reason) => {
                self.lose(client, Loss::Left(reason));
                true
            }
            Ask::Put(Doc::Keys, _, record) => self.join(client, record).map(|()| false)?,
            Ask::Put(doc, at, records) => {
                self.stage(client, doc, at, records, staging).map(|()| false)?
            }
            _ => false,
        };
        self.tick(now);
        let say = if is_idle { Say::Wait } else { self.instruct(client, request.frame)? };
        let answer = emit(number, say, request, reply);
        if let (Say::Task(task), Some(&seat)) = (say, self.seated.get(&client)) {
            self.inputs(seat, task, staging, reply)?;
        }
        Ok(answer)
    }

    /// The next phase can begin at any moment, and most of its time must be left for its work.
    pub(in crate::round) fn patience_among_neighbours(&self, client: ClientId) -> Option<Duration> {
        let Deadlines { cohort, upload, finish, recover, .. } = self.spec.deadlines;
        match self.seat_of(client) {
            Some((_, member)) if !member.owed.is_empty() => Some(Duration::ZERO),
            Some((_, member)) if member.lost.is_none() => {
                Some(cohort.min(upload).min(finish).min(recover) / 8)
            }
            _ => None,
        }
    }

    /// Why a client without a seat cannot have one, if it cannot.
    fn refusal(&self, client: ClientId) -> Option<Ending> {
        let reserved = self
            .spec
            .output_client
            .is_some_and(|id| id != client && !self.seated.contains_key(&id));
        if !self.spec.invites(client) {
            Some(Ending::NotInvited)
        } else if self.seated.len() + usize::from(reserved) >= self.seats.len() {
            Some(Ending::Full)
        } else {
            (self.phase != Phase::Join).then_some(Ending::Closed)
        }
    }

    /// What a client should do now.
    fn instruct(&self, client: ClientId, frame: u16) -> Result<Say<'static>, Malformed> {
        let task =
            |doc, records| batch(doc, records, self.terms().record(doc), frame).map(Say::Task);
        if self.phase == Phase::Aborted {
            return Ok(Say::Ended(Ending::Aborted));
        }
        let Some((_, member)) = self.seat_of(client) else {
            return self
                .refusal(client)
                .map_or(task(Doc::Keys, 0..1), |ending| Ok(Say::Ended(ending)));
        };
        match member.owed.last() {
            Some(&(doc, records)) => task(doc, member.inbound.staged..records),
            None if member.on_roster && self.phase == Phase::Done => task(Doc::Result, 0..1),
            None if member.on_roster || member.lost.is_none() => Ok(Say::Wait),
            None => Ok(Say::Ended(Ending::Dropped)),
        }
    }

    /// Gives a client a random free seat, unless its seat is fixed.
    fn join(&mut self, client: ClientId, record: &[u8]) -> Result<(), Malformed> {
        let is_weak = || record[TAG..].as_chunks().0.iter().any(is_low_order);
        if record.len() != self.terms().record(Doc::Keys).len || is_weak() {
            return Err(Malformed::Field);
        }
        if self.seated.contains_key(&client) || self.refusal(client).is_some() {
            return Ok(());
        }
        let output = self.terms().output;
        let draw = |attempt: u64| {
            let drawn = hash("seat", &[&self.seed, &client.to_le_bytes(), &attempt.to_le_bytes()]);
            (u128::from_le_bytes(truncate(&drawn)) % self.seats.len() as u128) as u32
        };
        let is_free = |&seat: &u32| self.member(seat).is_none();
        let seat = match self.spec.members() {
            Some(members) => members.get(&client).copied().filter(is_free),
            None if self.spec.output_client == Some(client) => output.filter(is_free),
            None => (0..).map(draw).find(|seat| is_free(seat) && Some(*seat) != output),
        };
        let mut keys = [0; _];
        keys[..record.len()].copy_from_slice(record);
        self.record(Event::Joined { client, seat: seat.ok_or(Malformed::Field)?, keys });
        Ok(())
    }

    /// Stages the records if they are the very next that the client owes (rules 10 and 11).
    fn stage(
        &mut self,
        client: ClientId,
        doc: Doc,
        at: u32,
        bytes: &[u8],
        staging: &impl Staging,
    ) -> Result<(), Error> {
        let Some(&seat) = self.seated.get(&client) else { return Ok(()) };
        let Some(member) = &mut self.seats[seat as usize] else { return Ok(()) };
        let is_next = |owed: &&(Doc, u32)| owed.0 == doc && member.inbound.staged == at;
        let Some(&owed) = member.owed.last().filter(is_next) else { return Ok(()) };
        let terms = self.announcement.terms();
        if let Some(checks) = member.inbound.stage(terms, seat, owed, bytes, staging)? {
            self.record(Event::Completed { seat, doc, checks });
        }
        Ok(())
    }

    pub(in crate::round) fn may_fetch_among_neighbours(&self, client: ClientId, doc: Doc) -> bool {
        let Some((seat, member)) = self.seat_of(client) else {
            return matches!(doc, Doc::Announcement | Doc::Clauses | Doc::Layout)
                && self.refusal(client).is_none();
        };
        let (is_in, done) = (member.on_roster || member.lost.is_none(), self.phase == Phase::Done);
        (is_in && self.phase != Phase::Aborted)
            && match doc {
                Doc::Announcement | Doc::Clauses | Doc::Layout | Doc::Place => true,
                Doc::Model => self.phase == Phase::Upload || (done && self.spec.has_deltas()),
                Doc::Frozen => member.frozen,
                Doc::Roster => member.on_roster,
                Doc::ResultKey => done && self.terms().output.is_some_and(|output| output != seat),
                Doc::Result => done,
                _ => false,
            }
    }

    /// A public key as it travels: not at all, within a standing cohort.
    fn put_key(&self, key: [u8; 32], out: &mut Vec<u8>) {
        if self.spec.members().is_none() {
            out.extend(key);
        }
    }

    /// Appends the records that a client fetches.
    pub(in crate::round) fn fetch_among_neighbours(
        &self,
        client: ClientId,
        Batch { doc, at, count, .. }: Batch<'_>,
        staging: &impl Staging,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let terms = self.terms();
        let output = terms.output.and_then(|output| self.member(output));
        let sealed = |doc| output.and_then(|output| output.sent(doc)).ok_or(Malformed::Field);
        match (doc, self.seat_of(client)) {
            (Doc::Place, Some((seat, member))) => {
                out.extend(member.tag());
                out.extend([seat, self.lambda(client)].map(u32::to_le_bytes).as_flattened());
            }
            (Doc::Frozen, Some((seat, _))) => {
                for index in (at as u16..).take(count.into()) {
                    let frozen =
                        self.member(terms.graph.neighbour(seat, index)).filter(|m| m.frozen);
                    out.push(frozen.is_some().into());
                    self.put_key(frozen.map_or([0; 32], Member::mask_key), out);
                }
            }
            (Doc::Roster, Some((seat, _))) => {
                let mut listed = Neighbours::NONE;
                self.neighbours(seat)
                    .filter(|(.., m)| m.on_roster)
                    .for_each(|(i, ..)| listed.insert(i));
                let has_output = terms.output.is_some();
                out.extend((self.recipients.len() as u32 + u32::from(has_output)).to_le_bytes());
                out.push(has_output.into());
                out.extend(listed.bitmap(terms.graph.degree));
            }
            (Doc::ResultKey, Some((seat, _))) => {
                self.put_key(output.map_or([0; 32], Member::seal_key), out);
                let rank = self.recipients.partition_point(|&other| other < seat);
                sealed(Doc::Wrap)?.append(staging, (rank * SEALED_KEY) as u64, SEALED_KEY, out)?;
            }
            _ => {
                let len = terms.record(doc).len;
                let start = u64::from(at) * len as u64;
                sealed(Doc::Seal)?.append(staging, start, usize::from(count) * len, out)?;
            }
        }
        Ok(())
    }

    /// Appends the inputs of a task.
    pub(super) fn inputs(
        &self,
        seat: u32,
        Batch { doc, at, count, .. }: Batch<'_>,
        staging: &impl Staging,
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let (terms, count) = (self.terms(), usize::from(count));
        match doc {
            Doc::Shares => {
                for index in (at as u16..).take(count) {
                    let joined = self.member(terms.graph.neighbour(seat, index));
                    out.push(joined.is_some().into());
                    out.extend(joined.map_or([0; 32], Member::seal_key));
                }
            }
            Doc::Unmask | Doc::Recover => {
                for (index, other, member) in self.asked(doc, seat).skip(at as usize).take(count) {
                    out.extend(index.to_le_bytes());
                    if terms.policy == Policy::Strict {
                        self.put_key(member.mask_key(), out);
                    } else {
                        out.extend(member.seal_key());
                        let ours = terms.graph.mirror(index).into();
                        // A sealed share has a tag of its own. Its holder tests that, so that damage
                        // costs one share and not all of this client's.
                        let (area, offset) = staging::place(terms, Doc::Shares, other, ours);
                        let mut sealed = [0; SEALED_SHARES];
                        staging.read(area, offset, &mut sealed)?;
                        out.extend(sealed);
                    }
                }
            }
            Doc::Wrap => {
                for &other in &self.recipients[at as usize..][..count] {
                    out.extend(other.to_le_bytes());
                    self.put_key(self.member(other).map_or([0; 32], Member::seal_key), out);
                }
            }
            Doc::Seal => {
                let len = terms.params.strip_bytes();
                self.own(doc).append(staging, u64::from(at) * len as u64, count * len, out)?;
            }
            _ => {}
        }
        Ok(())
    }
}
