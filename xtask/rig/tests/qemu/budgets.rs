//! Memory and instructions.

use anyhow::Result;
use rig::probing::Bench;
use rig::report;
use ringsum::options::{Preset, RoundOptions};
use ringsum_aggregator::Phase;

#[test]
fn instruction_counts_ignore_secrets_and_have_not_grown() -> Result<()> {
    report::hold_instructions(&report::instructions()?)
}

#[test]
fn ram_is_the_same_for_a_model_100_times_larger() -> Result<()> {
    // One image runs both, so the statics are the same and only the stack could differ.
    let bench = Bench::start(5)?;
    let peak = |values| {
        let options = RoundOptions { preset: Some(Preset::Paper1), ..RoundOptions::default() };
        let probed = bench.round(Bench::request(5, values, options)?, Some(Phase::Finish))?;
        assert_eq!((probed.error, probed.status.roster.len()), (0, 5));
        bench.device.peak_stack_bytes()
    };
    assert_eq!(peak(200)?, peak(20_000)?);
    Ok(())
}
