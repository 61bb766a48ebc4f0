//! A state directory of version 1, committed, which every later release must open.
//!
//! Round 1 founded a standing cohort, and round 2 was aborted. Round 3 recovered a client that was
//! revoked after its upload, and was left just before its sum. The key and the token guard nothing.

use std::fs;
use std::path::{Path, PathBuf};

use ringsum_aggregator::Phase;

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
