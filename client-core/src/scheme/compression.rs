//! The arithmetic of a compressed round: dropping low bits, and the checks that make garbage show.
//!
//! Both work on a ring of at most [`JOINED_LIMBS`] limbs, whose residues join into one `u64`.

use core::ops::Range;

use bytemuck::must_cast_slice;

use super::{BATCH_VALUES, Plain, batches, limbs};
use crate::arithmetic::params::{Params, STRIP};
use crate::arithmetic::ring::{Factor, Scratch};
use crate::primitives::word;

/// The most limbs in a compressed round.
pub const JOINED_LIMBS: usize = 2;

/// One strip of a sum, limb by limb.
pub type Residues = [u32; JOINED_LIMBS * STRIP];

/// Joins the residues of a coefficient into one integer in `[0, q)`.
pub struct Joiner<'a> {
    params: &'a Params,
    /// `1/p_0 mod p_1`, if there are two limbs.
    inverse: Factor,
}

impl<'a> Joiner<'a> {
    /// Making one takes an inversion: keep it for a run of strips.
    pub fn new(params: &'a Params) -> Self {
        let inverse = match params.moduli() {
            [low, high] => high.invert(high.factor(low.p())),
            _ => Factor::default(),
        };
        Self { params, inverse }
    }

    #[inline(never)]
    fn join(&self, residues: &Residues, place: usize) -> u64 {
        let first = residues[place];
        let [low, high] = self.params.moduli() else { return first.into() };
        let second = residues[STRIP + place];
        let digit = high.combine(second as i32, self.inverse, first as i32, -self.inverse);
        word::mul_add(first.into(), low.p() as i32, digit as i32) as u64
    }

    /// Rewrites the packed strip at `from` as its 32 integers less their `dropped` low bits, at `to`,
    /// which is not after it.
    pub fn drop_bits(&self, dropped: u32, bytes: &mut [u8], from: usize, to: usize) {
        let mut residues = [0; _];
        for ((_, modulus, start), out) in limbs(self.params).zip(residues.chunks_mut(STRIP)) {
            self.params.kernel().unpack(modulus, &bytes[from + start..], 0, out);
        }
        let mut words = bytes[to..].as_chunks_mut().0.iter_mut();
        // The bits that await a whole word, and their number.
        let (mut waiting, mut count) = (0u64, 0);
        for place in 0..STRIP {
            let mut kept = self.join(&residues, place) >> dropped;
            for width in halves(self.params, dropped) {
                waiting |= u64::from(kept as u32) << count;
                kept >>= 32;
                count += width;
                if count >= 32
                    && let Some(word) = words.next()
                {
                    *word = (waiting as u32).to_le_bytes();
                    waiting >>= 32;
                    count -= 32;
                }
            }
        }
    }

    /// Whether every coefficient of a strip, centred, is within `±2^bits`. It branches on none.
    pub fn is_small(&self, residues: &Residues, bits: u32) -> bool {
        let (q, most) = (self.params.q() as u64, 1 << bits);
        let is_near = |x: u64| (x <= most) | (q - x <= most);
        (0..STRIP).fold(true, |all, place| all & is_near(self.join(residues, place)))
    }
}

/// The bits that are kept of an integer: those in its low word, and those in its high one.
fn halves(params: &Params, dropped: u32) -> [u32; 2] {
    let kept = (params.strip_bytes() / (STRIP / 8)) as u32 - dropped;
    [kept.min(32), kept.saturating_sub(32)]
}

/// Undoes [`Joiner::drop_bits`] for one strip of any content, with zeros for the bits that are gone.
pub fn restore_bits(params: &Params, dropped: u32, sent: &[u8], packed: &mut [u8]) {
    let mut words = sent.as_chunks().0.iter().map(|word| u64::from(u32::from_le_bytes(*word)));
    let (mut waiting, mut count) = (0u64, 0);
    let mut take = |width: u32| {
        if count < width {
            waiting |= words.next().unwrap_or(0) << count;
            count += 32;
        }
        let field = waiting & ((1 << width) - 1);
        waiting >>= width;
        count -= width;
        field
    };
    let [low, high] = halves(params, dropped);
    let integers: [u64; STRIP] =
        core::array::from_fn(|_| (take(low) | take(high) << 32) << dropped);
    for (_, modulus, start) in limbs(params) {
        let residues = integers.map(|x| (x % u64::from(modulus.p())) as u32);
        params.kernel().pack(modulus, &residues, &mut packed[start..], params.strip_bytes());
    }
}

/// `b = pad - weight·Σ m`, in place, for the plaintext's strips in `group`. Those strips and their check
/// then add up to an encryption of zeros.
///
/// `values` is as for [`Engine::encrypt`](super::Engine::encrypt).
#[inline(never)]
pub fn add_check<V: Plain>(
    params: &Params,
    group: Range<u32>,
    weight: u32,
    values: &dyn Fn(usize, &mut [V]),
    pad: &mut [u8],
) {
    let mut plaintext = Scratch::<V, BATCH_VALUES>::new();
    let mut sums = Scratch::<u32, { JOINED_LIMBS * STRIP }>::new();
    for batch in batches(group.start, group.len() * STRIP, STRIP) {
        let plaintext = &mut plaintext.0[..batch.values];
        values(batch.first_value(), plaintext);
        for strip in plaintext.chunks(STRIP) {
            for (limb, sum) in (0..params.primes().len()).zip(sums.0.chunks_mut(STRIP)) {
                V::add_scaled(params, limb, sum, weight, strip);
            }
        }
    }
    let (kernel, stride) = (params.kernel(), params.strip_bytes());
    let mut b = Scratch::<u32, STRIP>::new();
    for ((_, modulus, start), sum) in limbs(params).zip(sums.0.chunks(STRIP)) {
        kernel.unpack(modulus, &pad[start..], stride, &mut b.0);
        kernel.combine(modulus, &mut b.0, modulus.one, must_cast_slice(sum), -modulus.one);
        kernel.pack(modulus, &b.0, &mut pad[start..], stride);
    }
}

#[cfg(test)]
mod tests {
    use std::vec;
    use std::vec::Vec;

    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::arithmetic::params::ntt_primes;
    use crate::scheme::pack;

    fn rings() -> impl Iterator<Item = Params> {
        let ring = |(n, bits)| Params::new(n, &ntt_primes(n, bits).unwrap(), 1).unwrap();
        let rings = [(1024, 20), (2048, 30), (2048, 35), (2048, 52), (4096, 60)].map(ring);
        rings.into_iter().flat_map(|params| [params, params.portable()])
    }

    fn residues(params: &Params, integers: &[i128]) -> Vec<u32> {
        let limb = |&p: &u32| integers.iter().map(move |x| x.rem_euclid(p.into()) as u32);
        params.primes().iter().flat_map(limb).collect()
    }

    fn packed(params: &Params, integers: &[i128]) -> Vec<u8> {
        let mut bytes = vec![0; params.strip_bytes()];
        pack(params, &residues(params, integers), &mut bytes);
        bytes
    }

    #[test]
    fn the_high_bits_travel_lowest_first_and_come_back_over_zeros() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for params in rings() {
            for dropped in 0..params.q_bits() {
                let q = params.q() as i128;
                let mut integers: [i128; STRIP] = core::array::from_fn(|_| rng.random_range(0..q));
                integers[..2].copy_from_slice(&[0, q - 1]);
                let kept = (params.q_bits() - dropped) as usize;
                let bit = |at: usize| (integers[at / kept] >> dropped >> (at % kept) & 1) as u8;
                let byte = |at: usize| (0..8).map(|i| bit(8 * at + i) << i).sum();
                let expected: Vec<u8> = (0..4 * kept).map(byte).collect();

                let mut bytes = [vec![0; 3], packed(&params, &integers)].concat();
                Joiner::new(&params).drop_bits(dropped, &mut bytes, 3, 1);
                assert_eq!(bytes[1..][..4 * kept], expected, "{params:?} less {dropped}");
                let mut restored = vec![0; params.strip_bytes()];
                restore_bits(&params, dropped, &expected, &mut restored);
                assert_eq!(restored, packed(&params, &integers.map(|x| x >> dropped << dropped)));
            }
        }
    }

    #[test]
    fn a_check_is_minus_the_weighted_sum_of_its_group_place_by_place() {
        let value = |at: usize| if at.is_multiple_of(3) { i32::MAX } else { at as i32 - 2000 };
        let values = |start: usize, out: &mut [i32]| {
            (start..).zip(out).for_each(|(at, out)| *out = value(at));
        };
        let column = |place| (7..100).map(move |strip| i128::from(value(strip * STRIP + place)));
        let expected: Vec<i128> = (0..STRIP)
            .map(|place| 5 - i128::from(u32::MAX) * column(place).sum::<i128>())
            .collect();
        for params in rings() {
            let mut pad = packed(&params, &[5; STRIP]);
            add_check(&params, 7..100, u32::MAX, &values, &mut pad);
            assert_eq!(pad, packed(&params, &expected));
        }
    }

    #[test]
    fn a_strip_is_small_just_if_every_place_is() {
        for params in rings() {
            for (x, is_small) in [(-1025, false), (-1024, true), (1024, true), (1025, false)] {
                let mut integers = [0; STRIP];
                integers[STRIP - 1] = x;
                let mut strip = [0; _];
                strip[..params.strip_words()].copy_from_slice(&residues(&params, &integers));
                assert_eq!(Joiner::new(&params).is_small(&strip, 10), is_small);
            }
        }
    }
}
