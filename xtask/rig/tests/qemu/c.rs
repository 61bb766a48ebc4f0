//! The example in C.

use anyhow::Result;
use rig::device::Cut;
use rig::device::Moment::{Sending, Start};
use rig::pictures::Gallery;
use ringsum::options::Policy;
use ringsum_aggregator::Phase::{Cohort, Finish, Join, Upload};

#[test]
fn the_device_in_c_resumes_after_power_cuts_under_both_policies_of_neighbours() -> Result<()> {
    let gallery = Gallery::start()?;
    let moments = [Sending(Join, 0), Start(Cohort), Sending(Upload, 2), Sending(Finish, 1)];
    gallery.device.plan(moments.map(|moment| Cut::at(1, moment)));
    gallery.round(|_| {})?;
    assert_eq!(gallery.device.cuts_left(), []);
    gallery.round(|request| request.options.policy = Some(Policy::Strict)).map(drop)
}
