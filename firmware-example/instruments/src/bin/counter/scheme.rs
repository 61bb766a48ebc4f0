//! The scheme's steps, under one `a`.

use core::hint::black_box;

use ringsum_board::FRAME;
use ringsum_client::internals::params::{Params, STRIP, ntt_primes};
use ringsum_client::internals::scheme::{Engine, Sign};
use ringsum_client::internals::secret::{KeySeed, NoiseSeed, PairSeed};

use crate::{count, floats, report};

/// A name, the degree, and the bits of `q` and of a sum. The sets hold 32 values of 16 bits, or
/// of 11 in the one block that a micro:bit has room for.
const SETS: &[(&str, usize, u32, u32)] = if cfg!(feature = "microbit") {
    &[("small", 1024, 25, 16)]
} else {
    &[("paper-1", 2048, 42, 21), ("planned", 2048, 30, 21)]
};
const VALUES: usize = 8192;
/// The update repeats after this many values, to save memory.
const PERIOD: usize = 4 * STRIP;
const LIMIT: i32 = (1 << 10) - 1;

/// Zeros, both extremes, and a spread.
const UPDATES: [fn(usize) -> i32; 4] =
    [|_| 0, |_| LIMIT, |_| -LIMIT, |i| (i as i32).wrapping_mul(0x2545_f491) % LIMIT];

#[inline(never)]
pub fn run(workspace: &mut [u32]) {
    let mut engine = Engine::new(workspace);
    for &(set, n, q_bits, sum_bits) in SETS {
        let primes = ntt_primes(n, q_bits).unwrap();
        let q: u128 = primes.iter().map(|&prime| u128::from(prime)).product();
        let params = Params::new(n, &primes, q >> sum_bits).unwrap();
        let counts = [0, 1, 2, 3].map(|choice| measure(&mut engine, &params, choice));
        report("encrypt_instructions_per_value", set, VALUES, &counts.map(|counts| counts[0]));
        report(
            "partial_decrypt_instructions_per_value",
            set,
            VALUES,
            &counts.map(|counts| counts[1]),
        );
        // A mask is drawn by rejection, so its count varies a little with the seed.
        let mask = count(&mut || engine.add_mask(&PairSeed::new([1; 32]), Sign::Plus));
        report("mask_instructions_per_neighbour", set, 1, &[mask]);

        let limit = (1 << (sum_bits - 6)) - 1;
        if set != "paper-1" {
            floats::quantise(&params, limit);
        }
        if set == "planned" {
            floats::encrypt(&mut engine, set, &params, limit);
        }
    }
}

/// The instructions to encrypt an update, and to make its partial decryption, a frame at a time.
#[inline(never)]
fn measure(engine: &mut Engine<&mut [u32]>, params: &Params, choice: u8) -> [u64; 2] {
    let seed = |purpose: u8| black_box([choice << 4 | purpose; 32]);
    let (key, e, fresh) = (KeySeed::new(seed(0)), NoiseSeed::new(seed(1)), NoiseSeed::new(seed(2)));
    let update: [i32; PERIOD] = black_box(core::array::from_fn(UPDATES[usize::from(choice)]));
    let weight = black_box(1 + u32::from(choice));

    engine.configure(params, &[0xa5; 32]).unwrap();
    engine.add_secret_key(&key);
    engine.add_mask(&PairSeed::new(seed(3)), Sign::Minus);
    let encrypt = count_frames(params, |strip, frame| {
        let values = |start: usize, out: &mut [i32]| {
            out.copy_from_slice(&update[start % PERIOD..][..out.len()]);
        };
        engine.encrypt(strip, &e, weight, values, frame);
    });

    engine.clear_key();
    engine.add_secret_key(&key);
    let partial_decrypt = count_frames(params, |strip, frame| {
        engine.partial_decrypt(strip, black_box(1), &e, &fresh, frame);
    });
    [encrypt, partial_decrypt]
}

pub fn count_frames(params: &Params, mut fill: impl FnMut(u32, &mut [u8])) -> u64 {
    let (strips, per_frame) = (VALUES / STRIP, FRAME / params.strip_bytes());
    let mut frame = [0; FRAME];
    count(&mut || {
        for first in (0..strips).step_by(per_frame) {
            let len = per_frame.min(strips - first) * params.strip_bytes();
            fill(first as u32, &mut frame[..len]);
            black_box(&frame);
        }
    })
}
