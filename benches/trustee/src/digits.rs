//! The digits classifier, one linear layer under a softmax, trained by devices that hold one digit each.
//!
//! The data is the test set of "Optical Recognition of Handwritten Digits" (E. Alpaydin and C. Kaynak,
//! UCI Machine Learning Repository), as the `smartcore` crate ships it.

use crate::fleet::Fleet;
use anyhow::Result;
use ringsum_aggregator::{Options, Plan, Policy, Rho};
use ringsum_client::trustee::Norm;
use ringsum_client::{Announcement, Application, Clause};

const CLASSES: usize = 10;
/// A class has a weight for each pixel, then its bias.
const INPUTS: usize = 65;
const ROUNDS: u64 = 20;
const LEARNING_RATE: f64 = 4.0;
/// The bound on the L2 norm of a device's step.
const CLIP: f64 = 4.0;
pub const DELTA: f64 = 1e-6;
const EPSILONS: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

type Model = [[f64; INPUTS]; CLASSES];

struct Digit {
    label: usize,
    inputs: [f64; INPUTS],
}

/// What one training reached.
pub struct Point {
    /// From the trustee's ledger; none without noise.
    pub epsilon: Option<f64>,
    /// The percentage of the held-out digits that the model reads right.
    pub accuracy: f64,
}

impl Digit {
    fn scores(&self, model: &Model) -> [f64; CLASSES] {
        model.map(|row| row.iter().zip(self.inputs).map(|(weight, input)| weight * input).sum())
    }

    fn is_read_by(&self, model: &Model) -> bool {
        let scores = self.scores(model);
        (0..CLASSES).all(|class| class == self.label || scores[class] < scores[self.label])
    }

    /// One step down the gradient of the cross-entropy.
    fn step(&self, model: &Model) -> Vec<f64> {
        let odds = self.scores(model).map(f64::exp);
        let error = |class| f64::from(class == self.label) - odds[class] / odds.iter().sum::<f64>();
        (0..CLASSES)
            .map(error)
            .flat_map(|error| self.inputs.map(|x| LEARNING_RATE * error * x))
            .collect()
    }
}

/// A device's step, bounded in the same way with noise and without.
struct Device {
    step: Vec<f64>,
    plaintext_step: f64,
}

impl Application for Device {
    fn clause(&mut self, clause: Clause<'_>) -> bool {
        clause == Clause::Noise
    }

    fn accept(&mut self, round: &Announcement) -> bool {
        let mut norm = Norm::default();
        self.step.iter().for_each(|&x| norm.add(x));
        self.plaintext_step =
            norm.encoding(round.encoding()).map_or(f64::INFINITY, |scaled| scaled.step());
        true
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        out.iter_mut()
            .zip(&self.step[start..])
            .for_each(|(out, x)| *out = (x / self.plaintext_step) as i32);
    }
}

/// The digits to train on, and every fifth, which is held out.
fn load() -> (Vec<Digit>, Vec<Digit>) {
    let set = smartcore::dataset::digits::load_dataset();
    let (mut training, mut held_out) = (Vec::new(), Vec::new());
    for (index, (pixels, &label)) in set.data.chunks(INPUTS - 1).zip(&set.target).enumerate() {
        // Ink runs from 0 to 16. Centring it spends less of the bound on what all digits share.
        let inputs =
            std::array::from_fn(|i| pixels.get(i).map_or(0.3, |&ink| f64::from(ink) / 16.0 - 0.3));
        if index % 5 == 0 { &mut held_out } else { &mut training }
            .push(Digit { label: label as usize, inputs });
    }
    (training, held_out)
}

fn train(training: &[Digit], held_out: &[Digit], multiplier: Option<f64>) -> Result<Point> {
    let mut options = Options::new(training.len() as u32, CLASSES * INPUTS);
    (options.policy, options.clip, options.bits, options.noise) =
        (Policy::Trustee, CLIP, Some(16), multiplier);
    let (plan, mut fleet, mut model) =
        (Plan::new(&options)?, Fleet::new(training.len()), [[0.0; INPUTS]; CLASSES]);
    for _ in 0..ROUNDS {
        let device =
            |index: usize| Device { step: training[index].step(&model), plaintext_step: 0.0 };
        let (sums, scale) =
            (fleet.round(&plan, false, device)?, plan.encoding().step() / training.len() as f64);
        model
            .as_flattened_mut()
            .iter_mut()
            .zip(sums)
            .for_each(|(weight, sum)| *weight += sum as f64 * scale);
    }
    let right = held_out.iter().filter(|digit| digit.is_read_by(&model)).count();
    Ok(Point {
        epsilon: fleet.epsilon(DELTA),
        accuracy: 100.0 * right as f64 / held_out.len() as f64,
    })
}

/// Trains once for each `ε` and once without noise, and prints a table.
pub fn print() -> Result<Vec<Point>> {
    let (training, held_out) = load();
    println!("{} devices, {ROUNDS} rounds, δ = {DELTA:e}\n", training.len());
    println!("| ε | `--dp-noise` | accuracy |\n|---|---|---|");
    let budgets = EPSILONS.iter().filter_map(|&epsilon| Rho::budget(epsilon, DELTA));
    let multipliers = budgets.map(|budget| Some((ROUNDS as f64 / (2.0 * budget.get())).sqrt()));
    let row = |multiplier: Option<f64>| {
        let point = train(&training, &held_out, multiplier)?;
        match point.epsilon.zip(multiplier) {
            Some((epsilon, multiplier)) => print!("| {epsilon:.2} | {multiplier:.1} |"),
            None => print!("| no noise | |"),
        }
        println!(" {:.1}% |", point.accuracy);
        Ok(point)
    };
    multipliers.chain([None]).map(row).collect()
}
