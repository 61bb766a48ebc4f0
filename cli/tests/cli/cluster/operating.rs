//! The operator's side of a cluster: moving in, mistakes, and one suite for both backends.

use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

use ringsum::server::RoundRequest;
use ringsum_aggregator::Phase;

use super::nodes::Cluster;
use super::services::{PASSWORD, Postgres, SUITE};
use crate::scratch::Scratch;
use crate::server::peer::{Counts, Line, Peer, complete, poll, sums};
use crate::server::served::{Process, Served, eventually};
use crate::server::stored::{copy, fixture};

/// The tests that have a server.
const SUITE_MODULES: [&str; 4] = ["client::", "server::", "training::", "trustee::hosts::"];

/// Those of them that do not run on a node too.
const ALONE: &[&str] = &[
    // These look into a state directory, or change one while its server is down.
    "server::commands::enrolment_works",
    "server::commands::old_rounds",
    "server::crashes::a_full_disk",
    "server::crashes::a_late_client",
    "server::crashes::a_restart_without",
    "server::crashes::sigkill_in_every_phase",
    "server::damage::",
    "server::fleet::a_revoked_update",
    "server::fleet::after_a_restore",
    "server::flips::",
    "server::guards::secrets_are",
    "server::stored::",
    "server::trusted::the_deadline_runs_on",
    // These take seconds to try the sockets, which a node shares.
    "server::fleet::a_sample_gives",
    "server::guards::a_stall",
    "server::guards::sockets_that",
];

#[test]
fn the_single_servers_tests_pass_on_a_node() {
    let database = Postgres::start();
    let mut suite = Command::new(env::current_exe().unwrap());
    suite.args(SUITE_MODULES).args(ALONE.iter().flat_map(|name| ["--skip", name]));
    let output = suite.arg("--test-threads=3").env(SUITE, database.url()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    let clusters = "SELECT count(*) FROM pg_tables WHERE tablename = 'ringsum_head'";
    assert!(database.query(clusters).parse::<usize>().unwrap() >= 60);
}

#[test]
fn a_directory_of_version_1_moves_in_whole_and_mistakes_are_named() {
    let scratch = Scratch::new();
    copy(&fixture(), &scratch.path(""));
    copy(&fixture().join("ringsum-state"), &scratch.path("unfinished"));
    let mut alone = Served::on(scratch, "true", "");
    alone.run("round status --wait");
    alone.stop();
    copy(&alone.path("ringsum-state"), &alone.path("copy"));
    let scratch = Scratch::new();
    copy(&alone.path(""), &scratch.path(""));

    let cluster = Cluster::on(scratch, None, "--keep-rounds 3");
    let served = &cluster.served;
    assert!(Line::open(served, &served.credential(0)).is_ok());
    assert_eq!(served.run("enroll --list --state node-1").0, "c-0\nc-1\nc-2\nc-3\nc-4 (revoked)\n");
    assert_eq!([sums(served, 1), sums(served, 3)], [Counts::sum(0..5), Counts::sum(0..5)]);
    let resumed =
        served.json("round open --values 7 --policy strict --standing resume --state node-2");
    assert!(resumed["round"] == 4 && resumed["seats"] == 5);
    // That was one round too many to keep, on every node.
    served.refuse("round status 1 --state node-0", "round 1 was deleted");
    assert_eq!(cluster.database.query("SELECT count(*) FROM ringsum_log WHERE round = 1"), "0");
    served.refuse("enroll late", "this state directory is a node's");

    let fails = |line: &str, variable: Option<(&str, String)>, says: &str| {
        let mut process = Process::spawn(cluster.command(line).envs(variable));
        process.fail(says);
        assert!(!process.log().contains(PASSWORD), "{}", process.log());
    };
    let serve = |state| format!("serve --state {state} --listen 127.0.0.1:0 --api 127.0.0.1:0");
    let database = |url| Some(("RINGSUM_DATABASE", url));
    fails("migrate --state copy", None, "has clients or rounds already");
    fails(&serve("copy"), None, "`ringsum migrate` moves them");
    fails(&serve("stranger"), None, "server.key is not the cluster's");
    let node = serve("ringsum-state");
    fails(&node, Some(("RINGSUM_OBJECTS", "elsewhere".into())), "it is not this database's");
    fails(&node, database(cluster.database.tls_url("other")), "certificate");
    fails(
        &node,
        database(cluster.database.url().replace(PASSWORD, "correct-horses")),
        "password authentication failed",
    );
    cluster.database.query("CREATE SCHEMA empty");
    let empty = database(cluster.database.url() + "?options=-csearch_path%3Dempty");
    fails("migrate --state unfinished", empty, "round 3 is still running");
    assert_eq!(cluster.database.query("SELECT len FROM empty.ringsum_head"), "1");

    // An empty cluster has the objects of whoever came first, too.
    let empty = cluster.database.url() + "?options=-csearch_path%3Dempty";
    fails(&format!("{node} --objects elsewhere"), database(empty), "it is not this database's");

    let secured = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'ringsum'";
    eventually("only the nodes", || (cluster.database.query(secured) == "t").then_some(()));
    let flip = "UPDATE ringsum_log SET bytes = set_bit(bytes, 200, 1 - get_bit(bytes, 200))";
    // A damaged journal costs one round. A node with a lower --keep-rounds deletes nothing.
    cluster.database.query(&format!("{flip} WHERE kind = 3 AND round = 4"));
    let mut frugal =
        Process::spawn(&mut cluster.command(&format!("{node} --keep-rounds 2 --json")));
    frugal.ready().unwrap();
    served.refuse("round status 4", "a damaged row");
    assert_eq!(served.json("round open --values 7")["round"], 5);
    assert_eq!(sums(served, 3), Counts::sum(0..5));
    drop(frugal);
    cluster.database.query(&format!("{flip} WHERE kind = 1"));
    fails(&node, None, "a damaged row");
    cluster.database.query("UPDATE ringsum_head SET version = 2");
    fails(&node, None, "has version 2");
    let help = cluster.command("serve --help").output().unwrap().stdout;
    assert!(!String::from_utf8(help).unwrap().contains(PASSWORD));
    assert!(
        cluster.nodes.iter().all(|node| !node.process.as_ref().unwrap().log().contains(PASSWORD))
    );
}

#[test]
fn what_is_done_on_one_node_holds_on_the_others() {
    let mut cluster = Cluster::new(3);
    // Each node enrolls and opens at the same moment. All enrolments count, and one opening does.
    thread::scope(|scope| {
        let served = &cluster.served;
        for node in 0..3 {
            scope.spawn(move || served.run(&format!("enroll c-{} --state node-{node}", 3 + node)));
        }
    });
    let lines: Vec<_> = (0..6)
        .map(|client| Line::open(&cluster.served, &cluster.served.credential(client)).unwrap())
        .collect();
    let mut lines: Vec<_> =
        lines.into_iter().map(|mut line| line.exchange(&poll()).map(|_| line).unwrap()).collect();
    for node in 0..3 {
        eventually("all to be online", || {
            (cluster.remote(node).online().unwrap().len() == 6).then_some(())
        });
    }
    cluster.remote(0).revoke(["c-3", "c-4", "c-5"].map(String::from).into()).unwrap();
    lines[3..].iter_mut().for_each(|line| line.socket.assert_closed());
    let request = RoundRequest { sample: Some(3), ..Counts::request() };
    let opened = thread::scope(|scope| {
        let opening = [0, 1, 2].map(|node| cluster.remote(node)).map(|remote| {
            let request = &request;
            scope.spawn(move || remote.open(request, &[]).is_ok())
        });
        opening.map(|thread| thread.join().unwrap())
    });
    assert_eq!(opened.iter().filter(|&&opened| opened).count(), 1);
    complete(&cluster.served, &mut Peer::all(&cluster.served, 3));
    assert!((0..3).all(|_| sums(&cluster.served, 1) == Counts::sum(0..3)));

    // A damaged object is noticed by a node that has no copy, and a deletion by those that have.
    let folder =
        fs::read_dir(cluster.served.path("objects")).unwrap().next().unwrap().unwrap().path();
    let object = fs::read_dir(folder.join("1/result")).unwrap().next().unwrap().unwrap().path();
    let mut bytes = fs::read(&object).unwrap();
    bytes[99] ^= 1;
    fs::write(&object, bytes).unwrap();
    cluster.launch(0);
    cluster
        .served
        .refuse("round result --out out.npy --state node-0", "the stored result is damaged");
    cluster.remote(0).delete(1).unwrap();
    cluster.served.refuse("round result --out out.npy --state node-1", "was deleted");
    assert!(!object.exists());

    // A deadline passes on the database's clock, though the node that set it is gone.
    let mut request = Counts::request();
    request.deadlines.join = Some(1.5);
    cluster.remote(0).open(&request, &[]).unwrap();
    cluster.destroy(0);
    eventually("the deadline", || (cluster.served.status().phase == Phase::Aborted).then_some(()));

    // A database that has gone back may have lost a roster that was shown. That shows even once it has
    // grown as long again, and it stays shown.
    let mut line = Line::open(&cluster.served, &cluster.served.credential(0)).unwrap();
    // The rows change too, or a node that is a row behind would take this history for its own.
    let rewrite = "UPDATE ringsum_head SET token = ~token; UPDATE ringsum_log SET prior = ~prior";
    cluster.database.query(rewrite);
    for node in &cluster.nodes[1..] {
        node.process.as_ref().unwrap().await_log("it was restored, or failed over");
    }
    cluster.database.query(rewrite);
    thread::sleep(Duration::from_millis(600));
    assert!(cluster.remote(1).open(&request, &[]).is_err() && line.exchange(&poll()).is_err());
}
