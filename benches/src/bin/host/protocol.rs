//! Ringsum's steps, through the functions that its client and its aggregator call.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringsum_aggregator::internals::PartialSum;
use ringsum_aggregator::{Finish, MemoryStaging, Options, Plan, Preset, Round, Scheme, Spec};
use ringsum_client::internals::keys::{Keys, public_key};
use ringsum_client::internals::params::STRIP;
use ringsum_client::internals::scheme::{Engine, ErrorTest, Sign, add_plaintext};
use ringsum_client::internals::secret::RoundSeed;
use ringsum_client::internals::update::{self, Value};
use ringsum_client::internals::wire::{HEADER, MAX_FRAME};
use ringsum_client::{Announcement, Application};
use ringsum_measure::{CLIENTS, Row, Steps, median, timed};

/// The strips in a slab: 2,048,000 values, whose ciphertexts take 245 MB or more.
const SLAB: usize = 64_000;

/// A named set of parameters: a preset, or the planner's for 16 bits with key finish.
pub type Set = (&'static str, Option<Preset>);

pub const SETS: [Set; 5] = [
    ("paper-1", Some(Preset::Paper1)),
    ("paper-2", Some(Preset::Paper2)),
    ("paper-3", Some(Preset::Paper3)),
    ("paper-4", Some(Preset::Paper4)),
    ("planned-key", None),
];

/// A round that is open, and the keys of its clients.
struct Fleet {
    plan: Plan,
    round: Announcement,
    keys: Vec<Keys>,
    mask_keys: Vec<[u8; 32]>,
}

impl Fleet {
    /// The plan is for [`CLIENTS`], as in the paper, however many `clients` get keys.
    fn new((_, preset): Set, values: usize, clients: usize) -> Result<Self> {
        let mut options = Options::new(CLIENTS as u32, values);
        options.preset = preset;
        if preset.is_none() {
            (options.bits, options.finish) = (Some(16), Finish::Key);
        }
        let plan = Plan::new(&options)?;
        let (spec, staging) = (Spec::new(1, plan.clone(), [0; 32]), MemoryStaging::default());
        let round =
            Round::open(spec, rand::random(), Duration::ZERO, &staging)?.announcement().clone();
        let keys =
            (0..clients).map(|_| Keys::new(RoundSeed::new(rand::random()), *round.context()));
        let keys: Vec<_> = keys.collect();
        let mask_keys = keys.iter().map(|keys| public_key(keys.mask_secret().expose())).collect();
        Ok(Self { plan, round, keys, mask_keys })
    }

    /// An engine with the sum of these clients' `sk_i`.
    fn engine(&self, clients: &[Keys]) -> Engine<Vec<u32>> {
        let params = &self.round.terms().params;
        let mut engine = Engine::new(vec![0; params.workspace_words()]);
        engine.configure(params, &self.round.context().a_seed()).expect("the workspace fits");
        clients.iter().for_each(|keys| engine.add_secret_key(&keys.key_seed()));
        engine
    }

    /// A client's setup on the complete graph: `sk_i + r_i`.
    fn set_up(&self, seat: usize) -> Engine<Vec<u32>> {
        let (context, secret) = (self.round.context(), self.keys[seat].mask_secret());
        let mut engine = self.engine(&self.keys[seat..=seat]);
        for (other, key) in self.mask_keys.iter().enumerate().filter(|&(other, _)| other != seat) {
            let pair = context.pair_secret(&secret, key, [seat as u32, other as u32]);
            let sign = if seat < other { Sign::Plus } else { Sign::Minus };
            engine.add_mask(&context.pair_seed(&pair), sign);
        }
        engine
    }
}

/// The milliseconds of one client's setup among this many, with its two key pairs.
pub fn setup_ms(set: Set, clients: usize) -> Result<f64> {
    let fleet = Fleet::new(set, 1, clients)?;
    let setup = |seat: usize| {
        let (keys, mut ns) = (&fleet.keys[seat], 0.0);
        timed(&mut ns, || {
            [keys.mask_secret().expose(), keys.seal_secret().expose()].map(public_key)
        });
        timed(&mut ns, || fleet.set_up(seat));
        ns / 1e6
    };
    Ok(median((0..5).map(setup)))
}

/// Plaintexts in memory, in the one of the two widths that the round reads.
#[derive(Default)]
struct Pool {
    narrow: Vec<i32>,
    wide: Vec<i128>,
}

/// A client's update: the pool, from its own offset on.
struct Update<'a>(&'a Pool, usize);

impl Application for Update<'_> {
    fn accept(&mut self, _: &Announcement) -> bool {
        true
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        out.copy_from_slice(&self.0.narrow[self.1 + start..][..out.len()]);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        out.copy_from_slice(&self.0.wide[self.1 + start..][..out.len()]);
    }
}

struct Client<'a> {
    keys: &'a Keys,
    update: Update<'a>,
    encrypting: Engine<Vec<u32>>,
    decrypting: Engine<Vec<u32>>,
    /// A slab of `b_i`, and of `h_i`.
    b: Vec<u8>,
    h: Vec<u8>,
}

/// Runs a round, and checks its sum. Beside the row comes the time to encrypt a value with a
/// precomputed pad.
pub fn run(set: Set, values: usize) -> Result<(Row, f64)> {
    let fleet = Fleet::new(set, values, CLIENTS)?;
    let (encoding, mut rng) = (fleet.round.encoding(), StdRng::seed_from_u64(0));
    let random =
        (0..values + CLIENTS).map(|_| rng.random_range(-encoding.limit()..=encoding.limit()));
    let (ns_per_value, with_pad) = if encoding.is_wide() {
        measure::<i128>(&fleet, &Pool { wide: random.collect(), ..Pool::default() })?
    } else {
        measure::<i32>(
            &fleet,
            &Pool { narrow: random.map(|x| x as i32).collect(), ..Pool::default() },
        )?
    };
    let polynomials = if fleet.plan.finish() == Finish::Share { 2 } else { 1 };
    let bytes_per_value =
        (polynomials * fleet.round.terms().params.strip_bytes()) as f64 / STRIP as f64;
    Ok((Row { name: set.0.into(), values, bytes_per_value, ns_per_value }, with_pad))
}

fn measure<V: Value + Into<i128>>(fleet: &Fleet, pool: &Pool) -> Result<(Steps, f64)> {
    let (round, terms) = (&fleet.round, fleet.round.terms());
    let (params, strips) = (&terms.params, terms.strips() as usize);
    let client = |(seat, keys)| Client {
        keys,
        update: Update(pool, seat),
        encrypting: fleet.set_up(seat),
        decrypting: fleet.engine(std::slice::from_ref(keys)),
        b: Vec::new(),
        h: Vec::new(),
    };
    let mut clients: Vec<_> = fleet.keys.iter().enumerate().map(client).collect();
    let mut key_ns = 0.0;
    let mut key =
        (terms.finish == Finish::Key).then(|| timed(&mut key_ns, || fleet.engine(&fleet.keys)));

    let slab = strips.div_ceil((strips / SLAB).max(1));
    let (mut slabs, mut with_pad, mut result) = (Vec::new(), Vec::new(), Vec::new());
    for first in (0..strips).step_by(slab) {
        let count = slab.min(strips - first);
        let (len, values) = (count * params.strip_bytes(), count * STRIP);
        let mut steps = Steps::default();
        for Client { keys, update, encrypting, decrypting, b, h } in &mut clients {
            let (e, fresh) = (keys.noise(), keys.fresh_noise());
            let m = |start, out: &mut [V]| update::plaintext(update, round, start, out);
            b.resize(len, 1);
            timed(&mut steps.encrypt, || {
                frames(round, first, b).for_each(|(at, out)| encrypting.encrypt(at, &e, 1, m, out));
            });
            if key.is_none() {
                h.resize(len, 1);
                timed(&mut steps.partial_decrypt, || {
                    for (at, out) in frames(round, first, h) {
                        decrypting.partial_decrypt(at, 1, &e, &fresh, out);
                    }
                });
            }
        }
        result.resize(values * terms.width(), 1);
        add_up(round, first, &clients, key.as_mut(), &mut result, &mut steps);
        check::<V>(fleet, first, &clients, &result)?;
        with_pad.push(precomputed::<V>(round, first, &mut clients[0])? / values as f64);

        // These two are paid once for the whole update.
        let (mut steps, mut digest_ns) = (steps.per_value(values), 0.0);
        let Client { keys, update, .. } = &clients[0];
        let (_, fits) = timed(&mut digest_ns, || update::digest(update, round, 1, keys));
        ensure!(fits, "an update is out of range");
        steps.digest = digest_ns / round.values() as f64;
        steps.combine += key_ns / round.values() as f64;
        slabs.push(steps);
    }
    Ok((Steps::median(&slabs), median(with_pad)))
}

/// Cuts packed strips into the pieces that a host client sends, each with its first strip.
fn frames<'a>(
    round: &Announcement,
    first: usize,
    packed: &'a mut [u8],
) -> impl Iterator<Item = (u32, &'a mut [u8])> {
    let strip_bytes = round.terms().params.strip_bytes();
    let strips = (MAX_FRAME - HEADER) / strip_bytes;
    (first as u32..).step_by(strips).zip(packed.chunks_mut(strips * strip_bytes))
}

/// The aggregator's tally of a slab, with the messages in memory.
fn add_up(
    round: &Announcement,
    first: usize,
    clients: &[Client],
    mut key: Option<&mut Engine<Vec<u32>>>,
    result: &mut [u8],
    steps: &mut Steps,
) {
    let (params, width) = (round.terms().params, round.terms().width());
    let (mut sum, run) = (PartialSum::new(params), PartialSum::STRIPS as usize);
    let test = ErrorTest::new(round.terms().values, clients.len() as u32);
    for (at, out) in (0..).step_by(run).zip(result.chunks_mut(run * STRIP * width)) {
        let strips = out.len() / (STRIP * width);
        let bytes = at * params.strip_bytes()..(at + strips) * params.strip_bytes();
        timed(&mut steps.aggregate, || {
            sum.reset(strips);
            sum.add_all(clients.iter().map(|client| &client.b[bytes.clone()]));
        });
        timed(&mut steps.combine, || {
            match &mut key {
                Some(key) => sum.add_product(key, (first + at) as u32),
                None => sum.add_all(clients.iter().map(|client| &client.h[bytes.clone()])),
            }
            assert!(sum.decode(&test, (first + at) as u32, width, out), "the sum is garbage");
        });
    }
}

/// Fails unless a slab's result is the plain sum: exactly, or within the noise under CKKS.
fn check<V: Value + Into<i128>>(
    fleet: &Fleet,
    first: usize,
    clients: &[Client],
    result: &[u8],
) -> Result<()> {
    let terms = fleet.round.terms();
    let allowed = if fleet.plan.scheme() == Scheme::Ckks { fleet.plan.noise_bound() } else { 0 };
    for (strip, bytes) in (first..).zip(result.chunks(STRIP * terms.width())) {
        let (mut errors, mut m) = ([0; STRIP], [V::default(); STRIP]);
        terms.read_sums(bytes, &mut errors);
        for client in clients {
            update::plaintext(&client.update, &fleet.round, strip * STRIP, &mut m);
            errors.iter_mut().zip(m).for_each(|(error, m)| *error -= m.into());
        }
        ensure!(
            errors.iter().all(|error| error.abs() <= allowed.into()),
            "a wrong sum in strip {strip}"
        );
    }
    Ok(())
}

/// The nanoseconds to turn a slab of pads into the client's ciphertext.
fn precomputed<V: Value>(round: &Announcement, first: usize, client: &mut Client) -> Result<f64> {
    let (mut pads, mut ns) = (vec![0; client.b.len()], 0.0);
    client.encrypting.pad(first as u32, &client.keys.noise(), &mut pads);
    let m = |start, out: &mut [V]| update::plaintext(&client.update, round, start, out);
    timed(&mut ns, || {
        for (at, out) in frames(round, first, &mut pads) {
            add_plaintext(&round.terms().params, at, 1, m, out);
        }
    });
    ensure!(pads == client.b, "a pad gave another ciphertext");
    Ok(ns)
}
