//! The ready application of devices, in a round with hosts: both must scale every value alike.

use std::fs;

use ringsum::client::{HostClient, HostOptions};
use ringsum_client::tensors::{Metric, Model, Tensor, Tensors, Trainer, Training, Values};
use serde_json::json;

use super::checkpoint::{assert_averaged, checkpoint, fed_avg, first_model, train, values};
use crate::server::served::{Process, Served};

/// Moves a few values by the setting `step`, one of them too far.
struct Stepper(f32);

impl Trainer for Stepper {
    fn setting(&mut self, key: &str, value: &str) -> bool {
        key == "step" && value.parse().map(|step| self.0 = step).is_ok()
    }

    fn train(&mut self, model: &mut Model) -> Training {
        let names = ["stem.weight", "stem.bn.running_var", "stem.bn.count"];
        let Some([Values::F32(weights), Values::F32(variances), Values::I16(count)]) =
            model.get_mut(names)
        else {
            return Training::Failed;
        };
        (weights[0], variances[2], count[0]) = (1.0, variances[2] + 512.0 * self.0, count[0] + 40);
        model.set_weight(5);
        model.report("loss", -1234.5);
        Training::Done
    }
}

#[test]
fn a_device_and_hosts_agree_on_every_clause() {
    let served = Served::new(3);
    served.put_fleet(&[1; 2]);
    fs::write(served.path("report"), r#"{"weight": 2, "metrics": {"loss": 0.25}}"#).unwrap();
    let _hosts = [0, 1].map(|host| {
        let train =
            format!("cp {host}.safetensors new-{host}.safetensors; cp report \"$RINGSUM_REPORT\"");
        Process::spawn(served.client_command(host, "new-#.safetensors").args(["--train", &train]))
    });
    let mut operator = served.spawn(
        "round open --model start.safetensors --out out.safetensors --deltas --clip 0.125 --clip *var=50 \
         --max-weight 5 --metrics loss --config step=0.0625 --json",
    );

    let (mut stem, mut variances, mut head) = ([0.0; 77], [0.0; 3], [0.0; 5]);
    let (mut count, mut mask, mut copy, mut metrics) =
        ([0], [0; 4], [0; 346], [Metric::new("loss")]);
    let mut tensors = [
        Tensor::f32("stem.weight", &[7, 11], &mut stem),
        Tensor::f32("stem.bn.running_var", &[3], &mut variances),
        Tensor::i16("stem.bn.count", &[], &mut count),
        Tensor::f32("head.weight", &[5], &mut head),
        Tensor::f32("unused", &[0], &mut []),
        Tensor::i8("mask", &[2, 2], &mut mask),
    ];
    let app =
        Tensors::new(&mut tensors, Stepper(0.0)).with_copy(&mut copy).with_metrics(&mut metrics);
    let mut device =
        HostClient::in_memory(&served.address, served.credential(2), app, HostOptions::default())
            .unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(device.round()).unwrap();
    assert_eq!(device.app().refusal(), None);

    let start = values(&first_model());
    let sent = checkpoint(|name, index| match (name, index) {
        ("stem.weight", 0) => 0.125,
        ("stem.bn.running_var", 2) => 4032.0,
        ("stem.bn.count", _) => 140.0,
        _ => start[name][index],
    });
    let mean = fed_avg(&[(train(&first_model(), 0), 2), (train(&first_model(), 1), 2), (sent, 5)]);
    let status: serde_json::Value = serde_json::from_str(&operator.succeed()).unwrap();
    assert_averaged(&served.tensors("out.safetensors"), &mean, 1.2e-5);
    assert_eq!(status["clipped"], json!({ "stem.weight": 5.0 / 9.0 }));
    let loss = (1.0 - 5.0 * 1234.5) / 9.0;
    assert!((status["metrics"]["loss"].as_f64().unwrap() - loss).abs() < 3e-8);

    let theirs = device.app().mean().unwrap();
    for name in ["stem.weight", "stem.bn.running_var", "head.weight"] {
        let pairs = theirs.f32(name).unwrap().iter().zip(&mean[name]);
        pairs.for_each(|(&got, mean)| {
            assert!((f64::from(got) - mean).abs() <= 2e-7 * mean.abs().max(1.0) + 1.2e-5)
        });
    }
    assert_eq!(
        f64::from(theirs.i16("stem.bn.count").unwrap()[0]),
        mean["stem.bn.count"][0].round()
    );
    assert!((f64::from(theirs.metric("loss").unwrap()) - loss).abs() < 1e-3);
}
