//! Who masks with whom: a Harary graph on the seats of a round.
//!
//! The seats form a circle, and each is joined to the `k/2` on either side. The aggregator deals the
//! seats out in a random order. With `k = seats - 1` the graph is complete.

/// The most neighbours that a client can have. It bounds `strict` cohorts, whose graph is complete.
pub const MAX_NEIGHBOURS: usize = 1024;

/// The graph of one round.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Graph {
    /// The number of seats, `L`.
    pub seats: u32,
    /// The degree `k`: even, or `seats - 1`.
    pub degree: u16,
}

impl Graph {
    /// Whether the degree is one that the seats allow.
    pub fn is_valid(&self) -> bool {
        (1..=MAX_NEIGHBOURS).contains(&self.degree.into())
            && u32::from(self.degree) < self.seats
            && (self.degree.is_multiple_of(2) || self.is_complete())
    }

    /// Whether every seat is joined to every other.
    pub fn is_complete(&self) -> bool {
        u32::from(self.degree) + 1 == self.seats
    }

    /// The seat of neighbour `index` of `seat`: first those after it, then those before.
    pub fn neighbour(&self, seat: u32, index: u16) -> u32 {
        let step = if index < self.degree / 2 {
            u32::from(index) + 1
        } else {
            self.seats - u32::from(self.degree - index)
        };
        (seat + step) % self.seats
    }

    /// Which neighbour of `seat` is `other`, if any.
    pub fn index(&self, seat: u32, other: u32) -> Option<u16> {
        (0..self.degree).find(|&index| self.neighbour(seat, index) == other)
    }

    /// The index under which neighbour `index` knows us.
    pub fn mirror(&self, index: u16) -> u16 {
        self.degree - 1 - index
    }

    /// Whether, with these thousandths of the seats corrupt, the chance is below 2^-40 that some
    /// client has `threshold` corrupt neighbours, or that the corrupt cut the circle apart.
    #[inline(never)]
    pub fn withstands(&self, threshold: u16, thousandths: u16) -> bool {
        let (others, k) = (self.seats - 1, u32::from(self.degree));
        let corrupt = (self.seats * u32::from(thousandths.min(1000)) / 1000).min(others);
        let honest = others - corrupt;
        // Each number of corrupt neighbours is hypergeometric, and its odds follow from the last's.
        let (mut odds, mut all, mut exposed) = (1.0, 0.0, 0.0);
        for x in k.saturating_sub(honest)..=k.min(corrupt) {
            all += odds;
            exposed += if x >= threshold.into() { odds } else { 0.0 };
            odds *= f64::from((corrupt - x) * (k - x)) / f64::from((x + 1) * (honest + x + 1 - k));
        }
        let fraction = f64::from(thousandths) / 1000.0;
        let cut = if self.is_complete() { 0.0 } else { (0..k / 2).fold(1.0, |p, _| p * fraction) };
        f64::from(self.seats) * (exposed / all + cut) < 1.0 / (1u64 << 40) as f64
    }
}

/// A set of one client's neighbours, by index.
#[derive(Clone)]
pub struct Neighbours([u8; MAX_NEIGHBOURS / 8]);

impl Neighbours {
    /// The empty set.
    pub const NONE: Self = Self([0; _]);

    /// The set whose bitmap starts with `bytes`, lowest bit first.
    pub fn from_bitmap(bytes: &[u8]) -> Self {
        let mut set = Self::NONE;
        set.0.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        set
    }

    /// The bitmap, as far as `degree` neighbours need.
    pub fn bitmap(&self, degree: u16) -> &[u8] {
        &self.0[..degree.div_ceil(8).into()]
    }

    /// Adds a neighbour.
    pub fn insert(&mut self, index: u16) {
        self.0[usize::from(index / 8)] |= 1 << (index % 8);
    }

    /// Whether this neighbour is in the set.
    pub fn contains(&self, index: u16) -> bool {
        self.0.get(usize::from(index / 8)).is_some_and(|byte| byte >> (index % 8) & 1 == 1)
    }

    /// The number of neighbours in the set.
    pub fn count(&self) -> u32 {
        self.0.iter().map(|byte| byte.count_ones()).sum()
    }

    /// Whether all of this set is in `other`.
    pub fn is_subset(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(ours, theirs)| ours & !theirs == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn neighbours_are_the_nearest_seats_and_know_each_other() {
        for (seats, degree) in [(3, 2), (4, 3), (9, 8), (32, 31), (32, 30), (100, 6)] {
            let graph = Graph { seats, degree };
            assert!(graph.is_valid());
            for seat in 0..seats {
                let distance = |other: u32| other.abs_diff(seat).min(seats - other.abs_diff(seat));
                let nearest: BTreeSet<_> = (0..seats)
                    .filter(|&other| (1..=degree.div_ceil(2).into()).contains(&distance(other)))
                    .collect();
                assert_eq!(nearest, (0..degree).map(|i| graph.neighbour(seat, i)).collect());
                for index in 0..degree {
                    let other = graph.neighbour(seat, index);
                    assert_eq!(graph.index(other, seat), Some(graph.mirror(index)));
                }
            }
        }
    }
}
