//! The one layer through which every command reads and writes tensors.
//!
//! [`Tensors`] is a [`Layout`] and the values' bytes: tensor after tensor in the order of their
//! names, each little-endian and in C order. Values keep the width that they have in the file.

mod canonical;
#[cfg(test)]
mod checkpoint_tests;
mod copy;
mod dtype;
mod entries;
mod format;
mod input;
mod layout;
mod npy;
mod npz;
mod output;
pub(crate) mod problem;
mod safetensors;
mod shards;
mod tensors;
#[cfg(test)]
mod tests;
mod text;

pub use dtype::Dtype;
pub use format::Format;
pub(crate) use layout::Form;
pub use layout::{Layout, MAX_VALUES, TensorInfo};
pub use output::{Output, check_output, encode, write_atomically};
pub use problem::{FileError, Problem, zeroed};
pub use tensors::{Tensor, Tensors};
