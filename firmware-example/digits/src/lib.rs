//! A softmax classifier for 8×8 handwritten digits, and its Ringsum [`Trainer`].
//!
//! Its weights are 16-bit fixed point, so the model takes 1.3 KB. Training is deterministic, which
//! lets a device that lost power fetch the round's model, make the same update again and resume.
#![no_std]

mod model;
mod samples;

use ringsum_client::tensors::{Model, Trainer, Training, Values};

pub use model::{CLASSES, INPUTS, ONE, Weights, correct, train};
pub use samples::{Sample, Samples};

/// The metric that a learner reports: the part of its samples that the round's model reads right.
pub const ACCURACY: &str = "accuracy";

/// Trains the round's model on this device's samples, for as many epochs as the setting `epochs` says.
pub struct Learner<'a> {
    samples: Samples<'a>,
    epochs: u8,
}

impl<'a> Learner<'a> {
    /// A learner with these samples.
    pub fn new(samples: Samples<'a>) -> Self {
        Self { samples, epochs: 1 }
    }

    /// How many of its samples a model reads right, and how many it has.
    pub fn score(&self, model: &Model) -> (usize, usize) {
        (correct(model.i16("").unwrap_or_default(), self.samples), self.samples.iter().len())
    }
}

impl Trainer for Learner<'_> {
    fn begin(&mut self) {
        self.epochs = 1;
    }

    fn setting(&mut self, key: &str, value: &str) -> bool {
        let ("epochs", &[digit @ b'0'..=b'9']) = (key, value.as_bytes()) else { return false };
        self.epochs = digit - b'0';
        true
    }

    fn train(&mut self, model: &mut Model) -> Training {
        let (correct, total) = self.score(model);
        model.report(ACCURACY, correct as f32 / total as f32);
        let Some([Values::I16(weights)]) = model.get_mut([""]) else { return Training::Failed };
        (0..self.epochs).for_each(|_| train(weights, self.samples));
        Training::Done
    }
}
