//! What each client owes in a phase, and whether the round can go on after it.

use super::Neighbours;
use super::member::{Dropout, Member};
use crate::base::Phase;
use crate::protocol::inbound::Owed;
use crate::status::{Abort, Loss};
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Policy, Reason};

impl Neighbours {
    /// Fixes the set of clients that masks are built with.
    pub(super) fn freeze(&mut self) {
        for member in self.seating.members_mut() {
            member.frozen = member.is_live();
        }
    }

    pub(super) fn fix_roster(&mut self) {
        for member in self.seating.members_mut() {
            member.on_roster = member.joins_roster(self.terms.policy);
        }
        let roster = self.seating.members().filter(|(_, member)| member.on_roster);
        let seats = roster.map(|(seat, _)| seat);
        self.recipients = seats.filter(|&seat| Some(seat) != self.terms.output).collect();
    }

    /// What a seat must send in the phase just entered, last first.
    pub(super) fn owed(&self, phase: Phase, seat: u32) -> Vec<Owed> {
        if !self.seating.get(seat).is_some_and(Member::is_live) {
            return Vec::new();
        }
        let is_output = self.terms.output == Some(seat);
        let docs: &[Doc] = match phase {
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
            _ => self.terms.records(doc),
        };
        let owed = docs.iter().map(|&doc| Owed { doc, records: records(doc) });
        owed.filter(|owed| owed.records > 0).collect()
    }

    /// What follows a phase in which nobody owes anything any more.
    pub(super) fn next_phase(&self, ended: Phase) -> Result<Phase, Abort> {
        self.check_output(ended)?;
        let is_strict = self.terms.policy == Policy::Strict;
        match ended {
            Phase::Join | Phase::Cohort => {
                self.check_floors(ended, Member::is_live)?;
                Ok(if ended == Phase::Join && !is_strict { Phase::Cohort } else { Phase::Upload })
            }
            Phase::Upload => {
                // A roster that cannot be finished is better never shown.
                let is_listed = |member: &Member| member.joins_roster(self.terms.policy);
                self.check_floors(ended, is_listed)?;
                if !is_strict {
                    self.check_threshold(ended, |_, member| member.frozen, is_listed)?;
                }
                Ok(Phase::Finish)
            }
            Phase::Finish => {
                let is_silent =
                    |seat, member: &Member| self.is_asked_about(Doc::Recover, seat, member);
                let any_silent =
                    self.seating.members().any(|(seat, member)| is_silent(seat, member));
                if is_strict {
                    // Each client sends its pair seeds before its share, so none of those is missing.
                    return if any_silent { Err(Abort::StrictLoss) } else { Ok(Phase::Sum) };
                }
                self.check_answers(ended, Doc::Unmask)?;
                self.check_threshold(ended, is_silent, Member::is_live)?;
                Ok(if any_silent { Phase::Recover } else { Phase::Sum })
            }
            Phase::Recover => {
                self.check_answers(ended, Doc::Recover)?;
                Ok(Phase::Sum)
            }
            _ => Ok(Phase::Done),
        }
    }

    /// Checks that an output client, if the round has one, is still there or has done its work.
    fn check_output(&self, ended: Phase) -> Result<(), Abort> {
        if self.terms.output.is_none() {
            return Ok(());
        }
        let output = self.output().ok_or(Abort::OutputLost)?;
        match output.lost {
            None => Ok(()),
            Some(_) if ended == Phase::Seal && output.has_sent(Doc::Seal) => Ok(()),
            // It alone sees the sum, and this is how it refuses one.
            Some(Dropout { phase: Phase::Seal, loss: Loss::Left(Reason::Corrupt) }) => {
                Err(Abort::Garbage { budgets_spent: false })
            }
            Some(_) => Err(Abort::OutputLost),
        }
    }

    /// Checks that those who go on are enough, each with enough neighbours, and all connected.
    fn check_floors(&self, phase: Phase, goes_on: impl Fn(&Member) -> bool) -> Result<(), Abort> {
        let going_on = self.seating.members().filter(|(_, member)| goes_on(member));
        let seats: Vec<_> = going_on.map(|(seat, _)| seat).collect();
        let have = seats.len() as u32;
        if have < self.terms.min_roster {
            return Err(Abort::TooFewClients { phase, have, need: self.terms.min_roster });
        }
        self.check_threshold(phase, |_, member| goes_on(member), &goes_on)?;
        // The circle falls apart where two gaps are wider than any edge.
        let circle = self.terms.graph.seats;
        let reach = u32::from(self.terms.graph.degree.div_ceil(2));
        let pairs = seats.iter().zip(seats.iter().cycle().skip(1));
        let gaps = pairs.filter(|&(from, to)| (to + circle - from) % circle > reach).count();
        if gaps > 1 { Err(Abort::Disconnected) } else { Ok(()) }
    }

    /// Checks that every secret asked for in a document has come back in `t` shares.
    fn check_answers(&self, phase: Phase, doc: Doc) -> Result<(), Abort> {
        self.check_threshold(
            phase,
            |seat, member| self.is_asked_about(doc, seat, member),
            |member| member.has_sent(doc),
        )
    }

    /// Checks that each client that `needs` them has `t` neighbours that `count`.
    fn check_threshold(
        &self,
        phase: Phase,
        needs: impl Fn(u32, &Member) -> bool,
        counts: impl Fn(&Member) -> bool,
    ) -> Result<(), Abort> {
        let count =
            |seat| self.neighbours(seat).filter(|other| counts(other.member)).count() as u32;
        let needing = self.seating.members().filter(|&(seat, member)| needs(seat, member));
        let need = self.terms.threshold.into();
        match needing.map(|(seat, _)| count(seat)).min() {
            Some(have) if have < need => Err(Abort::TooFewNeighbours { phase, have, need }),
            _ => Ok(()),
        }
    }
}
