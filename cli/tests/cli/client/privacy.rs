//! Repeats, weak graphs, limits that declining would show, and weights of 0.

use std::fs;

use super::{await_status, succeed, trainer};
use crate::server::served::Served;

const REPEAT: &str = "was sent in round 1";

#[test]
fn a_repeat_is_warned_of_or_declined_across_restarts_and_formats() {
    let served = Served::new(5);
    let mut first = served.clients(0..5, "client-#.npy --no-repeats");
    served.run("round open --like mean.npy --wait");
    for client in &mut first {
        client.succeed();
        assert!(!client.log().contains(REPEAT));
    }

    fs::copy(served.path("client-0.npy"), served.path("renamed.npy")).unwrap();
    let mut warned = served.clients([0], "renamed.npy").remove(0);
    let mut fresh = served.clients([1], "client-6.npy --no-repeats");
    fresh.extend(served.clients([2], "client-7.npy --no-repeats"));
    let mut read = served.clients([3], "client-#.npy --no-repeats").remove(0);
    let mut trained = trainer(&served, 4, "new.npy --no-repeats", "cp client-4.npy new.npy");
    let status = served.json("round open --like mean.npy --lost 0.5 --deadline 9999 --wait");
    assert_eq!(status["roster"], serde_json::json!(["c-0", "c-1", "c-2"]));
    warned.succeed();
    assert!(warned.log().contains(REPEAT));
    succeed(fresh);
    read.fail(REPEAT);
    trained.fail(REPEAT);
    await_status(&served, "c-3  lost in join: it left: the client has sent this update before");
    await_status(&served, "c-4  lost in upload: it left: the client has sent this update before");

    let mut files = fs::read_dir(served.path("")).unwrap().map(|entry| entry.unwrap().path());
    let record = files.find(|path| path.extension() == Some("sent".as_ref())).unwrap();
    let client = record.file_name().unwrap().to_str().unwrap()[2..3].parse().unwrap();
    fs::write(&record, "").unwrap();
    served.clients([client], "mean.npy --no-repeats")[0].fail("is damaged");
    served.clients([client], "mean.npy")[0].await_log("will go unnoticed");
}

#[test]
fn a_client_can_refuse_a_graph_that_few_colluders_break() {
    let served = Served::new(100);
    served.run("round open --like mean.npy --corrupt 0 --lost 0");
    served.clients([0], "client-0.npy --min-corrupt 0.1")[0].fail("promises less privacy");
    served.run("round abort");
    served.run("round open --like mean.npy");
    served.clients([0], "client-0.npy --min-corrupt 0.6")[0].fail("promises less privacy");
    let _joined = served.clients([1], "client-1.npy --min-corrupt 0.1");
    await_status(&served, "c-1  join: answered");
    served
        .refuse("client a --credential b --server c:1 --min-corrupt 10", "a fraction from 0 to 1");
}

#[test]
fn a_client_that_clamps_shows_neither_its_weight_nor_its_integers() {
    let served = Served::new(3);
    served.write_integers("wide.npy", [1000, -1000, 5]);
    served.write_integers("ones.npy", [1, 1, 1]);
    let mut clamping = served.clients([0], "wide.npy --weight 500 --clamp").remove(0);
    let others = served.clients(1..3, "ones.npy");
    let status =
        served.json("round open --like ones.npy --bits 8 --max-weight 10 --sum --out out.npy");
    assert_eq!(status["total_weight"], 12);
    let sums = served.values("out.npy");
    assert!(
        sums[0] >= 1272.0 && sums[0] <= 1282.0 && sums[1..] == [4.0 - sums[0], 52.0],
        "{sums:?}"
    );
    clamping.succeed();
    assert!(clamping.log().contains("clamped"), "{}", clamping.log());
    succeed(others);
}

#[test]
fn clients_of_weight_zero_do_not_fill_the_roster() {
    let served = Served::new(4);
    let start = |weights: [u32; 4]| -> Vec<_> {
        let line = |client| format!("client-#.npy --weight {}", weights[client]);
        (0..4).flat_map(|client| served.clients([client], &line(client))).collect()
    };
    let _clients = start([0, 0, 0, 7]);
    served
        .spawn("round open --like mean.npy --max-weight 9 --out out.npy")
        .fail("too many clients");
    assert!(!served.path("out.npy").exists());
    drop(_clients);

    let clients = start([0, 1, 1, 1]);
    let status = served.json("round open --like mean.npy --out out.npy");
    assert_eq!(status["roster"], serde_json::json!(["c-1", "c-2", "c-3"]));
    served.assert_mean("out.npy", &[0, 1, 1, 1]);
    succeed(clients);
}
