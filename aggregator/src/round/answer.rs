//! One frame in, one frame out.

use super::{Member, Round};
use crate::Error;
use crate::journal::Event;
use crate::phase::Phase;
use crate::spec::ClientId;
use crate::staging::{self, Area, Staging};
use crate::status::Loss;
use ringsum_client::internals::announcement::Record;
use ringsum_client::internals::graph::Neighbours;
use ringsum_client::internals::keys::{SEALED_KEY, SEALED_SHARES, TAG, hash, truncate};
use ringsum_client::internals::wire::{Ask, Batch, Doc, HEADER, Malformed, Reply, Request, Say};
use ringsum_client::{Ending, Policy, Reason};
use std::io;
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

fn emit(round: u64, say: Say<'_>, request: &Request<'_>, reply: &mut Vec<u8>) -> Answer {
    reply.clear();
    reply.resize(HEADER, 0);
    let len = Reply { round, say }.emit(reply);
    reply.truncate(len);
    match (say, request.ask) {
        (Say::Wait, Ask::Poll { hold_ms, .. }) if hold_ms > 0 => {
            Answer::Idle { hold: Duration::from_millis(hold_ms.into()) }
        }
        _ => Answer::Ready,
    }
}

/// As many of `records` as fit a frame.
fn batch(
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

/// Appends `len` staged bytes.
fn copy(
    staging: &impl Staging,
    from: (Area, u64),
    len: usize,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    let start = out.len();
    out.resize(start + len, 0);
    staging::read(staging, from, &mut out[start..])
}

impl Member {
    pub(crate) fn tag(&self) -> [u8; TAG] {
        std::array::from_fn(|i| self.keys[i])
    }

    pub(crate) fn mask_key(&self) -> [u8; 32] {
        std::array::from_fn(|i| self.keys[TAG + i])
    }

    fn seal_key(&self) -> [u8; 32] {
        std::array::from_fn(|i| self.keys[TAG + 32 + i])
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
        let is_idle = match request.ask {
            Ask::Poll { live: true, .. } => false,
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
            Ask::Get(doc, at) if self.may_fetch(client, doc) => {
                if doc == Doc::Roster && !self.roster_shown && !self.phase.is_over() {
                    // The mark outlives a journal that loses its end, and the entry has it synced.
                    staging.write(Area::Uploads, staging::ROSTER_SHOWN, &[1])?;
                    self.record(Event::RosterShown);
                }
                let records = at..self.terms().records(doc);
                let batch = batch(doc, records, self.terms().record(doc), request.frame)?;
                emit(number, Say::Data(batch), &request, reply);
                return match self.fetch(client, batch, staging, reply) {
                    // The result is gone for good, and its client must not wait for it.
                    Err(error) if self.phase.is_over() && staging::is_missing(&error) => {
                        answer_without_round(frame, reply)
                    }
                    fetched => Ok(fetched.map(|()| Answer::Ready)?),
                };
            }
            Ask::Get(..) => false,
            Ask::Put(Doc::Keys, _, record) => self.join(client, record).map(|()| false)?,
            Ask::Put(doc, at, records) => {
                self.stage(client, doc, at, records, staging).map(|()| false)?
            }
        };
        self.tick(now);
        let say = if is_idle { Say::Wait } else { self.instruct(client, request.frame)? };
        let answer = emit(number, say, &request, reply);
        if let (Say::Task(task), Some(&seat)) = (say, self.seated.get(&client)) {
            self.inputs(seat, task, staging, reply)?;
        }
        Ok(answer)
    }

    fn seat_of(&self, client: ClientId) -> Option<(u32, &Member)> {
        let seat = *self.seated.get(&client)?;
        Some((seat, self.member(seat)?))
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
            Some(&(doc, records)) => task(doc, member.staged..records),
            None if member.on_roster && self.phase == Phase::Done => task(Doc::Result, 0..1),
            None if member.on_roster || member.lost.is_none() => Ok(Say::Wait),
            None => Ok(Say::Ended(Ending::Dropped)),
        }
    }

    /// Gives a client a random free seat, unless its seat is fixed.
    fn join(&mut self, client: ClientId, record: &[u8]) -> Result<(), Malformed> {
        if record.len() != self.terms().record(Doc::Keys).len {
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
        let Some((seat, member)) = self.seat_of(client) else { return Ok(()) };
        let is_next = |owed: &&(Doc, u32)| owed.0 == doc && member.staged == at;
        let Some(&(_, records)) = member.owed.last().filter(is_next) else { return Ok(()) };
        let len = self.terms().record(doc).len;
        let count = (bytes.len() / len) as u32;
        if !bytes.len().is_multiple_of(len) || !(1..=records - at).contains(&count) {
            return Err(Malformed::Field.into());
        }

        let (area, offset) = staging::place(self.terms(), doc, seat, at);
        staging.write(area, offset, bytes)?;
        self.update(seat, |member| member.staged += count);
        if at + count == records {
            self.record(Event::Completed { seat, doc });
        }
        Ok(())
    }

    fn may_fetch(&self, client: ClientId, doc: Doc) -> bool {
        let Some((seat, member)) = self.seat_of(client) else {
            return matches!(doc, Doc::Announcement | Doc::Layout)
                && self.refusal(client).is_none();
        };
        let (is_in, done) = (member.on_roster || member.lost.is_none(), self.phase == Phase::Done);
        (is_in && self.phase != Phase::Aborted)
            && match doc {
                Doc::Announcement | Doc::Layout | Doc::Place => true,
                Doc::Model => self.phase == Phase::Upload,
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
    fn fetch(
        &self,
        client: ClientId,
        Batch { doc, at, count, .. }: Batch<'_>,
        staging: &impl Staging,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let terms = self.terms();
        let len = usize::from(count) * terms.record(doc).len;
        match (doc, self.seat_of(client)) {
            (Doc::Announcement, _) => out.extend(terms.emit()),
            (Doc::Layout, _) => out.extend(&self.spec.layout[at as usize..][..len]),
            (Doc::Model, _) => {
                copy(staging, (Area::Uploads, staging::MODEL + u64::from(at)), len, out)?
            }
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
                let output = terms.output.and_then(|output| self.member(output));
                self.put_key(output.map_or([0; 32], Member::seal_key), out);
                let rank = self.recipients.partition_point(|&other| other < seat) as u32;
                copy(staging, staging::place(terms, Doc::Wrap, seat, rank), SEALED_KEY, out)?;
            }
            _ => copy(staging, staging::place(terms, Doc::Result, 0, at), len, out)?,
        }
        Ok(())
    }

    /// Appends the inputs of a task.
    fn inputs(
        &self,
        seat: u32,
        Batch { doc, at, count, .. }: Batch<'_>,
        staging: &impl Staging,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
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
                        copy(
                            staging,
                            staging::place(terms, Doc::Shares, other, ours),
                            SEALED_SHARES,
                            out,
                        )?;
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
                let rest = (Area::Uploads, staging::rest(terms, at));
                copy(staging, rest, count * terms.params.strip_bytes(), out)?;
            }
            _ => {}
        }
        Ok(())
    }
}
