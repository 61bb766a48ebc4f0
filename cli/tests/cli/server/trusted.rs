//! The aggregator's side of trustee rounds, with each trustee in a process of its own.

use std::fs;
use std::io;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use ringsum::options::Policy;
use ringsum::server::{RoundRequest, RoundStatus};
use ringsum_aggregator::Phase;
use ringsum_client::internals::wire::{Ask, Reply, Request, Say};
use ringsum_client::trustee::{Client, Credential};
use ringsum_client::{Participant, Progress, Settings};
use serde_json::json;

use super::peer::{Counts, Line, sums};
use super::served::{Process, Served, eventually, serve};
use crate::scratch::Scratch;

/// A server, its trustees `t-0`, `t-1`, … and its devices `c-0`, `c-1`, …
pub struct Trusted {
    pub served: Served,
    /// Each trustee's process and address.
    trustees: Vec<(Process, String)>,
}

impl Trusted {
    pub fn new(devices: usize, trustees: usize) -> Self {
        let (scratch, trustees, options) = Self::prepare(devices, trustees);
        Self { served: Served::on(scratch, "true", &options), trustees }
    }

    /// With one trustee, and a server that takes messages and has these further options.
    pub fn by_message(devices: usize, options: &str) -> Self {
        let (scratch, trustees, named) = Self::prepare(devices, 1);
        let options = format!("{named} --http 127.0.0.1:0 {options}");
        Self { served: Served::on(scratch, "true", &options), trustees }
    }

    /// All but the server, and the options that it needs.
    pub fn prepare(devices: usize, trustees: usize) -> (Scratch, Vec<(Process, String)>, String) {
        let scratch = Scratch::new();
        let word = |line: &str| scratch.run(line).0.trim().to_owned();
        let keys: Vec<_> =
            (0..trustees).map(|t| word(&format!("trustee key --state t-{t}"))).collect();
        let pins: String = keys.iter().map(|key| format!(" --trustee {key}")).collect();
        scratch.run(&format!("provision c --count {devices} --server-key {}{pins}", word("key")));
        scratch.run("enroll --members members.txt");
        let trustees: Vec<_> =
            (0..trustees).map(|t| launch(&scratch, t, "127.0.0.1:0").unwrap()).collect();
        let option = |(key, (_, address)): (_, &(_, String))| format!(" --trustee {key}@{address}");
        let options: String = keys.iter().zip(&trustees).map(option).collect();
        (scratch, trustees, options)
    }

    /// SIGKILL, if it still runs, and a new trustee at the same address.
    fn restart(&mut self, trustee: usize) {
        let (process, address) = &mut self.trustees[trustee];
        process.kill();
        *process = eventually("the port to be free", || launch(&self.served, trustee, address)).0;
    }

    fn open(&self) -> RoundStatus {
        self.served.remote().open(&request(), &[]).unwrap()
    }

    fn await_status(&self, what: &str, holds: impl Fn(&RoundStatus) -> bool) -> RoundStatus {
        eventually(what, || Some(self.served.status()).filter(&holds))
    }
}

fn launch(scratch: &Scratch, trustee: usize, listen: &str) -> Option<(Process, String)> {
    let key = scratch.run("key").0;
    let line = format!(
        "trustee serve --state t-{trustee} --listen {listen} --server-key {key} --members members.txt --json"
    );
    let mut process = Process::spawn(&mut scratch.command(&line));
    let address = process.ready()?["listen"].as_str()?.to_owned();
    Some((process, address))
}

pub fn request() -> RoundRequest {
    let mut request = Counts::request();
    request.options.policy = Some(Policy::Trustee);
    request
}

/// Powers a device up, and off again after `puts` frames of records. Says whether its upload was
/// acknowledged by then.
pub fn wake(served: &Served, device: usize, mut puts: usize) -> io::Result<bool> {
    let credential =
        Credential::parse(&fs::read(served.path(format!("c-{device}.credential")))?).unwrap();
    let mut line = Line::open(served, &credential.channel()).unwrap();
    let (workspace, app) = (ringsum::client::workspace(), Counts::new(device));
    let mut client = Client::new(credential, workspace, app, Settings::default());
    let (mut request, mut reply) = ([0; 1024], None::<Vec<u8>>);
    while puts > 0 {
        match client.advance(reply.as_deref(), &mut request, &mut rand::rng()).unwrap() {
            Progress::Send(len) => {
                reply = Some(line.exchange(&request[..len])?);
                puts -= usize::from(matches!(
                    Request::parse(&request[..len]).unwrap().ask,
                    Ask::Put(..)
                ));
            }
            Progress::Wait if served.status().phase.is_over() => break,
            Progress::Wait => reply = None,
            Progress::Uploaded { .. } => return Ok(true),
            Progress::Done { .. } => break,
            _ => {}
        }
    }
    Ok(false)
}

fn upload(served: &Served, devices: impl IntoIterator<Item = usize>) {
    devices.into_iter().for_each(|device| assert!(wake(served, device, usize::MAX).unwrap()));
}

#[test]
fn devices_that_are_never_online_together_are_summed_when_the_round_is_closed() {
    let fleet = Trusted::new(8, 2);
    let served = &fleet.served;
    served.refuse("round open --values 5 --policy trustee --trustees 1", "which are 2");
    assert_eq!(fleet.open().trustees.len(), 2);
    upload(served, [0, 2, 5, 6]);
    assert!(!wake(served, 3, 2).unwrap());
    served.run("revoke c-6");
    // One that has left could come back, so its revocation must be recorded too.
    served.run("round expel c-7");
    served.run("revoke c-7");
    assert_eq!(served.status().clients[4].lost.as_deref(), Some("it was revoked"));
    fleet.await_status("the tickets", |status| status.trustees.iter().all(|t| t.unchecked == 0));
    let shown = served.run("round status").0;
    assert!(shown.contains("3 of 8 answered") && shown.matches("checking").count() == 2, "{shown}");

    let status = served.json("round close --wait");
    assert_eq!(status["roster"], json!(["c-0", "c-2", "c-5"]));
    assert_eq!(status["absent"], json!(["c-1", "c-3", "c-4"]));
    assert_eq!(status["trustees"][1]["state"], "answered");
    assert_eq!(sums(served, 1), Counts::sum([0, 2, 5]));

    // Below the floor there is no sum. With every device in, the round ends by itself.
    fleet.open();
    upload(served, [0, 1]);
    served.spawn("round close").fail("a sum needs 3");
    fleet.open();
    upload(served, 0..6);
    served.run("round status --wait");
    assert_eq!(sums(served, 3), Counts::sum(0..6));
    served.run("round open --values 5");
    served.refuse("round close", "only a trustee round");
}

#[test]
fn the_polls_of_a_device_that_waits_for_its_result_are_held() {
    let fleet = Trusted::new(4, 1);
    fleet.open();
    upload(&fleet.served, [0]);
    let credential =
        Credential::parse(&fs::read(fleet.served.path("c-0.credential")).unwrap()).unwrap();
    let mut line = Line::open(&fleet.served, &credential.channel()).unwrap();
    let (mut frame, ask, started) =
        ([0; 32], Ask::Poll { live: true, hold_ms: 300 }, Instant::now());
    let len = Request { round: 1, frame: 256, ask }.emit(&mut frame);
    assert_eq!(Reply::parse(&line.exchange(&frame[..len]).unwrap()).unwrap().say, Say::Stored);
    assert!(started.elapsed().as_millis() >= 300);
}

#[test]
fn a_refused_ticket_is_shown_and_the_round_goes_on() {
    let fleet = Trusted::new(4, 1);
    let served = &fleet.served;
    // The aggregator takes in a device that the trustee has never heard of.
    let (server, trustee) = (served.run("key").0, served.run("trustee key --state t-0").0);
    served.run(&format!("provision c-4 --server-key {server} --trustee {trustee} --dir own"));
    served.run("enroll --members own/members.txt");
    fs::rename(served.path("own/c-4.credential"), served.path("c-4.credential")).unwrap();
    fleet.open();
    upload(served, [4, 0, 1, 2, 3]);
    let shown = served.run("round status --wait").0;
    assert!(
        shown.contains("trustee 1 refused its ticket: the device is not on its list"),
        "{shown}"
    );
    assert_eq!(served.status().trustees[0].refused, 1);
    assert_eq!(sums(served, 1), Counts::sum(0..4));
}

#[test]
fn a_trustee_that_is_down_is_named_and_only_delays_the_round() {
    let mut fleet = Trusted::new(4, 1);
    fleet.trustees[0].0.kill();
    fleet.served.refuse("round open --values 5 --policy trustee", &fleet.trustees[0].1);
    fleet.restart(0);
    assert_eq!(fleet.open().round, 1);
    upload(&fleet.served, [0]);
    fleet.trustees[0].0.kill();
    upload(&fleet.served, 1..4);
    let status = fleet.await_status("the fault", |status| status.trustees[0].error.is_some());
    assert!(status.phase == Phase::Upload && status.trustees[0].unchecked >= 3);
    assert!(status.warnings[0].contains(&fleet.trustees[0].1));
    assert_eq!(fleet.served.metric("trustees_failing"), 1.0);
    fleet.restart(0);
    fleet.served.run("round status --wait");
    assert_eq!(sums(&fleet.served, 1), Counts::sum(0..4));
}

#[test]
fn the_deadline_runs_on_through_restarts() {
    let mut fleet = Trusted::new(5, 1);
    let mut request = request();
    request.deadlines.upload = Some(3.0 * 86_400.0);
    fleet.served.remote().open(&request, &[]).unwrap();
    upload(&fleet.served, 0..4);
    let left = fleet.served.status().seconds_left.unwrap();
    std::thread::sleep(Duration::from_millis(300));
    fleet.served.restart();
    assert!((86_400.0..left - 0.29).contains(&fleet.served.status().seconds_left.unwrap()));
    fleet.served.run("round abort");

    // A deadline that passes while the server is down ends the round at its start, without a device
    // that was revoked meanwhile. On a slow machine the uploads need a longer one.
    for seconds in [2.0, 10.0, 60.0] {
        request.deadlines.upload = Some(seconds);
        let round = fleet.served.remote().open(&request, &[]).unwrap().round;
        (0..4).for_each(|device| drop(wake(&fleet.served, device, 100)));
        let status = fleet.served.status();
        let Some(left) =
            status.seconds_left.filter(|&left| left > seconds / 4.0 && status.active == 4)
        else {
            fleet.served.run("round status 1");
            eventually("its end", || fleet.served.status().phase.is_over().then_some(()));
            continue;
        };
        fleet.served.process.kill();
        fleet.served.run("revoke c-0");
        std::thread::sleep(Duration::from_secs_f64(left));
        fleet.served.restart();
        assert_eq!(fleet.served.status().seconds_left, None);
        fleet.served.run("round status --wait");
        return assert_eq!(sums(&fleet.served, round), Counts::sum(1..4));
    }
    panic!("four uploads took over 45 seconds");
}

#[test]
fn sigkill_of_the_server_or_a_trustee_at_any_point_loses_no_acknowledged_upload() {
    let (mut fleet, rng) = (Trusted::new(7, 2), &mut StdRng::seed_from_u64(11));
    let mut kill_one = |fleet: &mut Trusted| {
        std::thread::sleep(Duration::from_micros(rng.random_range(0..8000)));
        match rng.random_range(0..4) {
            trustee @ 0..2 => fleet.restart(trustee),
            _ => fleet.served.restart(),
        }
    };
    for round in 1..=4 {
        fleet.open();
        kill_one(&mut fleet);
        // Each device loses power in mid-upload, starts again, and is never heard from after its
        // acknowledgement. The last never gets that far.
        for device in 0..6 {
            assert!(!wake(&fleet.served, device, 1 + device % 3).unwrap());
            if device % 2 == 0 {
                kill_one(&mut fleet);
            }
            upload(&fleet.served, [device]);
            kill_one(&mut fleet);
        }
        assert!(!wake(&fleet.served, 6, 3).unwrap());
        fleet.served.remote().close(None).unwrap();
        for _ in 0..round {
            kill_one(&mut fleet);
        }
        fleet.served.run("round status --wait");
        assert_eq!(sums(&fleet.served, round), Counts::sum(0..6));
    }
}

#[test]
fn provisioning_adds_to_the_list_and_overwrites_nothing() {
    let scratch = Scratch::new();
    let [server, a, b] = [1, 2, 3].map(|byte| hex::encode([byte; 32]));
    let pins = format!("--server-key {server} --trustee {b} --trustee {a}@somewhere:1");
    scratch.run(&format!("provision x --count 2 {pins} --min-noise 1.1"));
    let credential = Credential::parse(&fs::read(scratch.path("x-1.credential")).unwrap()).unwrap();
    assert_eq!((credential.trustees(), credential.min_noise()), (&[[2; 32], [3; 32]][..], 1100));
    let list = || fs::read_to_string(scratch.path("members.txt")).unwrap();
    let first = list();
    assert!(first.ends_with(&format!(
        "x-1 {} # min-noise=1.1\n",
        hex::encode(credential.channel().public_key())
    )));

    fs::remove_file(scratch.path("x-1.credential")).unwrap();
    fs::write(scratch.path("z.credential"), "mine").unwrap();
    for (line, says) in [
        (format!("y x-1 {pins}"), "twice"),
        (format!("y z {pins}"), "never overwritten"),
        (format!("y {pins} --trustee {a}"), "whose keys differ"),
        (format!("y {pins} --trustee {server}"), "whose keys differ"),
        (format!("y {pins} --trustee {}", "0".repeat(64)), "low order"),
        (format!("y {pins} --min-noise nan"), "--min-noise"),
    ] {
        scratch.refuse(&format!("provision {line}"), says);
    }
    scratch.run(&format!("provision y {pins}"));
    assert!(list().starts_with(&first) && list().lines().count() == 3);
    assert!(!scratch.path("ringsum-state").exists());
}

#[test]
fn a_server_says_what_is_wrong_with_its_trustees() {
    let served = Served::new(3);
    served.refuse("round open --values 5 --policy trustee", "this server has no trustees");
    let (scratch, key) = (Scratch::new(), hex::encode([2; 32]));
    scratch.refuse(&format!("serve --trustee {key}"), "KEY@HOST:PORT");
    let twice = format!("--trustee {key}@127.0.0.1:1 --trustee {key}@127.0.0.1:2");
    serve(&scratch, "true", &twice, "127.0.0.1:0").fail("the same key");
}
