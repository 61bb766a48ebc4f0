//! The instructions that the client takes on each core, and the budgets that it is held to.

use anyhow::{Result, ensure};
use ringsum::options::{Policy, RoundOptions};
use serde_json::{Value, json};
use xtask::cortex_m::Image;
use xtask::counts::{self, Counts};

use crate::firmware::Firmware;
use crate::fleet::Fleet;
use crate::probing::{Bench, Probed};

/// The most instructions in one call on the Cortex-M4.
pub const LONGEST_STEP: u64 = 2_500_000;

const ROUND: &str = "round_instructions";
const STEP: &str = "longest_step_instructions";
const FLOATS: &str = "f32_instructions_per_value";

/// An emulated core, and how it is measured.
pub struct Core {
    /// The board, as QEMU names it.
    pub machine: &'static str,
    counter: Image,
    probe: Image,
    /// The bits of a value in its rounds of 32, and the degree that they take.
    ring: (u32, usize),
    /// A count, its set, and the most that it may be.
    budgets: &'static [(&'static str, &'static str, f64)],
}

/// The Cortex-M4.
pub const M4: Core = Core {
    machine: "mps2-an386",
    counter: Image::COUNTER,
    probe: Image::PROBE,
    ring: (16, 2048),
    budgets: &[
        ("encrypt_instructions_per_value", "planned", 270.0),
        ("encrypt_instructions_per_value", "paper-1", 400.0),
        (FLOATS, "planned", 420.0),
        (ROUND, "resilient", 65e6),
        (ROUND, "trustee", 10e6),
        (STEP, "resilient", LONGEST_STEP as f64),
        (STEP, "trustee", LONGEST_STEP as f64),
    ],
};

/// The Cortex-M0, with the most bits that a micro:bit has room for.
pub const M0: Core = Core {
    machine: "microbit",
    counter: Image::COUNTER_M0,
    probe: Image::PROBE_M0,
    ring: (11, 1024),
    budgets: &[(ROUND, "resilient", 400e6), (ROUND, "trustee", 70e6)],
};

impl Core {
    /// The counts of the kernels and the scheme, and those of a round under each policy.
    ///
    /// A round has 32 clients and 2,047 values, and is the probe's first since it was powered up.
    pub fn measure(&self) -> Result<Counts> {
        let mut counts = counts::of_counter(self.counter, &Firmware::get(self.counter)?.path)?;
        // A busy host adds some waiting on the line to a count, which shows in a round as short as
        // a trustee's. It never takes anything away.
        for (set, policy, runs) in
            [("resilient", Policy::Resilient, 1), ("trustee", Policy::Trustee, 5)]
        {
            for _ in 0..runs {
                let probed = self.round(policy)?;
                for (name, count) in [(ROUND, probed.instructions), (STEP, probed.longest_call)] {
                    let least = counts.entry(name.into()).or_default().entry(set.into());
                    let least = least.or_insert(f64::INFINITY);
                    *least = least.min(count as f64);
                }
            }
        }
        Ok(counts)
    }

    fn round(&self, policy: Policy) -> Result<Probed> {
        let fleet = if policy == Policy::Trustee { Fleet::with_trustee() } else { Fleet::start() };
        let bench = Bench::with(fleet?, self.probe, 32, 0)?;
        let (bits, n) = self.ring;
        let options =
            RoundOptions { policy: Some(policy), bits: Some(bits), ..RoundOptions::default() };
        let probed = bench.round(Bench::request(32, 2047, options)?, None)?;
        let round = (probed.status.n, probed.status.roster.len(), probed.error);
        ensure!(round == (n, 32, 0), "the {policy:?} round on {} was {round:?}", self.machine);
        Ok(probed)
    }

    /// Fails if a count is over its budget, or has grown past the baseline.
    pub fn hold(&self, counts: &Counts) -> Result<()> {
        for &(name, set, budget) in self.budgets {
            let (count, machine) = (counts[name][set], self.machine);
            ensure!(count <= budget, "on {machine}, {name} of {set} is {count}, over {budget}");
        }
        counts::hold(self.machine, counts)
    }
}

/// The counts as `--json` gives them: two as one number each, and the rest by set.
pub fn to_json(counts: &Counts) -> Value {
    let number = |count: f64| if count.fract() == 0.0 { json!(count as u64) } else { json!(count) };
    let field = |name: &str, sets: &std::collections::BTreeMap<String, f64>| match name {
        STEP | FLOATS => number(sets.values().copied().fold(0.0, f64::max)),
        _ => sets.iter().map(|(set, &count)| (set, number(count))).collect(),
    };
    counts.iter().map(|(name, sets)| (name, field(name, sets))).collect()
}
