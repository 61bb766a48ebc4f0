//! Rounds under `strict` and `resilient`, whose masks cancel between neighbours.
//!
//! Every phase but the sum lasts until each member has sent what it owes, or until its deadline.

mod documents;
mod frames;
mod member;
mod phases;
mod summands;

use super::common::Core;
use super::inbound::Inbound;
use super::machine::StateMachine;
use super::seating::Seating;
use crate::base::{ClientId, Phase};
use crate::journal::{Event, NeighbourEvent};
use crate::staging::{self, DocId, Place, Stored};
use crate::status::{ClientStatus, Counts, Loss};
use crate::tally::Tally;
use member::{Dropout, Member};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// The state of a round among neighbours.
pub(crate) struct Neighbours {
    terms: Terms,
    /// The secret from which the seats are dealt.
    seed: [u8; 32],
    seating: Seating<Member>,
    /// The seats on the roster but for the output client's, in order.
    recipients: Vec<u32>,
    /// How many members still owe something in this phase.
    waiting: usize,
    /// How many members are lost.
    lost: usize,
    roster_shown: bool,
}

/// A member, as the neighbour of some seat.
struct Neighbour<'a> {
    /// Its place among that seat's neighbours.
    index: u16,
    seat: u32,
    member: &'a Member,
}

/// A client's public weight `λ_i`.
fn lambda(core: &Core, client: ClientId) -> u32 {
    core.spec.public_weights.get(&client).copied().unwrap_or(1)
}

impl Neighbours {
    pub(super) fn new(core: &Core, seed: [u8; 32]) -> Self {
        Self {
            terms: *core.terms(),
            seed,
            seating: Seating::new(core.spec.plan.clients()),
            recipients: Vec::new(),
            waiting: 0,
            lost: 0,
            roster_shown: false,
        }
    }

    pub(super) fn allows(&self, core: &Core, event: &NeighbourEvent) -> bool {
        match *event {
            NeighbourEvent::Joined { client, seat, .. } => {
                core.phase == Phase::Join
                    && !self.seating.is_seated(client)
                    && self.seating.is_free(seat)
            }
            NeighbourEvent::Completed { seat, doc, .. } => {
                let owed = self.seating.get(seat).and_then(Member::next_owed);
                owed.is_some_and(|owed| owed.doc == doc)
            }
            NeighbourEvent::Adopted { seat, doc, .. } => {
                self.seating.get(seat).is_some_and(|member| member.has_sent(doc))
            }
            NeighbourEvent::RosterShown => !core.phase.is_over(),
        }
    }

    pub(super) fn apply(&mut self, event: NeighbourEvent) {
        match event {
            NeighbourEvent::Joined { client, seat, keys } => {
                self.seating.seat(client, seat, Member::new(client, keys));
            }
            NeighbourEvent::Completed { seat, checks, .. } => {
                let Some(stored) = self.next_document(seat, checks) else { return };
                self.update(seat, |member| {
                    member.owed.pop();
                    member.inbound = Inbound::default();
                    member.sent.push(stored.into());
                });
            }
            NeighbourEvent::Adopted { seat, doc, checks } => self.update(seat, |member| {
                if let Some(stored) = member.sent.iter_mut().find(|stored| stored.id.doc == doc) {
                    Arc::make_mut(stored).checks = checks.into();
                }
            }),
            NeighbourEvent::RosterShown => self.roster_shown = true,
        }
    }

    /// Changes a member, and keeps count of those that are lost or that the phase waits for.
    fn update(&mut self, seat: u32, change: impl FnOnce(&mut Member)) {
        if let Some(member) = self.seating.get_mut(seat) {
            self.waiting -= usize::from(!member.owed.is_empty());
            self.lost -= usize::from(!member.is_live());
            change(member);
            self.lost += usize::from(!member.is_live());
            self.waiting += usize::from(!member.owed.is_empty());
        }
    }

    /// The document that a seat owes next, as it will be once it is whole.
    fn next_document(&self, seat: u32, checks: Vec<u32>) -> Option<Stored> {
        let owed = self.seating.get(seat)?.next_owed()?;
        Some(staging::stored(&self.terms, DocId::sent(owed.doc, seat), owed.records, checks))
    }

    /// Where that document lies.
    pub fn next_place(&self, seat: u32) -> Option<Place> {
        self.next_document(seat, Vec::new()).map(|stored| stored.place())
    }

    /// Every document that a member has sent whole.
    pub fn documents(&self) -> impl Iterator<Item = &Stored> {
        self.seating.members().flat_map(|(_, member)| &member.sent).map(Arc::as_ref)
    }

    /// The seat of each client on the roster.
    pub fn roster(&self) -> BTreeMap<ClientId, u32> {
        let roster = self.seating.members().filter(|(_, member)| member.on_roster);
        roster.map(|(seat, member)| (member.client, seat)).collect()
    }

    /// The output client, if there is one and it has joined.
    fn output(&self) -> Option<&Member> {
        self.seating.get(self.terms.output?)
    }

    /// The neighbours of a seat that have joined.
    fn neighbours(&self, of: u32) -> impl Iterator<Item = Neighbour<'_>> {
        let graph = self.terms.graph;
        (0..graph.degree).filter_map(move |index| {
            let seat = graph.neighbour(of, index);
            Some(Neighbour { index, seat, member: self.seating.get(seat)? })
        })
    }

    /// Whether a member's secret is asked for in this document. The roster decides, so never in both.
    fn is_asked_about(&self, doc: Doc, seat: u32, member: &Member) -> bool {
        match doc {
            Doc::Unmask => member.frozen && !member.on_roster,
            _ => {
                member.on_roster && !member.has_sent(Doc::Finish) && self.terms.output != Some(seat)
            }
        }
    }

    /// The neighbours that a seat's [`Doc::Unmask`] or [`Doc::Recover`] has a record for.
    fn asked(&self, doc: Doc, seat: u32) -> impl Iterator<Item = Neighbour<'_>> {
        self.neighbours(seat)
            .filter(move |other| self.is_asked_about(doc, other.seat, other.member))
    }
}

impl StateMachine for Neighbours {
    fn enter(&mut self, core: &Core) {
        match core.phase {
            Phase::Upload => self.freeze(),
            Phase::Finish => self.fix_roster(),
            _ => {}
        }
        for seat in 0..self.seating.capacity() {
            let owed = self.owed(core.phase, seat);
            self.update(seat, |member| {
                member.owed = owed;
                member.inbound = Inbound::default();
            });
        }
    }

    fn is_timed(&self, _: &Core) -> bool {
        true
    }

    fn due(&self, core: &Core, now: Duration) -> Vec<Event> {
        let is_answered = match core.phase {
            Phase::Sum | Phase::Done | Phase::Aborted => return Vec::new(),
            Phase::Join => self.seating.is_settled(core.invited()),
            _ => self.waiting == 0,
        };
        if !is_answered && !core.is_late(now) {
            Vec::new()
        } else if self.waiting > 0 {
            let late = self.seating.members().filter(|(_, member)| !member.owed.is_empty());
            late.map(|(_, member)| Event::Lost { client: member.client, loss: Loss::Deadline })
                .collect()
        } else {
            vec![self.next_phase(core.phase).map_or_else(Event::Aborted, Event::Entered)]
        }
    }

    fn would_lose(&self, core: &Core, client: ClientId, loss: Loss) -> bool {
        let Some((_, member)) = self.seating.find(client) else {
            return core.phase == Phase::Join
                && core.spec.invites(client)
                && self.seating.declined(client).is_none();
        };
        match member.lost {
            None => !core.phase.is_over(),
            // One that has left after its upload would still be on the roster.
            Some(earlier) => {
                loss == Loss::Revoked && earlier.loss != loss && core.phase <= Phase::Upload
            }
        }
    }

    fn lose(&mut self, core: &Core, client: ClientId, loss: Loss) {
        let Some(seat) = self.seating.seat_of(client) else {
            self.seating.decline(client, loss);
            return;
        };
        self.update(seat, |member| {
            member.lost = Some(Dropout { phase: core.phase, loss });
            member.owed = Vec::new();
        });
    }

    fn clients(&self, core: &Core) -> Vec<ClientStatus> {
        let seated = self.seating.members().map(|(_, member)| member.status(core.phase));
        seated.chain(self.seating.declined_statuses(Phase::Join)).collect()
    }

    fn counts(&self) -> Counts {
        let active = self.seating.taken() - self.lost;
        let lost = self.lost + self.seating.declined_count();
        Counts { active, answered: active - self.waiting, lost }
    }

    fn tally(&self, core: &Core) -> Tally {
        Tally::new(core.announcement.clone(), self.summands(core), self.key_terms())
    }
}
