//! The classifier: one linear layer under a softmax.

use ringsum_client::tensors::Tensor;

use crate::samples::{PIXELS, Sample, Samples};

/// The digits 0 to 9.
pub const CLASSES: usize = 10;
/// A class has a weight for each pixel, then its bias.
pub const INPUTS: usize = PIXELS + 1;
/// The fixed-point weight that stands for 1.
pub const ONE: f32 = 4096.0;

/// A pixel at full ink, which stands for 1 and is also the input of the bias.
const INK: u8 = 16;
const LEARNING_RATE: f32 = 0.125;

/// The weights, a row for each class.
#[derive(Clone)]
pub struct Weights([[i16; INPUTS]; CLASSES]);

impl Weights {
    /// The model that knows nothing.
    pub const ZERO: Self = Self([[0; INPUTS]; CLASSES]);

    /// The weights, row after row.
    pub fn all(&self) -> &[i16] {
        self.0.as_flattened()
    }

    /// The weights, to change.
    pub fn all_mut(&mut self) -> &mut [i16] {
        self.0.as_flattened_mut()
    }

    /// The weights as Ringsum sees them: the floats of the one array in `model.npy`.
    pub fn tensor(&mut self) -> Tensor<'_> {
        Tensor::i16("", &[CLASSES as u64, INPUTS as u64], self.all_mut()).scaled(1.0 / ONE)
    }
}

/// One epoch of stochastic gradient descent on the cross-entropy, through the samples in order.
pub fn train(weights: &mut [i16], samples: Samples) {
    for sample in samples.iter() {
        let chances = softmax(scores(weights, sample));
        for (class, (row, chance)) in weights.chunks_mut(INPUTS).zip(chances).enumerate() {
            let truth = f32::from(class == usize::from(sample.label));
            let step = (LEARNING_RATE * (truth - chance) * ONE) as i32;
            for (weight, input) in row.iter_mut().zip(inputs(sample)) {
                *weight = weight.saturating_add((step * input / i32::from(INK)) as i16);
            }
        }
    }
}

/// How many of the samples the weights get right.
pub fn correct(weights: &[i16], samples: Samples) -> usize {
    let guess = |sample| (0..).zip(scores(weights, sample)).max_by_key(|&(_, score)| score);
    samples.iter().filter(|&s| guess(s).is_some_and(|(class, _)| s.label == class)).count()
}

fn scores(weights: &[i16], sample: Sample) -> [i32; CLASSES] {
    let mut scores = [0; CLASSES];
    for (score, row) in scores.iter_mut().zip(weights.chunks(INPUTS)) {
        *score = row.iter().zip(inputs(sample)).map(|(&w, input)| i32::from(w) * input).sum();
    }
    scores
}

fn inputs(sample: Sample) -> impl Iterator<Item = i32> {
    sample.pixels.iter().copied().chain([INK]).map(i32::from)
}

fn softmax(scores: [i32; CLASSES]) -> [f32; CLASSES] {
    let top = scores.into_iter().fold(i32::MIN, i32::max);
    let odds = scores.map(|score| libm::expf((score - top) as f32 / (ONE * f32::from(INK))));
    let total: f32 = odds.iter().sum();
    odds.map(|odds| odds / total)
}
