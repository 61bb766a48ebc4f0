//! The operator's and the host's commands, as the manual gives them.

use std::fs;

use ringsum_aggregator::Phase;
use serde_json::{Value, json};

use super::served::{Process, Served, eventually, serve};
use crate::scratch::Scratch;

#[test]
fn a_first_round_from_an_empty_directory() {
    let mut served = Served::on(Scratch::new(), "true", "");
    served.refuse("round open --values 5", "0 are enrolled");
    served.run("enroll c --count 8");
    let mut clients = served.clients(0..8, "client-#.npy --out got-#.csv --json");
    let status = served.json("round open --like client-0.npy --out out.npy");
    assert_eq!(status["roster"].as_array().unwrap().len(), 8);
    let bound = status["error_bound"].as_f64().unwrap();
    let pairs = served.values("out.npy").into_iter().zip(served.values("mean.npy"));
    assert!(bound < 1e-5 && pairs.into_iter().all(|(ours, plain)| (ours - plain).abs() <= bound));
    for (index, client) in clients.iter_mut().enumerate() {
        assert_eq!(serde_json::from_str::<Value>(&client.succeed()).unwrap()["delivered"], 1);
        served.assert_mean(&format!("got-{index}.csv"), &[1; 8]);
    }
    served.await_metric("ringsum_rounds_total{outcome=\"done\"} 1");
    served.refuse("round abort", "round 1 is done already");

    serve(&served, "true", "", "127.0.0.1:0").fail("another ringsum is using");
    served.stop();
    served.refuse("round status", "no server is running");
    served.restart();
    served.run("round result 1 --out again.npz");
    assert_eq!(served.values("again.npz"), served.values("out.npy"));
}

#[test]
fn enrolment_works_with_and_without_a_server_and_overwrites_nothing() {
    let scratch = Scratch::new();
    scratch.refuse("revoke a", "is not a state directory");
    scratch.run("enroll a b");
    scratch.run("revoke b");
    let mut served = Served::on(scratch, "true", "");
    let made = served.json("enroll c --out keys/c.key");
    assert_eq!(made, json!({ "clients": [{ "name": "c", "credential": "keys/c.key" }] }));
    for _ in 0..2 {
        let before = fs::read(served.path("a.credential")).unwrap();
        served.refuse("enroll d a", "never overwritten");
        served.refuse("enroll d c", "c is enrolled already");
        served.refuse("enroll ../d", "cannot name a client");
        served.refuse("revoke a b", "b is not enrolled");
        assert_eq!(served.run("enroll --list").0, "a\nb (revoked)\nc\n");
        assert_eq!(fs::read(served.path("a.credential")).unwrap(), before);
        served.process.kill();
    }

    served.restart();
    let elsewhere = format!("--state none --api http://{}", served.api);
    served.refuse(&format!("revoke a {elsewhere}"), "needs the server's token");
    served.run(&format!("revoke a {elsewhere} --token-file ringsum-state/token"));
    assert!(served.run("enroll --list").0.starts_with("a (revoked)"));
}

#[test]
fn clients_that_do_not_fit_are_refused_and_the_round_goes_on() {
    let served = Served::new(8);
    served.write_integers("short.npy", [1, 2, 3]);
    served.run("round open --like client-0.npy --clients 3 --max-weight 1000");
    served.clients([3], "short.npy")[0].fail("short.npy: the array has the shape (3,)");
    served.clients([4], "client-4.npy --weight 1001")[0].fail("--max-weight");
    served.clients([5], "client-5.npy --min-roster 4")[0].fail("promises less privacy");
    let weighted =
        |(client, weight)| served.clients([client], &format!("client-#.npy --weight {weight}"));
    let mut clients: Vec<_> = [(0, 1), (1, 10), (2, 1000)].into_iter().flat_map(weighted).collect();
    clients.iter_mut().for_each(|client| drop(client.succeed()));
    let (summary, _) = served.run("round result --out out.npy");
    assert!(summary.contains("c-3  lost in join: it left: the client's update does not fit"));
    served.assert_mean("out.npy", &[1, 10, 1000]);
}

#[test]
fn one_client_too_many_is_refused_and_an_abort_reaches_everyone() {
    let served = Served::new(4);
    served.run("round open --like client-0.npy --clients 3");
    let slow = |client| {
        let mut command = served.client_command(client, "client-#.npy");
        Process::spawn(command.args(["--train", "exec sleep 600"]))
    };
    let mut clients = [0, 1, 2].map(slow);
    eventually("the upload", || (served.status().phase == Phase::Upload).then_some(()));
    served.clients([3], "client-3.npy")[0].fail("the round is full");
    served.clients([0], "client-0.npy")[0].fail("another client is using");
    assert!(served.run("round status --clients").0.contains("c-2  upload: awaited"));

    let mut operator = served.spawn("round result --out out.npy");
    served.run("round abort");
    clients.iter_mut().for_each(|client| client.fail("the round was aborted"));
    operator.fail("the operator aborted the round");
    assert!(!served.path("out.npy").exists());
    assert_eq!(fs::read_dir(served.path("ringsum-state/rounds")).unwrap().count(), 0);
}

#[test]
fn a_client_says_what_is_wrong_with_its_own_side() {
    let served = Served::new(3);
    let client = |line: &str| served.spawn(&format!("client {line} --server {}", served.address));
    client("client-0.npy --credential mean.npy").fail("not a Ringsum credential");
    client("none.npy --credential c-0.credential").fail("no such file");
    client("client-0.npy --credential c-0.credential --out client-0.npy").fail("never overwritten");
    served.run("enroll foreign --state other");
    client("client-0.npy --credential foreign.credential").fail("did this server issue");
    served.spawn("client mean.npy --credential c-0.credential --server nowhere").fail("nowhere");
}

#[test]
fn old_rounds_answer_until_they_are_past_keeping() {
    let mut served = Served::with(3, "true", "--keep-rounds 6");
    let mut clients = served.clients(0..3, "client-#.npy --rounds 7");
    for _ in 0..7 {
        served.run("round open --like client-0.npy --wait");
    }
    clients.iter_mut().for_each(|client| drop(client.succeed()));
    for _ in 0..2 {
        served.refuse("round status 1", "round 1 was deleted");
        served.run("round result 2 --out out.npy");
        served.assert_mean("out.npy", &[1; 3]);
        assert_eq!(fs::read_dir(served.path("ringsum-state/rounds")).unwrap().count(), 6);
        served.restart();
    }
}

#[test]
fn a_credential_replaced_in_the_join_phase_shuts_nobody_out() {
    let served = Served::new(3);
    served.run("round open --like mean.npy");
    served.run("revoke c-0");
    fs::remove_file(served.path("c-0.credential")).unwrap();
    served.run("enroll c-0");
    let mut clients = served.clients(0..2, "client-#.npy");
    eventually("two to join", || (served.status().active == 2).then_some(()));
    assert_eq!(served.status().phase, Phase::Join);
    served.clients([2], "client-#.npy --out out.npy")[0].succeed();
    clients.iter_mut().for_each(|client| drop(client.succeed()));
    served.assert_mean("out.npy", &[1; 3]);
}

#[test]
fn clients_are_asked_for_frames_that_the_server_takes() {
    let served = Served::with(3, "true", "--max-frame 1024");
    let _clients = served.clients(0..3, "client-#.npy");
    served.run("round open --like mean.npy --out out.npy");
    served.assert_mean("out.npy", &[1; 3]);
}

#[test]
fn a_round_number_can_be_raised_and_that_deletes_nothing() {
    let served = Served::with(3, "true", "--keep-rounds 3");
    let _clients = served.clients(0..3, "client-#.npy --rounds 0");
    served.run("round open --like mean.npy --wait");
    assert_eq!(served.json("round open --like mean.npy --wait --number 5000")["round"], 5000);
    served.refuse("round open --like mean.npy --number 5000", "--number is from 5001");
    served.refuse(&format!("round open --like mean.npy --number {}", u64::MAX), "--number is from");
    assert_eq!(served.json("round open --like mean.npy --wait")["round"], 5001);
    served.run("round result 1 --out out.npy");
    served.assert_mean("out.npy", &[1; 3]);
}

#[cfg(target_os = "linux")]
#[test]
fn only_the_header_of_a_file_to_be_like_is_read() {
    let served = Served::with(3, "true", "--max-values 1000");
    let header = "{'descr': '<f4', 'fortran_order': False, 'shape': (268435456,), }";
    let header = [b"\x93NUMPY\x01\x00\x76\x00", format!("{header:117}\n").as_bytes()].concat();
    fs::write(served.path("huge.npy"), header).unwrap();
    let file = fs::File::options().write(true).open(served.path("huge.npy")).unwrap();
    file.set_len(128 + (1 << 30)).unwrap();
    for (option, says) in [("--like", "268435456 values"), ("--model", "memory")] {
        let script = format!("ulimit -v 800000 && exec \"$0\" round open {option} huge.npy");
        let mut shell = std::process::Command::new("sh");
        shell.args(["-c", &script, env!("CARGO_BIN_EXE_ringsum")]).current_dir(served.path(""));
        Process::spawn(&mut shell).fail(says);
    }
}

#[test]
fn a_list_of_public_keys_is_enrolled_once_and_revives_nobody() {
    let scratch = Scratch::new();
    let key = scratch.run("key").0;
    let line = |name, byte: u8| format!("{name} {}\r\n", hex::encode([byte; 32]));
    fs::write(scratch.path("list"), line("a", 1) + &line("b", 2)).unwrap();
    assert_eq!(scratch.json("enroll --members list")["enrolled"], 2);
    let served = Served::on(scratch, "true", "");
    assert!(
        served.run("key").0 == key && key.trim() == hex::encode(served.remote().key().unwrap())
    );
    served.run("revoke a");
    fs::write(served.path("list"), line("a", 1) + &line("b", 2) + &line("c", 3)).unwrap();
    let again = served.json("enroll --members list");
    assert_eq!(again, json!({ "enrolled": 1, "known": 1, "revoked": ["a"] }));
    for (list, says) in [
        (line("d", 4) + &line("e", 0), "line 2: the key is of low order"),
        (line("d", 4) + &line("b", 5), "b is enrolled already"),
        (line("d", 4) + &line("e", 2), "the key of e is another client's"),
        (String::new(), "lists nobody"),
    ] {
        fs::write(served.path("list"), list).unwrap();
        served.refuse("enroll --members list", says);
    }
    let weak = ringsum::server::Member { name: "w".to_owned(), key: [0; 32], revoked: false };
    assert!(served.remote().enroll(vec![weak]).unwrap_err().to_string().contains("low order"));
    assert_eq!(served.run("enroll --list").0, "a (revoked)\nb\nc\n");
}
