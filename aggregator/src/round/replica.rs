//! One of several copies of a round that share a journal. Not part of the stable interface.
//!
//! A copy replays what the others have written. It writes only in its turn, when its caller holds the
//! journal's lock and has replayed all of it; at any other time a change is only wished for. So every
//! copy is always at some point of the one journal, and the roster is fixed once (rule 10).
//!
//! What a client has half sent is known to one copy alone, and lies in that copy's own staging.

use super::{Answer, Round};
use crate::Error;
use crate::journal::{Event, Opening, TrusteeEvent};
use crate::spec::ClientId;
use crate::staging::{self, Area, Damage, Staging, Stored};
use ringsum_client::Malformed;
use ringsum_client::internals::wire::Doc;
use std::ops::Range;
use std::time::Duration;

/// Some bytes of the staging.
pub type Place = (Area, Range<u64>);

#[derive(Default)]
pub(super) struct Replica {
    pub in_turn: bool,
    /// What would have been recorded out of turn.
    pub wishes: Vec<Event>,
    /// Under `trustee`, no seat before this one is free.
    pub vacant: u32,
}

/// What a frame comes to, out of turn.
pub enum Considered {
    /// It changes nothing that the journal keeps, and its reply is made.
    Answered(Answer),
    /// It does. [Handle](Round::handle) it in a turn.
    Changes,
    /// The same, and it would abort the round for damage, which may be only in this copy's reach.
    Aborts,
    /// It ends a document. Store that for all copies, [accept](Round::accept) it in a turn, and then
    /// consider the frame again.
    Delivers(Delivery),
}

/// All that a client owed of one document, whole in this copy's staging.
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

fn place(stored: &Stored) -> Place {
    (stored.area, stored.offset..stored.offset + stored.len)
}

#[doc(hidden)]
impl Round {
    /// A copy of the round whose journal starts with `opening`, which was written at `now`.
    pub fn follow(opening: &[u8], now: Duration) -> Result<Self, Error> {
        let opening = Opening::parse(opening).map_err(Error::Journal)?;
        let mut round = Self { replica: Some(Replica::default()), ..Self::new(opening) };
        round.count_free_seats();
        round.start_clock(now);
        Ok(round)
    }

    /// Applies the journal's next entry, which was written at `now`.
    pub fn replay(&mut self, entry: &[u8], now: Duration) -> Result<(), Error> {
        let event = Event::parse(self.entries, entry).map_err(Error::Journal)?;
        if !self.allows(&event) {
            return Err(Error::Journal(Malformed::Field));
        }
        let phase = self.phase;
        self.apply(event);
        if self.phase != phase {
            self.start_clock(now);
        }
        Ok(())
    }

    /// Begins this copy's turn, or ends it.
    pub fn set_turn(&mut self, in_turn: bool) {
        self.replica.iter_mut().for_each(|replica| replica.in_turn = in_turn);
    }

    /// Whether nothing can be recorded just now.
    pub(super) fn is_out_of_turn(&self) -> bool {
        self.replica.as_ref().is_some_and(|replica| !replica.in_turn)
    }

    /// As [`Self::handle`], but out of turn, whoever has the turn.
    pub fn consider(
        &mut self,
        client: ClientId,
        frame: &[u8],
        now: Duration,
        staging: &impl Staging,
        reply: &mut Vec<u8>,
    ) -> Result<Considered, Error> {
        let Some(replica) = &mut self.replica else {
            return self.handle(client, frame, now, staging, reply).map(Considered::Answered);
        };
        replica.wishes.clear();
        let in_turn = std::mem::take(&mut replica.in_turn);
        let answer = self.handle(client, frame, now, staging, reply);
        self.set_turn(in_turn);
        Ok(match self.replica.as_mut().and_then(|replica| replica.wishes.pop()) {
            None => Considered::Answered(answer?),
            Some(Event::Aborted(_)) => Considered::Aborts,
            Some(event) => match self.places(&event) {
                Some(places) => Considered::Delivers(Delivery { event, places }),
                None => Considered::Changes,
            },
        })
    }

    /// Where the documents lie that an event completes, if it is of that kind.
    fn places(&self, event: &Event) -> Option<Vec<Place>> {
        let terms = self.terms();
        let of = |doc, seat, records| {
            place(&staging::stored(terms, Damage { doc, seat: Some(seat) }, records, Vec::new()))
        };
        match *event {
            Event::Completed { seat, doc, .. } => {
                Some(vec![of(doc, seat, self.member(seat)?.owed.last()?.1)])
            }
            Event::Trustee(TrusteeEvent::Uploaded { seat, ticket: (len, _), .. }) => {
                Some(vec![of(Doc::Ticket, seat, len.into()), of(Doc::Upload, seat, terms.strips())])
            }
            _ => None,
        }
    }

    /// Records a delivery that is stored, unless the round has no more use for it. Returns where every
    /// copy will look for it, which under `trustee` is a seat that is only now given out.
    pub fn accept(&mut self, Delivery { mut event, .. }: Delivery) -> Option<Vec<Place>> {
        if let Event::Trustee(TrusteeEvent::Uploaded { client, seat, .. }) = &mut event {
            *seat = self.seat_for_delivery(*client, *seat)?;
        }
        let places =
            self.places(&event).filter(|_| !self.is_out_of_turn() && self.allows(&event))?;
        self.record(event);
        Some(places)
    }

    /// Forgets a delivery that could not be stored. Its client sends it again.
    pub fn discard(&mut self, delivery: Delivery) {
        if let Event::Trustee(TrusteeEvent::Uploaded { client, seat, .. }) = delivery.event {
            self.seat_for_delivery(client, seat);
        }
    }

    /// Where the documents lie that no client sent: the model, the trustees' answers and the sums.
    pub fn own_places(&self) -> Vec<Place> {
        self.own.values().chain(self.trustees.answers()).map(place).collect()
    }
}
