//! A cluster's database and objects of each version, committed, which every later release must open.

use std::fs;

use ringsum_aggregator::Phase;

use super::services::Postgres;
use crate::scratch::Scratch;
use crate::server::peer::{Counts, Line, sums};
use crate::server::served::{Served, eventually};
use crate::server::stored::{copy, fixture};

/// Round 1 was pruned, round 2 founded a standing cohort, and round 3 was aborted. Round 4 was left just
/// before its sum.
#[test]
fn version_1_opens_and_its_unfinished_round_completes() {
    let (scratch, database) = (Scratch::new(), Postgres::start());
    copy(&fixture().with_file_name("cluster-1"), &scratch.path(""));
    database.query(&fs::read_to_string(scratch.path("database.sql")).unwrap());
    let options = format!("--objects objects --database {}", database.url());
    let served = Served::on(scratch, "true", &options);
    assert_eq!(served.run("enroll --list").0, "c-0\nc-1\nc-2\nc-3 (revoked)\n");
    assert!(Line::open(&served, &served.credential(0)).is_ok());
    served.refuse("round status 1", "was deleted");
    assert_eq!(sums(&served, 2), Counts::sum(0..3));
    assert!(served.run("round status 3").0.contains("the operator aborted the round"));
    eventually("the sum", || (served.status().phase == Phase::Done).then_some(()));
    assert_eq!(sums(&served, 4), Counts::sum(0..3));
    let resumed = served.json("round open --values 7 --policy strict --standing resume");
    assert!(resumed["round"] == 5 && resumed["seats"] == 3);
}
