//! Differential privacy needs a least noise on each device, and a budget at a trustee.

use std::fs;

use super::Trustee;
use crate::scratch::Scratch;

#[test]
fn provision_and_a_trustee_with_a_budget_warn_of_devices_without_a_least_noise() {
    let scratch = Scratch::new();
    let [server, trustee] = ["key", "trustee key"].map(|line| scratch.run(line).0);
    let provision = |options: &str| {
        let line = format!("provision --server-key {server} --trustee {trustee} {options}");
        let warnings = scratch.run(&line).1;
        fs::copy(scratch.path("members.txt"), scratch.path("list.new")).unwrap();
        fs::rename(scratch.path("list.new"), scratch.path("list.txt")).unwrap();
        warnings
    };
    let start = |options| {
        let trustee = Trustee::start(&scratch, "127.0.0.1:0", options);
        trustee.process.await_log("serving");
        trustee
    };

    assert!(!provision("a --count 2 --min-noise 1.5").contains("warning"));
    let mut trustee = start("--max-epsilon 4");
    assert!(!trustee.process.log().contains("does not protect"));
    assert!(provision("b").contains("warning: these devices pin no least noise"));
    trustee.process.await_log("the budget does not protect 1 of 3 devices, b among them");
    trustee.process.kill();

    let mut trustee = start("--max-epsilon 4");
    assert!(trustee.process.log().contains("does not protect 1 of 3"));
    trustee.process.kill();
    assert!(!start("").process.log().contains("does not protect"));
}
