//! `--compress` and `--send-as`, from `plan` to a device by message.

use std::fs;

use ringsum::files::{Dtype, Tensors};
use ringsum_aggregator::Phase;
use ringsum_client::message::{Event, Wants};
use ringsum_client::tensors::{self as device, Model, Tensor, Training, Values};
use ringsum_client::{Settings, trustee};
use ringsum_tests::messages::{Radio, messenger};

use crate::scratch::Scratch;
use crate::server::messages::post;
use crate::server::served::{Process, Served, eventually};
use crate::server::trusted::Trusted;
use crate::training::checkpoint::{THREE, assert_averaged};

const VALUES: usize = 10_000;
/// What each trainer of [`trainers`] adds to every value. It is less than half a step of either type at 1.
const STEP: f32 = 1e-4;

/// Values from 1 to 2, few of which 16 bits hold.
fn model() -> Vec<f32> {
    (0..VALUES).map(|at| 1.0 + (at as f32 * 0.618).fract()).collect()
}

/// The nearest value of this type.
fn rounded(x: f32, dtype: Dtype) -> f32 {
    let steps = if dtype == Dtype::F16 { 1024.0 } else { 128.0 };
    (x * steps).round_ties_even() / steps
}

impl Scratch {
    fn put_floats(&self, file: &str, values: &[f32]) {
        self.put(file, &Tensors::from_f32(values).unwrap());
    }

    /// Checks that `file` has f32 that are within `bound` of the model plus `change`.
    #[track_caller]
    fn assert_moved(&self, file: &str, change: f32, bound: f64) {
        let result = self.tensors(file);
        assert_eq!(result.layout(), Tensors::from_f32(&model()).unwrap().layout());
        for (got, x) in result.iter().flat_map(|tensor| tensor.floats()).zip(model()) {
            let expected = f64::from(x) + f64::from(change);
            assert!((got - expected).abs() <= bound, "{got} is not {expected}");
        }
    }
}

#[test]
fn a_devices_round_of_10_000_values_is_two_exchanges_and_under_52_kb() {
    let fleet = Trusted::by_message(32, "");
    let served = &fleet.served;
    served.put_floats("model.npy", &model());
    let options = "--policy trustee --deltas --send-as f16 --compress --error 1.3e-4";
    served.run(&format!("round open --model model.npy {options}"));
    eventually("the trustee", || (served.status().phase == Phase::Upload).then_some(()));
    for number in 0..32 {
        let (mut values, mut copy) = (vec![0.0; VALUES], vec![0; 4 * VALUES]);
        let mut tensors = [Tensor::f32("", &[VALUES as u64], &mut values)];
        let train = |model: &mut Model| {
            let Some([Values::F32(values)]) = model.get_mut([""]) else { return Training::Failed };
            values.iter_mut().for_each(|x| *x += number as f32 / 4.0);
            Training::Done
        };
        let app = device::Tensors::new(&mut tensors, train).with_copy(&mut copy);
        let credential = fs::read(served.path(format!("c-{number}.credential"))).unwrap();
        let credential = trustee::Credential::parse(&credential).unwrap();
        let workspace = vec![0; trustee::workspace_words(1024, 1)];
        let client = trustee::Client::new(credential, workspace, app, Settings::default());
        let mut radio = Radio::new(messenger(client, Wants::default(), 1024), rand::random());
        let (mut up, mut down, mut answer) = (0, 0, Vec::new());
        for _ in 0..2 {
            let body = radio.turn(&answer).unwrap();
            answer = post(served.http(), &body).1;
            up += body.len();
            down += answer.len();
        }
        radio.turn(&answer).unwrap();
        assert_eq!(radio.events.last(), Some(&Event::Uploaded { round: 1 }));
        assert!(up + down <= 52_000, "{up} bytes up and {down} down");
        if number == 0 {
            println!("{up} bytes up and {down} down");
        }
    }
    served.run("round status --wait");
    served.run("round result --out out.npy");
    // The mean of the devices' changes, and the rounding of the result to f32.
    served.assert_moved("out.npy", 31.0 / 8.0, 1.3e-4 + 1e-6);
}

#[test]
fn a_checkpoint_keeps_its_bound_and_its_integers_under_every_policy() {
    let scratch = Scratch::new();
    let mean = scratch.put_fleet(&[1, 30, 200]);
    let line = format!(
        "simulate {THREE} --keep-types --out out.safetensors --clip *var=5000 \
         --compress --error 0.01"
    );
    for options in [
        "--weights 1,30,200",
        "--weights 1,30,200 --model start.safetensors --deltas --finish key --precompute",
        "--weights 1,30,200 --output-client 1",
        "--weights 1,30,200 --policy trustee --trustees 2",
        "--public-weights 1,30,200 --policy strict",
    ] {
        let report = scratch.json(&format!("{line} {options}"));
        assert!(report["sent_bits"].as_u64() < report["q_bits"].as_u64(), "{report}");
        assert_averaged(&scratch.tensors("out.safetensors"), &mean, 0.01);
    }
}

#[test]
fn under_noise_the_error_has_a_default() {
    let scratch = Scratch::new();
    scratch.put_floats("same.npy", &model());
    let line =
        "simulate same.npy same.npy same.npy --model same.npy --deltas --out out.npy --compress";
    let report = scratch.json(&format!("{line} --policy trustee --dp-clip 1 --dp-noise 0.3"));
    let number = |field: &str| report[field].as_f64().unwrap();
    assert!(number("error_bound") <= number("noise_deviation") / 20.0 + 1e-6, "{report}");
    scratch.assert_moved("out.npy", 0.0, 10.0 * number("noise_deviation"));
}

#[test]
fn a_result_that_is_all_error_is_warned_of() {
    let served = Served::new(3);
    served.put_floats("same.npy", &model());
    let _clients = served.clients(0..3, "same.npy");
    let line = "round open --model same.npy --deltas --compress --error 0.01 --out out.npy";
    let (_, warnings) = served.run(line);
    assert!(warnings.contains("no change is above the --error"), "{warnings}");
    served.assert_moved("out.npy", 0.0, 0.01);
}

/// Three clients whose trainers wait for the test.
fn trainers(served: &Served) -> [Process; 3] {
    [0, 1, 2].map(|client| {
        let train = "touch ready-#-$RINGSUM_ROUND; until [ -e go-$RINGSUM_ROUND ]; do sleep 0.01; done; \
            cp trained.npy new-#.npy";
        let mut command = served.client_command(client, "new-#.npy --model model-#.npy --rounds 0");
        Process::spawn(command.args(["--train", &train.replace('#', &client.to_string())]))
    })
}

/// Waits until they have a round's model, and gives it. It must have come back as f32.
fn sent_model(served: &Served, round: u64) -> Vec<f32> {
    for client in 0..3 {
        let ready = served.path(format!("ready-{client}-{round}"));
        eventually("a trainer", || ready.exists().then_some(()));
    }
    let model = served.tensors("model-0.npy");
    assert_eq!(model.layout().tensors()[0].dtype, Dtype::F32);
    model.iter().flat_map(|tensor| tensor.floats()).map(|x| x as f32).collect()
}

fn train(served: &Served, round: u64) {
    let trained = Vec::from_iter(sent_model(served, round).iter().map(|x| x + STEP));
    served.put_floats("trained.npy", &trained);
    fs::write(served.path(format!("go-{round}")), "").unwrap();
}

#[test]
fn changes_that_the_copy_cannot_show_add_up_through_a_restart_and_an_interruption() {
    for dtype in [Dtype::F16, Dtype::Bf16] {
        let mut served = Served::new(3);
        served.put_floats("start.npy", &model());
        let _clients = trainers(&served);
        let line = format!(
            "round open --model start.npy --deltas --send-as {dtype} --clip 0.001 --compress \
             --error 1e-6 --rounds 3 --out out.npy"
        );
        let mut operator = served.spawn(&line);
        assert_eq!(
            sent_model(&served, 1),
            Vec::from_iter(model().iter().map(|&x| rounded(x, dtype)))
        );
        train(&served, 1);
        operator.await_log("round 2 (2/3)");
        operator.kill();
        train(&served, 2);
        served.run("round status --wait");
        served.restart();

        let mut operator = served.spawn(&line);
        train(&served, 3);
        assert!(operator.succeed().starts_with("round 2 (2/3)"));
        served.assert_moved("out.npy", 3.0 * STEP, 3.0 * 1.3e-6);
    }
}

#[cfg(feature = "cluster")]
#[test]
fn any_node_of_a_cluster_adds_the_mean_to_the_full_model() {
    let mut cluster = crate::cluster::nodes::Cluster::new(3);
    cluster.served.put_floats("start.npy", &model());
    let _clients = trainers(&cluster.served);
    let line =
        "round open --model start.npy --deltas --send-as f16 --clip 0.001 --compress --error 1e-6";
    cluster.served.run(&format!("{line} --api {}", cluster.nodes[0].api));
    train(&cluster.served, 1);
    cluster.served.run(&format!("round status --wait --api {}", cluster.nodes[1].api));
    cluster.destroy(0);
    cluster.served.run(&format!("round result --out out.npy --api {}", cluster.nodes[2].api));
    cluster.served.assert_moved("out.npy", STEP, 1.3e-6);
}

#[test]
fn simulate_gives_the_servers_result_and_refuses_a_model_that_the_type_cannot_hold() {
    let scratch = Scratch::new();
    scratch.put_floats("model.npy", &model());
    let trained = model().into_iter().map(|x| rounded(x, Dtype::F16) + 0.5);
    scratch.put_floats("new.npy", &Vec::from_iter(trained));
    let line = "simulate new.npy new.npy new.npy --model model.npy --out out.npy";
    let report = scratch.json(&format!("{line} --deltas --send-as f16"));
    scratch.assert_moved("out.npy", 0.5, report["error_bound"].as_f64().unwrap());
    fs::remove_file(scratch.path("out.npy")).unwrap();

    scratch.refuse(&format!("{line} --send-as f16"), "--send-as needs --deltas");
    scratch.refuse(&format!("{line} --compress"), "give one, as in --error");
    scratch.refuse(&format!("{line} --compress --error 1 --scheme bfv"), "leave out --scheme");
    scratch.put_floats("model.npy", &[65_520.0; VALUES]);
    scratch.refuse(&format!("{line} --deltas --send-as f16"), "a value that f16 cannot hold");
}

#[test]
fn plan_suggests_each_option_only_while_it_would_help_and_the_saving_is_true() {
    let scratch = Scratch::new();
    let line = "plan --clients 32 --values 10000 --policy trustee";
    let before = scratch.json(line);
    let mut options = String::new();
    let suggestions = before["suggestions"].as_array().unwrap();
    for (suggestion, field) in suggestions.iter().zip(["upload_bytes", "download_bytes"]) {
        let (flags, saving) = suggestion.as_str().unwrap().split_once(" would ").unwrap();
        options += &format!(" {flags}");
        let after = scratch.json(&format!("{line} {flags}"));
        let left = after[field].as_f64().unwrap() / before[field].as_f64().unwrap();
        assert!(
            saving.contains(&format!(" {:.0}% ", 100.0 * (1.0 - left))),
            "{suggestion}: {left}"
        );
    }
    assert!(options.contains("--compress --error") && options.contains("--deltas --send-as f16"));
    let (report, _) = scratch.run(&format!("{line}{options}"));
    assert!(
        report.contains("2 by message, 10 on TCP") && !report.contains("suggestion"),
        "{report}"
    );
    assert!(scratch.json("plan --clients 32 --values 9")["round_trips"]["message"].is_null());
}
