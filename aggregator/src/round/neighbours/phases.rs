//! When a phase ends, whether the round can go on, and what each client then owes.

use crate::journal::Event;
use crate::phase::Phase;
use crate::round::{Member, Round};
use crate::status::{Abort, Loss};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Policy, Reason};
use std::time::Duration;

impl Round {
    /// Fixes the frozen set or the roster, if the phase just entered begins with one, and what each
    /// client owes in it.
    pub(in crate::round) fn enter_among_neighbours(&mut self) {
        let phase = self.phase;
        let Terms { policy, output, .. } = *self.terms();
        for member in self.seats.iter_mut().flatten() {
            match phase {
                Phase::Upload => member.frozen = member.lost.is_none(),
                Phase::Finish => member.on_roster = member.joins_roster(policy),
                _ => {}
            }
        }
        if phase == Phase::Finish {
            let listed = self.members().filter(|&(seat, m)| m.on_roster && Some(seat) != output);
            self.recipients = listed.map(|(seat, _)| seat).collect();
        }
        for seat in 0..self.spec.plan.clients() {
            let owed = self.owed(seat);
            self.update(seat, |member| (member.owed, member.inbound) = (owed, Default::default()));
        }
    }

    /// If the phase is at its end: loses those that still owe something, and says what follows.
    pub(in crate::round) fn due_among_neighbours(&mut self, now: Duration) -> Option<Event> {
        self.deadline().filter(|&deadline| now >= deadline || self.is_answered())?;
        let owing = self.members().filter(|(_, member)| !member.owed.is_empty());
        for client in owing.map(|(_, member)| member.client).collect::<Vec<_>>() {
            self.lose(client, Loss::Deadline);
        }
        Some(self.next_phase().map_or_else(Event::Aborted, Event::Entered))
    }

    fn is_answered(&self) -> bool {
        match self.phase {
            Phase::Join => {
                self.seated.len() == self.seats.len()
                    || self.seated.len() + self.declined.len() >= self.invited()
            }
            _ => self.waiting == 0,
        }
    }

    /// Whether a neighbour's secret is asked for in this document. The roster decides, so never in both.
    pub(super) fn is_asked_about(&self, doc: Doc, seat: u32, member: &Member) -> bool {
        match doc {
            Doc::Unmask => member.frozen && !member.on_roster,
            _ => {
                member.on_roster
                    && !member.has_sent(Doc::Finish)
                    && self.terms().output != Some(seat)
            }
        }
    }

    /// The neighbours that a seat's [`Doc::Unmask`] or [`Doc::Recover`] has a record for.
    pub(super) fn asked(&self, doc: Doc, seat: u32) -> impl Iterator<Item = (u16, u32, &Member)> {
        self.neighbours(seat)
            .filter(move |&(_, other, member)| self.is_asked_about(doc, other, member))
    }

    /// What a seat must send in the phase just entered, last first.
    fn owed(&self, seat: u32) -> Vec<(Doc, u32)> {
        let is_output = self.terms().output == Some(seat);
        let docs: &[Doc] = match self.phase {
            _ if self.member(seat).is_none_or(|member| member.lost.is_some()) => &[],
            Phase::Cohort => &[Doc::Shares],
            Phase::Upload => &[Doc::Upload],
            Phase::Finish if is_output => &[Doc::Unmask],
            Phase::Finish => &[Doc::Finish, Doc::Unmask],
            Phase::Recover => &[Doc::Recover],
            Phase::Seal if is_output => &[Doc::Seal, Doc::Wrap],
            _ => &[],
        };
        let records = |doc| match doc {
            Doc::Unmask | Doc::Recover => self.asked(doc, seat).count() as u32,
            Doc::Wrap => self.recipients.len() as u32,
            _ => self.terms().records(doc),
        };
        docs.iter().map(|&doc| (doc, records(doc))).filter(|&(_, records)| records > 0).collect()
    }

    fn next_phase(&self) -> Result<Phase, Abort> {
        let terms = self.terms();
        let is_live = |member: &Member| member.lost.is_none();
        let (strict, sealed) = (terms.policy == Policy::Strict, self.phase == Phase::Seal);
        let delivers =
            |output: &Member| if sealed { output.has_sent(Doc::Seal) } else { is_live(output) };
        if terms.output.is_some_and(|seat| !self.member(seat).is_some_and(delivers)) {
            let output = terms.output.and_then(|seat| self.member(seat));
            return Err(match output.and_then(|output| output.lost) {
                // It alone sees the sum, and this is how it refuses one.
                Some((Phase::Seal, Loss::Left(Reason::Corrupt))) => {
                    Abort::Garbage { budgets_spent: false }
                }
                _ => Abort::OutputLost,
            });
        }
        match self.phase {
            Phase::Join | Phase::Cohort => {
                self.check_floors(is_live)?;
                Ok(if self.phase == Phase::Join && !strict { Phase::Cohort } else { Phase::Upload })
            }
            Phase::Upload => {
                // A roster that cannot be finished is better never shown.
                let listed = |member: &Member| member.joins_roster(terms.policy);
                self.check_floors(listed)?;
                if !strict {
                    self.check_threshold(|_, member| member.frozen, listed)?;
                }
                Ok(Phase::Finish)
            }
            Phase::Finish => {
                let silent =
                    |seat, member: &Member| self.is_asked_about(Doc::Recover, seat, member);
                let any_silent = self.members().any(|(seat, member)| silent(seat, member));
                if strict {
                    // Each client sends its pair seeds before its share, so none of those is missing.
                    return if any_silent { Err(Abort::StrictLoss) } else { Ok(Phase::Sum) };
                }
                self.check_answers(Doc::Unmask)?;
                self.check_threshold(silent, is_live)?;
                Ok(if any_silent { Phase::Recover } else { Phase::Sum })
            }
            Phase::Recover => self.check_answers(Doc::Recover).map(|()| Phase::Sum),
            _ => Ok(Phase::Done),
        }
    }

    /// Checks that those who go on are enough, each with enough neighbours, and all connected.
    fn check_floors(&self, goes_on: impl Fn(&Member) -> bool) -> Result<(), Abort> {
        let terms = self.terms();
        let seats: Vec<_> =
            self.members().filter(|(_, m)| goes_on(m)).map(|(seat, _)| seat).collect();
        let (have, need) = (seats.len() as u32, terms.min_roster);
        if have < need {
            return Err(Abort::TooFewClients { phase: self.phase, have, need });
        }
        self.check_threshold(|_, member| goes_on(member), &goes_on)?;
        // The circle falls apart where two gaps are wider than any edge.
        let (circle, reach) = (terms.graph.seats, u32::from(terms.graph.degree.div_ceil(2)));
        let pairs = seats.iter().zip(seats.iter().cycle().skip(1));
        let gaps = pairs.filter(|&(from, to)| (to + circle - from) % circle > reach).count();
        if gaps > 1 { Err(Abort::Disconnected) } else { Ok(()) }
    }

    /// Checks that every secret asked for in a document has come back in `t` shares.
    fn check_answers(&self, doc: Doc) -> Result<(), Abort> {
        self.check_threshold(
            |seat, member| self.is_asked_about(doc, seat, member),
            |m| m.has_sent(doc),
        )
    }

    /// Checks that each client that `needs` them has `t` neighbours that `count`.
    fn check_threshold(
        &self,
        needs: impl Fn(u32, &Member) -> bool,
        counts: impl Fn(&Member) -> bool,
    ) -> Result<(), Abort> {
        let count =
            |seat| self.neighbours(seat).filter(|(.., member)| counts(member)).count() as u32;
        let needing = self.members().filter(|&(seat, member)| needs(seat, member));
        let need = self.terms().threshold.into();
        match needing.map(|(seat, _)| count(seat)).min() {
            Some(have) if have < need => {
                Err(Abort::TooFewNeighbours { phase: self.phase, have, need })
            }
            _ => Ok(()),
        }
    }
}

impl Member {
    /// Under `strict`, one that has already left could only fail the round, so it counts as late.
    /// So does one that was revoked: its key stays secret, and goes on hiding its upload.
    fn joins_roster(&self, policy: Policy) -> bool {
        let counts = |(_, loss)| policy == Policy::Resilient && loss != Loss::Revoked;
        self.has_sent(Doc::Upload) && self.lost.is_none_or(counts)
    }
}
