//! What a file holds, without the values.

mod form;
mod info;
mod json;
mod labels;
mod matching;
mod rows;
mod tensors;

pub(crate) use form::Form;
pub(super) use info::{MAX_TENSORS, Shape};
pub use info::{MAX_VALUES, TensorInfo};
pub(super) use labels::Reordering;
pub(super) use rows::Rows;
pub use tensors::Layout;
