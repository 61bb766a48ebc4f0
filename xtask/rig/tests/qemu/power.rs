//! Power cuts.

use std::path::Path;

use anyhow::Result;
use rig::device::Cut;
use rig::device::Moment::{Sending, Start};
use rig::training::{CLIENTS, Federation, Setting, share};
use ringsum_aggregator::Phase::{Cohort, Done, Finish, Join, Recover, Upload};
use xtask::cortex_m::Image;

fn resumes_in_every_phase(image: Image) -> Result<()> {
    let mut federation = Federation::start(&[image])?;
    let phases = [Join, Cohort, Upload, Finish, Recover];
    let moments = phases.into_iter().flat_map(|phase| [Start(phase), Sending(phase, 0)]);
    let moments: Vec<_> =
        moments.chain([Sending(Upload, 2), Sending(Finish, 2), Start(Done)]).collect();
    federation.devices[0].plan(moments.iter().map(|&moment| Cut::at(1, moment)));

    // With two hosts lost, recovery cannot end without the device's shares.
    let status =
        federation.round(&Setting { losses: vec![Upload, Finish], ..Setting::default() })?;
    assert_eq!(status.roster.len(), CLIENTS - 1);
    assert!(status.roster.contains(&federation.members[0].name));
    let device = &federation.devices[0];
    assert_eq!(device.cuts_left(), []);
    let boots = device.log.lines().iter().filter(|line| line.starts_with("powered up")).count();
    assert_eq!(boots, 1 + moments.len());
    assert!(device.log.wait_for("round 1: ")?.starts_with("the fleet's model"));
    Ok(())
}

#[test]
fn the_m4_resumes_in_every_phase() -> Result<()> {
    resumes_in_every_phase(Image::MPS2)
}

#[test]
fn the_microbit_resumes_in_every_phase() -> Result<()> {
    resumes_in_every_phase(Image::MICROBIT_QEMU)
}

#[test]
fn the_embassy_device_resumes_in_every_phase() -> Result<()> {
    resumes_in_every_phase(Image::MPS2_EMBASSY)
}

/// Cuts the power in mid-upload. The device must leave that round, and say why.
fn withdraws(meanwhile: fn(&Path), reason: &str) -> Result<Federation> {
    let mut federation = Federation::start(&[Image::MPS2])?;
    federation.devices[0].plan([Cut { round: 1, moment: Sending(Upload, 1), meanwhile }]);
    let roster = federation.round(&Setting::default())?.roster;
    assert!(roster.len() == CLIENTS - 1 && !roster.contains(&federation.members[0].name));
    assert_eq!(federation.devices[0].log.wait_for("round 1: ")?, format!("Left({reason})"));
    Ok(federation)
}

#[test]
fn a_device_that_lost_its_flash_withdraws_and_joins_the_next_round() -> Result<()> {
    let lose_flash = |files: &Path| std::fs::remove_file(files.join("flash.bin")).unwrap();
    let mut federation = withdraws(lose_flash, "StateLost")?;
    assert_eq!(federation.round(&Setting::default())?.roster.len(), CLIENTS);
    Ok(())
}

#[test]
fn a_device_whose_update_changed_withdraws() -> Result<()> {
    let retrain = |files: &Path| std::fs::write(files.join("samples"), share(1, CLIENTS)).unwrap();
    withdraws(retrain, "UpdateChanged").map(drop)
}

#[test]
fn a_device_that_lost_the_last_result_sits_out_until_a_round_brings_a_model() -> Result<()> {
    let mut federation = Federation::start(&[Image::MPS2])?;
    federation.devices[0].plan([Cut::at(3, Start(Join))]);
    for (hidden, roster) in
        [(false, CLIENTS), (true, CLIENTS), (true, CLIENTS - 1), (false, CLIENTS)]
    {
        assert_eq!(
            federation.round(&Setting { hidden, ..Setting::default() })?.roster.len(),
            roster
        );
    }
    assert_eq!(federation.devices[0].log.wait_for("round 3: ")?, "Left(Declined), for NoModel");
    Ok(())
}

#[test]
fn under_a_trustee_a_device_that_loses_power_in_mid_upload_starts_again_and_counts_once()
-> Result<()> {
    let mut federation = Federation::with_trustee(&[Image::MICROBIT_TRUSTEE_QEMU; 2])?;
    let setting = Setting::default();
    let round = federation.open(&setting)?;
    // In its ticket, early in its upload, and further on in the next attempt.
    let cuts = [0, 3, 10].map(|frames| Cut::at(round, Sending(Upload, frames)));
    let device = federation.visit(0, Image::MICROBIT_TRUSTEE_QEMU, cuts.into())?;
    assert_eq!(device.cuts_left(), []);
    device.log.wait_for_lines("powered up", 1 + cuts.len())?;
    drop(device);
    // One that has uploaded comes back knowing nothing, and is told so.
    for board in [1, 0] {
        drop(federation.visit(board, Image::MICROBIT_TRUSTEE_QEMU, Vec::new())?);
    }
    let status = federation.finish(round, &setting)?;
    assert_eq!((status.roster.len(), status.total_weight), (CLIENTS, Some(CLIENTS as u64)));
    Ok(())
}
