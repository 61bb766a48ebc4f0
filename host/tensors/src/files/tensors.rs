//! Tensors in memory.

use super::dtype::Dtype;
use super::layout::{Layout, TensorInfo};
use super::problem::{Problem, refuse};

/// Named tensors with their values.
#[derive(Clone, PartialEq, Eq)]
pub struct Tensors {
    layout: Layout,
    data: Vec<u8>,
    pub(super) warning: Option<String>,
}

/// One of [`Tensors`].
#[derive(Clone, Copy)]
pub struct Tensor<'a> {
    /// Its name, type and shape.
    pub info: &'a TensorInfo,
    /// Its values, little-endian and in C order.
    pub data: &'a [u8],
}

impl<'a> Tensor<'a> {
    /// Its values, one at a time, as [`Dtype::float`] gives them.
    pub fn floats(self) -> impl Iterator<Item = f64> + 'a {
        let dtype = self.info.dtype;
        self.data.chunks_exact(dtype.width()).map(move |bytes| dtype.float(bytes))
    }

    /// Its values, one at a time, as [`Dtype::integer`] gives them.
    pub fn integers(self) -> impl Iterator<Item = i128> + 'a {
        let dtype = self.info.dtype;
        self.data.chunks_exact(dtype.width()).map(move |bytes| dtype.integer(bytes))
    }
}

impl Tensors {
    /// Joins a layout to its values' bytes.
    pub fn new(layout: Layout, data: Vec<u8>) -> Result<Self, Problem> {
        if data.len() != layout.bytes() {
            refuse!("its shapes need {} bytes, but there are {}", layout.bytes(), data.len());
        }
        Ok(Self { layout, data, warning: None })
    }

    /// One unnamed vector of f32.
    pub fn from_f32(values: &[f32]) -> Result<Self, Problem> {
        let info = TensorInfo { name: String::new(), dtype: Dtype::F32, shape: vec![values.len()] };
        Self::new(Layout::new(vec![info])?, values.iter().flat_map(|x| x.to_le_bytes()).collect())
    }

    /// Names, types and shapes.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Every value's bytes, which is also how a round carries a model.
    pub fn data(&self) -> &[u8] {
        &self.data
    }

    /// What had to be guessed in reading the file, for the user to see.
    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// The tensors, in the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = Tensor<'_>> {
        self.layout.tensors().iter().scan(&self.data[..], |rest, info| {
            Some(Tensor { info, data: rest.split_off(..info.bytes())? })
        })
    }

    /// Refuses NaN and infinity, naming the first.
    pub fn check_finite(&self) -> Result<(), Problem> {
        for tensor in self.iter().filter(|tensor| tensor.info.dtype.is_float()) {
            if let Some((index, value)) = tensor.floats().enumerate().find(|(_, x)| !x.is_finite())
            {
                refuse!(
                    "{} is {}, which has no mean; replace it, or leave this file out",
                    tensor.info.position(index),
                    if value.is_nan() { "NaN" } else { "infinite" }
                );
            }
        }
        Ok(())
    }

    /// As [`Layout::check_match`], and then puts a table's columns in `expected`'s order.
    pub fn conform(&mut self, expected: &Layout, source: &str) -> Result<(), Problem> {
        self.layout.check_match(expected, source)?;
        let Some(order) = self.layout.column_order(expected, source)? else { return Ok(()) };
        let width = self.layout.tensors()[0].dtype.width();
        let mut before = vec![0; order.len() * width];
        for row in self.data.chunks_exact_mut(before.len()) {
            before.copy_from_slice(row);
            for (cell, &from) in row.chunks_exact_mut(width).zip(&order) {
                cell.copy_from_slice(&before[from * width..][..width]);
            }
        }
        let header = order.iter().map(|&from| self.layout.header()[from].clone()).collect();
        self.layout = self.layout.clone().with_columns(Some(header))?;
        Ok(())
    }
}

/// Shows no values: an update is a secret.
impl std::fmt::Debug for Tensors {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tensors").field("layout", &self.layout).finish_non_exhaustive()
    }
}
