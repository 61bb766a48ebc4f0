//! The kernel that runs anywhere, written with a Cortex-M4 in mind. [`Kernel`](super::Kernel)
//! says what each function does.

use super::{Factor, Modulus, NOISE_STRIP_BYTES, Scratch, UNROLL, WideFactor};
use crate::arithmetic::ring::STRIP;
use crate::primitives::word;

/// How to read and write a group: eight residues, in as many bytes as each has bits.
struct Codec {
    read: fn(&[u8], &mut [u32; 8]),
    write: fn(&[u32; 8], &mut [u8]),
}

impl Codec {
    /// Each width has its own code, in which every shift is a constant. No prime that suits a
    /// transform of 1024 is narrower than 14 bits. An M0 saves 7 KB with one loop for them all.
    fn of(modulus: &Modulus) -> &'static Self {
        if cfg!(cortex_m = "m0") {
            return &Codec { read: read_any_group, write: write_any_group };
        }
        macro_rules! codecs {
            ($($bits:literal)*) => {
                [$(Codec { read: read_group::<$bits>, write: write_group::<$bits> }),*]
            };
        }
        static CODECS: [Codec; 17] = codecs!(14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30);
        &CODECS[modulus.bits() as usize - 14]
    }
}

fn read_group<const BITS: usize>(bytes: &[u8], residues: &mut [u32; 8]) {
    let group = &bytes[..BITS];
    let word = |i: usize| {
        let at = (4 * i).min(BITS - 4);
        u32::from_le_bytes(group[at..].as_chunks().0[0]) >> (8 * (4 * i - at))
    };
    let field = |i: usize| {
        let (first, shift) = (i * BITS / 32, i * BITS % 32);
        let rest = if shift + BITS > 32 { word(first + 1) << (32 - shift) } else { 0 };
        (word(first) >> shift | rest) & ((1 << BITS) - 1)
    };
    *residues = [field(0), field(1), field(2), field(3), field(4), field(5), field(6), field(7)];
}

fn write_group<const BITS: usize>(residues: &[u32; 8], bytes: &mut [u8]) {
    let mut words = [0u32; 8];
    for (i, &x) in residues.iter().enumerate() {
        let (first, shift) = (i * BITS / 32, i * BITS % 32);
        words[first] |= x << shift;
        if shift + BITS > 32 {
            words[first + 1] = x >> (32 - shift);
        }
    }
    let (whole, tail) = bytes[..BITS].as_chunks_mut();
    for (bytes, word) in whole.iter_mut().zip(words) {
        *bytes = word.to_le_bytes();
    }
    tail.copy_from_slice(&words[BITS / 4].to_le_bytes()[..BITS % 4]);
}

fn read_any_group(bytes: &[u8], residues: &mut [u32; 8]) {
    let (bits, mut bytes) = (bytes.len(), bytes.iter().map(|&byte| u32::from(byte)));
    // The last byte, and how many of its bits are left over.
    let (mut byte, mut spare) = (0, 0);
    for residue in residues {
        let mut field = byte >> (8 - spare);
        while spare < bits {
            byte = bytes.next().unwrap_or(0);
            (field, spare) = (field | byte << spare, spare + 8);
        }
        (*residue, spare) = (field & ((1 << bits) - 1), spare - bits);
    }
}

fn write_any_group(residues: &[u32; 8], bytes: &mut [u8]) {
    let (bits, mut residues) = (bytes.len(), residues.iter());
    // What is left of the last residue, and its width.
    let (mut rest, mut spare) = (0, 0);
    for byte in bytes {
        if spare >= 8 {
            (*byte, rest, spare) = (rest as u8, rest >> 8, spare - 8);
        } else {
            let next = residues.next().copied().unwrap_or(0);
            *byte = (rest | next << spare) as u8;
            (rest, spare) = (next >> (8 - spare), bits + spare - 8);
        }
    }
}

pub(super) fn unpack(modulus: &Modulus, packed: &[u8], stride: usize, out: &mut [u32]) {
    let (read, size) = (Codec::of(modulus).read, modulus.bits() as usize);
    for (i, strip) in out.as_chunks_mut::<STRIP>().0.iter_mut().enumerate() {
        let bytes = &packed[i * stride..][..4 * size];
        for (group, residues) in strip.as_chunks_mut().0.iter_mut().enumerate() {
            read(&bytes[group * size..][..size], residues);
        }
    }
}

pub(super) fn pack(modulus: &Modulus, residues: &[u32], out: &mut [u8], stride: usize) {
    let (write, size) = (Codec::of(modulus).write, modulus.bits() as usize);
    for (i, strip) in residues.as_chunks::<STRIP>().0.iter().enumerate() {
        let bytes = &mut out[i * stride..][..4 * size];
        for (group, residues) in strip.as_chunks().0.iter().enumerate() {
            write(residues, &mut bytes[group * size..][..size]);
        }
    }
}

pub(super) fn add_packed(moduli: &[Modulus], sum: &mut [u32], messages: &[&[u8]]) {
    let (mut at, mut fields) = (0, [0; STRIP]);
    for (strip, modulus) in sum.as_chunks_mut::<STRIP>().0.iter_mut().zip(moduli.iter().cycle()) {
        for message in messages {
            unpack(modulus, &message[at..], 0, &mut fields);
            for (x, &y) in strip.iter_mut().zip(&fields) {
                *x = modulus.add(*x, modulus.add(y, 0));
            }
        }
        at += modulus.strip_bytes();
    }
}

pub(super) fn combine(modulus: &Modulus, xs: &mut [u32], a: Factor, ys: &[i32], b: Factor) {
    for (xs, ys) in xs.as_chunks_mut::<UNROLL>().0.iter_mut().zip(ys.as_chunks::<UNROLL>().0) {
        for (x, &y) in xs.iter_mut().zip(ys) {
            *x = modulus.combine(*x as i32, a, y, b);
        }
    }
}

pub(super) fn add_wide(modulus: &Modulus, xs: &mut [u32], ys: &[i128], factor: &WideFactor) {
    for (x, &y) in xs.iter_mut().zip(ys) {
        let mut sum = word::mul_add(factor.bias.0.into(), *x as i32, modulus.one.0);
        for (k, factor) in factor.by_word.iter().enumerate() {
            sum = word::mul_add(sum, ((y ^ WideFactor::BIAS) >> (32 * k)) as i32, factor.0);
        }
        *x = modulus.mul(modulus.reduce(sum), modulus.one);
    }
}

pub(super) fn accept(modulus: &Modulus, candidates: &[u8], out: &mut [u32]) -> usize {
    let mut kept = 0;
    for strip in candidates.chunks(modulus.strip_bytes()) {
        let rest = &mut out[kept..];
        kept += match rest.first_chunk_mut() {
            Some(slots) => sift(modulus, strip, slots),
            None => {
                let mut slots = Scratch::<u32, STRIP>::new();
                let len = sift(modulus, strip, &mut slots.0).min(rest.len());
                rest[..len].copy_from_slice(&slots.0[..len]);
                len
            }
        };
    }
    kept
}

/// Unpacks a strip, moves its residues to the front, and counts them.
#[inline(never)]
fn sift(modulus: &Modulus, strip: &[u8], slots: &mut [u32; STRIP]) -> usize {
    unpack(modulus, strip, 0, slots);
    // Most primes are just under a power of two, so that most candidates stay where they are.
    let mut kept = slots.iter().position(|&x| x >= modulus.p()).unwrap_or(STRIP);
    for next in kept + 1..STRIP {
        slots[kept % STRIP] = slots[next];
        kept += usize::from(slots[next] < modulus.p());
    }
    kept
}

/// Counts bits in the four bytes of a word at once.
pub(super) fn binomial(stream: &[u8], out: &mut [i8]) {
    let full_adder = |a: u32, b: u32, c: u32| (a ^ b ^ c, a & b | (a ^ b) & c);
    let by_pair = |x: u32| x - (x >> 1 & 0x5555_5555);
    let by_nibble = |x: u32| (x & 0x3333_3333) + (x >> 2 & 0x3333_3333);
    let by_byte = |x: u32| (x & 0x0f0f_0f0f) + (x >> 4 & 0x0f0f_0f0f);

    let strips = bytemuck::must_cast_slice_mut::<i8, u8>(out).as_chunks_mut::<STRIP>().0;
    for (strip, bytes) in strips.iter_mut().zip(stream.as_chunks::<NOISE_STRIP_BYTES>().0) {
        let word = |i: usize| u32::from_le_bytes(bytes.as_chunks().0[i]);
        for (i, four) in strip.as_chunks_mut().0.iter_mut().enumerate() {
            let (ones, twos) = full_adder(word(i), word(8 + i), word(16 + i));
            let (ones, more_twos) = full_adder(ones, word(24 + i), word(32 + i));
            let twos = by_nibble(by_pair(twos)) + by_nibble(by_pair(more_twos));
            let last_two = by_pair(word(40 + i / 4)) >> (2 * (i % 4)) & 0x0303_0303;
            let count = by_byte(by_nibble(by_pair(ones))) + 2 * by_byte(twos) + last_two;
            // Subtracts 21 from each byte with no borrow between them.
            *four = ((count + 0x0101_0101 * (128 - 21)) ^ 0x8080_8080).to_le_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn the_loop_for_any_width_agrees_with_the_code_for_each() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for bits in (14..=30).cycle().take(500) {
            let codec = Codec::of(&Modulus::new((1 << bits) - 1));
            let (bytes, mut again) = (&rng.random::<[u8; 30]>()[..bits], [0; 30]);
            let (mut expected, mut residues) = ([0; 8], [0; 8]);
            (codec.read)(bytes, &mut expected);
            read_any_group(bytes, &mut residues);
            write_any_group(&residues, &mut again[..bits]);
            assert_eq!((residues, &again[..bits]), (expected, bytes));
        }
    }
}
