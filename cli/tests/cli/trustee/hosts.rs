//! `ringsum client` with a credential that pins a trustee.

use serde_json::Value;

use super::{Fleet, OPEN};
use crate::server::served::eventually;

#[test]
fn a_host_exits_after_its_upload_unless_it_waits_for_the_result() {
    let fleet = Fleet::new(5, "");
    fleet.run(OPEN);
    let mut first = fleet.clients([0], "client-#.npy --json").remove(0);
    let report: Value = serde_json::from_str(&first.succeed()).unwrap();
    assert_eq!([&report["uploaded"], &report["delivered"]], [1, 0]);
    // The plan counts ML-KEM's 1,088 bytes, so an upload without them would fall short of it.
    let planned = fleet.json("plan --clients 5 --like mean.npy --policy trustee");
    assert!(report["upload_bytes"].as_u64() > planned["upload_bytes"].as_u64());

    // A second run sends nothing. One that is killed as it waits fetches the result when it is back.
    let mut again = fleet.clients([0], "client-7.npy").remove(0);
    again.succeed();
    assert!(again.log().contains("has this client's upload already"));
    let mut waiting = fleet.clients(1..3, "client-#.npy --out got-#.npy");
    let noted = || {
        std::fs::read_dir(fleet.path(""))
            .unwrap()
            .flatten()
            .filter(|file| file.path().extension() == Some("awaited".as_ref()))
            .count()
    };
    eventually("both to wait", || (noted() == 2).then_some(()));
    waiting[1].kill();
    fleet.run("round close");
    waiting[0].succeed();
    fleet.clients([2], "client-#.npy --out got-#.npy")[0].succeed();
    (1..3).for_each(|client| fleet.assert_mean(&format!("got-{client}.npy"), &[1; 3]));

    // It then looks to the next round, and not to that result again.
    let next = fleet.clients([2], "client-#.npy --out got-#.npy").remove(0);
    fleet.run(OPEN);
    next.await_log("round 2: upload");
}

#[test]
fn a_host_never_declines_for_the_size_of_its_values_or_its_weight() {
    let fleet = Fleet::new(3, "");
    fleet.write_integers("wide.npy", [1000, -1000, 5]);
    fleet.write_integers("ones.npy", [1, 1, 1]);
    let mut clients = fleet.clients([0], "wide.npy --weight 500 --rounds 2");
    clients.extend(fleet.clients(1..3, "ones.npy --rounds 2"));
    for (bits, weight) in [(8, 10), (5, 2)] {
        let open = "round open --like ones.npy --policy trustee --sum --out out.npy";
        fleet.run(&format!("{open} --bits {bits} --max-weight {weight}"));
        let (limit, weight) = (f64::from(1 << (bits - 1)), f64::from(weight));
        let sums = fleet.values("out.npy");
        assert!((limit - 1.0..=limit).contains(&((sums[0] - 2.0) / weight)), "{sums:?}");
        assert_eq!(sums[1..], [2.0 - limit * weight, 2.0 + 5.0 * weight]);
    }
    clients.iter_mut().for_each(|client| drop(client.succeed()));
    assert!(clients[0].log().contains("clamped") && !clients[1].log().contains("clamped"));
}

#[test]
fn each_kind_of_credential_declines_the_other_kind_of_round() {
    let fleet = Fleet::new(3, "");
    fleet.run("enroll c-3");
    fleet.run("round open --like mean.npy");
    fleet.clients([0], "client-#.npy")[0].fail("trustees");
    fleet.run("round abort");
    fleet.run(OPEN);
    fleet.clients([3], "client-#.npy")[0].fail("trustees");
}
