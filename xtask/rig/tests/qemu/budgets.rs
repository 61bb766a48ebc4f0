//! Memory and instructions.

use anyhow::Result;
use rig::fleet::Fleet;
use rig::probing::Bench;
use rig::report::{LONGEST_STEP, M0, M4};
use ringsum::options::{Policy, Preset, RoundOptions};
use ringsum_aggregator::Phase;
use xtask::cortex_m::Image;

#[test]
fn on_the_m4_the_kernels_are_right_and_counts_ignore_secrets_and_have_not_grown() -> Result<()> {
    M4.hold(&M4.measure()?)
}

#[test]
fn on_the_m0_too() -> Result<()> {
    M0.hold(&M0.measure()?)
}

#[test]
fn no_call_is_long_with_the_largest_ring_and_a_model_in_frames_of_32_kib() -> Result<()> {
    for (fleet, policy) in
        [(Fleet::start()?, Policy::Resilient), (Fleet::with_trustee()?, Policy::Trustee)]
    {
        let bench = Bench::with(fleet, Image::PROBE, 3, 32)?;
        let options =
            RoundOptions { policy: Some(policy), bits: Some(90), ..RoundOptions::default() };
        let request = Bench::request(3, 8000, options)?;
        let probed = bench.round_with_model(request, vec![0; 4 * 8000], None)?;
        assert!(probed.status.q_bits > 90 && probed.error == 0);
        assert!(probed.longest_step <= LONGEST_STEP, "{policy:?}: {}", probed.longest_step);
    }
    Ok(())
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
