//! One of several copies of a round that share a journal. Not part of the stable interface.
//!
//! A replica replays what the others have written. It writes only in its turn, when its caller holds the
//! journal's lock and has replayed all of it. So every replica is always at some point of the one journal,
//! and the roster is fixed once (rule 10). Out of turn it answers the frames that change nothing, which
//! are nearly all, and says of the rest what they need.
//!
//! What a client has half sent is known to one replica alone, and lies in that one's own staging.

use crate::base::ClientId;
use crate::error::Error;
use crate::journal::{Event, NeighbourEvent, Opening, TrusteeEvent};
use crate::protocol::{Answer, Frame, Protocol, Question, SeatAssignment};
use crate::round::{Round, answer_without_round};
use crate::staging::{Place, Staging};
use crate::tally::Tallied;
use ringsum_client::internals::wire::Request;
use std::io;
use std::ops::Deref;
use std::time::Duration;

/// A round that may change only in its turn. It can be read at any time, as the [`Round`] that it derefs to.
pub struct Replica {
    round: Round,
    turn: Turn,
}

/// Who may write the journal.
#[derive(Clone, Copy, PartialEq)]
enum Turn {
    /// There is no other replica.
    Always,
    Ours,
    Theirs,
}

/// What a frame comes to, without a turn.
pub enum DryRun {
    /// It changes nothing that the journal keeps, and its reply is made.
    Answered(Answer),
    /// It does. [Handle](Replica::handle) it in a turn.
    Changes,
    /// The same, and it would abort the round for damage, which may be only in this replica's reach.
    Aborts,
    /// It ends a document. Store that for all replicas, [accept](Replica::accept) it in a turn, and then
    /// run the frame again.
    Delivers(Delivery),
}

/// All that a client owed of one document, whole in this replica's staging.
pub struct Delivery {
    event: Event,
    places: Vec<Place>,
}

impl Delivery {
    /// Where it lies.
    pub fn places(&self) -> &[Place] {
        &self.places
    }
}

impl Deref for Replica {
    type Target = Round;

    fn deref(&self) -> &Round {
        &self.round
    }
}

impl Replica {
    /// The only copy of a round. It is always in its turn.
    pub fn alone(round: Round) -> Self {
        Self { round, turn: Turn::Always }
    }

    /// A copy of the round whose journal starts with `opening`, which was written at `now`.
    pub fn follow(opening: &[u8], now: Duration) -> Result<Self, Error> {
        let opening = Opening::parse(opening).map_err(Error::Journal)?;
        let mut round = Round::new(opening, SeatAssignment::OnDelivery { first_vacant: 0 });
        round.start(now);
        Ok(Self { round, turn: Turn::Theirs })
    }

    /// Applies the journal's next entry, which was written at `now`.
    pub fn replay(&mut self, entry: &[u8], now: Duration) -> Result<(), Error> {
        let before = self.round.phase();
        self.round.apply_entry(entry).map_err(Error::Journal)?;
        if self.round.phase() != before {
            self.round.start_clock(now);
        }
        Ok(())
    }

    /// Begins this replica's turn, or ends it.
    pub fn set_turn(&mut self, in_turn: bool) {
        if self.turn != Turn::Always {
            self.turn = if in_turn { Turn::Ours } else { Turn::Theirs };
        }
    }

    /// The round, if it may change now.
    fn in_turn(&mut self) -> Option<&mut Round> {
        (self.turn != Turn::Theirs).then_some(&mut self.round)
    }

    /// As [`Round::handle`], but it records nothing, whoever has the turn. Only a replica that is
    /// [alone](Self::alone) has nobody to wait for, and handles the frame.
    pub fn dry_run(
        &mut self,
        client: ClientId,
        frame: &[u8],
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<DryRun, Error> {
        if self.turn == Turn::Always {
            return self.round.handle(client, frame, now, staging, reply).map(DryRun::Answered);
        }
        let request = Request::parse(frame)?;
        if !self.round.is_addressed_by(&request) {
            return answer_without_round(frame, reply).map(DryRun::Answered);
        }
        let frame = Frame { client, request, now, staging };
        if let Some(event) = self.round.protocol.receive(&self.round.core, frame)? {
            return Ok(match self.places(&event) {
                Some(places) => DryRun::Delivers(Delivery { event, places }),
                None => DryRun::Changes,
            });
        }
        match self.round.reply(frame, reply) {
            Err(Error::Damaged(_)) => Ok(DryRun::Aborts),
            answer => answer.map(DryRun::Answered),
        }
    }

    /// The reply to a poll or a fetch, which the round does not take as news of its client. So the frame
    /// may be a replay (rule 23). [`Error::Damaged`] means that the round cannot go on.
    pub fn inspect(
        &self,
        client: ClientId,
        frame: &[u8],
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let request = Request::parse(frame)?;
        if !self.round.is_addressed_by(&request) {
            return answer_without_round(frame, reply);
        }
        self.round.reply(Frame { client, request, now, staging }, reply)
    }

    /// Where the documents lie that an event completes, if it is of that kind.
    fn places(&self, event: &Event) -> Option<Vec<Place>> {
        match (&self.round.protocol, event) {
            (
                Protocol::Neighbours(protocol),
                Event::Neighbours(NeighbourEvent::Completed { seat, .. }),
            ) => Some(vec![protocol.next_place(*seat)?]),
            (Protocol::Trustees(protocol), Event::Trustees(TrusteeEvent::Uploaded(upload))) => {
                Some(protocol.places(&self.round.core, upload))
            }
            _ => None,
        }
    }

    /// Records a delivery that is stored, unless the round has no more use for it. Returns where every
    /// replica will look for it, which under `trustee` is a seat that is only now given out.
    pub fn accept(&mut self, delivery: Delivery) -> Option<Vec<Place>> {
        let mut event = delivery.event;
        if let Protocol::Trustees(protocol) = &mut self.round.protocol
            && let Event::Trustees(TrusteeEvent::Uploaded(upload)) = &mut event
        {
            protocol.unstage(upload);
            upload.seat = protocol.vacancy(&self.round.core, upload.client)?;
        }
        if !self.round.protocol.allows(&self.round.core, &event) {
            return None;
        }
        let places = self.places(&event)?;
        self.in_turn()?.record(event);
        Some(places)
    }

    /// Forgets a delivery that could not be stored. Its client sends it again.
    pub fn discard(&mut self, delivery: Delivery) {
        if let Protocol::Trustees(protocol) = &mut self.round.protocol
            && let Event::Trustees(TrusteeEvent::Uploaded(upload)) = &delivery.event
        {
            protocol.unstage(upload);
        }
    }

    /// [`Round::question`]. Out of turn it only shows whether there is one: make it again in a turn before
    /// it leaves, since making it can take a device out.
    pub fn question(
        &mut self,
        trustee: usize,
        key_of: impl Fn(ClientId) -> [u8; 32],
        staging: &impl Staging,
    ) -> Result<Option<Question>, Error> {
        if let Some(round) = self.in_turn() {
            return round.question(trustee, key_of, staging);
        }
        Ok(self.round.asking(trustee, key_of, staging)?.map(|asking| asking.question))
    }

    /// [`Round::take_journal`].
    pub fn take_journal(&mut self) -> Vec<Vec<u8>> {
        self.round.take_journal()
    }

    /// [`Round::set_enrolled`].
    pub fn set_enrolled(&mut self, enrolled: u32) {
        self.round.set_enrolled(enrolled);
    }
}

/// The changes that [`Round`] has by the same names. Out of turn they change nothing.
impl Replica {
    /// [`Round::handle`]. Out of turn it fails as the staging can, so that the client tries again.
    pub fn handle(
        &mut self,
        client: ClientId,
        frame: &[u8],
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Answer, Error> {
        let round = self.in_turn().ok_or_else(|| io::Error::other("it is another's turn"))?;
        round.handle(client, frame, now, staging, reply)
    }

    /// [`Round::answered`].
    pub fn answered(
        &mut self,
        question: &Question,
        reply: &[u8],
        now: Duration,
        staging: &impl Staging,
    ) -> Result<(), Error> {
        self.in_turn().map_or(Ok(()), |round| round.answered(question, reply, now, staging))
    }

    /// [`Round::tick`].
    pub fn tick(&mut self, now: Duration) {
        self.change(|round| round.tick(now));
    }

    /// [`Round::abort`].
    pub fn abort(&mut self) {
        self.change(Round::abort);
    }

    /// [`Round::close`].
    pub fn close(&mut self, now: Duration) {
        self.change(|round| round.close(now));
    }

    /// [`Round::expel`].
    pub fn expel(&mut self, client: ClientId, now: Duration) {
        self.change(|round| round.expel(client, now));
    }

    /// [`Round::revoke`].
    pub fn revoke(&mut self, clients: &[ClientId], now: Duration) {
        self.change(|round| round.revoke(clients, now));
    }

    /// [`Round::tallied`].
    pub fn tallied(&mut self, tallied: Tallied, now: Duration) {
        self.change(|round| round.tallied(tallied, now));
    }

    fn change(&mut self, change: impl FnOnce(&mut Round)) {
        if let Some(round) = self.in_turn() {
            change(round);
        }
    }
}
