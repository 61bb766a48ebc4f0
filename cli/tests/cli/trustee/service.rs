//! What a trustee's operator decides, and what its state survives.

use std::fs;
use std::net::TcpStream;

use serde_json::json;

use super::{Fleet, OPEN, Trustee, serve_line};
use crate::scratch::Scratch;
use crate::server::served::{Process, eventually};

const JOURNAL: &str = "ringsum-trustee/journal";

/// Puts these devices on the trustee's list.
fn list(fleet: &Fleet, devices: &[usize]) {
    let all = fs::read_to_string(fleet.path("members.txt")).unwrap();
    let lines: Vec<_> = devices.iter().map(|&device| all.lines().nth(device).unwrap()).collect();
    replace_list(fleet, &lines.join("\n"));
}

/// In one step, so that the trustee never reads half of it.
fn replace_list(fleet: &Fleet, text: &str) {
    fs::write(fleet.path("list.new"), text).unwrap();
    fs::rename(fleet.path("list.new"), fleet.path("list.txt")).unwrap();
}

#[test]
fn a_changed_list_counts_from_the_next_round_and_a_broken_one_is_named() {
    let fleet = Fleet::new(4, "");
    let round = |meanwhile: &dyn Fn()| {
        fleet.run(OPEN);
        meanwhile();
        fleet.upload(0..4);
        fleet.json("round status --wait")["roster"].clone()
    };
    list(&fleet, &[0, 1, 2]);
    assert_eq!(round(&|| list(&fleet, &[1, 2, 3])), json!(["c-0", "c-1", "c-2"]));
    fleet.trustee.await_metric("ringsum_trustee_refused_tickets_total{reason=\"not_listed\"} 1");
    assert_eq!(round(&|| ()), json!(["c-1", "c-2", "c-3"]));

    replace_list(&fleet, "c-0 nonsense");
    fleet.trustee.process.await_log("line 1: a key is 64 hexadecimal digits");
    eventually("bad health", || (fleet.trustee.get("/health").0 == 503).then_some(()));
    assert_eq!(round(&|| ()), json!(["c-1", "c-2", "c-3"]));
    list(&fleet, &[0, 1, 2, 3]);
    fleet.trustee.await_metric("ringsum_trustee_members 4");
    assert_eq!(fleet.trustee.get("/health").0, 200);
}

#[test]
fn the_floor_and_the_size_limit_are_the_trustees_own() {
    let fleet = Fleet::new(5, "--min-roster 4 --max-values 3000");
    fleet.refuse(&format!("{OPEN} --min-roster 3"), "--min-roster 4");
    let large = "round open --values 3001 --policy trustee --min-roster 4 --wait";
    fleet.spawn(large).fail("more values than the trustee allows");
    fleet.run(&format!("{OPEN} --min-roster 4"));
    fleet.upload(0..4);
    fleet.run("round close");
    fleet.run("round result --out out.npy");
    fleet.assert_mean("out.npy", &[1; 4]);
}

#[test]
fn a_journal_from_before_the_answer_holds_nothing_to_answer_with() {
    let mut fleet = Fleet::new(4, "");
    fleet.run(OPEN);
    fleet.upload(0..3);
    fleet.trustee.await_metric("ringsum_trustee_tickets 3");
    let backup = fs::read(fleet.path(JOURNAL)).unwrap();
    fleet.run("round close --wait");
    // The journal ends with a device's seed, and a short checksum.
    let seed = &backup[backup.len() - 32..][..8];
    for file in fs::read_dir(fleet.path("ringsum-trustee")).unwrap() {
        assert!(!fs::read(file.unwrap().path()).unwrap().windows(8).any(|bytes| bytes == seed));
    }

    fleet.trustee.process.kill();
    fs::write(fleet.path(JOURNAL), &backup).unwrap();
    fleet.restart_trustee("");
    fleet.trustee.process.await_log("the journal is a copy, so its round is erased");
    fleet.trustee.await_metric("ringsum_trustee_tickets 0");
    assert!(!fs::read(fleet.path(JOURNAL)).unwrap().windows(8).any(|bytes| bytes == seed));
}

#[test]
fn without_its_journal_it_starts_only_after_a_reset() {
    let scratch = Scratch::new();
    let key = scratch.run("trustee key").0;
    assert_eq!(scratch.json("trustee key")["key"], key.trim());
    fs::write(scratch.path("list.txt"), "").unwrap();
    let serve = serve_line(&scratch, "--listen 127.0.0.1:0");
    scratch.refuse("trustee reset --forget-spending", "is whole");
    let damages: [fn(&std::path::Path); 2] =
        [|path| fs::remove_file(path).unwrap(), |path| fs::write(path, "").unwrap()];
    for damage in damages {
        damage(&scratch.path(JOURNAL));
        scratch.refuse(&serve, "is missing or damaged");
        scratch.refuse("trustee spending", "is missing or damaged");
        scratch.refuse("trustee reset", "--forget-spending");
        assert_eq!(scratch.run("trustee reset --forget-spending").0, key);
    }

    let _running = Trustee::start(&scratch, "127.0.0.1:0", "");
    assert_eq!(scratch.run("trustee key").0, key);
    scratch.refuse(&serve, "another ringsum is using");
    scratch.refuse(&format!("{serve} --min-roster 2"), "--min-roster");
    scratch.refuse(&format!("{serve} --max-epsilon nan"), "--max-epsilon");
    scratch.refuse(&format!("{serve} --max-epsilon 1 --dp-delta 1"), "between 0 and 1");
    scratch.refuse(&serve.replace("list.txt", "none.txt"), "none.txt");
    scratch.refuse("trustee spending --state elsewhere", "not a trustee's state");
}

#[test]
fn another_aggregator_is_refused_and_idle_strangers_give_way() {
    let fleet = Fleet::new(3, "--timeout 9999");
    let (key, address) = (fleet.trustee.said("key"), fleet.trustee.said("listen"));
    let line = format!(
        "serve --state other --listen 127.0.0.1:0 --api 127.0.0.1:0 --json --trustee {key}@{address}"
    );
    let mut other = Process::spawn(&mut fleet.command(&line));
    other.ready().unwrap();
    fleet.run("enroll --state other --members members.txt");
    fleet.refuse(&format!("{OPEN} --state other"), "serves another aggregator");
    fleet.trustee.process.await_log(fleet.run("key --state other").0.trim());

    let _strangers: Vec<_> = (0..300).map(|_| TcpStream::connect(address).unwrap()).collect();
    fleet.run(OPEN);
    fleet.upload(0..3);
    fleet.run("round result --out out.npy");
    fleet.assert_mean("out.npy", &[1; 3]);
}

#[test]
fn a_disk_that_fails_holds_the_answer_back_and_loses_nothing() {
    let fleet = Fleet::new(3, "");
    fleet.run(OPEN);
    fleet.upload(0..2);
    // The answer is written under this name first.
    fs::create_dir(fleet.path("ringsum-trustee/journal.new")).unwrap();
    fleet.upload([2]);
    fleet.trustee.await_metric("ringsum_storage_failing 1");
    assert!(fleet.trustee.get("/health").0 == 503 && !fleet.status().phase.is_over());
    fs::remove_dir(fleet.path("ringsum-trustee/journal.new")).unwrap();
    fleet.run("round result --out out.npy");
    fleet.assert_mean("out.npy", &[1; 3]);
    fleet.trustee.await_metric("ringsum_trustee_answers_total 1");
}

#[test]
fn a_budget_holds_across_sigkill_and_a_device_that_is_listed_again() {
    // A multiplier of 2 costs ρ = 1/8 a round. Two rounds give ε = 3.5, and a third would give 4.4.
    const BUDGET: &str = "--max-epsilon 4";
    let mut fleet = Fleet::new(7, BUDGET);
    let open = "round open --model mean.npy --policy trustee --deltas --dp-clip 1 --dp-noise 2";
    let round = |fleet: &mut Fleet, devices: &[usize]| {
        fleet.run(open);
        fleet.upload(devices.iter().copied());
        fleet.restart_trustee(BUDGET);
        let roster = fleet.json("round close --wait")["roster"].clone();
        fleet.restart_trustee(BUDGET);
        roster
    };
    fleet.refuse(OPEN, "takes only rounds with --dp-noise");
    assert_eq!(round(&mut fleet, &[0, 1, 2]), json!(["c-0", "c-1", "c-2"]));
    assert_eq!(round(&mut fleet, &[0, 3, 4]), json!(["c-0", "c-3", "c-4"]));
    list(&fleet, &[1, 2, 3, 4, 5, 6]);
    assert_eq!(round(&mut fleet, &[1, 5, 6]), json!(["c-1", "c-5", "c-6"]));
    let unlisted = fleet.json("trustee spending --members list.txt");
    assert!(
        unlisted["devices"][6]["name"].is_null()
            && unlisted["devices"][6]["rho"].as_f64() >= Some(0.249)
    );

    list(&fleet, &[0, 1, 2, 3, 4, 5, 6]);
    assert_eq!(round(&mut fleet, &[0, 1, 2, 3, 4]), json!(["c-2", "c-3", "c-4"]));
    assert!(fleet.run("round status").0.contains("the device would pass its privacy budget"));
    let spent = fleet.json("trustee spending --members list.txt");
    for (device, rounds) in spent["devices"].as_array().unwrap().iter().zip([2, 2, 2, 2, 2, 1, 1]) {
        assert!(
            (device["rho"].as_f64().unwrap() - f64::from(rounds) / 8.0).abs() < 1e-4,
            "{device}"
        );
        assert!(device["epsilon"].as_f64().unwrap() < 4.0);
    }
    assert!(fleet.run("trustee spending --members list.txt").0.contains("0.125000  c-6"));
}
