//! The state of one round. It changes only by [`Event`]s, each of which goes into the journal.
//!
//! What differs with the way of keying a round is in `neighbours` and in `trustees`.

mod answer;
mod member;
mod neighbours;
pub(crate) mod replica;
mod restore;
mod trustees;

pub use answer::{Answer, addressed, answer_without_round};
pub use trustees::Question;

use crate::Error;
use crate::journal::{Event, Opening};
use crate::phase::Phase;
use crate::plan::Plan;
use crate::spec::{ClientId, Cohort, Spec, Standing};
use crate::staging::{self, Area, Checker, Damage, Staging, Stored};
use crate::status::{Abort, ClientStatus, Counts, Loss, Status};
use crate::tally::{Tallied, Tally};
use member::Member;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::keys::truncate;
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Announcement, Policy, Reason};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;
use trustees::Trustees;

/// One round, free of I/O and of clocks.
///
/// The caller authenticates clients, passes in their frames and the time, and keeps the
/// [`Staging`] and the journal. For rule 10 it must, in this order: sync the staging, make all of
/// [`take_journal`](Self::take_journal) durable, and only then let out a reply or a status that was
/// made after those entries. Times are on any monotonic clock.
pub struct Round {
    announcement: Announcement,
    clauses: Vec<Vec<u8>>,
    spec: Spec,
    /// How many clients the spec names, if it names them.
    invited: Option<usize>,
    seed: [u8; 32],
    phase: Phase,
    deadline: Option<Duration>,
    abort: Option<Abort>,
    total_weight: Option<u64>,
    seats: Vec<Option<Member>>,
    seated: BTreeMap<ClientId, u32>,
    /// Clients that are out without having had a seat.
    declined: BTreeMap<ClientId, Loss>,
    /// The seats on the roster but for the output client's, in order.
    recipients: Vec<u32>,
    /// How many members still owe something in this phase.
    waiting: usize,
    /// How many members are lost.
    lost: usize,
    /// The aggregator's own documents: the model, the input to the seal, and the result.
    own: BTreeMap<Doc, Stored>,
    trustees: Trustees,
    roster_fixed: bool,
    roster_shown: bool,
    entries: u32,
    journal: Vec<Vec<u8>>,
    /// Only if it is one of several copies.
    replica: Option<replica::Replica>,
}

impl Round {
    fn new(Opening { announcement, clauses, spec, seed }: Opening) -> Self {
        Self {
            seats: (0..spec.plan.clients()).map(|_| None).collect(),
            invited: spec.invited(),
            trustees: Trustees::new(spec.trustees.len()),
            announcement,
            clauses,
            spec,
            seed,
            phase: Phase::Join,
            deadline: None,
            abort: None,
            total_weight: None,
            seated: BTreeMap::new(),
            declined: BTreeMap::new(),
            recipients: Vec::new(),
            waiting: 0,
            lost: 0,
            own: BTreeMap::new(),
            roster_fixed: false,
            roster_shown: false,
            entries: 1,
            journal: Vec::new(),
            replica: None,
        }
    }

    /// Announces a round. `seed` is fresh, random and secret: it decides who neighbours whom.
    pub fn open(
        mut spec: Spec,
        seed: [u8; 32],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<Self, Error> {
        spec.trustees.sort_by_key(crate::trustee::Offer::key);
        let (announcement, clauses) = spec.announce(&seed)?;
        let model = std::mem::take(&mut spec.model);
        staging.write(Area::Uploads, 0, &[announcement.context().0, [0; 32]].concat())?;
        let (area, offset) = spec.model_place();
        staging.write(area, offset, &model)?;
        let opening = Opening { announcement, clauses, spec, seed };
        let journal = vec![opening.emit()];
        let mut round = Self { journal, ..Self::new(opening) };
        if !model.is_empty() {
            let name = Damage { doc: Doc::Model, seat: None };
            round.record(Event::Checked { name, checks: Checker::of(&model, staging::piece(1)) });
        }
        round.count_free_seats();
        round.start_clock(now);
        Ok(round)
    }

    fn record(&mut self, event: Event) {
        if let Some(replica) = self.replica.as_mut().filter(|replica| !replica.in_turn) {
            return replica.wishes.push(event);
        }
        self.journal.push(event.emit(self.entries));
        self.apply(event);
    }

    fn apply(&mut self, event: Event) {
        self.entries += 1;
        match event {
            Event::Joined { client, seat, keys } => {
                self.declined.remove(&client);
                self.seated.insert(client, seat);
                self.seats[seat as usize] = Some(Member::new(client, keys));
            }
            Event::Trustee(event) => self.apply_among_trustees(event),
            Event::Lost { client, loss } if self.has_trustees() => self.unseat(client, loss),
            Event::Lost { client, loss } => match self.seated.get(&client) {
                Some(&seat) => {
                    let phase = self.phase;
                    self.update(seat, |member| {
                        (member.lost, member.owed) = (Some((phase, loss)), Vec::new())
                    });
                }
                None => drop(self.declined.insert(client, loss)),
            },
            Event::Completed { seat, doc, checks } => {
                let terms = *self.terms();
                self.update(seat, |member| {
                    member.inbound = Default::default();
                    let records = member.owed.pop().map_or(0, |(_, records)| records);
                    let name = Damage { doc, seat: Some(seat) };
                    member.sent.push(staging::stored(&terms, name, records, checks).into());
                });
            }
            Event::Checked { name: name @ Damage { doc, seat: None }, checks } => {
                let terms = self.terms();
                let mut stored = staging::stored(terms, name, terms.records(doc), checks);
                if doc == Doc::Model {
                    (stored.area, stored.offset) = self.spec.model_place();
                }
                self.own.insert(doc, stored);
            }
            Event::Checked { name: name @ Damage { seat: Some(seat), .. }, checks } => {
                self.update(seat, |member| {
                    if let Some(stored) = member.sent.iter_mut().find(|stored| stored.name == name)
                    {
                        Arc::make_mut(stored).checks = checks.into();
                    }
                });
            }
            Event::Entered(phase) => self.enter(phase),
            Event::RosterShown => self.roster_shown = true,
            Event::Summed { total_weight } => {
                self.total_weight = Some(total_weight);
                self.enter(Phase::Done);
            }
            Event::Aborted(abort) => {
                self.abort = Some(abort);
                self.enter(Phase::Aborted);
            }
        }
    }

    /// Changes a member, and keeps count of those that are lost or that the phase waits for.
    fn update(&mut self, seat: u32, change: impl FnOnce(&mut Member)) {
        if let Some(member) = &mut self.seats[seat as usize] {
            self.waiting -= usize::from(!member.owed.is_empty());
            self.lost -= usize::from(member.lost.is_some());
            change(member);
            self.lost += usize::from(member.lost.is_some());
            self.waiting += usize::from(!member.owed.is_empty());
        }
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.roster_fixed |= phase == Phase::Finish;
        if !self.has_trustees() {
            self.enter_among_neighbours();
        } else if phase == Phase::Finish {
            self.seats.iter_mut().flatten().for_each(|member| member.on_roster = true);
        }
    }

    /// Ends the phase if its deadline has passed or everyone has answered, and so on with the next.
    pub fn tick(&mut self, now: Duration) {
        if self.is_out_of_turn() {
            return;
        }
        while let Some(event) = if self.has_trustees() {
            self.due_among_trustees(now)
        } else {
            self.due_among_neighbours(now)
        } {
            self.record(event);
            self.start_clock(now);
        }
    }

    fn has_trustees(&self) -> bool {
        self.terms().policy == Policy::Trustee
    }

    /// When [`Self::tick`] must be called next.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline.filter(|_| !self.phase.is_over())
    }

    fn start_clock(&mut self, now: Duration) {
        let is_timed = !self.has_trustees()
            || self.phase == Phase::Upload && self.trustees.take_uploads(self.phase);
        let time = self.spec.deadlines.of(self.phase).filter(|_| is_timed);
        self.deadline = time.map(|time| now.saturating_add(time));
    }

    /// How many clients the round may hear from.
    fn invited(&self) -> usize {
        self.invited.unwrap_or(self.spec.enrolled as usize)
    }

    /// One of the aggregator's own documents. If it has no checksums, no read of it succeeds.
    fn own(&self, doc: Doc) -> Cow<'_, Stored> {
        let (terms, name) = (self.terms(), Damage { doc, seat: None });
        let unchecked = || Cow::Owned(staging::stored(terms, name, terms.records(doc), Vec::new()));
        self.own.get(&doc).map_or_else(unchecked, Cow::Borrowed)
    }

    fn terms(&self) -> &Terms {
        self.announcement.terms()
    }

    fn member(&self, seat: u32) -> Option<&Member> {
        self.seats.get(seat as usize)?.as_ref()
    }

    fn members(&self) -> impl Iterator<Item = (u32, &Member)> {
        (0..).zip(&self.seats).filter_map(|(seat, member)| Some((seat, member.as_ref()?)))
    }

    fn seat_of(&self, client: ClientId) -> Option<(u32, &Member)> {
        let seat = *self.seated.get(&client)?;
        Some((seat, self.member(seat)?))
    }

    /// The entries made since the last call, to append to those stored.
    pub fn take_journal(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.journal)
    }

    /// The number of entries before those that [`Self::take_journal`] would give now.
    pub fn journal_len(&self) -> usize {
        self.entries as usize - self.journal.len()
    }

    /// Ends the round without a result. It is never run again by itself (rule 12).
    pub fn abort(&mut self) {
        if !self.phase.is_over() {
            self.record(Event::Aborted(Abort::Operator));
        }
    }

    /// Stops waiting for a client. What it has already sent whole still counts.
    pub fn expel(&mut self, client: ClientId, now: Duration) {
        self.lose(client, Loss::Expelled);
        self.tick(now);
    }

    /// Stops waiting for these clients, and leaves their updates out unless the roster is already fixed.
    /// Pass them all at once, so that the loss of one cannot fix a roster with another on it.
    pub fn revoke(&mut self, clients: &[ClientId], now: Duration) {
        for &client in clients {
            match self.seat_of(client) {
                // One that has left after its upload would still be on the roster.
                Some((_, Member { lost: Some((_, loss)), .. })) => {
                    if *loss != Loss::Revoked && self.phase <= Phase::Upload {
                        self.record(Event::Lost { client, loss: Loss::Revoked });
                    }
                }
                _ => self.lose(client, Loss::Revoked),
            }
        }
        self.tick(now);
    }

    /// Corrects [`Spec::enrolled`], when clients are enrolled in the join phase. The journal does not
    /// keep this.
    pub fn set_enrolled(&mut self, enrolled: u32) {
        self.spec.enrolled = enrolled;
    }

    fn lose(&mut self, client: ClientId, loss: Loss) {
        let loss = match loss {
            // The announcement is sound, so it can only be its version that the client does not know.
            Loss::Left(Reason::BadAnnouncement) if self.terms().version() > 1 => Loss::Outdated,
            loss => loss,
        };
        let is_news = match self.seat_of(client) {
            _ if self.has_trustees() => {
                self.phase <= Phase::Upload && self.is_loss_among_trustees(client, loss)
            }
            Some((_, member)) => member.lost.is_none() && !self.phase.is_over(),
            None => {
                self.phase == Phase::Join
                    && self.spec.invites(client)
                    && !self.declined.contains_key(&client)
            }
        };
        if is_news {
            self.record(Event::Lost { client, loss });
        }
    }

    /// In [`Phase::Sum`], the work of adding everything up. It borrows nothing, so the round can go on
    /// answering while it runs.
    pub fn tally(&self) -> Option<Tally> {
        let summands = || {
            if self.has_trustees() {
                self.summands_among_trustees()
            } else {
                self.summands_among_neighbours()
            }
        };
        (self.phase == Phase::Sum).then(summands)
    }

    /// Takes the outcome of [`Tally::run`].
    pub fn tallied(&mut self, tallied: Tallied, now: Duration) {
        if self.phase == Phase::Sum {
            tallied.0.into_iter().for_each(|event| self.record(event));
            self.start_clock(now);
            self.tick(now);
        }
    }

    /// The announcement.
    pub fn announcement(&self) -> &Announcement {
        &self.announcement
    }

    /// What the round was opened with, but for the model.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The parameters.
    pub fn plan(&self) -> &Plan {
        &self.spec.plan
    }

    /// The phase.
    pub fn phase(&self) -> Phase {
        self.phase
    }

    /// Who is where, and who was lost and why.
    pub fn status(&self) -> Status {
        let seated = self.members().map(|(_, member)| ClientStatus {
            client: member.client,
            phase: member.lost.map_or(self.phase, |(phase, _)| phase),
            answered: member.lost.is_none() && member.owed.is_empty(),
            on_roster: member.on_roster,
            lost: member.lost.map(|(_, loss)| loss),
        });
        let declined = self.declined.iter().map(|(&client, &loss)| ClientStatus {
            client,
            phase: if self.has_trustees() { Phase::Upload } else { Phase::Join },
            answered: false,
            on_roster: false,
            lost: Some(loss),
        });
        let mut clients: Vec<_> = seated.chain(declined).collect();
        clients.sort_unstable_by_key(|status| status.client);
        let train_again =
            self.abort.is_some_and(|abort| self.roster_fixed || abort == Abort::StateLost);
        Status { phase: self.phase, abort: self.abort, train_again, clients }
    }

    /// The same in numbers.
    #[doc(hidden)]
    pub fn counts(&self) -> Counts {
        let active = self.seated.len() - self.lost;
        Counts { active, answered: active - self.waiting, lost: self.lost + self.declined.len() }
    }

    /// The standing cohort that this round founded, once it is done.
    pub fn cohort(&self) -> Option<Cohort> {
        let roster = self.members().filter(|(_, member)| member.on_roster);
        (self.phase == Phase::Done && self.spec.standing == Standing::Found).then(|| Cohort {
            id: truncate(&self.announcement.context().0),
            seats: self.spec.plan.clients(),
            members: roster.map(|(seat, member)| (member.client, seat)).collect(),
        })
    }

    /// The sum of the roster's weights, once the round is done. Never with an output client.
    pub fn total_weight(&self) -> Option<u64> {
        self.total_weight
    }

    /// Fills `bytes` with the start of the model. Once the uploads are deleted, only a round with
    /// [`Clause::Deltas`](ringsum_client::Clause::Deltas) still has it.
    #[doc(hidden)]
    pub fn read_model(&self, staging: &impl Staging, bytes: &mut [u8]) -> Result<(), Error> {
        Ok(self.own(Doc::Model).read(staging, 0, bytes)?)
    }

    /// Fills `sums` with the weighted sums of the roster's plaintexts, from index `start` on. See
    /// [`Encoding`](ringsum_client::Encoding) for what they stand for.
    pub fn read_sums(
        &self,
        staging: &impl Staging,
        start: usize,
        sums: &mut [i128],
    ) -> Result<(), Error> {
        let within =
            start.checked_add(sums.len()).is_some_and(|end| end <= self.announcement.values());
        if self.total_weight.is_none() || !within {
            return Err(Error::NoSums);
        }
        let width = self.terms().width();
        let mut bytes = vec![0; sums.len() * width];
        self.own(Doc::Result).read(staging, (start as u64 + 1) * width as u64, &mut bytes)?;
        self.terms().read_sums(&bytes, sums);
        Ok(())
    }
}
