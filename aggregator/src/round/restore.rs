//! A round from its journal.

use super::Round;
use crate::Error;
use crate::journal::{Event, Opening};
use crate::phase::Phase;
use crate::staging::{self, Area, Damage, Staging, Stored};
use crate::status::Abort;
use ringsum_client::Malformed;
use ringsum_client::internals::wire::Doc;
use std::io;
use std::time::Duration;

impl Round {
    /// Replays a journal. The phase's deadline starts afresh, and half-sent documents start again.
    ///
    /// Rule 10: if an entry is damaged or missing, or the staging is gone, the round is aborted. Replace
    /// the entries from [`Self::journal_len`] on with those that [`Self::take_journal`] then gives. A
    /// round that had ended needs no [`Area::Uploads`].
    pub fn restore(
        entries: impl IntoIterator<Item = impl AsRef<[u8]>>,
        now: Duration,
        staging: &impl Staging,
    ) -> Result<Self, Error> {
        let mut entries = entries.into_iter();
        let first = entries.next().ok_or(Error::Journal(Malformed::Truncated))?;
        let mut round = Self::new(Opening::parse(first.as_ref()).map_err(Error::Journal)?);
        let mut intact = true;
        for entry in entries {
            match Event::parse(round.entries, entry.as_ref()) {
                Ok(event) if round.allows(&event) => round.apply(event),
                Err(newer @ Malformed::Version(_)) => return Err(Error::Journal(newer)),
                _ => intact = false,
            }
        }
        let stands = round.phase.is_over() || intact && round.matches(staging)?;
        if !stands {
            round.record(Event::Aborted(Abort::StateLost));
        }
        round.adopt(staging)?;
        round.count_free_seats();
        round.start_clock(now);
        round.tick(now);
        Ok(round)
    }

    /// Gives checksums to the documents that version 1 staged without any, as far as they are still there.
    fn adopt(&mut self, staging: &impl Staging) -> io::Result<()> {
        let own = [
            (Doc::Model, self.phase <= Phase::Upload),
            (Doc::Seal, self.phase == Phase::Seal),
            (Doc::Result, self.total_weight.is_some()),
        ];
        let own = own.into_iter().filter(|own| own.1).map(|(doc, _)| self.own(doc).into_owned());
        let sent = self.members().flat_map(|(_, member)| &member.sent).map(|stored| &**stored);
        let is_needed = |stored: &Stored| match self.phase {
            Phase::Aborted => false,
            phase => phase < Phase::Done || stored.area == Area::Result,
        };
        let lacks =
            |stored: &Stored| stored.checks.is_empty() && stored.len > 0 && is_needed(stored);
        let unchecked: Vec<_> =
            own.filter(lacks).chain(sent.filter(|stored| lacks(stored)).cloned()).collect();
        for stored in unchecked {
            match stored.adopt(staging) {
                Err(error) if staging::is_missing(&error) => {}
                checks => self.record(Event::Checked { name: stored.name, checks: checks? }),
            }
        }
        Ok(())
    }

    /// Whether the staging is this round's, and no further on than the journal.
    fn matches(&self, staging: &impl Staging) -> io::Result<bool> {
        let mut header = [0; 33];
        match staging.read(Area::Uploads, 0, &mut header) {
            Err(error) if staging::is_missing(&error) => return Ok(false),
            other => other?,
        }
        let roster_lost = header[staging::ROSTER_SHOWN as usize] != 0 && self.phase < Phase::Finish;
        Ok(header[..32] == self.announcement.context().0 && !roster_lost)
    }

    /// Whether an event read from a journal can follow what came before it.
    pub(super) fn allows(&self, event: &Event) -> bool {
        match *event {
            Event::Checked { name: Damage { doc, seat: Some(seat) }, .. } => {
                self.member(seat).is_some_and(|member| member.has_sent(doc))
            }
            Event::Checked { name, .. } => matches!(name.doc, Doc::Model | Doc::Seal | Doc::Result),
            _ if self.phase.is_over() => false,
            Event::Joined { client, seat, .. } => {
                self.phase == Phase::Join
                    && !self.has_trustees()
                    && !self.seated.contains_key(&client)
                    && self.seats.get(seat as usize).is_some_and(Option::is_none)
            }
            Event::Completed { seat, doc, .. } => {
                self.member(seat).and_then(|m| m.owed.last()).is_some_and(|owed| owed.0 == doc)
            }
            Event::Entered(phase) => phase > self.phase && phase != Phase::Aborted,
            Event::Trustee(ref event) => self.allows_among_trustees(event),
            Event::Summed { .. } => self.phase == Phase::Sum,
            Event::RosterShown | Event::Lost { .. } | Event::Aborted(_) => true,
        }
    }
}
