//! The scheme as a whole: right, private, and the same on every kernel.

use std::string::{String, ToString};
use std::vec::Vec;
use std::{format, vec};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::arithmetic::params::{max_q_bits, ntt_primes};
use crate::sampling::secret::{KeySeed, PairSeed};

const A_SEED: [u8; 32] = [1; 32];

/// Every limb width at every degree, every number of limbs, and primes far below a power of two.
fn many_params() -> impl Iterator<Item = Params> {
    let planned = [1024, 2048, 4096].into_iter().flat_map(|n| {
        let widths = (14..=30).chain([33, 42, 52, 61, 90, 92, 105]);
        let widths = widths.filter(move |&bits| bits <= max_q_bits(n).unwrap());
        widths.filter_map(move |bits| Some((n, ntt_primes(n, bits)?.to_vec())))
    });
    let odd = [(2048, vec![536_903_681, 12289]), (4096, vec![65537, 786_433, 754_974_721])];
    planned.chain(odd).map(|(n, primes)| Params::new(n, &primes, 1001).unwrap())
}

fn engine(params: &Params) -> Engine<Vec<u32>> {
    let mut engine = Engine::new(vec![u32::MAX; params.workspace_words()]);
    engine.configure(params, &A_SEED).unwrap();
    engine
}

fn from<V: Copy>(values: &[V]) -> impl FnMut(usize, &mut [V]) {
    |start, out| out.copy_from_slice(&values[start..][..out.len()])
}

fn decoded(params: &Params, sum: &[u32]) -> Vec<i128> {
    let mut out = vec![0; sum.len() / params.primes().len() * 16];
    decode(params, sum, 16, &mut out);
    out.as_chunks().0.iter().map(|&bytes| i128::from_le_bytes(bytes)).collect()
}

fn unscaled(params: &Params) -> Params {
    Params::new(params.n(), params.primes(), 1).unwrap()
}

fn sum_of<'a>(params: &Params, terms: impl IntoIterator<Item = (u32, &'a Vec<u8>)>) -> Vec<u32> {
    let mut sum = Vec::new();
    for (lambda, packed) in terms {
        sum.resize(packed.len() / params.strip_bytes() * params.strip_words(), 0);
        ext_add(params, &mut sum, lambda, packed);
    }
    sum
}

/// One client of a complete graph, with what it sends.
struct Party {
    lambda: u32,
    b: Vec<u8>,
    h: Vec<u8>,
    fresh: Vec<i8>,
}

fn round(params: &Params, lambdas: &[u32], updates: &[Vec<i128>]) -> Vec<Party> {
    let seed = |kind: u8, i: usize, j: usize| {
        let mut seed = [kind; 32];
        seed[..2].copy_from_slice(&[i.min(j) as u8, i.max(j) as u8]);
        seed
    };
    let party = |(i, (&lambda, update)): (usize, (&u32, &Vec<i128>))| {
        let sk = KeySeed::new(seed(1, i, i));
        let (e, fresh) = (NoiseSeed::new(seed(2, i, i)), NoiseSeed::new(seed(3, i, i)));
        let packed = vec![0; update.len() / STRIP * params.strip_bytes()];
        let mut party =
            Party { lambda, b: packed.clone(), h: packed, fresh: vec![0; update.len()] };
        let mut engine = engine(params);
        for j in (0..lambdas.len()).filter(|&j| j != i) {
            let sign = if i < j { Sign::Plus } else { Sign::Minus };
            engine.add_mask(&PairSeed::new(seed(4, i, j)), sign);
        }
        engine.divide_key(lambda);
        engine.add_secret_key(&sk);
        engine.encrypt(0, &e, 1, from(update), &mut party.b);
        engine.clear_key();
        engine.add_secret_key(&sk);
        engine.scale_key(lambda);
        engine.partial_decrypt(0, lambda, &e, &fresh, &mut party.h);
        noise(&fresh, params, 0, &mut party.fresh);
        party
    };
    lambdas.iter().zip(updates).enumerate().map(party).collect()
}

/// `b` and the shares of the first `shares` parties.
fn finish(params: &Params, parties: &[Party], shares: usize) -> Vec<u32> {
    let b = parties.iter().map(|party| (party.lambda, &party.b));
    sum_of(params, b.chain(parties[..shares].iter().map(|party| (1, &party.h))))
}

#[test]
fn what_is_left_in_d_is_the_sum_and_the_fresh_noise() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for params in many_params().flat_map(|params| [params, params.portable()]) {
        let (lambdas, values) = ([1, 1, 3], params.n() + 2 * STRIP);
        let bound = (params.q() / 2 - 63) as i128 / 1001 / 5;
        let mut update = |_| (0..values).map(|_| rng.random_range(-bound..=bound)).collect();
        let updates: [Vec<i128>; 3] = core::array::from_fn(&mut update);
        let parties = round(&params, &lambdas, &updates);
        let d = finish(&params, &parties, 3);
        let (rounded, exact) = (decoded(&params, &d), decoded(&unscaled(&params), &d));
        for i in 0..values {
            let m = updates[0][i] + updates[1][i] + 3 * updates[2][i];
            let fresh: i128 = parties.iter().map(|party| i128::from(party.fresh[i])).sum();
            assert_eq!((rounded[i], exact[i]), (m, 1001 * m + fresh), "{params:?}");
        }
    }
}

#[test]
fn the_committed_vectors_hold() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let cases: Vec<_> = include_str!("../../vectors/ring.txt").split("\n\n").skip(1).collect();
    assert_eq!(cases.len(), 3);
    for case in cases {
        let fields: Vec<_> = case.lines().map(|line| line.split_once(" = ").unwrap().1).collect();
        let [n, primes, delta, b, h, first_decoded] = fields[..] else { panic!("{case}") };
        let primes: Vec<u32> = primes.split(' ').map(|p| p.parse().unwrap()).collect();
        let params = Params::new(n.parse().unwrap(), &primes, delta.parse().unwrap()).unwrap();
        for params in [params, params.portable()] {
            let (sk, e, fresh) =
                (KeySeed::new([2; 32]), NoiseSeed::new([4; 32]), NoiseSeed::new([5; 32]));
            let (first, mut out) =
                ((params.n() / STRIP - 1) as u32, vec![0; 2 * params.strip_bytes()]);
            let m: Vec<_> =
                (0..2 * params.n() as u32).map(|v| v.wrapping_mul(2_654_435_761) as i32).collect();
            let mut engine = engine(&params);
            engine.add_mask(&PairSeed::new([3; 32]), Sign::Minus);
            engine.divide_key(7);
            engine.add_secret_key(&sk);
            engine.encrypt(first, &e, 3, from(&m), &mut out);
            assert_eq!(hex(&out), b);
            let values = decoded(&params, &sum_of(&params, [(1, &out)]));
            assert!(first_decoded.split(' ').eq(values[..4].iter().map(ToString::to_string)));
            engine.clear_key();
            engine.add_secret_key(&sk);
            engine.scale_key(7);
            engine.partial_decrypt(first, 7, &e, &fresh, &mut out);
            assert_eq!(hex(&out), h);
        }
    }
}

/// What each operation gives over two blocks and more, asked for `slice` strips at a time.
fn transcript(params: &Params, slice: usize) -> Vec<Vec<u8>> {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let (start, strips) = (5, params.n() / STRIP + 40);
    let narrow: Vec<i32> = (0..(start + strips) * STRIP).map(|_| rng.random()).collect();
    let mut wide: Vec<i128> = narrow.iter().map(|_| rng.random()).collect();
    wide[start * STRIP..][..3].copy_from_slice(&[i128::MIN, -1, i128::MAX]);
    let (e, fresh) = (NoiseSeed::new(rng.random()), NoiseSeed::new(rng.random()));
    let (weight, lambda) = (rng.random(), rng.random());

    let (mut engine, mut other) = (engine(params), engine(params));
    engine.add_secret_key(&KeySeed::new(rng.random()));
    other.add_mask(&PairSeed::new(rng.random()), Sign::Minus);
    engine.add_key(&mut other);
    let sliced = |mut bytes: Vec<u8>, step: &mut dyn FnMut(u32, &mut [u8])| {
        let slices = bytes.chunks_mut(slice * params.strip_bytes());
        (start as u32..).step_by(slice).zip(slices).for_each(|(at, out)| step(at, out));
        bytes
    };
    // As a ciphertext, this has residues at and beyond their primes.
    let junk: Vec<u8> = (0..strips * params.strip_bytes()).map(|_| rng.random()).collect();
    let pad = sliced(junk.clone(), &mut |at, out| engine.pad(at, &e, out));
    let b = sliced(junk.clone(), &mut |at, out| engine.encrypt(at, &e, weight, from(&narrow), out));
    let c = sliced(junk.clone(), &mut |at, out| engine.encrypt(at, &e, weight, from(&wide), out));
    let h =
        sliced(junk.clone(), &mut |at, out| engine.partial_decrypt(at, lambda, &e, &fresh, out));
    assert!(
        b == sliced(pad.clone(), &mut |at, pad| add_plaintext(
            params,
            at,
            weight,
            from(&narrow),
            pad
        ))
    );
    assert!(
        c == sliced(pad.clone(), &mut |at, pad| add_plaintext(
            params,
            at,
            weight,
            from(&wide),
            pad
        ))
    );

    let ones = vec![u8::MAX; junk.len()];
    let mut sum = sum_of(params, [(1, &ones), (1, &junk), (lambda, &junk), (1, &b)]);
    merge(params, &mut sum, &sum_of(params, [(1, &h), (1, &ones)]));
    let slices = sum.chunks_mut(slice * params.strip_words());
    (start as u32..).step_by(slice).zip(slices).for_each(|(at, sum)| engine.add_product(at, sum));
    let mut packed = junk;
    pack(params, &sum, &mut packed);
    assert!(sum == sum_of(params, [(1, &packed)]));
    let values = decoded(params, &sum).into_iter().flat_map(i128::to_le_bytes).collect();
    vec![pad, b, c, h, packed, values]
}

#[test]
fn neither_the_kernel_nor_the_slicing_changes_a_byte() {
    for params in many_params() {
        let whole = transcript(&params, 1000);
        assert!(whole == transcript(&params.portable(), 1), "{params:?}");
        assert!(whole == transcript(&params, 37), "{params:?}");
    }
}

#[test]
fn many_terms_at_once_add_up_as_they_do_one_by_one() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    for params in many_params().flat_map(|params| [params, params.portable()]) {
        let len = 3 * params.strip_bytes();
        let mut messages = vec![vec![u8::MAX; len]; 19];
        messages[10..].iter_mut().for_each(|message| rng.fill(&mut message[..]));
        for count in 0..=messages.len() {
            let mut sum = sum_of(&params, [(1, &messages[18])]);
            add_all(
                &params,
                &mut sum,
                &messages[..count].iter().map(|m| &m[..]).collect::<Vec<_>>(),
            );
            // Taking them away again, as `p - 1` times each, goes through other code.
            for (limb, &p) in params.primes().iter().enumerate() {
                let mut sum = sum.clone();
                assert!(sum[limb * STRIP..][..STRIP].iter().all(|&x| x < p));
                for message in messages[..count].iter().chain([&messages[18]]) {
                    ext_add(&params, &mut sum, p - 1, message);
                }
                let mut strips = sum.chunks(STRIP).skip(limb).step_by(params.primes().len());
                assert!(strips.all(|strip| strip == [0; STRIP]), "{params:?}");
            }
        }
    }
}

#[test]
fn any_plaintext_and_weight_are_taken_modulo_q() {
    let wide = [i128::MIN, i128::MAX, -1, 1 << 31, 1 << 63, -(1 << 95), 1 << 96, 0].repeat(4);
    let narrow = [i32::MIN, i32::MAX, -1, 1].repeat(8);
    for (params, weight) in many_params().zip([u32::MAX, 1, 60_000, 0].into_iter().cycle()) {
        let check = |m: Vec<i128>, packed: Vec<u8>| {
            let sum = sum_of(&params, [(1, &packed)]);
            for (strip, &p) in sum.chunks(STRIP).zip(params.primes()) {
                let residue = |m: &i128| {
                    (m.rem_euclid(p.into()) * 1001 * i128::from(weight) % i128::from(p)) as u32
                };
                assert_eq!(strip, m.iter().map(residue).collect::<Vec<_>>());
            }
        };
        let [mut first, mut second] = [(); 2].map(|()| vec![0; params.strip_bytes()]);
        add_plaintext(&params, 0, weight, from(&wide), &mut first);
        add_plaintext(&params, 0, weight, from(&narrow), &mut second);
        check(wide.clone(), first);
        check(narrow.iter().map(|&m| m.into()).collect(), second);
    }
}

#[test]
fn decoding_rounds_to_the_nearest_at_every_edge() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for ring in many_params() {
        let (q, half) = (ring.q() as i128, ring.q() as i128 / 2);
        for delta in [1, 2, 3, 1 << (ring.q_bits() / 2), rng.random_range(1..q), half, q - 1] {
            let params = Params::new(ring.n(), ring.primes(), delta as u128).unwrap();
            let tie = rng.random_range(-half..=half) / delta * delta + delta / 2;
            let edges = [-half, half, 0, delta / 2, -delta / 2, tie, -tie, half / delta * delta];
            let d: Vec<_> = edges
                .iter()
                .flat_map(|d| [-2, -1, 0, 1].map(|x| (d + x).clamp(-half, half)))
                .collect();
            let limb = |&p: &u32| d.iter().map(move |d| d.rem_euclid(p.into()) as u32);
            let sum: Vec<_> = params.primes().iter().flat_map(limb).collect();
            for width in [4, 8, 16] {
                let mut out = vec![0; STRIP * width];
                decode(&params, &sum, width, &mut out);
                let mut portable = out.clone();
                decode(&params.portable(), &sum, width, &mut portable);
                assert_eq!(out, portable);
                for (bytes, d) in out.chunks(width).zip(&d) {
                    let m = (2 * d + delta).div_euclid(2 * delta);
                    assert_eq!(bytes, &m.to_le_bytes()[..width], "{d} under {params:?}");
                }
            }
        }
    }
}

/// Whether values within `±q/2` pass for uniform, in their high digits and in their low ones. With
/// 63 degrees of freedom, a true uniform sample has χ² over 150 once in 10^8.
fn looks_uniform(params: &Params, sum: &[u32]) -> bool {
    let (values, q) = (decoded(&unscaled(params), sum), params.q() as i128);
    let passes = |bucket: &dyn Fn(i128) -> i128| {
        let mut counts = [0.0; 64];
        values.iter().for_each(|&d| counts[bucket(d + q / 2) as usize] += 1.0);
        let expected = values.len() as f64 / 64.0;
        counts.iter().map(|count| (count - expected) * (count - expected) / expected).sum::<f64>()
            < 150.0
    };
    passes(&|d| d * 64 / q) && passes(&|d| d % 64)
}

#[test]
fn zero_updates_look_uniform_until_every_share_is_in() {
    for (n, q_bits) in [(1024, 25), (2048, 30), (2048, 42), (4096, 92)] {
        let params = Params::new(n, &ntt_primes(n, q_bits).unwrap(), 1 << 10).unwrap();
        let parties = round(&params, &[1; 4], &vec![vec![0; 2 * n]; 4]);
        for Party { b, h, .. } in &parties {
            assert!(looks_uniform(&params, &sum_of(&params, [(1, b)])));
            assert!(looks_uniform(&params, &sum_of(&params, [(1, b), (1, h)])));
        }
        // Two blocks of one client would differ by noise alone if they shared an `a`.
        let (first, second) = parties[0].b.split_at(parties[0].b.len() / 2);
        let mut difference = sum_of(&params, [(params.primes()[0] - 1, &first.to_vec())]);
        ext_add(&params, &mut difference, 1, second);
        assert!(difference[..STRIP].iter().all(|&x| (43..params.primes()[0] - 42).contains(&x)));

        let withheld = finish(&params, &parties, 3);
        assert!(looks_uniform(&params, &withheld));
        assert!(decoded(&params, &withheld).iter().filter(|&&m| m == 0).count() <= 2);
        let d = finish(&params, &parties, 4);
        assert!(!looks_uniform(&params, &d));
        assert!(decoded(&params, &d).iter().all(|&m| m == 0));
    }
}

#[test]
fn a_key_seed_stands_in_for_a_share_and_leaves_the_first_noise() {
    let params = Params::new(2048, &ntt_primes(2048, 42).unwrap(), 1).unwrap();
    let (e, mut b, mut expected) =
        (NoiseSeed::new([4; 32]), vec![0; 99 * params.strip_bytes()], [0; 99 * STRIP]);
    // The last strips that an update of 2^32 values has.
    let first = (1 << 27) - 99;
    let mut engine = engine(&params);
    engine.add_secret_key(&KeySeed::new([2; 32]));
    engine.pad(first, &e, &mut b);
    let mut sum = sum_of(&params, [(1, &b)]);
    engine.add_product(first, &mut sum);
    noise(&e, &params, first, &mut expected);
    assert_eq!(decoded(&params, &sum), expected.map(i128::from));
}

#[test]
fn a_workspace_is_checked_and_its_secrets_are_wiped() {
    let params = Params::new(1024, &[12289], 1).unwrap();
    let mut workspace = vec![0; params.workspace_words()];
    assert_eq!(
        Engine::new(&mut workspace[1..]).configure(&params, &A_SEED),
        Err(WorkspaceTooSmall)
    );
    let mut engine = Engine::new(&mut workspace[..]);
    engine.configure(&params, &A_SEED).unwrap();
    engine.add_secret_key(&KeySeed::new([2; 32]));
    engine.add_product(0, &mut [0; STRIP]);
    drop(engine);
    assert!(workspace[..2 * 1024].iter().all(|&word| word == 0));
}
