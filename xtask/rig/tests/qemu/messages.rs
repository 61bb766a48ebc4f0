//! The micro:bit by message.

use anyhow::Result;
use rig::device::{Cut, Moment};
use rig::machine::{Machine, Process};
use rig::training::{CLIENTS, Federation, Setting};
use ringsum_aggregator::Phase::Upload;
use ringsum_client::message::REQUEST_LEN;
use xtask::cortex_m::Image;

const IMAGE: Image = Image::MICROBIT_MESSAGE_QEMU;

#[test]
fn a_microbit_that_is_switched_off_after_sealing_sends_its_upload_from_flash() -> Result<()> {
    let (mut federation, setting) = (Federation::with_trustee(&[IMAGE; 2])?, Setting::default());
    let round = federation.open(&setting)?;
    // The second board also loses power halfway through sending.
    let moments = [Moment::SEALED, Moment::Sending(Upload, 6)];
    for board in 0..2 {
        let cuts = moments[..=board].iter().map(|&moment| Cut::at(round, moment));
        let device = federation.visit(board, IMAGE, cuts.collect())?;
        assert_eq!(device.cuts_left(), []);
        let lines = device.log.lines();
        let count = |start| lines.iter().filter(|line| line.starts_with(start)).count();
        assert_eq!((count("sealed"), count("found the upload")), (1, 1 + board));

        let sealed: usize = device.log.wait_for("sealed ")?.split(' ').next().unwrap().parse()?;
        let bodies = Vec::from_iter(device.posts().iter().map(|post| post.up));
        assert_eq!(bodies[..2], [REQUEST_LEN, sealed + REQUEST_LEN]);
    }
    assert_eq!(federation.finish(round, &setting)?.roster.len(), CLIENTS);
    Ok(())
}

#[test]
fn the_bridge_carries_a_microbits_messages_round_after_round() -> Result<()> {
    let mut federation = Federation::with_trustee(&[IMAGE])?;
    let mut machine = Machine::start("on-pty", IMAGE, &federation.members[0].directory, "pty")?;
    let (pty, url) = (machine.pty()?, federation.fleet.url()?);
    let mut bridge = rig::ringsum()?;
    let _bridge = Process(bridge.arg("bridge").arg(&pty).args(["--server", &url]).spawn()?);
    for round in 1..=2 {
        assert_eq!(federation.round(&Setting::default())?.roster.len(), CLIENTS);
        machine.log().wait_for(&format!("uploaded in round {round}"))?;
    }
    Ok(())
}
