//! One round. Its protocol says what should happen, as [`Event`]s; the round writes each into the
//! journal, and applies it.

mod frames;
mod restore;
mod trustees;
mod view;

pub use frames::{addressed, answer_without_round};

use crate::base::trustee_message::Offer;
use crate::base::{ClientId, Phase};
use crate::error::Error;
use crate::journal::{Event, Opening};
use crate::protocol::{Core, Protocol, SeatAssignment};
use crate::spec::Spec;
use crate::staging::{self, Area, Checker, Staging};
use crate::status::{Abort, Loss};
use crate::tally::{Tallied, Tally};
use ringsum_client::Announcement;
use ringsum_client::internals::wire::Doc;
use std::time::Duration;

/// One round, free of I/O and of clocks.
///
/// The caller authenticates clients, passes in their frames and the time, and keeps the
/// [`Staging`] and the journal. For rule 10 it must, in this order: sync the staging, make all of
/// [`take_journal`](Self::take_journal) durable, and only then let out a reply or a status that was
/// made after those entries. Times are on any monotonic clock.
pub struct Round {
    pub(crate) core: Core,
    pub(crate) protocol: Protocol,
    /// The index of the journal's next entry.
    next_entry: u32,
    /// The journal's last entries, which the caller has yet to take.
    unsaved: Vec<Vec<u8>>,
}

impl Round {
    /// The round as it is after its journal's first entry.
    pub(crate) fn new(opening: Opening, assignment: SeatAssignment) -> Self {
        let core = Core::new(opening.announcement, opening.clauses, opening.spec);
        let protocol = Protocol::new(&core, opening.seed, assignment);
        Self { core, protocol, next_entry: 1, unsaved: Vec::new() }
    }

    /// Announces a round. `seed` is fresh, random and secret: it decides who neighbours whom.
    pub fn open(
        mut spec: Spec,
        seed: [u8; 32],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<Self, Error> {
        spec.trustees.sort_by_key(Offer::key);
        spec.check()?;
        let (terms, clauses) = spec.announce(&seed);
        let mut announcement = Announcement::parse(&terms.emit())?;
        if let Some(compression) = &terms.compression {
            announcement.compress(compression)?;
        }
        let model = std::mem::take(&mut spec.model);
        staging.write(Area::Uploads, 0, &[announcement.context().0, [0; 32]].concat())?;
        spec.model_location().write(staging, &model)?;
        let full_model = Some(std::mem::take(&mut spec.full_model));
        let full_model = full_model.filter(|full| !full.is_empty() && spec.has_deltas());
        if let Some(full) = &full_model {
            spec.model_location().plus(model.len() as u64).write(staging, full)?;
        }

        let opening = Opening { announcement, clauses, spec, seed };
        let first_entry = opening.emit();
        let mut round = Self::new(opening, SeatAssignment::AtStart);
        round.unsaved.push(first_entry);
        if !model.is_empty() {
            let checks = Checker::of(&model, staging::piece(1));
            round.record(Event::Checked { doc: Doc::Model, checks });
        }
        if let Some(full) = full_model {
            let checks = Checker::of(&full, staging::piece(1));
            round.record(Event::FullModel { len: full.len() as u64, checks });
        }
        round.start(now);
        Ok(round)
    }

    /// Sets up what the journal does not keep.
    pub(crate) fn start(&mut self, now: Duration) {
        self.protocol.start(&self.core);
        self.start_clock(now);
    }

    /// Gives the present phase all of its time, from `now` on.
    pub(crate) fn start_clock(&mut self, now: Duration) {
        let time = self.core.spec.deadlines.of(self.core.phase);
        let time = time.filter(|_| self.protocol.is_timed(&self.core));
        self.core.deadline = time.map(|time| now.saturating_add(time));
    }

    /// Writes an event into the journal, and applies it.
    pub(crate) fn record(&mut self, event: Event) {
        self.unsaved.push(event.emit(self.next_entry));
        self.apply(event);
    }

    fn apply(&mut self, event: Event) {
        self.next_entry += 1;
        self.protocol.apply(&mut self.core, event);
    }

    /// Records some events, and then all that follows from them and from the time.
    fn advance(&mut self, mut events: Vec<Event>, now: Duration) {
        loop {
            let before = self.core.phase;
            for event in events {
                self.record(event);
            }
            if self.core.phase != before {
                self.start_clock(now);
            }
            events = self.protocol.due(&self.core, now);
            if events.is_empty() {
                return;
            }
        }
    }

    /// Ends the phase if its deadline has passed or everyone has answered, and so on with the next.
    pub fn tick(&mut self, now: Duration) {
        self.advance(Vec::new(), now);
    }

    /// When [`Self::tick`] must be called next.
    pub fn deadline(&self) -> Option<Duration> {
        self.core.deadline
    }

    /// The entries made since the last call, to append to those stored.
    pub fn take_journal(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.unsaved)
    }

    /// The number of entries before those that [`Self::take_journal`] would give now.
    pub fn journal_len(&self) -> usize {
        self.next_entry as usize - self.unsaved.len()
    }

    /// Ends the round without a result. It is never run again by itself (rule 12).
    pub fn abort(&mut self) {
        if !self.core.phase.is_over() {
            self.record(Event::Aborted(Abort::Operator));
        }
    }

    /// Stops waiting for a client. What it has already sent whole still counts.
    pub fn expel(&mut self, client: ClientId, now: Duration) {
        self.lose(&[client], Loss::Expelled, now);
    }

    /// Stops waiting for these clients, and leaves their updates out unless the roster is already fixed.
    /// Pass them all at once, so that the loss of one cannot fix a roster with another on it.
    pub fn revoke(&mut self, clients: &[ClientId], now: Duration) {
        self.lose(clients, Loss::Revoked, now);
    }

    fn lose(&mut self, clients: &[ClientId], loss: Loss, now: Duration) {
        for &client in clients {
            if let Some(event) = self.protocol.loss_event(&self.core, client, loss) {
                self.record(event);
            }
        }
        self.tick(now);
    }

    /// Corrects [`Spec::enrolled`], when clients are enrolled in the join phase. The journal does not
    /// keep this.
    pub fn set_enrolled(&mut self, enrolled: u32) {
        self.core.spec.enrolled = enrolled;
    }

    /// In [`Phase::Sum`], the work of adding everything up. It borrows nothing, so the round can go on
    /// answering while it runs.
    pub fn tally(&self) -> Option<Tally> {
        (self.core.phase == Phase::Sum).then(|| self.protocol.tally(&self.core))
    }

    /// Takes the outcome of [`Tally::run`].
    pub fn tallied(&mut self, tallied: Tallied, now: Duration) {
        if self.core.phase == Phase::Sum {
            self.advance(tallied.0, now);
        }
    }
}
