//! What a trainer sees.

use core::ops::Range;

use super::tensor::{Tensor, Values};
use crate::Encoding;

/// Makes a device's update. A closure that takes the [`Model`] is one.
pub trait Trainer {
    /// A round has been announced: go back to the default settings.
    fn begin(&mut self) {}

    /// Takes one of the operator's settings, and says whether the training will honour it. If not,
    /// the round is declined.
    fn setting(&mut self, _key: &str, _value: &str) -> bool {
        false
    }

    /// Trains the model in place. After a power cut it is given the model again, and a device goes
    /// on with a `strict` or `resilient` round only if it comes to the same values.
    ///
    /// Under noise, take the same time and the same number of calls for any data, also when failing.
    /// An aggregator can choose a model on which the training fails for some data, and time the reply.
    fn train(&mut self, model: &mut Model<'_>) -> Training;

    /// The tensors hold the fleet's mean: store it, if it is to outlast the power. After `false` the
    /// mean is fetched again.
    fn save(&mut self, _mean: &Model<'_>) -> bool {
        true
    }
}

impl<F: FnMut(&mut Model<'_>) -> Training> Trainer for F {
    fn train(&mut self, model: &mut Model<'_>) -> Training {
        self(model)
    }
}

/// How far a [`Trainer`] has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Training {
    /// The tensors hold the update.
    Done,
    /// There is more to do. The driver returns to the application, and the trainer is called again
    /// with no sleep.
    Unfinished,
    /// There is no update. The device leaves the round, or in one with noise sends zeros.
    Failed,
}

/// A number such as a loss, which a round may ask to have averaged in private beside the tensors.
pub struct Metric {
    pub(super) name: &'static str,
    /// The values of the update that hold it, if the round asks for it.
    pub(super) digits: Range<usize>,
    pub(super) own: Option<i64>,
    pub(super) mean: Option<f64>,
}

impl Metric {
    /// A metric that the trainer will [report](Model::report).
    pub const fn new(name: &'static str) -> Self {
        Self { name, digits: 0..0, own: None, mean: None }
    }
}

/// A device's tensors, by name.
pub struct Model<'a> {
    pub(super) tensors: &'a mut [Tensor<'a>],
    pub(super) metrics: &'a mut [Metric],
    pub(super) weight: u32,
}

impl Model<'_> {
    /// The values of these tensors, to change; `None` if one of the names is not a tensor's.
    pub fn get_mut<const N: usize>(&mut self, names: [&str; N]) -> Option<[Values<'_>; N]> {
        let mut found = [const { None }; N];
        for tensor in self.tensors.iter_mut() {
            let Some(place) = names.iter().position(|&name| name == tensor.name) else { continue };
            found[place] = Some(match &mut tensor.values {
                Values::F32(values) => Values::F32(values),
                Values::I8(values) => Values::I8(values),
                Values::I16(values) => Values::I16(values),
            });
        }
        let whole = found.iter().all(Option::is_some);
        whole.then(|| found.map(|values| values.unwrap_or(Values::I8(&mut []))))
    }

    /// The values of a tensor of `f32`.
    pub fn f32(&self, name: &str) -> Option<&[f32]> {
        if let Values::F32(values) = self.get(name)? { Some(values) } else { None }
    }

    /// The values of a tensor of `i8`.
    pub fn i8(&self, name: &str) -> Option<&[i8]> {
        if let Values::I8(values) = self.get(name)? { Some(values) } else { None }
    }

    /// The values of a tensor of `i16`.
    pub fn i16(&self, name: &str) -> Option<&[i16]> {
        if let Values::I16(values) = self.get(name)? { Some(values) } else { None }
    }

    fn get(&self, name: &str) -> Option<&Values<'_>> {
        self.tensors.iter().find(|tensor| tensor.name == name).map(|tensor| &tensor.values)
    }

    /// Sets the private weight of this update, such as its number of samples. It is 1 until then.
    pub fn set_weight(&mut self, weight: u32) {
        self.weight = weight;
    }

    /// Gives this update's value of a [`Metric`], within ±2^20. Returns `false` if there is none of
    /// that name.
    pub fn report(&mut self, name: &str, value: f32) -> bool {
        let metric = self.metrics.iter_mut().find(|metric| metric.name == name);
        let own = value.is_finite().then(|| Encoding::metric(value.into()));
        metric.map(|metric| metric.own = own).is_some()
    }

    /// The fleet's mean of a metric, once the result of a round that asked for it has come.
    pub fn metric(&self, name: &str) -> Option<f32> {
        self.metrics.iter().find(|metric| metric.name == name)?.mean.map(|mean| mean as f32)
    }

    /// How many values of the last update were beyond the round's clip. In a round with noise, that is
    /// all its floats if they were scaled down to the bound.
    pub fn clipped(&self) -> u32 {
        self.tensors.iter().map(|tensor| tensor.clipped).sum()
    }
}
