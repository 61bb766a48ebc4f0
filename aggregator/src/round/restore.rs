//! A round from its journal.

use super::Round;
use crate::base::Phase;
use crate::error::Error;
use crate::journal::{Event, NeighbourEvent, Opening};
use crate::protocol::{Protocol, SeatAssignment};
use crate::staging::{self, Area, DocId, Staging, Stored};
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
        let opening = Opening::parse(first.as_ref()).map_err(Error::Journal)?;
        let mut round = Self::new(opening, SeatAssignment::AtStart);
        let mut is_intact = true;
        for entry in entries {
            match round.apply_entry(entry.as_ref()) {
                Ok(()) => {}
                Err(newer @ Malformed::Version(_)) => return Err(Error::Journal(newer)),
                Err(_) => is_intact = false,
            }
        }
        let stands = round.core.phase.is_over() || (is_intact && round.matches(staging)?);
        if !stands {
            round.record(Event::Aborted(Abort::StateLost));
        }
        round.adopt(staging)?;
        round.start(now);
        round.tick(now);
        Ok(round)
    }

    /// Applies the journal's next entry, if it is intact and can follow what came before it.
    pub(crate) fn apply_entry(&mut self, entry: &[u8]) -> Result<(), Malformed> {
        let event = Event::parse(self.next_entry, entry)?;
        if !self.protocol.allows(&self.core, &event) {
            return Err(Malformed::Field);
        }
        self.apply(event);
        Ok(())
    }

    /// Whether the staging is this round's, and no further on than the journal.
    fn matches(&self, staging: &dyn Staging) -> io::Result<bool> {
        let mut header = [0; 33];
        match staging.read(Area::Uploads, 0, &mut header) {
            Err(error) if staging::is_missing(&error) => return Ok(false),
            other => other?,
        }
        let roster_shown = header[staging::ROSTER_SHOWN.offset as usize] != 0;
        let roster_lost = roster_shown && self.core.phase < Phase::Finish;
        Ok(header[..32] == self.core.announcement.context().0 && !roster_lost)
    }

    /// Gives checksums to the documents that version 1 staged without any, as far as they are still there.
    fn adopt(&mut self, staging: &dyn Staging) -> io::Result<()> {
        for stored in self.unchecked_documents() {
            let checks = match stored.adopt(staging) {
                Err(error) if staging::is_missing(&error) => continue,
                checks => checks?,
            };
            self.record(match stored.id {
                DocId { doc, seat: None } => Event::Checked { doc, checks },
                DocId { doc, seat: Some(seat) } => {
                    NeighbourEvent::Adopted { seat, doc, checks }.into()
                }
            });
        }
        Ok(())
    }

    /// The documents that are still needed, and have no checksums.
    fn unchecked_documents(&self) -> Vec<Stored> {
        // Version 1 had no other protocol.
        let Protocol::Neighbours(protocol) = &self.protocol else { return Vec::new() };
        let phase = self.core.phase;
        let mut own = Vec::new();
        if phase <= Phase::Upload {
            own.push(self.core.own(Doc::Model));
        }
        if phase == Phase::Seal {
            own.push(self.core.own(Doc::Seal));
        }
        if self.core.total_weight.is_some() {
            own.push(self.core.own(Doc::Result));
        }
        let is_needed = |stored: &Stored| match phase {
            Phase::Aborted => false,
            Phase::Done => stored.location.area == Area::Result,
            _ => true,
        };
        let all = own.iter().map(|stored| &**stored).chain(protocol.documents());
        let unchecked = all.filter(|stored| stored.checks.is_empty() && stored.len > 0);
        unchecked.filter(|stored| is_needed(stored)).cloned().collect()
    }
}
