//! The seats of uploads that are under way. None of this is durable: after a restart they begin again.

use crate::round::member::Inbound;
use crate::spec::ClientId;
use ringsum_client::internals::announcement::ATTEMPT;
use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

/// How long an upload may stall before it gives up its seat to a device that finds no other.
pub(super) const STALL: Duration = Duration::from_secs(30);

/// One device's attempt.
pub(super) struct Sending {
    pub seat: u32,
    pub attempt: [u8; ATTEMPT],
    pub ticket_len: u16,
    /// The ticket's checksum, once that is whole.
    pub ticket: Option<u32>,
    pub inbound: Inbound,
    heard: Duration,
}

#[derive(Default)]
pub(super) struct Seats {
    /// Last first, so that a round fills its staging from the front.
    free: Vec<u32>,
    sending: HashMap<ClientId, Sending>,
    by_silence: BTreeSet<(Duration, ClientId)>,
}

impl Seats {
    pub fn new(free: impl DoubleEndedIterator<Item = u32>) -> Self {
        Self { free: free.rev().collect(), ..Self::default() }
    }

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

    pub fn get(&self, client: ClientId) -> Option<&Sending> {
        self.sending.get(&client)
    }

    /// Starts an attempt in place of the device's last, if there is a seat for it.
    pub fn begin(
        &mut self,
        client: ClientId,
        attempt: [u8; ATTEMPT],
        ticket_len: u16,
        now: Duration,
    ) {
        self.release(client);
        if let (true, Some(stalled)) = (self.free.is_empty(), self.stalled(now)) {
            self.release(stalled);
        }
        if let Some(seat) = self.free.pop() {
            let inbound = Inbound::default();
            self.sending.insert(
                client,
                Sending { seat, attempt, ticket_len, ticket: None, inbound, heard: now },
            );
            self.by_silence.insert((now, client));
        }
    }

    /// A device's attempt, which has just been heard of.
    pub fn hear(&mut self, client: ClientId, now: Duration) -> Option<&mut Sending> {
        let sending = self.sending.get_mut(&client)?;
        self.by_silence.remove(&(std::mem::replace(&mut sending.heard, now), client));
        self.by_silence.insert((now, client));
        Some(sending)
    }

    /// Ends a device's attempt, whose seat stays taken.
    pub fn end(&mut self, client: ClientId) -> Option<Sending> {
        let sending = self.sending.remove(&client)?;
        self.by_silence.remove(&(sending.heard, client));
        Some(sending)
    }

    /// Ends a device's attempt, and frees its seat.
    pub fn release(&mut self, client: ClientId) {
        let ended = self.end(client);
        self.free.extend(ended.map(|sending| sending.seat));
    }
}
