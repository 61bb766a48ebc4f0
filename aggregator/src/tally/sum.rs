//! The aggregator's arithmetic: `d = Σ λ_i b_i + Σ h_i`, over a run of strips.

use ringsum_client::internals::params::{Params, STRIP};
use ringsum_client::internals::scheme::{self, Engine, ErrorTest};

/// A sum of packed polynomials. Sums over the same strips merge, so clients can be shared out.
pub struct PartialSum {
    params: Params,
    residues: Vec<u32>,
}

impl PartialSum {
    /// The strips to sum at a time, so that the sum stays in a core's cache.
    pub const STRIPS: u32 = crate::staging::RECORDS;

    /// The messages to give [`Self::add_all`] at a time.
    pub const STREAMS: usize = scheme::STREAMS;

    /// A sum of no strips.
    pub fn new(params: Params) -> Self {
        Self { params, residues: Vec::new() }
    }

    /// Starts again from zero, for this many strips.
    pub fn reset(&mut self, strips: usize) {
        self.residues.clear();
        self.residues.resize(strips * STRIP * self.params.primes().len(), 0);
    }

    /// `ExtAdd`: `b += λ_i b_i`.
    pub fn ext_add(&mut self, lambda: u32, ciphertext: &[u8]) {
        scheme::ext_add(&self.params, &mut self.residues, lambda, ciphertext);
    }

    /// `b += Σ b_i` where each `λ_i` is 1, or `d += Σ h_i`. It is quicker than one at a time.
    pub fn add_all<'a>(&mut self, messages: impl IntoIterator<Item = &'a [u8]>) {
        scheme::add_all(&self.params, &mut self.residues, &Vec::from_iter(messages));
    }

    /// `d += a·key`: in place of the shares of those whose keys are known, and against lost masks.
    pub fn add_product(&mut self, engine: &mut Engine<Vec<u32>>, first_strip: u32) {
        engine.add_product(first_strip, &mut self.residues);
    }

    /// Adds a sum over other clients.
    pub fn merge(&mut self, other: &Self) {
        scheme::merge(&self.params, &mut self.residues, &other.residues);
    }

    /// The residues of each strip.
    pub(super) fn strips(&self) -> impl Iterator<Item = &[u32]> {
        self.residues.chunks(self.params.strip_words())
    }

    /// Forgets all but this many strips.
    pub(super) fn truncate(&mut self, strips: usize) {
        self.residues.truncate(strips * self.params.strip_words());
    }

    /// The sum as it is, packed.
    pub fn pack(&self, out: &mut [u8]) {
        scheme::pack(&self.params, &self.residues, out);
    }

    /// `m = round(d/Δ)`, as integers of `width` bytes. Under CKKS, `Δ` is in the plaintext, so this is `d`.
    /// Returns whether every strip passes the test for garbage.
    #[must_use]
    pub fn decode(&self, test: &ErrorTest, first_strip: u32, width: usize, out: &mut [u8]) -> bool {
        test.decode(&self.params, first_strip, &self.residues, width, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringsum_client::internals::params::ntt_primes;

    #[test]
    fn sums_over_parts_of_the_clients_merge_into_the_sum_over_all() {
        let params = Params::new(2048, &ntt_primes(2048, 42).unwrap(), 1 << 20).unwrap();
        let len = 3 * params.strip_bytes();
        let upload = |i: usize| (0..len).map(|j| (j * j * 31 + i * 97) as u8).collect::<Vec<_>>();
        let sum = |clients: std::ops::Range<usize>| {
            let mut sum = PartialSum::new(params);
            sum.reset(3);
            clients.for_each(|i| sum.ext_add(i as u32 + 1, &upload(i)));
            sum
        };
        let mut merged = sum(0..4);
        assert_ne!(merged.residues, sum(0..9).residues);
        merged.merge(&sum(4..9));
        assert_eq!(merged.residues, sum(0..9).residues);
    }
}
