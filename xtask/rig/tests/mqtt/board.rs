//! The Cortex-M4, with minimq on its Ethernet.

use anyhow::Result;
use rig::mqtt::{Broker, board};
use rig::training::{CLIENTS, Federation, Setting, accuracy};
use xtask::cortex_m::Image;

use crate::meddler::{Meddler, TRIALS};

#[test]
fn an_m4_trains_through_mosquitto_whatever_befalls_its_packets_the_bridge_and_the_broker()
-> Result<()> {
    let (mut federation, broker) =
        (Federation::with_trustee(&[Image::MPS2_MQTT])?, Broker::start()?);
    let mut machine = board(&federation.members[0], &broker)?;
    let meddler = Meddler::start(broker, &federation.fleet.url()?)?;
    for (round, faults) in (1..).zip(TRIALS) {
        meddler.plan(faults);
        assert_eq!(federation.round(&Setting::default())?.roster.len(), CLIENTS);
        machine.log().wait_for(&format!("round {round}: the fleet's model"))?;
        assert_eq!(meddler.faults_left(), []);
    }
    let (private, plain) = (accuracy(&federation.model), accuracy(&federation.plain));
    assert!(private >= 90.0 && (private - plain).abs() <= 1.0, "{private}% beside {plain}%");
    eprintln!("the stack's peak was {} bytes", machine.peak_stack_bytes()?);
    Ok(())
}
