//! All that a client owes in a phase, for transports on which an exchange is dear.

use crate::Error;
use crate::round::Round;
use crate::round::answer::{batch, emit};
use crate::spec::ClientId;
use crate::staging::Staging;
use ringsum_client::internals::wire::{Ask, Request, Say};

impl Round {
    /// The replies that would name a seated client's tasks in this phase, in order, if it sent each
    /// in frames of this size. Not part of the stable interface.
    #[doc(hidden)]
    pub fn agenda(
        &self,
        client: ClientId,
        frame: u16,
        staging: &impl Staging,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let Some((seat, member)) = self.seat_of(client) else { return Ok(Vec::new()) };
        let round = self.spec.number;
        let poll = Request { round, frame, ask: Ask::Poll { live: true, hold_ms: 0 } };
        let (mut replies, mut at) = (Vec::new(), member.inbound.staged);
        for &(doc, records) in member.owed.iter().rev() {
            while at < records {
                let task = batch(doc, at..records, self.terms().record(doc), frame)?;
                let mut reply = Vec::new();
                emit(round, Say::Task(task), &poll, &mut reply);
                self.inputs(seat, task, staging, &mut reply)?;
                replies.push(reply);
                at += u32::from(task.count);
            }
            at = 0;
        }
        Ok(replies)
    }
}
