//! The bridge at a broker that has a password, or strangers.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use rig::fleet::Fleet;
use rig::mqtt::{Bridge, Broker};
use ringsum_client::message::REQUEST_LEN;
use ringsum_client::mqtt::Error::Failed;
use ringsum_mqtt::{Address, Line, LineError};

/// The status that a request of zeros gets.
fn status_of_junk(url: &str) -> Result<u16> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut line = Line::new(Address::parse(url)?);
    match runtime.block_on(line.exchange(&[], &[0; REQUEST_LEN], Duration::MAX)) {
        Err(LineError::Bridge(Failed(status))) => Ok(status),
        other => anyhow::bail!("{other:?}"),
    }
}

#[test]
fn a_password_comes_from_the_url_or_the_environment_and_is_never_logged() -> Result<()> {
    let (fleet, broker) = (Fleet::with_trustee()?, Broker::with_user("fleet", "sec/ret")?);
    let url = |login: &str| format!("mqtt://{login}{}/a/b", broker.address());
    let bridge = Bridge::start(&url("fleet:sec%2Fret@"), &fleet.url()?)?;
    assert_eq!(status_of_junk(&url("fleet:sec%2Fret@"))?, 400);
    assert!(bridge.log().contains(&url("")) && !bridge.log().contains("sec"), "{}", bridge.log());

    // The server is never reached, since each of these ends at once.
    for (login, password, complaint) in [
        ("fleet:secret@", "sec/ret", "are the user and the password right?"),
        ("", "secret", "are the user and the password right?"),
        ("fleet:sec/ret@", "", "percent-encode"),
    ] {
        let mut bridge = rig::ringsum()?;
        bridge.args(["bridge", &url(login), "--server", &fleet.url()?]);
        bridge.env("RINGSUM_MQTT_USER", "fleet").env("RINGSUM_MQTT_PASSWORD", password);
        let said = format!("{:#}", xtask::output(&mut bridge).unwrap_err());
        let said = said.split_once('\n').unwrap().1;
        assert!(said.contains(complaint) && !said.contains("sec"), "{said}");
    }
    let login = [("RINGSUM_MQTT_USER", "fleet"), ("RINGSUM_MQTT_PASSWORD", "sec/ret")];
    Bridge::with_environment(&url(""), &fleet.url()?, &login).map(drop)
}

/// Publishes with the flag `retain`, in MQTT 3.1.1, and waits until the broker has dealt with it.
fn retain(broker: &Broker, topic: &str, payload: &[u8]) -> Result<()> {
    let body = [&(topic.len() as u16).to_be_bytes(), topic.as_bytes(), payload].concat();
    let (mut publish, mut len) = (vec![0x31], body.len());
    while len >= 128 {
        publish.push(len as u8 | 128);
        len >>= 7;
    }
    publish.push(len as u8);
    let (connect, ping) = (b"\x10\x0c\0\x04MQTT\x04\x02\0\0\0\0", b"\xc0\0");
    let mut stream = TcpStream::connect(broker.address())?;
    stream.write_all(&[&connect[..], &publish, &body, ping].concat())?;
    let mut replies = [0; 6];
    stream.read_exact(&mut replies)?;
    assert_eq!(replies, *b"\x20\x02\0\0\xd0\0");
    Ok(())
}

#[test]
fn what_is_retained_too_long_malformed_or_oddly_named_leaves_the_bridge_at_work() -> Result<()> {
    let (fleet, broker) = (Fleet::with_trustee()?, Broker::start()?);
    let request = [&b"\x03\0\0\0\0\0\0\0\0\0\xa0\0\x01"[..], &[0; REQUEST_LEN]].concat();
    retain(&broker, "a/up/old", &request)?;
    let bridge = Bridge::start(&broker.url("a"), &fleet.url()?)?;
    retain(&broker, "a/up/long", &vec![1; 1 << 20])?;
    retain(&broker, "a/up/short", &request[..20])?;
    retain(&broker, "a/up/two words", &request)?;
    assert_eq!(status_of_junk(&broker.url("a"))?, 400);
    let log = bridge.log();
    assert_eq!([log.matches("carrying").count(), log.matches("posting").count()], [1, 1], "{log}");
    Ok(())
}
