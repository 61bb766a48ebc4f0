//! Rounds with noise, from a host's side.

use super::checkpoint::THREE;
use crate::scratch::Scratch;

const NOISE: &str = "--policy trustee --dp-clip 0.5 --dp-noise 2";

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
