//! Who has which seat, and who is out without one.

use crate::base::{ClientId, Phase};
use crate::status::{ClientStatus, Loss};
use std::collections::BTreeMap;

/// The seats of a round. `M` is what a protocol knows of a member, which is a client with a seat.
pub(super) struct Seating<M> {
    seats: Vec<Option<M>>,
    seated: BTreeMap<ClientId, u32>,
    /// Clients that are out, and have no seat.
    declined: BTreeMap<ClientId, Loss>,
}

impl<M> Seating<M> {
    pub fn new(seats: u32) -> Self {
        let seats = (0..seats).map(|_| None).collect();
        Self { seats, seated: BTreeMap::new(), declined: BTreeMap::new() }
    }

    /// The number of seats.
    pub fn capacity(&self) -> u32 {
        self.seats.len() as u32
    }

    /// The number of members.
    pub fn taken(&self) -> usize {
        self.seated.len()
    }

    pub fn is_full(&self) -> bool {
        self.seated.len() == self.seats.len()
    }

    /// Whether nobody else can come, out of this many that were invited.
    pub fn is_settled(&self, invited: usize) -> bool {
        self.is_full() || self.seated.len() + self.declined.len() >= invited
    }

    /// Whether there is such a seat, and nobody has it.
    pub fn is_free(&self, seat: u32) -> bool {
        self.seats.get(seat as usize).is_some_and(Option::is_none)
    }

    pub fn is_seated(&self, client: ClientId) -> bool {
        self.seated.contains_key(&client)
    }

    pub fn seat_of(&self, client: ClientId) -> Option<u32> {
        self.seated.get(&client).copied()
    }

    pub fn get(&self, seat: u32) -> Option<&M> {
        self.seats.get(seat as usize)?.as_ref()
    }

    pub fn get_mut(&mut self, seat: u32) -> Option<&mut M> {
        self.seats.get_mut(seat as usize)?.as_mut()
    }

    /// A client's seat, and what is known of it.
    pub fn find(&self, client: ClientId) -> Option<(u32, &M)> {
        let seat = self.seat_of(client)?;
        Some((seat, self.get(seat)?))
    }

    /// The members with their seats, in the order of those.
    pub fn members(&self) -> impl Iterator<Item = (u32, &M)> {
        (0..).zip(&self.seats).filter_map(|(seat, member)| Some((seat, member.as_ref()?)))
    }

    pub fn members_mut(&mut self) -> impl Iterator<Item = &mut M> {
        self.seats.iter_mut().flatten()
    }

    /// The ids of the members.
    pub fn clients(&self) -> impl Iterator<Item = ClientId> {
        self.seated.keys().copied()
    }

    /// Gives a client a seat that [is free](Self::is_free).
    pub fn seat(&mut self, client: ClientId, seat: u32, member: M) {
        self.declined.remove(&client);
        self.seated.insert(client, seat);
        self.seats[seat as usize] = Some(member);
    }

    /// Takes a client out. Returns the seat that this frees, if it had one.
    pub fn decline(&mut self, client: ClientId, loss: Loss) -> Option<u32> {
        self.declined.insert(client, loss);
        let seat = self.seated.remove(&client)?;
        self.seats[seat as usize] = None;
        Some(seat)
    }

    /// Why a client is out, if it has no seat.
    pub fn declined(&self, client: ClientId) -> Option<Loss> {
        self.declined.get(&client).copied()
    }

    pub fn declined_count(&self) -> usize {
        self.declined.len()
    }

    /// The status of each client that is out, in a protocol whose seats are given out in `phase`.
    pub fn declined_statuses(&self, phase: Phase) -> impl Iterator<Item = ClientStatus> {
        self.declined.iter().map(move |(&client, &loss)| ClientStatus {
            client,
            phase,
            answered: false,
            on_roster: false,
            lost: Some(loss),
        })
    }
}
