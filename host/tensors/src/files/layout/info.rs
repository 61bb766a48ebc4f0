//! One tensor, without its values, and the limits on all.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::files::dtype::Dtype;
use crate::files::problem::{Problem, quote, refuse};

/// The most values in one file.
pub const MAX_VALUES: usize = 1 << 28;
/// The most tensors in one file.
pub(crate) const MAX_TENSORS: usize = 1 << 16;
/// The most dimensions of one tensor.
const MAX_DIMENSIONS: usize = 32;

/// One tensor's name, type and shape.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TensorInfo {
    /// Empty for the only tensor of a `.npy` or text file.
    #[serde(default)]
    pub name: String,
    /// The type of its values.
    pub dtype: Dtype,
    /// Empty for a scalar.
    pub shape: Vec<usize>,
}

impl TensorInfo {
    /// An unnamed vector of f32.
    pub fn vector(values: usize) -> Self {
        Self { name: String::new(), dtype: Dtype::F32, shape: vec![values] }
    }

    /// How many values it has, or `usize::MAX` if that overflows.
    pub fn values(&self) -> usize {
        self.shape.iter().fold(1, |product, &size| product.saturating_mul(size))
    }

    /// How many bytes its values take.
    pub fn bytes(&self) -> usize {
        self.values().saturating_mul(self.dtype.width())
    }

    /// Names the value at `index` in C order, such as `tensor "w" at [1, 2]`.
    pub fn position(&self, mut index: usize) -> String {
        let mut indices = self.shape.clone();
        for size in indices.iter_mut().rev() {
            (*size, index) = (index % (*size).max(1), index / (*size).max(1));
        }
        if indices.is_empty() { self.to_string() } else { format!("{self} at {indices:?}") }
    }

    /// Refuses a shape beyond the limits, with `room` values left to give.
    pub(crate) fn check_size(&self, room: usize) -> Result<(), Problem> {
        if self.shape.len() > MAX_DIMENSIONS {
            refuse!("{self} has {} dimensions; the limit is {MAX_DIMENSIONS}", self.shape.len());
        }
        if self.values() > room || self.shape.iter().any(|&size| size > MAX_VALUES) {
            refuse!(
                "{self} claims the shape {}, which passes the limit: there is room for {room} \
                 values; split the model over several rounds",
                Shape(&self.shape)
            );
        }
        Ok(())
    }
}

impl fmt::Display for TensorInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.as_str() {
            "" => f.write_str("the array"),
            name => write!(f, "tensor {}", quote(name)),
        }
    }
}

/// A shape as NumPy prints it.
pub(crate) struct Shape<'a>(pub &'a [usize]);

impl fmt::Display for Shape<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes: Vec<String> = self.0.iter().map(usize::to_string).collect();
        write!(f, "({}{})", sizes.join(", "), if sizes.len() == 1 { "," } else { "" })
    }
}
