//! The ready application, in real rounds against plain arithmetic.

use std::time::Duration;

use rand::RngExt;
use ringsum_aggregator::{MemoryStaging, Options, Plan, Round, Scheme, Spec};
use ringsum_client::tensors::Values::{F32, I8, I16};
use ringsum_client::tensors::{Metric, Model, Refusal, Tensor, Tensors, Trainer, Training};
use ringsum_client::{
    Announcement, Application, Clause, Client, MemoryFlash, Outcome, Reason, Settings, Shape, Step,
};

use crate::world::{rng, workspace};

const STEP: f32 = 1.0 / 256.0;
/// By name: `count`, `fixed`, then `w`.
pub const VALUES: usize = 3 + 5 + 70;
const FIXED: std::ops::Range<usize> = 3..8;
const W: std::ops::Range<usize> = 8..VALUES;

/// Adds its own offsets to the model, as often as the setting `times` says.
#[derive(Clone)]
pub struct Adder {
    pub offsets: Vec<f64>,
    weight: u32,
    times: f64,
    /// What it returns before `Done`, last first.
    pub script: Vec<Training>,
    calls: usize,
}

impl Trainer for Adder {
    fn begin(&mut self) {
        self.times = 1.0;
    }

    fn setting(&mut self, key: &str, value: &str) -> bool {
        key == "times" && value.parse().map(|times| self.times = times).is_ok()
    }

    fn train(&mut self, model: &mut Model) -> Training {
        self.calls += 1;
        if let Some(early) = self.script.pop() {
            return early;
        }
        let Some([F32(w), I16(fixed), I8(count)]) = model.get_mut(["w", "fixed", "count"]) else {
            panic!("a tensor is missing");
        };
        let offsets = |from| self.offsets[from..].iter().map(|offset| offset * self.times);
        count.iter_mut().zip(offsets(0)).for_each(|(x, offset)| *x += offset as i8);
        fixed.iter_mut().zip(offsets(3)).for_each(|(x, offset)| *x += (offset * 256.0) as i16);
        w.iter_mut().zip(offsets(8)).for_each(|(x, offset)| *x += offset as f32);
        model.set_weight(self.weight);
        model.report("loss", self.weight as f32 * -1000.25);
        Training::Done
    }
}

pub type App = Tensors<'static, Adder>;

pub fn app(weight: u32) -> App {
    let mut rng = rng(weight.into());
    let offset = |index| match index {
        0..3 => f64::from(rng.random_range(-9..9)),
        _ => f64::from(rng.random_range(-256..256)) / 256.0,
    };
    let tensors = vec![
        Tensor::f32("w", &[7, 10], vec![0.0; 70].leak()),
        Tensor::i8("count", &[3], vec![0; 3].leak()),
        Tensor::i16("fixed", &[5], vec![0; 5].leak()).scaled(STEP),
    ];
    let offsets = (0..VALUES).map(offset).collect();
    Tensors::new(tensors.leak(), Adder { offsets, weight, times: 1.0, script: vec![], calls: 0 })
        .with_copy(vec![0; 3 + 10 + 280].leak())
        .with_metrics(vec![Metric::new("loss")].leak())
}

pub fn values(model: &Model) -> Vec<f64> {
    let count = model.i8("count").unwrap().iter().map(|&x| f64::from(x));
    let fixed = model.i16("fixed").unwrap().iter().map(|&x| f64::from(f32::from(x) * STEP));
    count.chain(fixed).chain(model.f32("w").unwrap().iter().map(|&x| x.into())).collect()
}

/// A model whose values every type holds exactly.
pub fn model(size: f64) -> Vec<f64> {
    (0..VALUES)
        .map(|i| if i < 3 { 40.0 * i as f64 - 40.0 } else { size * (i % 9) as f64 })
        .collect()
}

/// A round of three, with the model in these types and room for `extra` more values.
pub fn spec(
    model: &[f64],
    types: [&str; 3],
    extra: usize,
    change: impl FnOnce(&mut Options),
) -> Spec {
    let mut options = Options::new(3, VALUES + extra);
    options.max_weight = 10;
    change(&mut options);
    let shapes = [("count", &[3][..]), ("fixed", &[5]), ("w", &[7, 10])];
    let digest = shapes.map(|(name, dims)| Shape { name, integer: name == "count", dims });
    let mut spec = Spec::new(1, Plan::new(&options).unwrap(), Shape::digest(digest));
    let mut entries = Vec::new();
    for (((name, dims), dtype), range) in shapes.into_iter().zip(types).zip([0..3, FIXED, W]) {
        entries.push(format!(r#"{{"name":"{name}","dtype":"{dtype}","shape":{dims:?}}}"#));
        for &x in model.get(range).unwrap_or_default() {
            let single = (x as f32).to_bits();
            let half = if x == 0.0 { 0 } else { (single >> 13) - (112 << 10) };
            match dtype {
                "f64" => spec.model.extend(x.to_le_bytes()),
                "f32" => spec.model.extend(single.to_le_bytes()),
                "bf16" => spec.model.extend(&single.to_le_bytes()[2..]),
                "f16" => spec.model.extend((half as u16).to_le_bytes()),
                "i64" => spec.model.extend((x as i64).to_le_bytes()),
                _ => spec.model.push(x as i8 as u8),
            }
        }
    }
    let tensors = entries.join(",");
    spec.layout = format!(r#"{{"tensors":[{tensors}],"more":{{"a":"","dtype":"u8"}}}}"#).into();
    spec
}

pub const OWN: [&str; 3] = ["i8", "f32", "f32"];

type Member = Client<MemoryFlash, Vec<u32>, App>;

fn members(apps: [App; 3]) -> [Member; 3] {
    apps.map(|app| Client::new(MemoryFlash::new(2), workspace(), app, Settings::default()).unwrap())
}

/// Runs a round until each member is through with it. Returns how, and the sums if there are any.
fn play(spec: Spec, members: &mut [Member; 3]) -> ([Outcome; 3], Vec<i128>) {
    let (staging, mut now) = (MemoryStaging::default(), Duration::ZERO);
    let mut round = Round::open(spec, [1; 32], now, &staging).unwrap();
    let (mut outcomes, mut request, mut reply) = ([None; 3], [0; 301], Vec::new());
    for pass in 1..200 {
        for (id, member) in members.iter_mut().enumerate() {
            let mut rng = rng(round.spec().number << 8 | id as u64);
            let mut replied = false;
            while outcomes[id].is_none() {
                match member.step(replied.then_some(&reply), &mut request, &mut rng).unwrap() {
                    Step::Send(len) => {
                        round
                            .handle(id as u64, &request[..len], now, &staging, &mut reply)
                            .unwrap();
                        replied = true;
                    }
                    Step::Wait => break,
                    Step::Done { outcome, .. } => outcomes[id] = Some(outcome),
                }
            }
        }
        if let Some(tally) = round.tally() {
            round.tallied(tally.run(&staging, 1).unwrap(), now);
        } else if pass % 20 == 0 {
            now = round.deadline().unwrap_or(now);
            round.tick(now);
        }
    }
    let mut sums = vec![0; round.announcement().values()];
    round.read_sums(&staging, 0, &mut sums).ok();
    (outcomes.map(Option::unwrap), sums)
}

/// Checks each member's mean against the model plus the weighted mean of `delta(index, offset)`.
fn check(members: &[Member; 3], model: &[f64], error: f64, delta: impl Fn(usize, f64) -> f64) {
    let trainers = members.each_ref().map(|member| member.app().trainer());
    let total: f64 = trainers.iter().map(|trainer| f64::from(trainer.weight)).sum();
    for member in members {
        for (index, got) in values(member.app().mean().unwrap()).into_iter().enumerate() {
            let weighted = trainers.map(|t| f64::from(t.weight) * delta(index, t.offsets[index]));
            let mean = (model[index] * total + weighted.iter().sum::<f64>()) / total;
            let (mean, slack) = match index {
                0..3 => (mean.round_ties_even(), 0.0),
                3..8 => (mean, error + f64::from(STEP) / 2.0),
                _ => (mean, error + mean.abs() * 2e-7),
            };
            assert!((got - mean).abs() <= slack, "value {index}: {got}, not {mean}");
        }
    }
}

#[test]
fn the_model_goes_in_and_the_weighted_mean_comes_back_whatever_the_types_and_the_scheme() {
    let types = [OWN, ["i64", "f64", "bf16"], ["i8", "f16", "f64"]];
    for (types, scheme) in types.into_iter().zip([Scheme::Bfv, Scheme::Bfv, Scheme::Ckks]) {
        let (model, mut members) = (model(0.5), members([1, 2, 3].map(app)));
        let spec = spec(&model, types, 0, |o| (o.scheme, o.bits) = (Some(scheme), Some(16)));
        assert_eq!(play(spec, &mut members).0, [Outcome::Delivered; 3]);
        check(&members, &model, 2.5e-4, |_, offset| offset);
        assert_eq!(members[0].app().trainer().calls, 1);
    }
}

#[test]
fn every_clause_is_honoured_and_none_outlives_its_round() {
    // Far beyond any clip, which then holds for the differences alone.
    let (model, mut members) = (model(12.0), members([1, 2, 5].map(app)));
    let mut first = spec(&model, OWN, 5, |options| options.clip = 1.5);
    for clause in [
        Clause::Deltas,
        Clause::Setting { key: "times", value: "2" },
        Clause::Clip { values: W, clip: 0.75 },
        Clause::Metric { name: "loss", digits: VALUES..VALUES + 3 },
        Clause::ClipCount { values: FIXED, digits: VALUES + 3..VALUES + 4 },
        Clause::ClipCount { values: W, digits: VALUES + 4..VALUES + 5 },
    ] {
        first.add_clause(clause).unwrap();
    }
    let (outcomes, sums) = play(first, &mut members);
    assert_eq!(outcomes, [Outcome::Delivered; 3]);
    let clip = |index| {
        if index < 3 {
            99.0
        } else if index < 8 {
            1.5
        } else {
            0.75
        }
    };
    check(&members, &model, 1e-6, |index, offset| (2.0 * offset).clamp(-clip(index), clip(index)));
    let loss = members[0].app().mean().unwrap().metric("loss");
    assert_eq!(loss, Some(-1000.25 * (1.0 + 4.0 + 25.0) / 8.0));

    let clipped = |trainer: &Adder, range: std::ops::Range<usize>| {
        range.filter(|&index| (2.0 * trainer.offsets[index]).abs() > clip(index)).count() as u32
    };
    for (at, range) in [(VALUES + 3, FIXED), (VALUES + 4, W)] {
        let trainers = members.iter().map(|member| member.app().trainer());
        let count: u32 = trainers.map(|t| t.weight * clipped(t, range.clone())).sum();
        assert!(count > 0 && sums[at] == count.into());
    }
    let app = members[0].app();
    assert_eq!(app.model().clipped(), clipped(app.trainer(), 0..VALUES));

    let model = self::model(0.25);
    let mut second = spec(&model, OWN, 0, |_| {});
    second.number = 2;
    assert_eq!(play(second, &mut members).0, [Outcome::Delivered; 3]);
    check(&members, &model, 2e-6, |_, offset| offset);
    assert_eq!(members[0].app().mean().unwrap().metric("loss"), None);
}

#[test]
fn a_round_without_a_model_needs_the_last_result_or_values_of_the_devices_own() {
    let mut members = members([app(1).resumed(), app(2).without_model(), app(3).resumed()]);
    assert_eq!(play(spec(&[], OWN, 0, |_| {}), &mut members).0, [Outcome::Delivered; 3]);
    check(&members, &[0.0; VALUES], 2e-6, |_, offset| offset);
    assert_eq!(refusal(app(1), spec(&[], OWN, 0, |_| {})), Refusal::NoModel);
}

/// Why `odd` stays out of a round, having sent no value.
fn refusal(odd: App, spec: Spec) -> Refusal {
    let mut members = members([odd, app(2), app(3)]);
    let outcome = play(spec, &mut members).0[0];
    let reasons = [Reason::Declined, Reason::Unsupported, Reason::NoWeight];
    assert!(reasons.map(Outcome::Left).contains(&outcome), "{outcome:?}");
    assert!(members[0].app().mean().is_none());
    members[0].app().refusal().unwrap()
}

#[test]
fn what_cannot_be_honoured_is_declined_with_its_reason() {
    let plain = |extra| spec(&model(0.5), OWN, extra, |_| {});
    let with = |extra, clause| {
        let mut spec = plain(extra);
        spec.add_clause(clause).unwrap();
        spec
    };
    let changed = |change: fn(&mut Spec)| {
        let mut spec = plain(0);
        change(&mut spec);
        spec
    };
    let metric = |name| Clause::Metric { name, digits: VALUES..VALUES + 3 };
    let cases = [
        (changed(|spec| spec.shapes[0] ^= 1), Refusal::Shapes),
        (changed(|spec| spec.model.push(0)), Refusal::Types),
        (spec(&model(0.5), ["f8", "f32", "f32"], 0, |_| {}), Refusal::Types),
        (spec(&[300.0; VALUES], ["i64", "f32", "f32"], 0, |_| {}), Refusal::Types),
        (spec(&model(0.5), OWN, 0, |options| options.bits = Some(40)), Refusal::Wide),
        (plain(1), Refusal::Clause),
        (with(0, Clause::Clip { values: 8..20, clip: 1.0 }), Refusal::Clause),
        (with(3, metric("accuracy")), Refusal::Metric),
        (with(0, Clause::Setting { key: "lr", value: "1" }), Refusal::Setting),
    ];
    for (spec, why) in cases {
        assert_eq!(refusal(app(1), spec), why);
    }
    assert_eq!(refusal(app(1).with_copy(&mut []), with(0, Clause::Deltas)), Refusal::NoCopy);

    let trainer = app(1).trainer().clone();
    let short = vec![Tensor::f32("w", &[7, 10], vec![0.0; 69].leak())];
    assert_eq!(refusal(Tensors::new(short.leak(), trainer), plain(0)), Refusal::Invalid);
}

#[test]
fn training_may_take_its_time_but_a_failure_or_a_nan_is_never_sent() {
    let plain = || spec(&model(0.5), OWN, 0, |_| {});
    let mut members = members([1, 2, 3].map(app));
    members[0].app_mut().trainer_mut().script = vec![Training::Unfinished; 500];
    assert_eq!(play(plain(), &mut members).0, [Outcome::Delivered; 3]);
    check(&members, &model(0.5), 2e-6, |_, offset| offset);
    assert_eq!(members[0].app().trainer().calls, 501);

    let spoilers: [fn(&mut Adder); 3] = [
        |trainer| trainer.script = vec![Training::Failed],
        |trainer| trainer.offsets[50] = f64::NAN,
        |trainer| trainer.offsets[VALUES - 1] = f64::NEG_INFINITY,
    ];
    for spoil in spoilers {
        let mut odd = app(1);
        spoil(odd.trainer_mut());
        assert_eq!(refusal(odd, plain()), Refusal::Training);
    }
}

#[test]
fn differences_without_their_model_never_pass_as_the_mean() {
    let mut spec = spec(&model(0.5), OWN, 0, |_| {});
    spec.add_clause(Clause::Deltas).unwrap();
    let round = Round::open(spec, [1; 32], Duration::ZERO, &MemoryStaging::default()).unwrap();
    let round: &Announcement = round.announcement();
    // The calls after a reboot that came later than the upload.
    let mut app = app(1).resumed();
    app.begin(round);
    assert!(app.clause(Clause::Deltas) && app.accept(round));
    app.sums(round, 3, 0, &[1; VALUES]);
    assert!(app.save() && app.mean().is_none());
    assert_eq!(app.refusal(), Some(Refusal::NoCopy));
}
