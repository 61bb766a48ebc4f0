//! `ringsum client` through the broker.

use std::fs;

use anyhow::Result;
use rig::fleet::{self, Fleet, Host};
use rig::mqtt::{Broker, PREFIX};
use rig::pattern::Pattern;

use crate::meddler::{Meddler, TRIALS};
use crate::{client, floats};

/// The model and each upload take several packets of 16 KiB.
const VALUES: usize = 20_000;

#[test]
fn hosts_are_summed_whatever_befalls_their_packets_the_bridge_and_the_broker() -> Result<()> {
    let (fleet, broker) = (Fleet::with_trustee()?, Broker::start()?);
    let url = broker.url(PREFIX);
    let meddler = Meddler::start(broker, &fleet.url()?)?;
    let members = (0..TRIALS.len()).map(|host| fleet.enroll(format!("host-{host}"), &[]));
    let members = members.collect::<Result<Vec<_>>>()?;

    // With 16 bits and a clip of 8, a step is 2^-12.
    let steps =
        |host: usize| (0..VALUES).map(move |index| (index * (host + 1) % 2001) as i16 - 1000);
    let values = |host| steps(host).map(|steps| f32::from(steps) / 4096.0);
    let mut request = fleet::request(&[VALUES], members.len())?;
    request.options.clip = Some(8.0);
    request.options.bits = Some(16);
    let round = fleet.open(request, values(9).flat_map(f32::to_le_bytes).collect())?;
    for (host, (member, faults)) in members.iter().zip(TRIALS).enumerate() {
        meddler.plan(faults);
        fs::write(member.directory.join("update.npy"), floats(&[VALUES], values(host))?)?;
        xtask::output(client(rig::ringsum()?, member, &url).args(["--model", "model.npy"]))?;
        assert_eq!(meddler.faults_left(), []);
        assert_eq!(fs::read(member.directory.join("model.npy"))?, floats(&[VALUES], values(9))?);
    }
    fleet.finish(round, Vec::<Host<Pattern>>::new())?;
    let mut sums = vec![0; VALUES];
    for host in 0..members.len() {
        sums.iter_mut().zip(steps(host)).for_each(|(sum, steps)| *sum += i128::from(steps));
    }
    assert_eq!(fleet.sums(round)?, sums);
    Ok(())
}

#[test]
fn a_host_says_what_is_wrong_with_its_broker_and_not_its_password() -> Result<()> {
    let (fleet, broker) = (Fleet::with_trustee()?, Broker::with_user("fleet", "secret")?);
    let member = fleet.enroll("host".into(), &[])?;
    fs::write(member.directory.join("update.npy"), floats(&[1], [0.0])?)?;
    for (password, complaint) in
        [("secrets", "the password right?"), ("secret", "no bridge answers")]
    {
        let url = format!("mqtt://fleet:{password}@{}/a", broker.address());
        let output = client(rig::ringsum()?, &member, &url).args(["--give-up", "2"]).output()?;
        let said = String::from_utf8(output.stderr)?;
        assert!(!output.status.success() && said.contains(complaint), "{said}");
        assert!(said.contains(&broker.url("a")) && !said.contains("secret"), "{said}");
    }
    Ok(())
}
