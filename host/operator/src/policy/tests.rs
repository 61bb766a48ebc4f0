use ringsum_aggregator::{Options, Plan};
use ringsum_tensors::files::{Layout, TensorInfo};
use serde_json::{Value, json};

use crate::{RoundRequest, options::Name};

fn request(options: &Value, mut rest: Value) -> RoundRequest {
    rest["layout"] = json!(Layout::new(vec![TensorInfo::vector(100)]).unwrap());
    rest["options"] = options.clone();
    serde_json::from_value(rest).unwrap()
}

#[test]
fn a_refusal_says_which_option_is_at_fault() {
    let noise = |name: &str, value: Value| {
        let mut options =
            json!({ "policy": "trustee", "deltas": true, "dp_clip": 1, "dp_noise": 2 });
        options[name] = value;
        options
    };
    let noisy = noise("deltas", json!(true));
    let weights = json!({ "public_weights": { "a": 2 } });
    let none = json!({});
    for (options, rest, option) in [
        (json!({ "deltas": true, "sum": true }), &none, Name::Sum),
        (json!({ "trustees": 2 }), &none, Name::Trustees),
        (json!({ "error": 0 }), &none, Name::Error),
        (json!({ "clip": -1 }), &none, Name::Clip),
        (json!({ "policy": "strict", "lost": 0.95 }), &none, Name::Lost),
        (json!({ "policy": "strict", "finish": "key" }), &weights, Name::PublicWeights),
        (json!({ "policy": "trustee" }), &json!({ "output_client": "a" }), Name::OutputClient),
        (json!({}), &json!({ "standing": "found" }), Name::Standing),
        (json!({}), &json!({ "sample": 3, "clients": 3 }), Name::Clients),
        (json!({}), &json!({ "sample": 3, "standing": "resume" }), Name::Sample),
        (json!({}), &json!({ "metrics": ["a", "a"] }), Name::Metrics),
        (json!({}), &json!({ "deadlines": { "join": 0 } }), Name::JoinDeadline),
        (noise("dp_clip", Value::Null), &none, Name::DpClip),
        (noise("dp_noise", Value::Null), &none, Name::DpNoise),
        (noise("dp_delta", json!(1)), &none, Name::DpDelta),
        (noise("policy", json!("strict")), &none, Name::Policy),
        (noise("deltas", json!(false)), &none, Name::Deltas),
        (noise("sum", json!(true)), &none, Name::Sum),
        (noise("clip", json!(1)), &none, Name::Clip),
        (noise("preset", json!("paper-1")), &none, Name::Preset),
        (noisy.clone(), &json!({ "max_weight": 2 }), Name::MaxWeight),
        (noisy.clone(), &json!({ "metrics": ["loss"] }), Name::Metrics),
        (noisy.clone(), &weights, Name::PublicWeights),
    ] {
        let error = request(&options, rest.clone()).parse().unwrap_err();
        assert_eq!(error.option, option, "{options} {rest}: {error}");
    }
}

/// The planner, given the same options flat, is the judge of what goes together and of the plan.
#[test]
fn every_combination_is_planned_or_refused_as_the_planner_would() {
    use ringsum_aggregator::{Finish, Policy, Preset};

    let policies = [
        ("strict", Policy::Strict),
        ("resilient", Policy::Resilient),
        ("trustee", Policy::Trustee),
    ];
    let mut planned = 0;
    for (name, policy) in policies {
        for switches in 0..1 << 7 {
            let is_on = |switch: u32| switches >> switch & 1 == 1;
            let mut options = json!({ "policy": name, "no_clip_counts": true });
            let mut rest = json!({});
            let mut flat = Options::new(12, 100);
            flat.policy = policy;
            if is_on(0) {
                options["finish"] = json!("key");
                flat.finish = Finish::Key;
            }
            if is_on(1) {
                options["preset"] = json!("paper-3");
                flat.preset = Some(Preset::Paper3);
            }
            if is_on(2) {
                options["corrupt"] = json!(0.2);
                options["min_roster"] = json!(5);
                flat.corrupt = 0.2;
                flat.min_roster = 5;
            }
            if is_on(3) {
                options["deltas"] = json!(true);
                options["dp_clip"] = json!(0.5);
                options["dp_noise"] = json!(2);
                flat.clip = 0.5;
                flat.noise = Some(2.0);
            }
            if is_on(4) {
                rest["public_weights"] = json!({ "a": 1, "b": 7 });
                flat.public_weights = true;
                flat.max_weight = 7;
            }
            if is_on(5) {
                rest["max_weight"] = json!(40);
                flat.max_weight = 40;
            }
            if is_on(6) {
                rest["output_client"] = json!("a");
                flat.hidden_output = true;
            }
            let request = request(&options, rest);
            // What parses can be planned: no combination is left for the planner to refuse.
            let plan = request.parse().ok().map(|policy| policy.plan(12).unwrap().plan);
            assert_eq!(plan, Plan::new(&flat).ok(), "{request:?}");
            planned += usize::from(plan.is_some());
        }
    }
    assert!(planned > 80, "{planned}");
}
