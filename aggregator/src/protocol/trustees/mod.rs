//! Rounds under `trustee`: each device uploads once, whenever it wakes, and the trustees finish.
//!
//! | phase | lasts until |
//! |---|---|
//! | join | every trustee has bound its keys to the announcement |
//! | upload | it is closed, and every trustee has judged every ticket |
//! | finish | every trustee has answered for the roster |
//!
//! Only uploading has a deadline. A trustee that is down delays the round, and loses nothing.

mod attempts;
mod frames;
mod questions;

pub(crate) use questions::Asking;
pub use questions::Question;

use super::common::Core;
use super::machine::StateMachine;
use super::seating::Seating;
use crate::base::{ClientId, Phase};
use crate::journal::{Event, TrusteeEvent, Uploaded};
use crate::staging::{self, DocId, Place, Stored};
use crate::status::{Abort, ClientStatus, Counts, Loss, TrusteeState, TrusteeStatus};
use crate::tally::{KeyTerm, Summand, Tally};
use attempts::Attempts;
use ringsum_client::Ending;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;
use std::sync::Arc;
use std::time::Duration;

/// The state of a trustee round.
pub(crate) struct Trustees {
    /// In the order of their keys.
    trustees: Vec<Trustee>,
    seating: Seating<Member>,
    assignment: SeatAssignment,
    attempts: Attempts,
    /// The uploads in the order of their completion, which is that of their checking.
    queue: Vec<ClientId>,
    is_closed: bool,
}

/// When an upload gets the seat that it keeps.
pub(crate) enum SeatAssignment {
    /// As it begins: it is staged in that seat.
    AtStart,
    /// Once it is whole. Until then its seat only says where it lies in one replica's own staging.
    OnDelivery {
        /// No seat before this one is free.
        first_vacant: u32,
    },
}

/// A device whose upload is whole.
struct Member {
    ticket: Arc<Stored>,
    ciphertext: Arc<Stored>,
}

impl Member {
    fn new(terms: &Terms, upload: Uploaded) -> Self {
        let stored = |doc, records, checks| {
            Arc::new(staging::stored(terms, DocId::sent(doc, upload.seat), records, checks))
        };
        Self {
            ticket: stored(Doc::Ticket, upload.ticket_len.into(), vec![upload.ticket_check]),
            ciphertext: stored(Doc::Upload, terms.ciphertext_strips(), upload.checks),
        }
    }
}

/// How far one trustee has come.
#[derive(Default)]
struct Trustee {
    /// The journal does not keep this, so a trustee is bound again after a restart in the join phase.
    is_bound: bool,
    /// How much of the queue it has judged.
    judged: usize,
    /// How many tickets it was the first to refuse.
    refused: u32,
    answer: Option<Arc<Stored>>,
}

impl Trustees {
    pub(super) fn new(core: &Core, assignment: SeatAssignment) -> Self {
        Self {
            trustees: core.spec.trustees.iter().map(|_| Trustee::default()).collect(),
            seating: Seating::new(core.spec.plan.clients()),
            assignment,
            attempts: Attempts::default(),
            queue: Vec::new(),
            is_closed: false,
        }
    }

    pub(super) fn allows(&self, core: &Core, event: &TrusteeEvent) -> bool {
        let is_trustee = |trustee: u8| usize::from(trustee) < self.trustees.len();
        match *event {
            _ if core.phase.is_over() => false,
            TrusteeEvent::Uploaded(Uploaded { client, seat, .. }) => {
                core.phase == Phase::Upload
                    && !self.seating.is_seated(client)
                    && self.seating.is_free(seat)
            }
            TrusteeEvent::Judged { trustee, count } => {
                is_trustee(trustee) && count as usize <= self.queue.len()
            }
            TrusteeEvent::Closed => true,
            TrusteeEvent::Answered { trustee, .. } => {
                is_trustee(trustee) && core.phase == Phase::Finish
            }
        }
    }

    pub(super) fn apply(&mut self, core: &mut Core, event: TrusteeEvent) {
        match event {
            TrusteeEvent::Uploaded(upload) => {
                let Uploaded { client, seat, .. } = upload;
                self.attempts.release(client);
                self.seating.seat(client, seat, Member::new(core.terms(), upload));
                self.queue.push(client);
            }
            TrusteeEvent::Judged { trustee, count } => {
                self.trustees[usize::from(trustee)].judged = count as usize;
            }
            TrusteeEvent::Closed => {
                self.is_closed = true;
                self.attempts = Attempts::default();
                core.deadline = None;
            }
            TrusteeEvent::Answered { trustee, checks } => {
                let id = DocId::sent(Doc::Answer, trustee.into());
                let answer =
                    staging::stored(core.terms(), id, core.terms().records(id.doc), checks);
                self.trustees[usize::from(trustee)].answer = Some(answer.into());
            }
        }
    }

    /// Whether uploads are taken now, or will be.
    pub fn takes_uploads(&self, core: &Core) -> bool {
        core.phase <= Phase::Upload && !self.is_closed
    }

    /// Why a device without a whole upload can make none, if it cannot.
    fn turned_away(&self, core: &Core, client: ClientId) -> Option<Ending> {
        if core.phase == Phase::Aborted {
            return Some(Ending::Aborted);
        }
        if !core.spec.invites(client) {
            return Some(Ending::NotInvited);
        }
        match self.seating.declined(client) {
            Some(Loss::Refused { .. }) => Some(Ending::Refused),
            Some(Loss::Revoked | Loss::Damaged) => Some(Ending::Dropped),
            _ => (!self.takes_uploads(core)).then_some(Ending::Closed),
        }
    }

    /// Where a whole upload lies.
    pub fn places(&self, core: &Core, upload: &Uploaded) -> Vec<Place> {
        let Member { ticket, ciphertext } = Member::new(core.terms(), upload.clone());
        vec![ticket.place(), ciphertext.place()]
    }

    /// Under [`SeatAssignment::OnDelivery`]: frees the seat that a whole upload was staged in.
    pub fn unstage(&mut self, upload: &Uploaded) {
        self.attempts.free(upload.seat);
    }

    /// Under [`SeatAssignment::OnDelivery`]: the first seat that is free, if the device may have one.
    pub fn vacancy(&mut self, core: &Core, client: ClientId) -> Option<u32> {
        if self.turned_away(core, client).is_some() {
            return None;
        }
        let SeatAssignment::OnDelivery { first_vacant } = &mut self.assignment else { return None };
        let mut seats = *first_vacant..self.seating.capacity();
        *first_vacant = seats.find(|&seat| self.seating.is_free(seat))?;
        Some(*first_vacant)
    }

    /// The answers that are staged.
    pub fn answers(&self) -> impl Iterator<Item = &Arc<Stored>> {
        self.trustees.iter().filter_map(|trustee| trustee.answer.as_ref())
    }

    /// Where each trustee is.
    pub fn statuses(&self, core: &Core) -> Vec<TrusteeStatus> {
        let mut statuses = Vec::new();
        for (trustee, offer) in self.trustees.iter().zip(&core.spec.trustees) {
            let state = match core.phase {
                _ if trustee.answer.is_some() => TrusteeState::Answered,
                Phase::Join if !trustee.is_bound => TrusteeState::Binding,
                Phase::Finish => TrusteeState::Answering,
                Phase::Aborted => TrusteeState::Dismissed,
                _ => TrusteeState::Checking,
            };
            statuses.push(TrusteeStatus {
                key: offer.key(),
                state,
                unchecked: (self.queue.len() - trustee.judged) as u32,
                refused: trustee.refused,
            });
        }
        statuses
    }
}

impl StateMachine for Trustees {
    fn start(&mut self, core: &Core) {
        if self.takes_uploads(core) {
            let free = (0..self.seating.capacity()).filter(|&seat| self.seating.is_free(seat));
            self.attempts = Attempts::new(free);
        }
    }

    fn is_timed(&self, core: &Core) -> bool {
        core.phase == Phase::Upload && !self.is_closed
    }

    fn due(&self, core: &Core, now: Duration) -> Vec<Event> {
        let have = self.seating.taken() as u32;
        let need = core.terms().min_roster;
        let all_judged = self.trustees.iter().all(|trustee| trustee.judged == self.queue.len());
        let all_heard = all_judged && self.seating.is_settled(core.invited());
        let event = match core.phase {
            Phase::Join | Phase::Upload if self.is_closed && have < need => {
                Event::Aborted(Abort::TooFewClients { phase: Phase::Upload, have, need })
            }
            Phase::Join if self.trustees.iter().all(|trustee| trustee.is_bound) => {
                Event::Entered(Phase::Upload)
            }
            Phase::Upload if !self.is_closed && (all_heard || core.is_late(now)) => {
                TrusteeEvent::Closed.into()
            }
            Phase::Upload if self.is_closed && all_judged => Event::Entered(Phase::Finish),
            Phase::Finish if self.answers().count() == self.trustees.len() => {
                Event::Entered(Phase::Sum)
            }
            _ => return Vec::new(),
        };
        vec![event]
    }

    fn would_lose(&self, core: &Core, client: ClientId, loss: Loss) -> bool {
        if core.phase > Phase::Upload {
            false
        } else if self.seating.is_seated(client) {
            // A whole upload counts whatever its device does next.
            loss == Loss::Revoked
        } else {
            // One that has only left may still upload, so its revocation is a change.
            self.turned_away(core, client).is_none()
                && (loss == Loss::Revoked || self.seating.declined(client).is_none())
        }
    }

    /// Takes a device out, and frees its seat for another.
    fn lose(&mut self, _: &Core, client: ClientId, loss: Loss) {
        if let Some(seat) = self.seating.decline(client, loss) {
            match &mut self.assignment {
                SeatAssignment::AtStart => self.attempts.free(seat),
                SeatAssignment::OnDelivery { first_vacant } => {
                    *first_vacant = seat.min(*first_vacant);
                }
            }
        }
        self.attempts.release(client);
        if let Loss::Refused { trustee, .. } = loss
            && let Some(trustee) = self.trustees.get_mut(usize::from(trustee))
        {
            trustee.refused += 1;
        }
    }

    fn clients(&self, core: &Core) -> Vec<ClientStatus> {
        let seated = self.seating.clients().map(|client| ClientStatus {
            client,
            phase: core.phase,
            answered: true,
            on_roster: core.roster_fixed,
            lost: None,
        });
        seated.chain(self.seating.declined_statuses(Phase::Upload)).collect()
    }

    fn counts(&self) -> Counts {
        let active = self.seating.taken();
        Counts { active, answered: active, lost: self.seating.declined_count() }
    }

    /// `d = Σ b_i + a·Σ R_j`; with DP noise, each trustee has made its own product.
    fn tally(&self, core: &Core) -> Tally {
        let summand = |stored: &Arc<Stored>| Summand { stored: stored.clone(), lambda: 1 };
        let mut summands: Vec<_> =
            self.seating.members().map(|(_, member)| summand(&member.ciphertext)).collect();
        let mut key = Vec::new();
        if core.terms().is_noisy() {
            summands.extend(self.answers().map(summand));
        } else {
            key.extend(self.answers().cloned().map(KeyTerm::Whole));
        }
        Tally::new(core.announcement.clone(), summands, key)
    }
}
