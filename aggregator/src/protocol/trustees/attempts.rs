//! The uploads that are under way. None of this is durable: after a restart they begin again.

use crate::base::ClientId;
use crate::protocol::inbound::{Inbound, Owed};
use ringsum_client::internals::announcement::{ATTEMPT, Terms};
use ringsum_client::internals::wire::Doc;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

/// How long an upload may stall before it gives up its seat to a device that finds no other.
pub(super) const STALL: Duration = Duration::from_secs(30);

/// One device's attempt to upload.
pub(super) struct Attempt {
    /// What its frames carry, so that parts of two attempts are never joined.
    pub name: [u8; ATTEMPT],
    /// Where it is staged.
    pub seat: u32,
    pub ticket_len: u16,
    /// The ticket's checksum, once that is whole.
    pub ticket_check: Option<u32>,
    pub inbound: Inbound,
    heard: Duration,
}

impl Attempt {
    /// The document that it is at.
    pub fn owed(&self, terms: &Terms) -> Owed {
        match self.ticket_check {
            None => Owed { doc: Doc::Ticket, records: self.ticket_len.into() },
            Some(_) => Owed { doc: Doc::Upload, records: terms.ciphertext_strips() },
        }
    }
}

/// The attempts, and the seats in which more can be staged.
#[derive(Default)]
pub(super) struct Attempts {
    /// Last first, so that a round fills its staging from the front.
    free: Vec<u32>,
    by_client: HashMap<ClientId, Attempt>,
    /// By when each was last heard of.
    by_silence: BTreeSet<(Duration, ClientId)>,
}

impl Attempts {
    pub fn new(free: impl DoubleEndedIterator<Item = u32>) -> Self {
        Self { free: free.rev().collect(), ..Self::default() }
    }

    /// Takes back the seat of an attempt that has [ended](Self::end).
    pub fn free(&mut self, seat: u32) {
        self.free.push(seat);
    }

    fn stalled(&self, now: Duration) -> Option<ClientId> {
        let (heard, client) = *self.by_silence.first()?;
        (now.saturating_sub(heard) >= STALL).then_some(client)
    }

    pub fn has_room(&self, now: Duration) -> bool {
        !self.free.is_empty() || self.stalled(now).is_some()
    }

    pub fn get(&self, client: ClientId) -> Option<&Attempt> {
        self.by_client.get(&client)
    }

    /// Starts an attempt in place of the device's last, if there is a seat for it.
    pub fn begin(&mut self, client: ClientId, name: [u8; ATTEMPT], ticket_len: u16, now: Duration) {
        self.release(client);
        if self.free.is_empty()
            && let Some(stalled) = self.stalled(now)
        {
            self.release(stalled);
        }
        let Some(seat) = self.free.pop() else { return };
        let inbound = Inbound::default();
        let attempt = Attempt { name, seat, ticket_len, ticket_check: None, inbound, heard: now };
        self.by_client.insert(client, attempt);
        self.by_silence.insert((now, client));
    }

    /// A device's attempt, which has just been heard of.
    pub fn hear(&mut self, client: ClientId, now: Duration) -> Option<&mut Attempt> {
        let attempt = self.by_client.get_mut(&client)?;
        self.by_silence.remove(&(attempt.heard, client));
        self.by_silence.insert((now, client));
        attempt.heard = now;
        Some(attempt)
    }

    /// Ends a device's attempt, whose seat stays taken.
    pub fn end(&mut self, client: ClientId) -> Option<Attempt> {
        let attempt = self.by_client.remove(&client)?;
        self.by_silence.remove(&(attempt.heard, client));
        Some(attempt)
    }

    /// Ends a device's attempt, and frees its seat.
    pub fn release(&mut self, client: ClientId) {
        if let Some(attempt) = self.end(client) {
            self.free(attempt.seat);
        }
    }
}
