//! Trainers that fail, hang or write nothing, and clients that are killed and come back.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use super::{await_status, succeed, trainer};
use crate::server::served::Served;

#[test]
fn a_round_of_the_wrong_shape_does_not_end_the_fleet() {
    let served = Served::new(3);
    let start =
        |client| trainer(&served, client, "new-#.npy --rounds 0", "cp client-#.npy new-#.npy");
    let _fleet = [0, 1, 2].map(start);
    served.run("round open --values 5");
    served.spawn("round status --wait").fail("too many clients were lost");
    await_status(&served, "it left: the client's update does not fit");
    served.run("round open --like mean.npy --out out.npy");
    served.assert_mean("out.npy", &[1; 3]);
}

#[test]
fn a_client_whose_training_fails_says_so_and_is_in_the_next_round() {
    let served = Served::new(4);
    fs::write(served.path("nan.csv"), "nan\n").unwrap();
    fs::write(served.path("one.csv"), "1.0\n").unwrap();
    fs::write(served.path("five.csv"), "5.0\n").unwrap();
    let others = served.clients(0..3, "one.csv --rounds 3");
    let train =
        "case $RINGSUM_ROUND in 1) exit 3;; 2) cp nan.csv new.csv;; 3) cp five.csv new.csv;; esac";
    let mut client = trainer(&served, 3, "new.csv --rounds 3", train);
    for (mean, cause) in
        [(1.0, "the --train command failed"), (1.0, "not a finite number"), (2.0, "round 3: done")]
    {
        // No deadline passes within the test's patience, so the server must have been told.
        let (summary, _) = served.run("round open --like one.csv --deadline 9999 --out out.csv");
        assert!((served.values("out.csv")[0] - mean).abs() < 1e-5);
        assert_eq!(summary.contains("could not make its update"), mean == 1.0, "{summary}");
        client.await_log(cause);
    }
    client.fail("2 of 3 rounds gave no result");
    succeed(others);
}

#[test]
fn a_file_that_goes_bad_between_rounds_costs_that_round_alone() {
    let served = Served::new(4);
    let _others = served.clients(0..3, "client-#.npy --rounds 0");
    let client = served.clients([3], "client-#.npy --rounds 0").remove(0);
    client.await_log("waiting for a round");
    fs::rename(served.path("client-3.npy"), served.path("aside")).unwrap();
    served.run("round open --like mean.npy --deadline 9999 --wait");
    await_status(&served, "c-3  lost in join: it left: the client could not make its update");
    fs::rename(served.path("aside"), served.path("client-3.npy")).unwrap();
    served.run("round open --like mean.npy --out out.npy");
    served.assert_mean("out.npy", &[1; 4]);
}

#[test]
fn a_trainer_that_writes_nothing_is_warned_of() {
    let served = Served::new(3);
    let mut clients = [
        trainer(&served, 0, "client-#.npy", "false | cat"),
        trainer(&served, 1, "new-#.npy", "cp client-#.npy new-#.npy"),
        trainer(&served, 2, "client-#.npy", "cp client-#.npy next && mv next client-#.npy"),
    ];
    served.run("round open --like mean.npy --wait");
    for (index, client) in clients.iter_mut().enumerate() {
        client.succeed();
        assert_eq!(client.log().contains("did not write"), index == 0, "{}", client.log());
    }
}

#[test]
fn a_trainer_ends_with_a_client_that_is_killed() {
    let served = Served::new(3);
    served.run("round open --like mean.npy");
    let _others = served.clients(1..3, "client-#.npy");
    // What the trainer starts holds the client's stderr, so that ends only once they all have.
    let train = "trap '' TERM; kill 0; (echo training; sleep 100; touch outlived); true";
    let mut command = served.client_command(0, "client-#.npy");
    let mut client = command.args(["--train", train]).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(client.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(log.any(|line| line == "training"));
    client.kill().and_then(|()| client.wait()).unwrap();
    log.for_each(drop);
    assert!(!served.path("outlived").exists());
}

#[test]
fn a_restarted_client_passes_over_an_old_abort_and_joins_the_open_round() {
    let served = Served::new(3);
    served.run("round open --like mean.npy");
    let mut first =
        [0, 1, 2].map(|c| trainer(&served, c, "client-#.npy", "echo training; sleep 100"));
    first.iter().for_each(|client| client.await_log("training"));
    first.iter_mut().for_each(|client| client.kill());
    served.run("round abort");

    // One comes back before the next round opens, and the others after.
    let mut clients = served.clients([0], "client-#.npy --out out.npy");
    clients[0].await_log("round 1, which an earlier run joined, is over: the round was aborted");
    served.run("round open --like mean.npy");
    clients.extend(served.clients(1..3, "client-#.npy"));
    succeed(clients);
    served.assert_mean("out.npy", &[1; 3]);
}
