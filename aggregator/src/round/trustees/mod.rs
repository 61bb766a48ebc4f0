//! Rounds under `trustee`: each device uploads once, whenever it wakes, and the trustees finish.
//!
//! | phase | lasts until |
//! |---|---|
//! | join | every trustee has bound its keys to the announcement |
//! | upload | it is closed, and every trustee has judged every ticket |
//! | finish | every trustee has answered for the roster |
//!
//! Only uploading has a deadline. A trustee that is down delays the round, and loses nothing.

mod answer;
mod questions;
mod seats;

pub use questions::Question;

use super::{Member, Round};
use crate::journal::{Event, TrusteeEvent};
use crate::phase::Phase;
use crate::spec::ClientId;
use crate::staging::{self, Damage, Stored};
use crate::status::{Abort, Loss, TrusteeState, TrusteeStatus};
use crate::tally::{Message, Tally, Term};
use ringsum_client::internals::wire::Doc;
use seats::Seats;
use std::sync::Arc;
use std::time::Duration;

/// What a trustee round has beside its members, which are the devices whose upload is whole. It is
/// empty under the other policies.
#[derive(Default)]
pub(super) struct Trustees {
    each: Vec<Trustee>,
    /// The uploads in the order of their completion, which is that of their checking.
    queue: Vec<ClientId>,
    seats: Seats,
    is_closed: bool,
}

#[derive(Default)]
struct Trustee {
    is_bound: bool,
    /// How much of the queue it has judged.
    judged: usize,
    refused: u32,
    answer: Option<Arc<Stored>>,
}

impl Trustees {
    pub fn new(count: usize) -> Self {
        Self { each: (0..count).map(|_| Trustee::default()).collect(), ..Self::default() }
    }

    pub fn take_uploads(&self, phase: Phase) -> bool {
        phase <= Phase::Upload && !self.is_closed
    }

    pub fn answers(&self) -> impl Iterator<Item = &Stored> {
        self.each.iter().filter_map(|trustee| trustee.answer.as_deref())
    }

    fn have_judged_all(&self) -> bool {
        self.each.iter().all(|trustee| trustee.judged == self.queue.len())
    }
}

impl Round {
    /// Stops taking uploads in a trustee round. Those that are whole count, if the trustees accept
    /// them. Under another policy it does nothing.
    pub fn close(&mut self, now: Duration) {
        if self.has_trustees() && self.trustees.take_uploads(self.phase) {
            self.record(Event::Trustee(TrusteeEvent::Closed));
            self.tick(now);
        }
    }

    /// What follows from the state, if the phase is at its end.
    pub(super) fn due_among_trustees(&self, now: Duration) -> Option<Event> {
        let (trustees, have, need) = (&self.trustees, self.seated.len(), self.terms().min_roster);
        let is_answered = have == self.seats.len() || have + self.declined.len() >= self.invited();
        let is_late = self.deadline().is_some_and(|deadline| now >= deadline);
        Some(match self.phase {
            Phase::Join | Phase::Upload if trustees.is_closed && have < need as usize => {
                Event::Aborted(Abort::TooFewClients {
                    phase: Phase::Upload,
                    have: have as u32,
                    need,
                })
            }
            Phase::Join if trustees.each.iter().all(|t| t.is_bound) => {
                Event::Entered(Phase::Upload)
            }
            Phase::Upload if trustees.is_closed && trustees.have_judged_all() => {
                Event::Entered(Phase::Finish)
            }
            Phase::Upload
                if !trustees.is_closed
                    && (is_late || is_answered && trustees.have_judged_all()) =>
            {
                Event::Trustee(TrusteeEvent::Closed)
            }
            Phase::Finish if trustees.each.iter().all(|t| t.answer.is_some()) => {
                Event::Entered(Phase::Sum)
            }
            _ => return None,
        })
    }

    pub(super) fn allows_among_trustees(&self, event: &TrusteeEvent) -> bool {
        let is_trustee = |trustee: u8| usize::from(trustee) < self.trustees.each.len();
        self.has_trustees()
            && match *event {
                TrusteeEvent::Uploaded { client, seat, .. } => {
                    self.phase == Phase::Upload
                        && !self.seated.contains_key(&client)
                        && self.seats.get(seat as usize).is_some_and(Option::is_none)
                }
                TrusteeEvent::Judged { trustee, count } => {
                    is_trustee(trustee) && count as usize <= self.trustees.queue.len()
                }
                TrusteeEvent::Closed => true,
                TrusteeEvent::Answered { trustee, .. } => {
                    is_trustee(trustee) && self.phase == Phase::Finish
                }
            }
    }

    pub(super) fn apply_among_trustees(&mut self, event: TrusteeEvent) {
        let terms = self.announcement.terms();
        let stored = |doc, seat, records, checks| {
            Arc::new(staging::stored(terms, Damage { doc, seat: Some(seat) }, records, checks))
        };
        match event {
            TrusteeEvent::Uploaded { client, seat, ticket: (len, check), checks } => {
                let mut member = Member::new(client, [0; _]);
                member.sent = vec![
                    stored(Doc::Ticket, seat, len.into(), vec![check]),
                    stored(Doc::Upload, seat, terms.strips(), checks),
                ];
                self.trustees.seats.release(client);
                self.declined.remove(&client);
                self.seated.insert(client, seat);
                self.seats[seat as usize] = Some(member);
                self.trustees.queue.push(client);
            }
            TrusteeEvent::Judged { trustee, count } => {
                self.trustees.each[usize::from(trustee)].judged = count as usize;
            }
            TrusteeEvent::Closed => {
                (self.trustees.is_closed, self.trustees.seats) = (true, Seats::default());
                self.deadline = None;
            }
            TrusteeEvent::Answered { trustee, checks } => {
                let answer =
                    stored(Doc::Answer, trustee.into(), terms.records(Doc::Answer), checks);
                self.trustees.each[usize::from(trustee)].answer = Some(answer);
            }
        }
    }

    /// Takes a device out, and frees its seat for another.
    pub(super) fn unseat(&mut self, client: ClientId, loss: Loss) {
        if let Some(seat) = self.seated.remove(&client) {
            self.seats[seat as usize] = None;
            match &mut self.replica {
                Some(replica) => replica.vacant = replica.vacant.min(seat),
                None => self.trustees.seats.free(seat),
            }
        }
        self.trustees.seats.release(client);
        if let Loss::Refused { trustee, .. } = loss {
            self.trustees.each.iter_mut().skip(trustee.into()).take(1).for_each(|t| t.refused += 1);
        }
        self.declined.insert(client, loss);
    }

    /// Among replicas, an upload is sent to a seat that only says where it lies on one of them. This
    /// frees that, and gives the first seat that is free on all, if the device may have one.
    pub(super) fn seat_for_delivery(&mut self, client: ClientId, sent_to: u32) -> Option<u32> {
        self.trustees.seats.free(sent_to);
        let is_welcome = self.turned_away(client).is_none();
        let replica = self.replica.as_mut()?;
        let taken = self.seats[replica.vacant as usize..].iter().take_while(|seat| seat.is_some());
        replica.vacant += taken.count() as u32;
        Some(replica.vacant).filter(|&seat| is_welcome && (seat as usize) < self.seats.len())
    }

    /// Whether a loss changes anything. A whole upload counts whatever its device does next.
    pub(super) fn is_loss_among_trustees(&self, client: ClientId, loss: Loss) -> bool {
        if self.seated.contains_key(&client) {
            loss == Loss::Revoked
        } else {
            // One that has only left may still upload, so its revocation is news.
            self.turned_away(client).is_none()
                && (loss == Loss::Revoked || !self.declined.contains_key(&client))
        }
    }

    /// Makes ready to give out seats, in a round that was just opened or replayed.
    pub(super) fn count_free_seats(&mut self) {
        if self.has_trustees() && self.trustees.take_uploads(self.phase) {
            let seats = (0..self.seats.len() as u32).filter(|&seat| self.member(seat).is_none());
            self.trustees.seats = Seats::new(seats);
        }
    }

    /// `d = Σ b_i + a·Σ R_j`; with noise, each trustee has made its own product.
    pub(super) fn summands_among_trustees(&self) -> Tally {
        let uploads = self.members().filter_map(|(_, member)| member.sent(Doc::Upload).cloned());
        let answers = self.trustees.each.iter().filter_map(|trustee| trustee.answer.clone());
        let (shares, keys): (Vec<_>, _) = answers.partition(|_| self.terms().is_noisy());
        Tally {
            announcement: self.announcement.clone(),
            messages: uploads.chain(shares).map(|stored| Message { stored, lambda: 1 }).collect(),
            key: keys.into_iter().map(Term::Whole).collect(),
        }
    }

    /// Where each trustee is, in the order of [`Spec::trustees`](crate::Spec::trustees).
    pub fn trustees(&self) -> Vec<TrusteeStatus> {
        let status = |(trustee, offer): (&Trustee, &crate::trustee::Offer)| TrusteeStatus {
            key: offer.key(),
            state: match self.phase {
                _ if trustee.answer.is_some() => TrusteeState::Answered,
                Phase::Join if !trustee.is_bound => TrusteeState::Binding,
                Phase::Finish => TrusteeState::Answering,
                Phase::Aborted => TrusteeState::Dismissed,
                _ => TrusteeState::Checking,
            },
            unchecked: (self.trustees.queue.len() - trustee.judged) as u32,
            refused: trustee.refused,
        };
        self.trustees.each.iter().zip(&self.spec.trustees).map(status).collect()
    }
}
