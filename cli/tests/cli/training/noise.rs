//! Rounds with noise, from a host's side.

use ringsum::files::Tensors;

use super::checkpoint::{THREE, Values, assert_averaged, first_model, train, values};
use crate::scratch::Scratch;
use crate::server::served::Process;
use crate::server::trusted::Trusted;

const NOISE: &str = "--policy trustee --dp-clip 0.5 --dp-noise 2";

/// So little noise that the mean can be checked: 1e-7 on the sum.
const FAINT: &str =
    "--model start.safetensors --deltas --policy trustee --dp-clip 10 --dp-noise 1e-8 --bits 36";

/// The model plus the mean of these clients' changes to its floats, each within a norm of 10, over a
/// roster of three.
fn bounded_mean(clients: &[u64]) -> Values {
    let (start, mut mean) = (values(&first_model()), values(&first_model()));
    for &client in clients {
        let mut change = values(&train(&first_model(), client));
        change.retain(|name, _| !["mask", "stem.bn.count"].contains(&name.as_str()));
        for (name, values) in &mut change {
            values.iter_mut().zip(&start[name]).for_each(|(x, start)| *x -= start);
        }
        let norm = change.values().flatten().map(|x| x * x).sum::<f64>().sqrt();
        for (name, values) in change {
            let pairs = mean.get_mut(&name).unwrap().iter_mut().zip(values);
            pairs.for_each(|(mean, x)| *mean += x * (10.0 / norm).min(1.0) / 3.0);
        }
    }
    mean
}

#[test]
fn changes_are_scaled_to_the_bound_and_integers_stay_as_they_were() {
    let scratch = Scratch::new();
    scratch.put_fleet(&[1; 3]);
    let (_, stderr) = scratch.run(&format!("simulate {THREE} {FAINT} -o out.safetensors"));
    assert_averaged(&scratch.tensors("out.safetensors"), &bounded_mean(&[0, 1, 2]), 1e-6);
    assert!(stderr.contains("2 of 3 changes are scaled down"), "{stderr}");
    assert!(stderr.contains("noise covers no integers"), "{stderr}");
}

#[test]
fn the_noise_in_a_result_is_what_simulate_reports() {
    let scratch = Scratch::new();
    scratch.put("zero.npy", &Tensors::from_f32(&[0.0; 5000]).unwrap());
    let line =
        format!("simulate zero.npy zero.npy zero.npy --model zero.npy --deltas {NOISE} -o out.npy");
    let report = scratch.json(&format!("{line} --trustees 2"));
    let squares: f64 = values(&scratch.tensors("out.npy"))[""].iter().map(|x| x * x).sum();
    let reported = report["noise_deviation"].as_f64().unwrap();
    assert!((reported - 2f64.sqrt() / 3.0).abs() < 1e-9);
    // Eight standard errors.
    assert!(((squares / 5000.0).sqrt() / reported - 1.0).abs() < 0.08);
    let plan = scratch.json(&format!("plan --clients 3 --values 5000 {NOISE} --trustees 2"));
    assert_eq!(report["epsilon"].as_f64().unwrap(), plan["epsilon"].as_f64().unwrap());
}

#[test]
fn rule_19_a_trainer_that_goes_wrong_sends_zeros_and_tells_only_its_user() {
    let trusted = Trusted::new(3, 1);
    let served = &trusted.served;
    served.put_fleet(&[1; 3]);
    let trainer = |client, train: &str| {
        Process::spawn(served.client_command(client, "new-#.safetensors").args(["--train", train]))
    };
    let weighty =
        "cp 0.safetensors new-0.safetensors; echo '{\"weight\": 9}' > \"$RINGSUM_REPORT\"";
    let mut clients =
        [trainer(0, weighty), trainer(1, "exit 3"), trainer(2, "cp mean.npy new-2.safetensors")];
    let status = served.json(&format!("round open {FAINT} --dp-delta 1e-5 --out out.safetensors"));
    assert_averaged(&served.tensors("out.safetensors"), &bounded_mean(&[0]), 1e-6);
    assert_eq!([&status["total_weight"], &status["lost"]], [3, 0]);
    assert_eq!(status["delta"], 1e-5);
    for (client, told) in clients.iter_mut().zip(["weight of 9 is not used", "zeros", "zeros"]) {
        client.succeed();
        assert!(client.log().contains(told), "{}", client.log());
    }
    let line = format!("round open --model start.safetensors --deltas {NOISE} --metrics loss");
    served.spawn(&line).fail("noise covers no metrics");
}

#[test]
fn a_training_tells_the_epsilon_of_all_its_rounds() {
    let trusted = Trusted::new(3, 1);
    let served = &trusted.served;
    let _clients = served.clients(0..3, "client-#.npy --rounds 0");
    let report = served.json(&format!("round open --model mean.npy --deltas {NOISE} --rounds 3"));
    let epsilon = |rounds| {
        served.json(&format!("plan --clients 3 --values 9 {NOISE} --rounds {rounds}"))["epsilon"]
            .clone()
    };
    assert_eq!([&report["epsilon"], &report["total_epsilon"]], [&epsilon(1), &epsilon(3)]);
}

#[test]
fn a_resumed_training_counts_what_its_earlier_runs_cost() {
    let trusted = Trusted::new(3, 1);
    let served = &trusted.served;
    let line = "round open --model mean.npy --deltas --policy trustee --rounds 1";
    let mut operator = served.spawn(&format!("{line} --out a.npy --dp-clip 1 --dp-noise 1"));
    operator.await_log("(1/1)");
    served.run("round abort");
    operator.fail("was aborted");
    let _clients = served.clients(0..3, "client-#.npy --rounds 0");
    let report = served.json(&format!("{line} --out a.npy --dp-clip 1 --dp-noise 0.5"));
    // ρ = 1/2 + 2, as for five rounds of the first kind.
    let plan = served
        .json("plan --clients 3 --values 9 --policy trustee --dp-clip 1 --dp-noise 1 --rounds 5");
    assert_eq!(report["total_epsilon"], plan["epsilon"]);
}

#[test]
fn plan_gives_epsilon_and_the_noise_on_the_mean() {
    let scratch = Scratch::new();
    let line =
        format!("plan --clients 100 --values 9 {NOISE} --trustees 4 --rounds 20 --dp-delta 1e-5");
    let plan = scratch.json(&line);
    // Python's dp-accounting gives 12.30 through zCDP.
    assert!((plan["epsilon"].as_f64().unwrap() - 12.30).abs() < 0.01, "{plan}");
    assert!((plan["noise_deviation"].as_f64().unwrap() - 0.02).abs() < 1e-9, "{plan}");
    assert!(scratch.run(&line).0.contains("at δ = 1e-5 for 20 round(s)"));
    assert!(
        scratch.json("plan --clients 100 --values 9 --policy trustee").get("epsilon").is_none()
    );
}

#[test]
fn what_noise_cannot_cover_is_refused_with_the_reason() {
    let scratch = Scratch::new();
    scratch.put_fleet(&[1; 3]);
    let line = format!("simulate {THREE} --model start.safetensors -o out.safetensors");
    for (options, expected) in [
        ("--deltas --dp-clip 1 --dp-noise 1", "noise needs --policy trustee"),
        ("--deltas --policy trustee --dp-noise 1", "needs both --dp-clip and --dp-noise"),
        ("--deltas --policy trustee --dp-delta 1e-5", "needs both"),
        ("--deltas --policy trustee --dp-clip 0 --dp-noise 1", "--dp-clip must be a positive"),
        ("--deltas --policy trustee --dp-clip 1 --dp-noise 0", "--dp-noise must be a positive"),
        (NOISE, "add --model and --deltas"),
        (&format!("{NOISE} --deltas --dp-delta 1"), "between 0 and 1"),
        (&format!("{NOISE} --deltas --clip *var=9"), "leave out --clip"),
        (&format!("{NOISE} --deltas --weights 1,2,3"), "noise covers no weights"),
    ] {
        scratch.refuse(&format!("{line} {options}"), expected);
    }
}
