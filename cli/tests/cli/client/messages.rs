//! `ringsum client` by message, and how long it waits for a round.

use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;
use std::thread;

use ringsum_tests::cheater::{read_post, respond};
use serde_json::Value;

use super::succeed;
use crate::server::messages::post;
use crate::server::served::{Process, Served, eventually};
use crate::server::trusted::Trusted;

/// Opens a trustee round, and waits until it takes uploads.
pub fn open(served: &Served, options: &str) {
    served.run(&format!("round open --policy trustee {options}"));
    eventually("the trustee", || (served.status().phase.name() == "upload").then_some(()));
}

fn line(server: &str, client: usize, line: &str) -> String {
    format!("client {line} --credential c-#.credential --server {server}")
        .replace('#', &client.to_string())
}

fn start(served: &Served, client: usize, flags: &str) -> Process {
    served.spawn(&line(&format!("http://{}", served.http()), client, flags))
}

#[track_caller]
fn report(served: &Served, client: usize, flags: &str) -> Value {
    serde_json::from_str(&start(served, client, &format!("{flags} --json")).succeed()).unwrap()
}

fn state_files(served: &Served, extension: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(served.path("")).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.extension() == Some(extension.as_ref())).collect()
}

#[test]
fn a_round_is_two_exchanges_and_its_result_can_be_fetched_after_a_kill() {
    let fleet = Trusted::by_message(5, "");
    let served = &fleet.served;
    open(served, "--like client-0.npy");
    let first = report(served, 0, "client-#.npy --frame 1024");
    assert_eq!([&first["uploaded"], &first["exchanges"]], [1, 2]);
    assert_eq!(first["upload_bytes"], served.metric("message_received_bytes_total") as u64);
    assert_eq!(first["download_bytes"], served.metric("message_sent_bytes_total") as u64);
    let mut again = start(served, 0, "client-7.npy");
    again.succeed();
    assert!(again.log().contains("has this client's upload already"));

    let fetch = |client| start(served, client, "client-#.npy --out got-#.npy");
    let [mut stays, mut killed] = [1, 2].map(fetch);
    eventually("both to wait", || (state_files(served, "awaited").len() == 2).then_some(()));
    killed.kill();
    succeed(served.clients([3], "client-#.npy"));
    served.run("round close");
    stays.succeed();
    fetch(2).succeed();
    (1..3).for_each(|client| served.assert_mean(&format!("got-{client}.npy"), &[1; 4]));
}

#[test]
fn hosts_train_for_several_rounds_and_count_what_they_clip() {
    let fleet = Trusted::by_message(3, "");
    let served = &fleet.served;
    fs::write(served.path("start.txt"), "0\n0\n").unwrap();
    let server = format!("http://{}", served.http());
    let trainer = |client: usize| {
        let flags = "u-#.txt --model m-#.txt --out got-#.txt --rounds 3 --no-repeats --json";
        let train = format!(
            "awk '{{ print $1 + (NR == 1 ? {client} : 100) }}' m-{client}.txt > u-{client}.txt"
        );
        Process::spawn(served.command(&line(&server, client, flags)).args(["--train", &train]))
    };
    let clients = [0, 1, 2].map(trainer);
    served.run(
        "round open --policy trustee --model start.txt --deltas --clip 4 --rounds 3 --out end.txt",
    );
    for mut client in clients {
        let report: Value = serde_json::from_str(&client.succeed()).unwrap();
        assert_eq!([&report["delivered"], &report["clipped"]], [3, 3]);
    }
    let end = served.values("end.txt");
    assert!((end[0] - 3.0).abs() < 1e-3 && (end[1] - 12.0).abs() < 1e-3, "{end:?}");
    assert_eq!(served.values("got-1.txt"), end);
}

#[test]
fn rule_27_a_model_is_downloaded_once_whatever_training_does_to_its_copy() {
    let fleet = Trusted::by_message(3, "");
    let served = &fleet.served;
    let model = fs::read(served.path("client-5.npy")).unwrap();
    let downloaded = || {
        open(served, "--model client-5.npy");
        let report = report(served, 0, "client-#.npy --model m.npy");
        assert_eq!(served.values("m.npy"), served.values("client-5.npy"));
        fs::copy(served.path("client-6.npy"), served.path("m.npy")).unwrap();
        served.run("round abort");
        report["download_bytes"].as_u64().unwrap() as usize
    };
    let [first, second] = [(); 2].map(|()| downloaded());
    assert!(first - second > model.len() - 200, "{first}, and then {second}");

    let [store] = &state_files(served, "model")[..] else { panic!("one store") };
    let good = fs::read(store).unwrap();
    let flipped = [&good[..50], &[!good[50]], &good[51..]].concat();
    for damaged in [&flipped, &good[..good.len() - 1], &good[..20]] {
        fs::write(store, damaged).unwrap();
        assert!(downloaded() >= first);
        assert_eq!(fs::read(store).unwrap(), good);
    }

    open(served, "--model client-5.npy");
    start(served, 1, "client-#.npy --trained-on client-6.npy").fail("has another model");
    start(served, 1, "client-#.npy --trained-on client-5.npy").succeed();
}

#[test]
fn rule_26_a_saved_upload_counts_as_sent_and_anyone_can_deliver_it() {
    let fleet = Trusted::by_message(3, "");
    let served = &fleet.served;
    open(served, "--like client-0.npy");
    for client in 0..3 {
        let report = report(served, client, "client-#.npy --save-upload up-#.bin");
        assert_eq!([&report["saved"], &report["uploaded"], &report["exchanges"]], [1, 0, 1]);
    }
    assert!(served.status().clients.is_empty());
    for client in [2, 0, 0, 1] {
        let upload = fs::read(served.path(format!("up-{client}.bin"))).unwrap();
        assert_eq!(post(served.http(), &upload).0, 200);
    }
    served.run("round result --out mean.npy");
    served.assert_mean("mean.npy", &[1; 3]);

    open(served, "--like client-0.npy");
    start(served, 0, "client-#.npy --no-repeats").fail("was sent in round 1");
    let http = format!("http://{}", served.http());
    for (server, flags, says) in [
        (&http, "--save-upload ./client-0.npy", "also an input"),
        (&http, "--save-upload c-0.credential", "also an input"),
        (&http, "--save-upload nowhere/up.bin", "nowhere/up.bin"),
        (&http, "--save-upload up.bin --rounds 2", "one round's upload"),
        (&http, "--save-upload up.bin --out got.npy", "cannot be used with"),
        (&served.address, "--save-upload up.bin", "as a URL"),
    ] {
        served.refuse(&line(server, 0, &format!("client-0.npy {flags}")), says);
    }
}

#[test]
fn a_carrier_that_loses_cuts_and_alters_answers_costs_only_exchanges() {
    let fleet = Trusted::by_message(4, "");
    let served = &fleet.served;
    open(served, "--model client-5.npy");
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = format!("http://{}", socket.local_addr().unwrap());
    let mut client = served.spawn(&line(&server, 0, "client-#.npy --model m.npy"));
    let http = served.http().to_owned();
    let carrier = thread::spawn(move || {
        let mut bodies = Vec::new();
        for (stream, turn) in socket.incoming().take(7).zip(0..) {
            let stream = stream.unwrap();
            let body = read_post(&stream).unwrap();
            // It says that the first upload has arrived, and drops it.
            let mut answer = if turn == 3 { Vec::new() } else { post(&http, &body).1 };
            match turn {
                0 => answer.truncate(answer.len() - 1),
                1 => *answer.iter_mut().nth_back(100).unwrap() ^= 1,
                _ => {}
            }
            // The client hangs up as soon as it sees what is wrong.
            _ = respond(&stream, if turn == 5 { 502 } else { 200 }, &answer);
            bodies.push(body);
        }
        bodies
    });
    client.succeed();

    // After a failure it asks before it sends again, and then sends the very same upload.
    let bodies = carrier.join().unwrap();
    let uploads: Vec<_> = bodies.iter().map(|body| &body[..body.len() - bodies[0].len()]).collect();
    assert!(!uploads[3].is_empty() && uploads[3] == uploads[5]);
    assert!([0, 1, 2, 4, 6].iter().all(|&turn| uploads[turn].is_empty()));
    assert_eq!(served.values("m.npy"), served.values("client-5.npy"));
    assert_eq!(served.status().active, 1);
}

#[test]
fn a_client_says_why_it_cannot_go_by_message() {
    let mut fleet = Trusted::by_message(3, "");
    let served = &fleet.served;
    served.run("enroll c-3");
    start(served, 3, "client-#.npy").fail("pins no trustee");
    served.run("revoke c-2");
    start(served, 2, "client-#.npy").fail("enrolled");
    for (server, says) in [
        (format!("ftp://{}", served.http()), "no link has the scheme"),
        (format!("http://{}/elsewhere", served.http()), "404"),
        ("http://".to_owned(), "URL is not valid"),
    ] {
        served.spawn(&line(&server, 0, "client-#.npy")).fail(says);
    }
    let pins = [1, 2].map(|byte| hex::encode([byte; 32]));
    served.run(&format!("provision c-4 --server-key {} --trustee {}", pins[0], pins[1]));
    start(served, 4, "client-#.npy").fail("did this server issue the credential?");
    fleet.served.process.kill();
    start(&fleet.served, 0, "client-#.npy --give-up 1").fail("cannot use the server at http://");
}

#[test]
fn the_wait_for_a_round_is_limited_on_either_link_and_that_for_a_result_is_not() {
    let fleet = Trusted::by_message(4, "");
    let served = &fleet.served;
    let servers = [served.address.clone(), format!("http://{}", served.http())];
    for server in &servers {
        for wait in ["0", "0.3"] {
            let mut client = served.spawn(&line(server, 0, &format!("client-#.npy --wait {wait}")));
            client.fail(&format!("no round came for this client within {wait} s"));
        }
    }
    served.refuse(&line(&servers[0], 0, "client-#.npy --wait nan"), "number of seconds");
    open(served, "--like client-0.npy");
    let flags = "client-#.npy --wait 0 --out got-#.npy";
    let clients =
        (0..3).map(|client| served.spawn(&line(&servers[client % 2], client, flags))).collect();
    eventually("all to wait", || (state_files(served, "awaited").len() == 3).then_some(()));
    served.run("round close");
    succeed(clients);
}
