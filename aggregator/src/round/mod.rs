//! The state of one round. It changes only by [`Event`]s, each of which goes into the journal.

mod answer;
mod phases;
mod summands;

pub use answer::{Answer, addressed, answer_without_round};

use crate::Error;
use crate::journal::{Event, Opening, PublicKeys};
use crate::phase::Phase;
use crate::plan::Plan;
use crate::spec::{ClientId, Cohort, Spec, Standing};
use crate::staging::{self, Area, Staging};
use crate::status::{Abort, ClientStatus, Loss, Status};
use crate::tally::{Tallied, Tally};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::keys::truncate;
use ringsum_client::internals::wire::{Doc, Malformed};
use ringsum_client::{Announcement, Policy};
use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

/// A client with a seat.
pub(crate) struct Member {
    pub client: ClientId,
    pub keys: PublicKeys,
    /// Its neighbours build their zero shares with it.
    pub frozen: bool,
    pub on_roster: bool,
    lost: Option<(Phase, Loss)>,
    /// The documents that it has sent whole, one bit each.
    completed: u32,
    /// What it has yet to send in this phase, last first, with the number of records.
    owed: Vec<(Doc, u32)>,
    /// The records staged so far of the document that it is sending.
    staged: u32,
}

impl Member {
    pub fn has_sent(&self, doc: Doc) -> bool {
        self.completed >> doc as u8 & 1 == 1
    }
}

/// One round, free of I/O and of clocks.
///
/// The caller authenticates clients, passes in their frames and the time, and keeps the
/// [`Staging`] and the journal. For rule 10 it must, in this order: sync the staging, make all of
/// [`take_journal`](Self::take_journal) durable, and only then let out a reply or a status that was
/// made after those entries. Times are on any monotonic clock.
pub struct Round {
    announcement: Announcement,
    spec: Spec,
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
    roster_shown: bool,
    entries: u32,
    journal: Vec<Vec<u8>>,
}

impl Round {
    fn new(Opening { announcement, spec, seed }: Opening) -> Self {
        Self {
            seats: (0..spec.plan.clients()).map(|_| None).collect(),
            announcement,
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
            roster_shown: false,
            entries: 1,
            journal: Vec::new(),
        }
    }

    /// Announces a round. `seed` is fresh, random and secret: it decides who neighbours whom.
    pub fn open(
        mut spec: Spec,
        seed: [u8; 32],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<Self, Error> {
        let announcement = spec.announce(&seed)?;
        staging.write(Area::Uploads, 0, &[announcement.context().0, [0; 32]].concat())?;
        staging.write(Area::Uploads, staging::MODEL, &std::mem::take(&mut spec.model))?;
        let opening = Opening { announcement, spec, seed };
        let journal = vec![opening.emit()];
        let mut round = Self { journal, ..Self::new(opening) };
        round.start_clock(now);
        Ok(round)
    }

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
        round.start_clock(now);
        round.tick(now);
        Ok(round)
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
    fn allows(&self, event: &Event) -> bool {
        !self.phase.is_over()
            && match *event {
                Event::Joined { client, seat, .. } => {
                    self.phase == Phase::Join
                        && !self.seated.contains_key(&client)
                        && self.seats.get(seat as usize).is_some_and(Option::is_none)
                }
                Event::Completed { seat, doc } => {
                    self.member(seat).and_then(|m| m.owed.last()).is_some_and(|owed| owed.0 == doc)
                }
                Event::Entered(phase) => phase > self.phase && phase != Phase::Aborted,
                Event::Summed { .. } => self.phase == Phase::Sum,
                Event::RosterShown | Event::Lost { .. } | Event::Aborted(_) => true,
            }
    }

    fn record(&mut self, event: Event) {
        self.journal.push(event.emit(self.entries));
        self.apply(event);
    }

    fn apply(&mut self, event: Event) {
        self.entries += 1;
        match event {
            Event::Joined { client, seat, keys } => {
                self.declined.remove(&client);
                self.seated.insert(client, seat);
                self.seats[seat as usize] = Some(Member {
                    client,
                    keys,
                    frozen: false,
                    on_roster: false,
                    lost: None,
                    completed: 0,
                    owed: Vec::new(),
                    staged: 0,
                });
            }
            Event::Lost { client, loss } => match self.seated.get(&client) {
                Some(&seat) => {
                    let phase = self.phase;
                    self.update(seat, |member| {
                        (member.lost, member.owed) = (Some((phase, loss)), Vec::new())
                    });
                }
                None => drop(self.declined.insert(client, loss)),
            },
            Event::Completed { seat, doc } => self.update(seat, |member| {
                (member.completed, member.staged) = (member.completed | 1 << doc as u8, 0);
                member.owed.pop();
            }),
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

    /// Changes a member, and keeps count of those that the phase waits for.
    fn update(&mut self, seat: u32, change: impl FnOnce(&mut Member)) {
        if let Some(member) = &mut self.seats[seat as usize] {
            self.waiting -= usize::from(!member.owed.is_empty());
            change(member);
            self.waiting += usize::from(!member.owed.is_empty());
        }
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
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
            self.update(seat, |member| (member.owed, member.staged) = (owed, 0));
        }
    }

    pub(crate) fn terms(&self) -> &Terms {
        self.announcement.terms()
    }

    pub(crate) fn member(&self, seat: u32) -> Option<&Member> {
        self.seats.get(seat as usize)?.as_ref()
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = (u32, &Member)> {
        (0..).zip(&self.seats).filter_map(|(seat, member)| Some((seat, member.as_ref()?)))
    }

    /// The neighbours of a seat that are taken: their index, seat and member.
    pub(crate) fn neighbours(&self, seat: u32) -> impl Iterator<Item = (u16, u32, &Member)> {
        let graph = self.terms().graph;
        let seats = (0..graph.degree).map(move |index| (index, graph.neighbour(seat, index)));
        seats.filter_map(|(index, other)| Some((index, other, self.member(other)?)))
    }

    /// A client's public weight `λ_i`.
    pub(crate) fn lambda(&self, client: ClientId) -> u32 {
        self.spec.public_weights.get(&client).copied().unwrap_or(1)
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

    /// Corrects [`Spec::enrolled`], when clients are enrolled in the join phase. The journal does not
    /// keep this.
    pub fn set_enrolled(&mut self, enrolled: u32) {
        self.spec.enrolled = enrolled;
    }

    fn lose(&mut self, client: ClientId, loss: Loss) {
        let is_news = match self.seated.get(&client).and_then(|&seat| self.member(seat)) {
            Some(member) => member.lost.is_none() && !self.phase.is_over(),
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
        (self.phase == Phase::Sum).then(|| summands::tally(self))
    }

    /// Takes the outcome of [`Tally::run`].
    pub fn tallied(&mut self, tallied: Tallied, now: Duration) {
        if self.phase == Phase::Sum {
            self.record(tallied.0);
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
            phase: Phase::Join,
            answered: false,
            on_roster: false,
            lost: Some(loss),
        });
        let mut clients: Vec<_> = seated.chain(declined).collect();
        clients.sort_unstable_by_key(|status| status.client);
        Status { phase: self.phase, abort: self.abort, clients }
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
        staging.read(Area::Result, (start as u64 + 1) * width as u64, &mut bytes)?;
        self.terms().read_sums(&bytes, sums);
        Ok(())
    }
}

impl Member {
    /// Under `strict`, one that has already left could only fail the round, so it counts as late.
    fn joins_roster(&self, policy: Policy) -> bool {
        self.has_sent(Doc::Upload) && (policy == Policy::Resilient || self.lost.is_none())
    }
}
