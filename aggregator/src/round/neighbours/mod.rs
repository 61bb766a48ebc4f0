//! Rounds under `strict` and `resilient`, whose masks cancel between neighbours.

mod agenda;
mod answer;
mod phases;
mod summands;

use super::{Member, Round};
use crate::spec::ClientId;
use ringsum_client::internals::keys::TAG;

impl Member {
    fn tag(&self) -> [u8; TAG] {
        std::array::from_fn(|i| self.keys[i])
    }

    fn mask_key(&self) -> [u8; 32] {
        std::array::from_fn(|i| self.keys[TAG + i])
    }

    fn seal_key(&self) -> [u8; 32] {
        std::array::from_fn(|i| self.keys[TAG + 32 + i])
    }
}

impl Round {
    /// The neighbours of a seat that are taken: their index, seat and member.
    fn neighbours(&self, seat: u32) -> impl Iterator<Item = (u16, u32, &Member)> {
        let graph = self.terms().graph;
        let seats = (0..graph.degree).map(move |index| (index, graph.neighbour(seat, index)));
        seats.filter_map(|(index, other)| Some((index, other, self.member(other)?)))
    }

    /// A client's public weight `λ_i`.
    fn lambda(&self, client: ClientId) -> u32 {
        self.spec.public_weights.get(&client).copied().unwrap_or(1)
    }
}
