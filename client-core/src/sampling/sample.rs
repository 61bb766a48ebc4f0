//! Seeds to polynomials, through ChaCha20. `docs/formats/ring.md` gives the exact bits.

use cipher::{KeyIvInit, StreamCipher, StreamCipherSeek};

use crate::arithmetic::params::STRIP;
use crate::arithmetic::ring::{BATCH, Kernel, Modulus, NOISE_STRIP_BYTES, Scratch};
use crate::primitives::ChaCha20;
use crate::sampling::secret::{KeySeed, NoiseSeed};

/// No noise value is larger in size than this, the paper's `B`.
pub const NOISE_BOUND: u32 = 21;

/// The keystream that the cipher makes in one go: one block on a device, four with vectors.
const GRAIN: usize = if BATCH == 1 { 64 } else { 256 };

/// What a keystream is for. It goes into the nonce.
#[derive(Clone, Copy)]
pub(crate) enum Stream {
    Public { block: u32, limb: usize },
    Mask { limb: usize },
    Key,
    Noise,
}

impl Stream {
    fn open(self, seed: &[u8; 32]) -> ChaCha20 {
        let words = match self {
            Self::Public { block, limb } => [0, block, limb as u32],
            Self::Mask { limb } => [1, 0, limb as u32],
            Self::Key => [2, 0, 0],
            Self::Noise => [3, 0, 0],
        };
        let nonce: [u8; 12] = bytemuck::must_cast(words.map(u32::to_le_bytes));
        ChaCha20::new(seed.into(), &nonce.into())
    }
}

/// Fills `out` with residues that are exactly uniform, by rejection.
pub(crate) fn uniform(
    kernel: Kernel,
    modulus: &Modulus,
    seed: &[u8; 32],
    stream: Stream,
    mut out: &mut [u32],
) {
    const REFILL: usize = if BATCH == 1 { 384 } else { 2048 };
    let mut cipher = stream.open(seed);
    // Candidates are taken a strip at a time, and less than a strip waits for the next refill.
    let mut buffer = Scratch::<u8, { 4 * STRIP + REFILL }>::new();
    let mut waiting = 0;
    while !out.is_empty() {
        let wanted = out.len().div_ceil(STRIP) * modulus.strip_bytes() - waiting;
        let end = waiting + wanted.next_multiple_of(GRAIN).min(REFILL);
        cipher.write_keystream(&mut buffer.0[waiting..end]);
        waiting = end % modulus.strip_bytes();
        let kept = kernel.accept(modulus, &buffer.0[..end - waiting], out);
        out = &mut out[kept..];
        buffer.0.copy_within(end - waiting..end, 0);
    }
}

/// `x ← merge(x, r)` all along `poly`, for the residues `r` that [`uniform`] would give.
pub(crate) fn fold(
    modulus: &Modulus,
    seed: &[u8; 32],
    stream: Stream,
    poly: &mut [u32],
    merge: &dyn Fn(u32, u32) -> u32,
) {
    let mut cipher = stream.open(seed);
    let (mut bytes, mut residues) =
        (Scratch::<u8, { 4 * STRIP }>::new(), Scratch::<u32, STRIP>::new());
    let (bytes, mut rest) = (&mut bytes.0[..modulus.strip_bytes()], poly.iter_mut());
    while rest.len() > 0 {
        cipher.write_keystream(bytes);
        let kept = Kernel::Portable.accept(modulus, bytes, &mut residues.0);
        residues.0[..kept].iter().zip(&mut rest).for_each(|(&r, x)| *x = merge(*x, r));
    }
}

/// Fills `out` with -1, 0 and 1, equally likely, in two's complement.
pub(crate) fn ternary(seed: &KeySeed, out: &mut [u32]) {
    let mut cipher = Stream::Key.open(seed.expose());
    let mut buffer = Scratch::<u8, GRAIN>::new();
    let mut kept = 0;
    loop {
        cipher.write_keystream(&mut buffer.0);
        for &word in buffer.0.as_chunks().0 {
            for i in 0..16 {
                let pair = u32::from_le_bytes(word) >> (2 * i) & 3;
                let Some(slot) = out.get_mut(kept) else { return };
                *slot = pair.wrapping_sub(1);
                // A 3 is rejected: the next candidate overwrites it.
                kept += usize::from(pair != 3);
            }
        }
    }
}

/// A reader of centred binomial noise. A strip ends in the middle of a cipher block, so it keeps
/// its place between calls: a device that asks for one strip at a time computes no block twice.
#[derive(Default)]
pub(crate) struct Noise(Option<Cursor>);

struct Cursor {
    seed: NoiseSeed,
    cipher: ChaCha20,
    next_strip: u32,
}

impl Noise {
    /// Fills `out`, which is at most a batch, with the noise from `first_strip` on.
    pub(crate) fn read(
        &mut self,
        kernel: Kernel,
        seed: &NoiseSeed,
        first_strip: u32,
        out: &mut [i8],
    ) {
        let cursor = match &mut self.0 {
            Some(cursor) if cursor.next_strip == first_strip && same(&cursor.seed, seed) => cursor,
            other => {
                let mut cipher = Stream::Noise.open(seed.expose());
                cipher.seek(u64::from(first_strip) * NOISE_STRIP_BYTES as u64);
                let seed = NoiseSeed::new(*seed.expose());
                other.insert(Cursor { seed, cipher, next_strip: first_strip })
            }
        };
        let strips = out.len() / STRIP;
        let mut buffer = Scratch::<u8, { BATCH * NOISE_STRIP_BYTES }>::new();
        let stream = &mut buffer.0[..strips * NOISE_STRIP_BYTES];
        cursor.cipher.write_keystream(stream);
        cursor.next_strip += strips as u32;
        kernel.binomial(stream, out);
    }
}

/// Whether two seeds are one and the same, in a time that tells nothing else.
fn same(a: &NoiseSeed, b: &NoiseSeed) -> bool {
    let words = a.expose().as_chunks().0.iter().zip(b.expose().as_chunks().0);
    let difference =
        words.fold(0, |bits, (&a, &b)| bits | u32::from_ne_bytes(a) ^ u32::from_ne_bytes(b));
    core::hint::black_box(difference) == 0
}

#[cfg(test)]
mod tests {
    use std::vec;
    use std::vec::Vec;

    use super::*;

    const SAMPLES: usize = 1 << 18;

    /// Fails if Pearson's χ² is six standard deviations above its mean.
    fn assert_follows(samples: impl Iterator<Item = usize>, odds: &[f64]) {
        let mut counts = vec![0.0; odds.len()];
        samples.for_each(|sample| counts[sample] += 1.0);
        let scale = counts.iter().sum::<f64>() / odds.iter().sum::<f64>();
        let term = |(count, odds): (&f64, &f64)| (count - odds * scale).powi(2) / (odds * scale);
        let (chi_squared, freedom) =
            (counts.iter().zip(odds).map(term).sum::<f64>(), odds.len() as f64 - 1.0);
        assert!(chi_squared < freedom + 6.0 * (2.0 * freedom).sqrt(), "{chi_squared}");
    }

    #[test]
    fn residues_are_uniform_however_many_are_rejected() {
        for p in [12289, 65537, 2_056_193, 754_974_721] {
            let mut out = vec![0; SAMPLES];
            uniform(
                Kernel::fastest(),
                &Modulus::new(p),
                &[1; 32],
                Stream::Mask { limb: 0 },
                &mut out,
            );
            // Each residue of the smallest prime is counted on its own.
            let buckets = 12289;
            let bucket = |x: u32| (u64::from(x) * buckets / u64::from(p)) as usize;
            let edge = |i: u64| (i * u64::from(p)).div_ceil(buckets);
            let sizes: Vec<_> = (0..buckets).map(|i| (edge(i + 1) - edge(i)) as f64).collect();
            assert_follows(out.iter().map(|&x| bucket(x)), &sizes);
        }
    }

    #[test]
    fn key_coefficients_are_ternary_and_independent() {
        let mut out = vec![9; SAMPLES];
        ternary(&KeySeed::new([2; 32]), &mut out);
        assert!(out.iter().all(|x| x.wrapping_add(1) < 3));
        let number =
            |trits: &[u32]| trits.iter().fold(0, |n, x| 3 * n + x.wrapping_add(1) as usize);
        assert_follows(out.chunks(4).map(number), &[1.0; 81]);
    }

    #[test]
    fn noise_is_centred_binomial() {
        let (mut reader, mut out) = (Noise::default(), vec![0; SAMPLES]);
        for (first, batch) in (0..).step_by(BATCH).zip(out.chunks_mut(BATCH * STRIP)) {
            reader.read(Kernel::fastest(), &NoiseSeed::new([3; 32]), first, batch);
        }
        // Beyond ±11 the counts are too small to test one by one.
        let bucket = |e: i8| (e.clamp(-11, 11) + 11) as usize;
        let (mut odds, mut ways) = ([0.0; 23], 1.0);
        for ones in 0..=42 {
            odds[bucket(ones - 21)] += ways;
            ways *= f64::from(42 - ones) / f64::from(ones + 1);
        }
        assert_follows(out.iter().map(|&e| bucket(e)), &odds);
    }

    #[test]
    fn each_bit_of_keystream_counts_for_exactly_one_noise_value() {
        for kernel in [Kernel::Portable, Kernel::fastest()] {
            let (mut bits, mut out) = ([0; STRIP], [0; STRIP]);
            for bit in 0..8 * NOISE_STRIP_BYTES {
                let mut stream = [0; NOISE_STRIP_BYTES];
                stream[bit / 8] = 1 << (bit % 8);
                kernel.binomial(&stream, &mut out);
                assert_eq!(out.iter().filter(|&&e| e == -21).count(), STRIP - 1);
                bits.iter_mut().zip(out).for_each(|(bits, e)| *bits += e + 21);
            }
            assert_eq!(bits, [42; STRIP]);
            kernel.binomial(&[u8::MAX; NOISE_STRIP_BYTES], &mut out);
            assert_eq!(out, [NOISE_BOUND as i8; STRIP]);
        }
    }

    #[test]
    fn a_reader_follows_a_change_of_seed_or_of_place() {
        let mut reader = Noise::default();
        for (seed, strip) in [(1, 0), (1, 1), (2, 2), (2, 2), (2, 3), (2, 0)] {
            let (seed, mut ours, mut fresh) = (NoiseSeed::new([seed; 32]), [0; STRIP], [0; STRIP]);
            reader.read(Kernel::Portable, &seed, strip, &mut ours);
            Noise::default().read(Kernel::Portable, &seed, strip, &mut fresh);
            assert_eq!(ours, fresh);
        }
    }
}
