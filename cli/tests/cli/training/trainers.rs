//! What a `--train` command is told, and what it reports.

use std::fs;

use serde_json::{Value, json};

use crate::server::served::{Process, Served, eventually};
use crate::server::trusted::Trusted;

/// A client that sends its sample, and this report.
fn reporter(served: &Served, client: usize, line: &str, report: &str) -> Process {
    fs::write(served.path(format!("report-{client}")), report).unwrap();
    // The report's path must hold in another directory too.
    let train = "cp client-#.npy new-#.npy; echo \"$RINGSUM_CONFIG\" > config-#; \
        report=$(cat report-#); cd /; [ -z \"$report\" ] || echo \"$report\" > \"$RINGSUM_REPORT\"";
    let mut command = served.client_command(client, &format!("new-#.npy {line}"));
    Process::spawn(command.args(["--train", &train.replace('#', &client.to_string())]))
}

#[test]
fn settings_go_out_and_weights_and_metrics_come_back_at_any_width() {
    let served = Served::new(3);
    let reports = [
        r#"{"weight": 1, "metrics": {"loss": 0.123456, "seen": 1000000, "unasked": 5}}"#,
        r#"{"weight": 10.0, "metrics": {"loss": 2.5, "seen": -999999.5}}"#,
        r#"{"metrics": {"loss": 1e-4, "seen": 3}}"#,
    ];
    let _fleet =
        [0, 1, 2].map(|client| reporter(&served, client, "--rounds 0 --weight 7", reports[client]));
    let line = "round open --like mean.npy --max-weight 10 --metrics loss,seen --out out.npy";
    for options in ["--bits 2", "--scheme ckks", "--config lr=0.05 --config opt=adam --config n=3"]
    {
        let metrics = &served.json(&format!("{line} {options}"))["metrics"];
        for (name, sum) in [("loss", 0.123456 + 25.0 + 7e-4), ("seen", 1e6 - 9_999_995.0 + 21.0)] {
            assert!((metrics[name].as_f64().unwrap() - sum / 18.0).abs() < 3e-8, "{metrics}");
        }
        assert_eq!(metrics.as_object().unwrap().len(), 2);
    }
    served.assert_mean("out.npy", &[1, 10, 7]);
    let config: Value =
        serde_json::from_slice(&fs::read(served.path("config-1")).unwrap()).unwrap();
    assert_eq!(config, json!({ "lr": 0.05, "opt": "adam", "n": 3 }));
    assert!(served.run("round status").0.contains("loss 1.39579, seen -499999"));
}

#[test]
fn a_bad_report_costs_its_client_that_round_and_an_old_one_is_never_used() {
    let served = Served::new(4);
    let good = r#"{"weight": 2, "metrics": {"loss": 1}}"#;
    let fleet = [0, 1, 2, 3].map(|client| reporter(&served, client, "--rounds 0", good));
    for (report, expected) in [
        (good, "round 1: done"),
        ("", "the round averages the metric \"loss\", and there is none"),
        (r#"{"weight": 2, "metrics": {"loss": NaN}}"#, "is not a report"),
        (r#"{"weight": 0.5, "metrics": {"loss": 1}}"#, "a weight is a whole number"),
        (r#"{"wieght": 2, "metrics": {"loss": 1}}"#, "unknown field `wieght`"),
        (r#"{"weight": 3, "metrics": {"loss": 1}}"#, "a larger --max-weight"),
    ] {
        fs::write(served.path("report-3"), report).unwrap();
        let line =
            "round open --like mean.npy --max-weight 2 --metrics loss --deadline 9999 --wait";
        let status = served.json(line);
        assert_eq!(status["total_weight"], if report == good { 8 } else { 6 }, "{report}");
        assert_eq!(status["metrics"]["loss"], 1.0);
        fleet[3].await_log(expected);
    }
}

#[test]
fn rule_15_under_trustees_a_reported_weight_is_clamped_and_never_declined() {
    let trusted = Trusted::new(3, 1);
    let served = &trusted.served;
    let reports = ["", r#"{"weight": 3}"#, r#"{"weight": 900}"#];
    let fleet = [0, 1, 2].map(|client| reporter(served, client, "", reports[client]));
    served.run("round open --like mean.npy --policy trustee --max-weight 4 --out out.npy");
    served.assert_mean("out.npy", &[1, 3, 4]);
    fleet[2].await_log("its weight of 900 is clamped to 4");
}

#[test]
fn a_client_that_restarts_after_its_upload_fetches_the_model_again_for_the_result() {
    let trusted = Trusted::new(3, 1);
    let served = &trusted.served;
    let line = "client-#.npy --out result-#.npy";
    served.run("round open --model client-7.npy --deltas --policy trustee");
    let mut first = served.clients([0], line).remove(0);
    let files = || fs::read_dir(served.path("")).unwrap().map(|file| file.unwrap().path());
    eventually("its wait", || files().find(|file| file.extension() == Some("awaited".as_ref())));
    first.kill();
    let _others = served.clients(1..3, line);
    served.run("round status --wait");
    served.clients([0], line)[0].succeed();
    served.assert_mean("result-0.npy", &[1; 3]);
}

#[test]
fn with_an_output_client_the_clients_get_the_metrics_and_the_warnings() {
    let served = Served::new(3);
    let report = r#"{"metrics": {"loss": 0.5}}"#;
    let mut fleet =
        [0, 1, 2].map(|client| reporter(&served, client, "--out out-#.npy --json", report));
    let status = served
        .json("round open --like mean.npy --output-client c-0 --metrics loss --clip 0.01 --wait");
    assert_eq!(status["metrics"], json!({}));
    assert_eq!(serde_json::from_str::<Value>(&fleet[1].succeed()).unwrap()["metrics"]["loss"], 0.5);
    assert!(
        fleet[1].log().contains("done, loss 0.5")
            && fleet[1].log().contains("clients had values clipped")
    );
}

#[test]
fn settings_and_metrics_that_cannot_travel_are_refused() {
    let served = Served::new(3);
    for (options, expected) in [
        ("--config lr", "write KEY=VALUE"),
        ("--config =1", "needs a printable name"),
        ("--config a=1 --config a=2", "sets \"a\" twice"),
        (&format!("--config a={}", "x".repeat(236)), "at most 236 bytes"),
        ("--metrics a,a", "names \"a\" twice"),
        ("--error inf", "--error must be a finite number"),
        ("--clip *=inf", "--clip must be a finite number"),
        ("--rounds 2", "--rounds"),
    ] {
        served.refuse(&format!("round open --like mean.npy {options}"), expected);
    }
}
