//! How many round trips a round takes on TCP.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, thread};

use ringsum::client::{self, HostClient, HostOptions, Stopped};
use ringsum::files::{Format, Tensors};
use ringsum::update::Update;
use ringsum_client::{Client, MemoryFlash, Outcome, Participant, Settings, trustee};

use super::succeed;
use crate::server::served::Served;
use crate::trustee::Fleet;

/// How long the relay holds the first bytes that go against the last.
const DELAY: Duration = Duration::from_millis(5);

#[derive(Default)]
struct Turns {
    server_spoke_last: bool,
    round_trips: usize,
}

/// A relay in front of `server`, which counts each time that the server speaks after the client.
fn slow_relay(server: String) -> (String, Arc<Mutex<Turns>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, turns) = (listener.local_addr().unwrap().to_string(), Arc::<Mutex<_>>::default());
    let shared = Arc::clone(&turns);
    thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let far = TcpStream::connect(&server).unwrap();
            let up = (near.try_clone().unwrap(), far.try_clone().unwrap(), false);
            for (from, to, is_server) in [up, (far, near, true)] {
                let turns = Arc::clone(&shared);
                thread::spawn(move || pass_on(from, to, is_server, &turns));
            }
        }
    });
    (address, turns)
}

fn pass_on(
    mut from: TcpStream,
    mut to: TcpStream,
    is_server: bool,
    turns: &Mutex<Turns>,
) -> io::Result<()> {
    let mut bytes = [0; 4096];
    to.set_nodelay(true)?;
    while let len @ 1.. = from.read(&mut bytes)? {
        let mut turns = turns.lock().unwrap();
        if std::mem::replace(&mut turns.server_spoke_last, is_server) != is_server {
            turns.round_trips += usize::from(is_server);
            thread::sleep(DELAY);
        }
        drop(turns);
        to.write_all(&bytes[..len])?;
    }
    to.shutdown(Shutdown::Both)
}

/// Writes `update.npy`, and returns it as an update that fetches the model and the result.
fn update(served: &Served, values: usize) -> Update {
    let tensors = Tensors::from_f32(&vec![0.25; values]).unwrap();
    fs::write(served.path("update.npy"), tensors.to_bytes(Format::Npy).unwrap()).unwrap();
    let mut update = Update::read(served.path("update.npy")).unwrap();
    update.keep_model = true;
    update.keep_result = true;
    update
}

/// Polls are held for as long as they can be, so that a slow machine adds none.
fn settings() -> Settings {
    let mut settings = client::settings();
    settings.hold_ms = u16::MAX;
    settings
}

/// The round trips of a whole round in frames of 1 KiB, from the channel's handshake to the result.
fn round_trips(
    served: &Served,
    credential: ringsum_client::credential::Credential,
    core: impl Participant<App = Update>,
) -> usize {
    let (relay, turns) = slow_relay(served.address.clone());
    let grace = Duration::from_secs(120);
    let options = HostOptions { frame: 1024, grace, ..HostOptions::default() };
    let mut host = HostClient::new(relay, credential, core, options);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    loop {
        match runtime.block_on(host.round()).unwrap() {
            Stopped::Uploaded { .. } => {}
            Stopped::Done { outcome: Outcome::Delivered, .. } => break,
            other => panic!("{other:?}"),
        }
    }
    let mean = host.app_mut().take_result().unwrap().into_tensors().unwrap();
    assert!(mean.iter().flat_map(|tensor| tensor.floats()).all(|x| (x - 0.25).abs() < 1e-3));
    turns.lock().unwrap().round_trips
}

#[test]
fn a_trustee_round_takes_twelve_round_trips_whatever_the_size_of_its_model() {
    let fleet = Fleet::new(3, "");
    for values in [1000, 100_000] {
        let update = update(&fleet, values);
        fleet.run("round open --policy trustee --model update.npy --bits 16");
        succeed(fleet.clients(1..3, "update.npy"));
        let stored = fs::read(fleet.path("c-0.credential")).unwrap();
        let pinned = trustee::Credential::parse(&stored).unwrap();
        let channel = pinned.channel();
        let core = trustee::Client::new(pinned, client::workspace(), update, settings());
        let round_trips = round_trips(&fleet, channel, core.with_ml_kem());
        println!("{values} values: {round_trips} round trips");
        assert!(round_trips <= 12, "{values} values: {round_trips}");
    }
}

#[test]
fn a_resilient_round_of_32_takes_at_most_thirty() {
    let served = Served::new(32);
    for values in [1000, 100_000] {
        let update = update(&served, values);
        served.run("round open --model update.npy --bits 16 --deadline 9999");
        let others = served.clients(1..32, "update.npy");
        let core = Client::new(MemoryFlash::new(2), client::workspace(), update, settings());
        let round_trips = round_trips(&served, served.credential(0), core.unwrap());
        println!("{values} values: {round_trips} round trips");
        assert!(round_trips <= 30, "{values} values: {round_trips}");
        succeed(others);
    }
}
