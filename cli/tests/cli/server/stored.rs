//! State directories of each version, committed, which every later release must open. Their keys and
//! tokens guard nothing.

use std::fs;
use std::path::{Path, PathBuf};

use ringsum_aggregator::Phase;
use serde_json::json;

use super::peer::{Counts, Line, sums};
use super::served::{Served, eventually};
use crate::scratch::Scratch;

pub fn fixture() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/state-1")
}

pub fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match (entry.path(), to.join(entry.file_name())) {
            (from, to) if from.is_dir() => copy(&from, &to),
            (from, to) => fs::write(to, fs::read(from).unwrap()).unwrap(),
        }
    }
}

/// Round 1 founded a standing cohort, and round 2 was aborted. Round 3 recovered a client that was
/// revoked after its upload, and was left just before its sum.
#[test]
fn version_1_opens_and_its_unfinished_round_completes() {
    let scratch = Scratch::new();
    copy(&fixture(), &scratch.path(""));
    let served = Served::on(scratch, "true", "");
    assert_eq!(served.run("enroll --list").0, "c-0\nc-1\nc-2\nc-3\nc-4 (revoked)\n");
    assert!(Line::open(&served, &served.credential(0)).is_ok());
    assert_eq!(sums(&served, 1), Counts::sum(0..5));
    assert!(served.run("round status 2").0.contains("the operator aborted the round"));
    eventually("the sum", || (served.status().phase == Phase::Done).then_some(()));
    assert_eq!(sums(&served, 3), Counts::sum(0..5));
    let resumed = served.json("round open --values 7 --policy strict --standing resume");
    assert!(resumed["round"] == 4 && resumed["seats"] == 5);
}

/// Round 1 founded a standing cohort, round 2 was aborted, and the result of round 3 was deleted. Round
/// 7 had a trustee, and was left just before its sum. Client i had `i + 1.5`, `-(i + 1)² / 10` and 0.25.
#[test]
fn version_2_opens_and_its_unfinished_round_completes() {
    let scratch = Scratch::new();
    copy(&fixture().with_file_name("state-2"), &scratch.path(""));
    let served = Served::on(scratch, "true", "");
    assert_eq!(served.run("enroll --list").0, "c-0\nc-1\nc-2\nc-3 (revoked)\nd-0\nd-1\nd-2\nd-3\n");
    assert!(Line::open(&served, &served.credential(0)).is_ok());
    for (round, mean) in [(1, [3.0, -0.75, 0.25]), (7, [2.5, -1.4 / 3.0, 0.25])] {
        served.run(&format!("round result {round} --out {round}.csv"));
        let values = served.values(&format!("{round}.csv"));
        assert!(values.len() == 3 && values.iter().zip(mean).all(|(a, b)| (a - b).abs() < 2e-6));
    }
    assert_eq!(served.json("round status 2")["absent"], json!(["c-0", "c-1", "c-2"]));
    served.refuse("round result 3 --out 3.csv", "was deleted");
    let resumed = served.json("round open --values 7 --policy strict --standing resume");
    assert!(resumed["round"] == 8 && resumed["seats"] == 4);
}
