//! The instructions that the client takes, and the budgets that it is held to.

use anyhow::{Result, ensure};
use ringsum::options::{Preset, RoundOptions};
use xtask::cortex_m::Image;
use xtask::counts::{self, Counts};

use crate::firmware::Firmware;
use crate::probing::Bench;

/// The instructions a value that encryption may take.
const ENCRYPT_BUDGETS: [(&str, f64); 2] = [("paper-1", 500.0), ("planned", 350.0)];

/// The scheme's counts, and those of whole rounds.
///
/// A round has 32 clients, all neighbours, and one block of values. A neighbour's cost is what a
/// round of 16 saves, so it includes key agreement, shares, sealing, the mask and the transport.
pub fn instructions() -> Result<Counts> {
    let mut counts = counts::of_scheme(&Firmware::get(Image::COUNTER)?.path)?;
    let bench = Bench::start(32)?;
    // The first round pays for the handshake.
    bench.round(Bench::request(4, 1, RoundOptions::default())?, None)?;
    for (set, preset, q_bits) in [("paper-1", Some(Preset::Paper1), 42), ("planned", None, 30)] {
        let round = |clients: u32, bits| {
            let options = RoundOptions { preset, bits: Some(bits), ..RoundOptions::default() };
            let probed = bench.round(Bench::request(clients as usize, 2047, options)?, None)?;
            let plan = (probed.status.n, probed.status.neighbours, probed.status.q_bits);
            let counted = plan == (2048, clients - 1, q_bits) || clients < 32 && plan.0 == 2048;
            ensure!(counted && probed.error == 0, "{set} is not the set that the counter counts");
            Ok(probed.instructions)
        };
        let (whole, half) = (round(32, 16)?, round(16, 17)?);
        for (name, count) in [
            ("round_instructions", whole),
            ("setup_instructions_per_neighbour", (whole - half) / 16),
        ] {
            counts.entry(name.into()).or_default().insert(set.into(), count as f64);
        }
    }
    Ok(counts)
}

/// Fails if encryption is over its budget, or any count has grown past the baseline.
pub fn hold_instructions(counts: &Counts) -> Result<()> {
    for (set, budget) in ENCRYPT_BUDGETS {
        let count = counts["encrypt_instructions_per_value"][set];
        ensure!(count <= budget, "{set} encrypts in {count} instructions a value, over {budget}");
    }
    counts::hold(counts)
}
