//! The example in C.

use anyhow::Result;
use rig::device::Cut;
use rig::device::Moment::{Sending, Start};
use rig::firmware::Firmware;
use rig::fleet::Fleet;
use rig::pictures::Gallery;
use ringsum::options::Policy;
use ringsum_aggregator::Phase::{Cohort, Finish, Join, Upload};
use xtask::cortex_m::Image;

#[test]
fn the_device_in_c_resumes_after_power_cuts_under_both_policies_of_neighbours() -> Result<()> {
    let gallery = Gallery::start(Fleet::start()?)?;
    let moments = [Sending(Join, 0), Start(Cohort), Sending(Upload, 2), Sending(Finish, 1)];
    gallery.device.plan(moments.map(|moment| Cut::at(1, moment)));
    gallery.round(|_| {})?;
    assert_eq!(gallery.device.cuts_left(), []);
    gallery.round(|request| request.options.policy = Some(Policy::Strict)).map(drop)
}

#[test]
fn the_device_in_c_takes_part_in_trustee_rounds_without_noise_and_with_it() -> Result<()> {
    let gallery = Gallery::start(Fleet::with_trustee()?)?;
    gallery.round(|_| {})?;
    // Each update has a norm of about 7. The noise is far too little to protect anyone, so that the
    // mean shows whether the board's was scaled to the bound.
    let status = gallery.round(|request| {
        (request.options.dp_clip, request.options.dp_noise) = (Some(2.0), Some(0.005));
    })?;
    assert_eq!(status.roster.len(), 4);
    Ok(())
}

#[test]
fn a_program_that_starts_no_messenger_links_none() -> Result<()> {
    let has_messenger = |image| -> Result<bool> {
        let (elf, prologue) = (std::fs::read(&Firmware::get(image)?.path)?, b"ringsum/request/1");
        Ok(elf.windows(prologue.len()).any(|bytes| bytes == prologue))
    };
    assert!(!has_messenger(Image::MPS2_C)? && has_messenger(Image::MICROBIT_MESSAGE_QEMU)?);
    Ok(())
}
