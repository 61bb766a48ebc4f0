//! Every link in one round.

use std::env;
use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use rig::device::{Cut, Moment};
use rig::machine::Process;
use rig::mqtt::{Bridge, Broker, PREFIX, board};
use rig::training::{CLIENTS, Federation, Setting, share};
use ringsum_digits::{CLASSES, INPUTS, ONE, Samples, Weights, train};
use xtask::cortex_m::Image;

use crate::{client, floats};

/// Names another `ringsum` for the client on TCP. `cargo xtask compat` gives a release's.
const TCP_CLIENT: &str = "RINGSUM_TEST_TCP_CLIENT";

/// HAProxy, ending TLS with the certificate `proxy.pem` that it writes in `directory`.
fn proxy(directory: &Path, server: &str) -> Result<(Process, SocketAddr)> {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
        -subj /CN=proxy -addext subjectAltName=IP:127.0.0.1 \
        -addext basicConstraints=critical,CA:FALSE -keyout proxy.pem.key -out proxy.pem";
    xtask::output(Command::new("openssl").args(request.split(' ')).current_dir(directory))?;
    // It inherits a socket that listens already, as its standard input.
    let socket = TcpListener::bind("127.0.0.1:0")?;
    let (address, server) = (socket.local_addr()?, server.trim_start_matches("http://"));
    let settings = format!(
        "global\n maxconn 100\n nbthread 1\nlisten messages\n mode http\n timeout connect 60s\n \
         timeout client 300s\n timeout server 300s\n bind fd@0 ssl crt proxy.pem\n server one {server}\n"
    );
    fs::write(directory.join("haproxy.cfg"), settings)?;
    let mut haproxy = xtask::setup::command("haproxy");
    haproxy.args(["-db", "-f", "haproxy.cfg"]).current_dir(directory).stdin(OwnedFd::from(socket));
    Ok((Process(haproxy.spawn()?), address))
}

#[test]
fn mqtt_a_serial_line_https_and_tcp_share_a_round() -> Result<()> {
    let mut federation =
        Federation::with_trustee(&[Image::MPS2_MQTT, Image::MICROBIT_MESSAGE_QEMU])?;
    let (server, broker, setting) = (federation.fleet.url()?, Broker::start()?, Setting::default());
    let _bridge = Bridge::start(&broker.url(PREFIX), &server)?;
    let round = federation.open(&setting)?;

    let m4 = board(&federation.members[0], &broker)?;
    let switched_off = vec![Cut::at(round, Moment::SEALED)];
    assert_eq!(federation.visit(1, Image::MICROBIT_MESSAGE_QEMU, switched_off)?.cuts_left(), []);

    let (by_https, on_tcp) = (&federation.members[2], &federation.members[3]);
    for (index, member) in [(2, by_https), (3, on_tcp)] {
        let (mut weights, share) = (Weights::ZERO, share(index, CLIENTS));
        train(weights.all_mut(), Samples::parse(&share).expect("a share is whole"));
        let update = weights.all().iter().map(|&weight| f32::from(weight) / ONE);
        fs::write(member.directory.join("update.npy"), floats(&[CLASSES, INPUTS], update)?)?;
    }
    let (_proxy, front) = proxy(&by_https.directory, &server)?;
    let mut host = client(rig::ringsum()?, by_https, &format!("https://{front}"));
    xtask::output(host.env("SSL_CERT_FILE", "proxy.pem").env_remove("SSL_CERT_DIR"))?;
    let program =
        env::var_os(TCP_CLIENT).map_or_else(rig::ringsum, |path| Ok(Command::new(path)))?;
    xtask::output(&mut client(program, on_tcp, &federation.fleet.address().to_string()))?;

    // The other two members are the rig's own.
    federation.boards = 4;
    assert_eq!(federation.finish(round, &setting)?.roster.len(), CLIENTS);
    m4.log().wait_for("round 1: the fleet's model").map(drop)
}
