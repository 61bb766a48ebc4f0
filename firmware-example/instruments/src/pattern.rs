//! A client's inputs, all made from one seed, so that a host can play the same client. The rig
//! compiles this file too.

use core::convert::Infallible;

use ringsum_client::{Announcement, Application, Attachment};

/// SplitMix64's output function.
fn mix(seed: u64, index: u64) -> u64 {
    let x = seed.wrapping_add(index.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ x >> 31
}

/// An update of any length that takes no memory, and a checksum of the result.
#[derive(Clone, Copy, Default)]
pub struct Pattern {
    seed: u64,
    limit: i128,
    has_model: bool,
    checksum: u64,
}

impl Pattern {
    /// The update of this seed.
    pub fn new(seed: u8) -> Self {
        Self { seed: seed.into(), ..Self::default() }
    }

    /// The plaintext at `index`: the limit shifted down by 0 to 7 bits, with either sign.
    pub fn value(&self, index: usize) -> i128 {
        let bits = mix(self.seed, index as u64);
        let size = self.limit >> (bits & 7);
        if bits & 8 == 0 { size } else { -size }
    }

    /// A checksum of the last result that this client was given.
    pub fn checksum(&self) -> u64 {
        self.checksum
    }
}

impl Application for Pattern {
    fn accept(&mut self, round: &Announcement) -> bool {
        (self.limit, self.has_model) = (round.encoding().limit(), round.model_len() > 0);
        true
    }

    /// A model costs the client its digest, even if nothing is done with it.
    fn wants(&self, attachment: Attachment) -> bool {
        attachment == Attachment::Model && self.has_model
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        (start..).zip(out).for_each(|(index, out)| *out = self.value(index) as i32);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        (start..).zip(out).for_each(|(index, out)| *out = self.value(index));
    }

    fn sums(&mut self, _: &Announcement, _: u64, start: usize, sums: &[i128]) {
        self.checksum = checksum(if start == 0 { 0 } else { self.checksum }, sums);
    }
}

/// Goes on from the checksum of the sums before these, which is 0 at the start.
pub fn checksum(before: u64, sums: &[i128]) -> u64 {
    sums.iter().fold(before, |checksum, &sum| mix(mix(checksum, sum as u64), (sum >> 64) as u64))
}

/// A generator that only poses as a secure one. It must never leave the tests.
#[derive(Default)]
pub struct Predictable(u64);

impl rand_core::TryRng for Predictable {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.try_next_u64().map(|bits| bits as u32)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0 += 1;
        Ok(mix(0, self.0))
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        rand_core::utils::fill_bytes_via_next_word(out, || self.try_next_u64())
    }
}

impl rand_core::TryCryptoRng for Predictable {}
