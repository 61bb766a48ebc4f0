//! What a round asks of its protocol.

use super::common::Core;
use super::reply::Answer;
use crate::base::ClientId;
use crate::error::Error;
use crate::journal::Event;
use crate::staging::Staging;
use crate::status::{ClientStatus, Counts, Loss};
use crate::tally::Tally;
use ringsum_client::internals::wire::{Batch, Doc, Malformed, Request};
use std::time::Duration;

/// One frame, and what is needed to answer it.
#[derive(Clone, Copy)]
pub(crate) struct Frame<'a> {
    /// Who sent it.
    pub client: ClientId,
    pub request: Request<'a>,
    pub now: Duration,
    pub staging: &'a dyn Staging,
}

/// How a protocol moves through its phases, and who is in it.
pub(crate) trait StateMachine: Responder {
    /// Sets up what the journal does not keep, in a round that was just opened or restored.
    fn start(&mut self, _core: &Core) {}

    /// The core has just entered a phase.
    fn enter(&mut self, _core: &Core) {}

    /// Whether the present phase ends at its deadline.
    fn is_timed(&self, core: &Core) -> bool;

    /// What follows from the state and the time. Ask again after applying it, until it is nothing.
    fn due(&self, core: &Core, now: Duration) -> Vec<Event>;

    /// Whether losing a client in this way would change anything.
    fn would_lose(&self, core: &Core, client: ClientId, loss: Loss) -> bool;

    /// The event of that loss, if it would.
    fn loss_event(&self, core: &Core, client: ClientId, loss: Loss) -> Option<Event> {
        self.would_lose(core, client, loss).then_some(Event::Lost { client, loss })
    }

    /// Applies that event.
    fn lose(&mut self, core: &Core, client: ClientId, loss: Loss);

    /// All who have joined or declined, in any order.
    fn clients(&self, core: &Core) -> Vec<ClientStatus>;

    /// The same in numbers, at a cost that does not depend on them.
    fn counts(&self) -> Counts;

    /// What the sum is made of, once all of it is staged.
    fn tally(&self, core: &Core) -> Tally;
}

/// How a protocol talks to clients.
pub(crate) trait Responder {
    /// Stages what a frame carries, and gives the event that it comes to, if any. A frame that is
    /// repeated, late or out of turn comes to none.
    fn receive(&mut self, core: &Core, frame: Frame<'_>) -> Result<Option<Event>, Error>;

    /// Tells a client what to do now.
    fn instruct(&self, core: &Core, frame: Frame<'_>, reply: &mut Vec<u8>)
    -> Result<Answer, Error>;

    /// Whether a client may fetch a document now.
    fn may_fetch(&self, core: &Core, client: ClientId, doc: Doc) -> bool;

    /// Appends records of a document that only this protocol has, and that the client may fetch.
    fn fetch(
        &self,
        _core: &Core,
        _frame: Frame<'_>,
        _batch: Batch<'_>,
        _out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        Err(Malformed::Field.into())
    }

    /// How long a client that has nothing to do may stay away, if the round still concerns it.
    fn return_in(&self, core: &Core, client: ClientId) -> Option<Duration>;
}
