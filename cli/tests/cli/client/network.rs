//! Connections that die in silence, credentials and ports that are used twice, and names that fail.

use std::io;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, thread};

use ringsum::client::{self, HostClient, HostOptions, Stopped};
use ringsum::update::Update;
use ringsum_client::{Client, MemoryFlash, Outcome};
use serial2::SerialPort;

use super::succeed;
use crate::scratch::Scratch;
use crate::server::served::{PATIENCE, Process, Served, eventually};

/// A router in front of `server`. Once the flag is set, it loses all that comes on the connections
/// that it has then, and sends no reset.
fn forgetful_router(server: String) -> (String, Arc<AtomicBool>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, flag) =
        (listener.local_addr().unwrap().to_string(), Arc::<AtomicBool>::default());
    let forgot = flag.clone();
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let (far, is_old) =
                (TcpStream::connect(&server).unwrap(), !forgot.load(Ordering::SeqCst));
            let both = [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)];
            for (mut from, mut to) in both {
                let (forgot, mut bytes) = (forgot.clone(), [0; 4096]);
                thread::spawn(move || -> io::Result<()> {
                    while let len @ 1.. = io::Read::read(&mut from, &mut bytes)? {
                        if !(is_old && forgot.load(Ordering::SeqCst)) {
                            io::Write::write_all(&mut to, &bytes[..len])?;
                        }
                    }
                    to.shutdown(std::net::Shutdown::Both)
                });
            }
        }
    });
    (address, flag)
}

#[test]
fn a_connection_that_dies_in_silence_is_replaced_well_within_the_deadline() {
    let (hold, grace) = (client::settings().hold_ms, HostOptions::default().grace);
    assert!(Duration::from_millis(hold.into()) + grace <= Duration::from_secs(60) / 3);

    // The same with shorter times, and with a `patience` that would outlast the test.
    let served = Served::new(3);
    let (router, forgot) = forgetful_router(served.address.clone());
    let mut settings = client::settings();
    settings.hold_ms = 100;
    let update = Update::read(served.path("client-0.npy")).unwrap();
    let core = Client::new(MemoryFlash::new(2), client::workspace(), update, settings).unwrap();
    let (grace, patience) = (Duration::from_millis(300), 10 * PATIENCE);
    let options = HostOptions { grace, patience, ..HostOptions::default() };
    let mut host = HostClient::new(router, served.credential(0), core, options);
    let client =
        thread::spawn(move || tokio::runtime::Runtime::new().unwrap().block_on(host.round()));

    served.await_metric("ringsum_connections 1");
    forgot.store(true, Ordering::SeqCst);
    let others = served.clients(1..3, "client-#.npy");
    served.run("round open --like mean.npy --out out.npy");
    served.assert_mean("out.npy", &[1; 3]);
    let ending = client.join().unwrap().unwrap();
    assert_eq!(ending, Stopped::Done { round: 1, outcome: Outcome::Delivered });
    succeed(others);
}

#[test]
fn two_hosts_with_one_credential_are_told_so() {
    let served = Served::new(3);
    let start = |host| served.clients([0], &format!("mean.npy --state-dir hosts/{host}")).remove(0);
    let twins = ["a", "b"].map(start);
    let told = |twin: &Process| twin.log().contains("another client is using this credential");
    eventually("a twin to be told", || twins.iter().any(told).then_some(()));
    assert_eq!(fs::read_dir(served.path("hosts")).unwrap().count(), 2);
}

#[test]
fn a_port_takes_one_bridge_which_starts_before_its_server_has_an_address() {
    let (scratch, (_board, line)) = (Scratch::new(), SerialPort::pair().unwrap());
    let port = rustix::termios::ttyname(&line, []).unwrap().into_string().unwrap();
    // A label of 64 letters is no name that a resolver will ask for, so nothing leaves this host.
    let unknown = format!("{}.invalid:7464", "a".repeat(64));
    let bridge = |server: &str| {
        Process::spawn(&mut scratch.command(&format!("bridge {port} --server {server}")))
    };
    let mut first = bridge(&unknown);
    first.await_log("waiting for the board");
    bridge("127.0.0.1:7464").fail("stop the other bridge");
    bridge("nowhere").fail("must be HOST:PORT");
    first.kill();
    bridge(&unknown).await_log("waiting for the board");
}
