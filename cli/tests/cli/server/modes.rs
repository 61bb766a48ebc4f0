//! Output client, public weights, standing cohort and precomputation, through `serve` and `client`.

use std::fs;

use rustix::process::{Signal, kill_process};

use super::served::{Process, Served, eventually};

fn succeed(mut clients: Vec<Process>) {
    clients.iter_mut().for_each(|client| drop(client.succeed()));
}

/// A client that trains with a shell command, in which `#` is its number.
fn trainer(served: &Served, client: usize, line: &str, train: &str) -> Process {
    let mut command = served.client_command(client, line);
    Process::spawn(command.args(["--train", &train.replace('#', &client.to_string())]))
}

#[test]
fn with_an_output_client_every_client_has_the_result_and_the_server_none() {
    let served = Served::new(4);
    served.refuse("round open --model mean.npy --output-client c-2", "carries no model");
    for (round, finish) in [(1, "share"), (2, "key")] {
        let clients =
            served.clients(0..4, &format!("client-#.npy --hidden-only --out {finish}-#.npy"));
        let open =
            format!("round open --like mean.npy --output-client c-2 --finish {finish} --wait");
        assert!(served.json(&open)["total_weight"].is_null());
        succeed(clients);
        (0..4).for_each(|client| served.assert_mean(&format!("{finish}-{client}.npy"), &[1; 4]));
        served.refuse(&format!("round result {round} --out x.npy"), "only its clients can read");
    }
    served.run("round open --like mean.npy --output-client c-2");
    served.run("round expel c-0 c-1 c-2 c-3");
    assert!(served.status().abort.unwrap().contains("the output client was lost"));
}

#[test]
fn public_weights_give_the_weighted_mean_with_a_client_lost_before_its_upload() {
    let served = Served::new(5);
    let open = "round open --like mean.npy --public-weights c-0=1,c-1=10,c-2=1000,c-3=7";
    served.refuse(open, "need --policy strict");
    served.refuse(&format!("{open} --policy strict --finish key"), "--finish share");
    served.refuse(&format!("{open},c-4=0 --policy strict"), "has no inverse");
    served.run(&format!("{open} --policy strict"));
    served.clients([4], "client-#.npy")[0].fail("the round is for other clients");
    let clients = served.clients(0..3, "client-#.npy --out got-#.npy");
    trainer(&served, 3, "client-#.npy", "exit 3").fail("the --train command failed");
    served.run("round expel c-3");
    served.run("round result --out out.npy");
    succeed(clients);
    served.assert_mean("out.npy", &[1, 10, 1000]);
    served.assert_mean("got-1.npy", &[1, 10, 1000]);
}

#[test]
fn a_standing_cohort_outlives_restarts_of_both_sides() {
    let mut served = Served::new(4);
    let open = "round open --like mean.npy --policy strict --out out.npy --standing";
    served.refuse(&format!("{open} resume"), "there is no standing cohort");
    served.refuse("round open --like mean.npy --standing found", "needs --policy strict");
    for role in ["found", "resume", "resume"] {
        let clients = served.clients(0..4, "client-#.npy");
        served.run(&format!("{open} {role}"));
        succeed(clients);
        served.assert_mean("out.npy", &[1; 4]);
        served.restart();
    }

    // The later rounds rest on the kept secrets: a client without them cannot take part.
    for entry in fs::read_dir(served.path("")).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with("c-3.") && name.ends_with(".standing") {
            fs::remove_file(entry.path()).unwrap();
        }
    }
    let mut clients = served.clients(0..4, "client-#.npy");
    served.run(&format!("{open} resume"));
    clients.remove(3).fail("does not hold the standing cohort's secrets");
    succeed(clients);
    served.assert_mean("out.npy", &[1; 3]);
}

#[test]
fn clients_fetch_the_model_precompute_while_they_train_and_go_on_for_rounds() {
    let served = Served::new(3);
    let line = "update-#.npy --model model-#.npy --out got-#.npy --precompute --rounds 2";
    // The first round's update is the client's sample, and the second's is the model that it got.
    let train =
        "[ $RINGSUM_ROUND = 1 ] && cp client-#.npy update-#.npy || cp model-#.npy update-#.npy";
    let clients = (0..3).map(|client| trainer(&served, client, line, train)).collect();
    served.run("round open --model mean.npy --out first.npy");
    served.run("round open --model first.npy --out second.npy");
    succeed(clients);
    assert_eq!(served.values("model-2.npy"), served.values("first.npy"));
    served.assert_mean("first.npy", &[1; 3]);
    assert_eq!(served.values("got-0.npy"), served.values("second.npy"));
    let mut pairs = served.values("first.npy").into_iter().zip(served.values("second.npy"));
    assert!(pairs.all(|(first, second)| (first - second).abs() < 3e-6));
}

#[test]
fn a_client_killed_in_mid_upload_does_not_train_twice() {
    let served = Served::new(3);
    served.write_integers("large.npy", 0..100_000);
    served.run("round open --like large.npy");
    let wait = "until [ -e go ]; do sleep 0.02; done";
    let others = (1..3).map(|client| trainer(&served, client, "large.npy", wait)).collect();
    // Small frames make the upload last.
    let start = || {
        trainer(
            &served,
            0,
            "new.npy --frame 256 --out out.npy",
            "echo ran >> runs; cp large.npy new.npy",
        )
    };
    let mut first = start();
    let is_marker = |entry: fs::DirEntry| {
        entry.path().extension() == Some("trained".as_ref()) && entry.metadata().unwrap().len() > 0
    };
    eventually("the training", || {
        fs::read_dir(served.path("")).unwrap().flatten().any(is_marker).then_some(())
    });
    first.kill();
    fs::write(served.path("go"), "").unwrap();
    start().succeed();
    succeed(others);
    assert_eq!(fs::read_to_string(served.path("runs")).unwrap(), "ran\n");
    assert_eq!(served.values("out.npy"), served.values("large.npy"));
}

#[test]
fn training_that_wrote_the_wrong_file_runs_again() {
    let served = Served::new(3);
    served.write_integers("short.npy", [1, 2, 3]);
    served.run("round open --like mean.npy");
    let others = served.clients(1..3, "client-#.npy");
    trainer(&served, 0, "new.npy", "cp short.npy new.npy").fail("has the shape (3,)");
    trainer(&served, 0, "new.npy --out out.npy", "cp client-0.npy new.npy").succeed();
    succeed(others);
    served.assert_mean("out.npy", &[1; 3]);
}

#[test]
fn what_training_started_ends_with_its_round_or_its_client() {
    let served = Served::new(3);
    served.run("round open --like mean.npy");
    // Each `sleep` holds its client's stderr, so `fail` returns only once it has ended too.
    let train = "(echo training; sleep 100; touch outlived-#); true";
    let mut clients = [0, 1, 2].map(|client| trainer(&served, client, "client-#.npy", train));
    clients.iter().for_each(|client| client.await_log("training"));
    kill_process(clients[0].pid(), Signal::TERM).unwrap();
    clients[0].fail("stopped by a signal");
    served.run("round abort");
    clients[1].fail("the round was aborted");
    clients[2].fail("the round was aborted");
    assert!((0..3).all(|client| !served.path(format!("outlived-{client}")).exists()));
}

#[test]
fn a_hidden_result_that_could_not_be_written_is_fetched_again() {
    let served = Served::new(3);
    fs::create_dir(served.path("out")).unwrap();
    let mut clients = served.clients(0..3, "client-#.npy --out out/#.npy");
    clients.iter().for_each(|client| client.await_log("waiting for a round"));
    fs::remove_dir(served.path("out")).unwrap();
    served.run("round open --like mean.npy --output-client c-0 --wait");
    clients.iter_mut().for_each(|client| client.fail("the same command goes on"));
    fs::create_dir(served.path("out")).unwrap();
    succeed(served.clients(0..3, "client-#.npy --out out/#.npy"));
    (0..3).for_each(|client| served.assert_mean(&format!("out/{client}.npy"), &[1; 3]));
}

#[test]
fn a_standing_cohort_does_not_wait_for_a_revoked_member() {
    let served = Served::new(4);
    let open = "round open --like mean.npy --policy strict --deadline 3600 --standing";
    for (role, members) in [("found", 4), ("resume", 3)] {
        served.run(&format!("{open} {role}"));
        succeed(served.clients(0..members, "client-#.npy --out out-#.npy"));
        served.assert_mean("out-0.npy", &vec![1; members]);
        served.run(&format!("revoke c-{}", members - 1));
    }
}
