//! Clips, differences and error bounds, and who is told when a range is wrong.

use ringsum::files::Tensors;
use serde_json::json;

use super::checkpoint::{THREE, assert_averaged, checkpoint, first_model, train};
use crate::scratch::Scratch;
use crate::server::served::Served;
use crate::server::trusted::Trusted;

const DELTAS: &str = "--model start.safetensors --deltas --clip 0.1 --clip *.running_var=50";

#[test]
fn clips_and_differences_give_the_mean_in_every_mode() {
    let scratch = Scratch::new();
    let mean = scratch.put_fleet(&[3, 10, 200]);
    for options in [
        "--weights 3,10,200",
        "--weights 3,10,200 --scheme ckks --finish key",
        "--weights 3,10,200 --bits 40 --precompute",
        "--weights 3,10,200 --preset paper-4",
        "--public-weights 3,10,200 --policy strict",
    ] {
        for ranges in [DELTAS, "--keep-types --clip stem.*=5000 --clip *.weight=2"] {
            let line = format!("simulate {THREE} {ranges} {options} -o out.safetensors --json");
            let (stdout, stderr) = scratch.run(&line);
            let bounds =
                &serde_json::from_str::<serde_json::Value>(&stdout).unwrap()["error_bounds"];
            let [fine, coarse] =
                ["stem.weight", "stem.bn.running_var"].map(|n| bounds[n].as_f64().unwrap());
            assert!(stderr.is_empty() && fine < 1e-6 && coarse < 2e-3, "{line}: {stderr} {bounds}");
            let result = scratch.tensors("out.safetensors");
            assert_averaged(&result, &mean, coarse);
            let weights = &super::checkpoint::values(&result)["stem.weight"];
            assert!(weights.iter().zip(&mean["stem.weight"]).all(|(a, b)| (a - b).abs() <= fine));
        }
    }
}

#[test]
fn simulate_names_the_tensor_and_an_option_that_mends_it() {
    let scratch = Scratch::new();
    scratch.put_fleet(&[1; 3]);
    let line = format!("simulate {THREE} --keep-types -o out.safetensors");
    let warning = "0.safetensors: tensor \"stem.bn.running_var\": 2 value(s) clipped to ±8; a larger \
        clip keeps them, as in --clip 'stem.bn.running_var=10000'";
    assert!(scratch.run(&line).1.contains(warning));
    assert_eq!(scratch.run(&format!("{line} --clip stem.bn.running_var=10000")).1, "");

    scratch.put("tiny.npy", &Tensors::from_f32(&[2e-7, -3e-7, 0.0]).unwrap());
    let line = "simulate tiny.npy tiny.npy tiny.npy -o out.npy";
    let warning =
        "2 value(s) became 0, since the step is 3.8e-6; use a smaller clip, as in --clip 1e-6";
    assert!(scratch.run(line).1.contains(warning));
    assert_eq!(scratch.run(&format!("{line} --clip 1e-6")).1, "");
}

#[test]
fn on_wire_version_1_the_operator_is_told_what_the_model_and_the_result_show() {
    let served = Served::new(3);
    served.put_fleet(&[1; 3]);
    let clients = served.clients(0..3, "#.safetensors");
    let (_, opened) = served.run("round open --model start.safetensors");
    assert!(opened.contains("in the model, tensor \"stem.bn.running_var\": 2 value(s) clipped"));
    let (_, ended) = served.run("round result --out out.safetensors");
    assert!(
        ended.contains("\"stem.bn.running_var\": the result reaches the clip of ±8"),
        "{ended}"
    );
    for mut client in clients {
        client.succeed();
        assert!(client.log().contains("--clip 'stem.bn.running_var=10000'"));
    }

    served.put("tiny.npy", &Tensors::from_f32(&[2e-7, -3e-7]).unwrap());
    let clients = served.clients(0..3, "tiny.npy --rounds 2");
    let (_, stderr) = served.run("round open --like tiny.npy --out out.npy");
    assert!(stderr.contains("every value is 0, to within the step of 3.8e-6"), "{stderr}");
    clients[0].await_log("2 value(s) became 0");
    let (_, stderr) = served.run("round open --like tiny.npy --out out.npy --clip 1e-6");
    assert!(!stderr.contains("warning"), "{stderr}");
}

#[test]
fn one_clients_clipping_reaches_the_operator_as_a_private_sum() {
    let mut served = Served::new(4);
    served.put_fleet(&[1; 4]);
    // The means stay well within the clip.
    let far = (0..4).fold(first_model(), |model, _| train(&model, 3));
    served.put("3.safetensors", &far);
    let beyond = |(a, b): &(f64, f64)| (a - b).abs() > 0.1;
    let [near, far] =
        [first_model(), far].map(|t| super::checkpoint::values(&t)["stem.weight"].clone());
    let count = near.into_iter().zip(far).filter(beyond).count();

    let _clients = served.clients(0..4, "#.safetensors");
    let line = format!("round open {DELTAS} --clip head.*=1 --clip *var=500 --out out.safetensors");
    let status = served.json(&line);
    assert_eq!(status["clipped"], json!({ "stem.weight": count as f64 / 4.0 }));
    let warning = "tensor \"stem.weight\": clients had changes clipped to ±0.1; a larger clip keeps \
        them, as in --clip 'stem.weight=X'";
    assert_eq!(status["warnings"], json!([warning]));

    // The model outlives the uploads, and the process.
    served.restart();
    assert!(served.run("round result --out again.safetensors").1.contains(warning));
    assert_eq!(served.tensors("again.safetensors"), served.tensors("out.safetensors"));
}

#[test]
fn a_change_that_bf16_rounds_away_is_told() {
    let served = Served::new(3);
    // One client moves by one step of bf16, and the mean by a third of one.
    for (file, head) in
        [("0.safetensors", 1.0), ("1.safetensors", 1.0), ("2.safetensors", 1.0078125)]
    {
        served.put(file, &checkpoint(|name, _| if name == "head.weight" { head } else { 1.0 }));
    }
    let _clients = served.clients(0..3, "#.safetensors");
    let warning = "tensor \"head.weight\": rounding to bf16 moves it by up to 2.6e-3";
    let (stdout, stderr) = served.run("round open --model 0.safetensors --deltas --wait");
    assert!(stderr.contains(&format!("{warning}, while its largest change is 2.6e-3")), "{stderr}");
    assert!(stdout.contains("before the rounding to its types"));
    let (_, stderr) = served.run(&format!("simulate {THREE} --error 1e-4 -o out.safetensors"));
    assert!(stderr.contains(&format!("{warning}, above the --error of 1e-4")), "{stderr}");
}

#[test]
fn a_change_that_bf16_rounds_away_is_told_without_deltas_too() {
    let served = Served::new(3);
    for (file, head) in
        [("0.safetensors", 1.0), ("1.safetensors", 1.0), ("2.safetensors", 1.0078125)]
    {
        served.put(file, &checkpoint(|name, _| if name == "head.weight" { head } else { 1.0 }));
    }
    let _clients = served.clients(0..3, "#.safetensors");
    let warning = "tensor \"head.weight\": rounding to bf16 moves it by up to 2.6e-3, while its \
        largest change is 2.6e-3";
    let simulate = format!("simulate {THREE} --model 0.safetensors -o out.safetensors");
    for line in ["round open --model 0.safetensors --wait", &simulate] {
        let (_, stderr) = served.run(line);
        assert!(stderr.contains(warning), "{line}: {stderr}");
        assert_eq!(stderr.matches("give it a wider type").count(), 1, "{line}: {stderr}");
    }
}

#[test]
fn under_trustees_the_operator_is_told_what_shows_of_clamping() {
    let trusted = Trusted::new(3, 1);
    let served = &trusted.served;
    served.write_integers("wide.npy", [1000, 5]);
    let _clients = served.clients(0..3, "wide.npy --weight 50 --rounds 0");
    let line = "round open --model wide.npy --policy trustee --wait";
    let (_, stderr) = served.run(&format!("{line} --bits 8 --max-weight 10"));
    assert!(
        stderr.contains("reaches the limit of 8 bits") && stderr.contains("every weight is 10"),
        "{stderr}"
    );
    assert!(served.run(line).1.contains("give --max-weight"));
    assert!(!served.run(&format!("{line} --max-weight 99")).1.contains("warning"));
}

#[test]
fn an_error_bound_of_1_5e_4_takes_the_smallest_ring() {
    let plan =
        Scratch::new().json("plan --clients 32 --values 1000000 --error 1.5e-4 --finish key");
    assert_eq!((&plan["scheme"], &plan["n"]), (&json!("ckks"), &json!(1024)));
    assert!(plan["upload_bytes"].as_u64().unwrap() <= 3_200_000);
    assert!(plan["error_bound"].as_f64().unwrap() <= 1.5e-4);
}

#[test]
fn an_error_bound_covers_the_largest_clip_and_a_missed_one_is_told() {
    let scratch = Scratch::new();
    let mean = scratch.put_fleet(&[1; 3]);
    let ranges = "--clip *var=5000 --error 1e-4";
    let report =
        scratch.json(&format!("simulate {THREE} {ranges} --keep-types -o out.safetensors"));
    assert_averaged(&scratch.tensors("out.safetensors"), &mean, 1e-4);
    let plan = scratch.json(&format!("plan --clients 3 --like start.safetensors {ranges}"));
    assert_eq!((&plan["bits"], &plan["values"]), (&report["bits"], &json!(90)));
    assert!((1e-5..=1e-4).contains(&plan["error_bound"].as_f64().unwrap()));
    // The counter needs room that the floats do not.
    let plan = scratch.json("plan --clients 3 --like start.safetensors --error 0.1");
    assert!(plan["bits"].as_u64().unwrap() >= 22);

    let options = "--scheme ckks --preset paper-2 --policy strict";
    let bound = &scratch.json(&format!("plan --clients 4 --values 2410 {options}"))["error_bound"];
    let line =
        format!("simulate {} -o out.npy {options} --error {bound}", ["mean.npy"; 4].join(" "));
    assert_eq!(scratch.run(&line).1, "");
    assert!(scratch.run(&format!("{line} --drop 0@upload")).1.contains("above the --error"));
}

#[test]
fn ranges_that_cannot_work_are_refused_with_the_cause() {
    let scratch = Scratch::new();
    scratch.put_fleet(&[1; 3]);
    for (options, expected) in [
        ("--clip running_var=9", "matches no tensor of floats; give a whole name such as"),
        ("--clip *count=9", "integers are never clipped"),
        ("--clip *var=0", "the --clip of \"*var\" must be a positive number"),
        ("--clip *var=nan", "must be a positive number"),
        ("--clip *var=", "write X or NAME=X"),
        ("--clip 1 --clip 2", "give one --clip without a name"),
        ("--deltas", "give one with --model"),
        ("--deltas --sum --model start.safetensors", "--sum"),
        ("--model mean.npy", "0.safetensors: it has 6 tensor(s), but mean.npy has 1"),
        ("--model start.safetensors --deltas --bits 3", "the change in tensor \"stem.bn.count\""),
        ("--error 0", "--error must be a positive number"),
        ("--error 1e-17", "no parameters reach this --error"),
    ] {
        scratch.refuse(&format!("simulate {THREE} -o out.npz {options}"), expected);
    }
    let line = format!("simulate {THREE} --model start.safetensors -o start.safetensors");
    scratch.refuse(&line, "it is also an input");
}
