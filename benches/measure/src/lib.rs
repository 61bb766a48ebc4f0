//! The paper's measure: one thread, 32 clients, and the time of each step for one value.
//!
//! A run goes through the values in slabs, each far larger than any cache, and reports the median
//! slab for each step.

#[path = "../../../cli/src/compare/chart/svg.rs"]
pub mod svg;

use std::collections::BTreeMap;

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};

/// The clients in a round.
pub const CLIENTS: usize = 32;

/// Runs `work`, and adds the nanoseconds that this thread spent on it to `account`.
pub fn timed<T>(account: &mut f64, work: impl FnOnce() -> T) -> T {
    let start = clock_gettime(ClockId::ThreadCPUTime);
    let result = std::hint::black_box(work());
    let spent = clock_gettime(ClockId::ThreadCPUTime) - start;
    *account += spent.tv_sec as f64 * 1e9 + spent.tv_nsec as f64;
    result
}

/// The middle one of some samples.
pub fn median(samples: impl IntoIterator<Item = f64>) -> f64 {
    let mut samples: Vec<f64> = samples.into_iter().collect();
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Nanoseconds in each step of a protocol.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Steps {
    /// A client's check that its update has not changed, which only Ringsum makes.
    pub digest: f64,
    /// A client's encryption, with `a`.
    pub encrypt: f64,
    /// The sum of the ciphertexts.
    pub aggregate: f64,
    /// A client's partial decryption.
    pub partial_decrypt: f64,
    /// The sum of the shares, and decoding.
    pub combine: f64,
}

impl Steps {
    /// The steps' names, in the order of [`Self::to_array`].
    pub const NAMES: [&str; 5] =
        ["digest", "encrypt", "aggregate", "partial decrypt", "combine, decode"];

    /// The steps in the order in which they happen.
    pub fn to_array(self) -> [f64; 5] {
        [self.digest, self.encrypt, self.aggregate, self.partial_decrypt, self.combine]
    }

    /// All steps together.
    pub fn total(self) -> f64 {
        self.to_array().iter().sum()
    }

    /// From the time that all clients and the aggregator spent on a slab, to that of one client and
    /// the aggregator for one value.
    #[must_use]
    pub fn per_value(self, values: usize) -> Self {
        let (once, by_each) = (values as f64, (values * CLIENTS) as f64);
        Self {
            digest: self.digest / by_each,
            encrypt: self.encrypt / by_each,
            aggregate: self.aggregate / once,
            partial_decrypt: self.partial_decrypt / by_each,
            combine: self.combine / once,
        }
    }

    /// The median of each step.
    pub fn median(slabs: &[Self]) -> Self {
        let [digest, encrypt, aggregate, partial_decrypt, combine] =
            std::array::from_fn(|step| median(slabs.iter().map(|slab| slab.to_array()[step])));
        Self { digest, encrypt, aggregate, partial_decrypt, combine }
    }
}

/// One protocol's figures.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Row {
    /// Its key in `total_ns_per_value`.
    pub name: String,
    /// The values in each update.
    pub values: usize,
    /// What one client uploads for a value, framing aside.
    pub bytes_per_value: f64,
    /// The time for a value.
    pub ns_per_value: Steps,
}

/// What a whole round through the real server cost.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct WholeRound {
    /// Its preset, or `planned`.
    pub name: String,
    /// The seats.
    pub clients: u32,
    /// The values in each update.
    pub values: usize,
    /// The clients that fell silent.
    pub lost: usize,
    /// The cores that the server and all the clients shared.
    pub cores: usize,
    /// From opening the round until every client had the result.
    pub seconds: f64,
    /// The time of each phase, by the server's log.
    pub phase_seconds: BTreeMap<String, f64>,
    /// The server's processor time, where the system tells.
    pub server_cpu_seconds: Option<f64>,
    /// The server's peak resident memory, where the system tells.
    pub server_peak_bytes: Option<u64>,
    /// A trustee's processor time, if the round has one.
    pub trustee_cpu_seconds: Option<f64>,
    /// A trustee's peak resident memory.
    pub trustee_peak_bytes: Option<u64>,
    /// The most that one client sent, counted at the socket.
    pub upload_bytes: u64,
}
