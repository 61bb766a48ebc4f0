//! Whole rounds between real clients and the real aggregator, in memory.

mod aggregator_rules;
mod clauses;
mod client_rules;
mod compression;
mod garbage;
mod leaks;
mod losses;
mod messages;
mod modes;
mod oracle;
mod pieces;
mod power;
mod privacy;
mod replica;
mod simulation;
mod sums;
mod traffic;
mod trustees;
mod vectors;

use ringsum_client::Announcement;
use ringsum_client::internals::params::{Params, STRIP};
use ringsum_client::internals::scheme::{self, Engine};

/// An engine for a round, with no key yet.
fn engine(round: &Announcement) -> Engine<Vec<u32>> {
    let mut engine = Engine::new(vec![0; round.terms().params.workspace_words()]);
    engine.configure(&round.terms().params, &round.context().a_seed()).unwrap();
    engine
}

/// The sum of packed polynomials, each times its factor.
fn add_up(params: &Params, terms: impl IntoIterator<Item = (u32, Vec<u8>)>) -> Vec<u32> {
    let mut sum = Vec::new();
    for (factor, packed) in terms {
        sum.resize(packed.len() / params.strip_bytes() * STRIP * params.primes().len(), 0);
        scheme::ext_add(params, &mut sum, factor, &packed);
    }
    sum
}

/// The centred coefficients of a sum, over `delta` and rounded.
fn decode(params: &Params, delta: u128, sum: &[u32]) -> Vec<i128> {
    let params = Params::new(params.n(), params.primes(), delta).unwrap();
    let mut bytes = vec![0; sum.len() / params.primes().len() * 16];
    scheme::decode(&params, sum, 16, &mut bytes);
    bytes.as_chunks().0.iter().map(|bytes| i128::from_le_bytes(*bytes)).collect()
}

/// Whether centred coefficients fill 16 equal ranges of `Z_q` evenly. Uniform ones fail this χ² test
/// about once in a million.
fn looks_uniform(params: &Params, coefficients: &[i128]) -> bool {
    let (q, mut counts) = (params.q() as i128, [0.0; 16]);
    coefficients.iter().for_each(|x| counts[(x.rem_euclid(q) * 16 / q) as usize] += 1.0);
    let mean = coefficients.len() as f64 / 16.0;
    counts.iter().map(|count| (count - mean).powi(2) / mean).sum::<f64>() < 57.0
}
