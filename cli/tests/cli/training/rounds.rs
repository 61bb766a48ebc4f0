//! `--rounds`, with the test as every client's trainer.

use std::fs;

use ringsum::files::Tensors;
use serde_json::{Value, json};

use super::checkpoint::{Values, assert_averaged, fed_avg, first_model, train};
use crate::server::served::{Process, Served, eventually};
use crate::server::trusted::Trusted;

const LOOP: &str = "round open --model start.safetensors --deltas --clip 0.1 --clip *.running_var=50 \
    --max-weight 500 --metrics loss --config lr=0.1";
/// Half a step of the largest clip, at 22 bits.
const BOUND: f64 = 50.0 / (1 << 22) as f64;

/// Three clients whose trainers wait for the test.
struct Fleet {
    served: Served,
    clients: Vec<Process>,
}

/// What a round should give.
struct Expected {
    mean: Values,
    weight: u32,
    loss: f64,
}

impl Fleet {
    fn new(served: Served) -> Self {
        served.put("start.safetensors", &first_model());
        let clients = (0..3).map(|client| Self::client(&served, client)).collect();
        Self { served, clients }
    }

    fn client(served: &Served, client: usize) -> Process {
        let train = "touch ready-#-$RINGSUM_ROUND; until [ -e go-$RINGSUM_ROUND ]; do sleep 0.01; done; \
            cp trained-#.safetensors new-#.safetensors; cp report-# \"$RINGSUM_REPORT\"";
        let line =
            "new-#.safetensors --model model-#.safetensors --out result-#.safetensors --rounds 0";
        let train = train.replace('#', &client.to_string());
        Process::spawn(served.client_command(client, line).args(["--train", &train]))
    }

    /// Waits until all are training for a round, and gives the model that they got.
    fn model(&self, round: u64) -> Tensors {
        let models = [0, 1, 2].map(|client| {
            let ready = self.served.path(format!("ready-{client}-{round}"));
            eventually("a trainer", || ready.exists().then_some(()));
            self.served.tensors(&format!("model-{client}.safetensors"))
        });
        assert!(models.iter().all(|model| *model == models[0]));
        models[0].clone()
    }

    /// Lets them end their training.
    fn train(&self, round: u64) -> Expected {
        let (model, mut loss) = (self.model(round), 0.0);
        let updates = [0, 1, 2].map(|client| {
            let seed = 3 * round + client;
            let (update, weight) = (train(&model, seed), 1 + (seed * seed * 37 % 500) as u32);
            self.served.put(&format!("trained-{client}.safetensors"), &update);
            let report = json!({ "weight": weight, "metrics": { "loss": 1.0 / seed as f64 } });
            fs::write(self.served.path(format!("report-{client}")), report.to_string()).unwrap();
            loss += f64::from(weight) / seed as f64;
            (update, weight)
        });
        fs::write(self.served.path(format!("go-{round}")), "").unwrap();
        let weight = updates.iter().map(|(_, weight)| weight).sum();
        Expected { mean: fed_avg(&updates), weight, loss: loss / f64::from(weight) }
    }

    /// Runs a whole training, and checks each round against FedAvg in the clear.
    fn assert_trains(&self, rounds: u64, options: &str) {
        let line = format!("{LOOP} --rounds {rounds} --out out.safetensors --json {options}");
        let (mut operator, mut checked) = (self.served.spawn(&line), Vec::new());
        assert_eq!(self.model(1), first_model());
        for round in 1..rounds {
            let expected = self.train(round);
            checked
                .push((assert_averaged(&self.model(round + 1), &expected.mean, BOUND), expected));
        }
        let expected = self.train(rounds);
        let report: Value = serde_json::from_str(&operator.succeed()).unwrap();
        let result = self.served.tensors("out.safetensors");
        checked.push((assert_averaged(&result, &expected.mean, BOUND), expected));

        assert_eq!((&report["round"], &report["phase"]), (&json!(rounds), &json!("done")));
        assert_eq!(report["rounds"].as_array().unwrap().len(), checked.len());
        for (round, (worst, expected)) in report["rounds"].as_array().unwrap().iter().zip(checked) {
            assert!(worst <= round["error_bound"].as_f64().unwrap(), "{worst} in {round}");
            assert!((round["metrics"]["loss"].as_f64().unwrap() - expected.loss).abs() < 3e-8);
            assert_eq!(round["total_weight"], expected.weight);
        }
        assert!(
            operator
                .log()
                .contains(&format!("round {rounds} ({rounds}/{rounds}): 3 updates, weight"))
        );
        assert!(
            !operator.log().contains("warning")
                && !self.served.path("out.safetensors.progress").exists()
        );
        self.clients[0].await_log(&format!("round {rounds}: done"));
        assert_eq!(self.served.tensors("result-0.safetensors"), result);
    }
}

#[test]
fn twenty_rounds_stay_within_their_bound_of_fedavg() {
    Fleet::new(Served::new(3)).assert_trains(20, "");
}

#[test]
fn a_standing_cohort_is_founded_once() {
    let fleet = Fleet::new(Served::new(3));
    fleet.served.await_metric("ringsum_online_clients 3");
    fleet.assert_trains(3, "--policy strict --standing found --sample 3 --finish key");
}

#[test]
fn a_training_runs_under_trustees_too() {
    let trusted = Trusted::new(3, 2);
    Fleet::new(trusted.served).assert_trains(4, "--policy trustee");
}

#[test]
fn another_round_with_the_same_model_is_not_taken_for_the_trainings() {
    let fleet = Fleet::new(Served::new(3));
    let line = format!("{LOOP} --rounds 1 --out out.safetensors");
    let mut operator = fleet.served.spawn(&line);
    operator.await_log("round 1 (1/1)");
    operator.kill();
    let expected = fleet.train(1);
    fleet.served.run("round status --wait");
    fleet.served.run("round open --model start.safetensors --sum --max-weight 500");
    fleet.train(2);
    fleet.served.run("round status --wait");
    assert!(fleet.served.run(&line).0.starts_with("round 1 (1/1)"));
    assert_averaged(&fleet.served.tensors("out.safetensors"), &expected.mean, BOUND);
    fleet
        .served
        .spawn(&format!("{LOOP} --rounds 2 --output-client c-0"))
        .fail("nor --output-client");
}

#[test]
fn the_same_command_goes_on_after_any_interruption() {
    let mut fleet = Fleet::new(Served::new(3));
    // This format has neither bf16 nor metadata, and the next model must have both.
    let line = format!("{LOOP} --rounds 4 --out out.npz");
    let mut operator = fleet.served.spawn(&line);
    fleet.train(1);
    operator.await_log("round 2 (2/4)");
    operator.kill();
    // Round 2 ends while nobody follows it.
    let second = fleet.train(2);
    fleet.served.run("round status --wait");
    fleet.served.restart();

    let mut operator = fleet.served.spawn(&line);
    let model = fleet.model(3);
    assert_averaged(&model, &second.mean, BOUND);
    fleet.served.run("round abort");
    operator
        .fail("\"out.npz\" has 2 of 4 rounds, and the same command goes on: round 3 was aborted");
    assert!(operator.log().contains("which did 1 of 4 rounds"));

    let saved = fs::read(fleet.served.path("out.npz")).unwrap();
    fleet.served.put("out.npz", &first_model());
    fleet.served.spawn(&line).fail("out.npz: it is no longer the result of the 2 round(s)");
    fs::write(fleet.served.path("out.npz"), saved).unwrap();
    let note = fs::read_to_string(fleet.served.path("out.npz.progress")).unwrap();
    fs::write(fleet.served.path("out.npz.progress"), note.replace("\"done\":2", "\"done\":3"))
        .unwrap();
    fleet.served.spawn(&line).fail("out.npz.progress: it is damaged");
    fs::write(fleet.served.path("out.npz.progress"), note).unwrap();

    let mut operator = fleet.served.spawn(&line);
    assert_eq!(fleet.model(4), model);
    fleet.train(4);
    let last = fleet.train(5);
    let lines = operator.succeed();
    assert!(lines.starts_with("round 4 (3/4): 3 updates") && lines.lines().count() == 2, "{lines}");
    let result = fleet.served.tensors("out.npz").cast(model.layout()).unwrap();
    assert_averaged(&result, &last.mean, BOUND);
}

#[test]
fn a_trained_model_is_set_aside_when_the_training_runs_again() {
    let fleet = Fleet::new(Served::new(3));
    let line = format!("{LOOP} --rounds 1 --out out.safetensors");
    let read = |file: &str| fs::read(fleet.served.path(file)).unwrap();
    let mut trained = Vec::new();
    for round in 1..=3 {
        let mut operator = fleet.served.spawn(&line);
        fleet.train(round);
        operator.succeed();
        let aside = format!("now in \"out.earlier-{}.safetensors\"", round - 1);
        assert_eq!(operator.log().contains(&aside), round > 1, "{}", operator.log());
        trained.push(read("out.safetensors"));
    }
    assert!(trained[0] != trained[1] && trained[1] != trained[2]);

    // A run that has no result leaves every file where it is.
    let mut operator = fleet.served.spawn(&line);
    fleet.model(4);
    fleet.served.run("round abort");
    operator.fail("round 4 was aborted");
    assert!(!fleet.served.path("out.earlier-3.safetensors").exists());
    let kept = ["out.earlier-1.safetensors", "out.earlier-2.safetensors", "out.safetensors"];
    assert_eq!(trained, kept.map(read));
    fs::write(fleet.served.path("go-4"), "").unwrap();
}

#[test]
fn an_unfinished_training_from_another_model_is_set_aside_and_goes_on_there() {
    let fleet = Fleet::new(Served::new(3));
    let mut operator = fleet.served.spawn(&format!("{LOOP} --rounds 2 --out out.npz"));
    fleet.train(1);
    operator.await_log("round 2 (2/2)");
    operator.kill();
    let second = fleet.train(2);
    fleet.served.run("round status --wait");

    fleet.served.put("other.safetensors", &train(&first_model(), 99));
    let other = LOOP.replace("start.", "other.");
    let mut operator = fleet.served.spawn(&format!("{other} --rounds 1 --out out.npz"));
    fleet.train(3);
    operator.succeed();
    assert!(operator.log().contains("another first model, which is now in \"out.earlier-1.npz\""));

    let (lines, log) = fleet.served.run(&format!("{LOOP} --rounds 2 --out out.earlier-1.npz"));
    assert!(lines.starts_with("round 2 (2/2)") && !log.contains("warning"), "{lines}{log}");
    let result = fleet.served.tensors("out.earlier-1.npz").cast(first_model().layout()).unwrap();
    assert_averaged(&result, &second.mean, BOUND);
}
