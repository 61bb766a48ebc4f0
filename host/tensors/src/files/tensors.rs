//! Tensors in memory.

use super::layout::{Layout, Reordering, TensorInfo};
use super::problem::{Problem, refuse, zeroed};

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
    /// Whether it is bool outside. Its type is then u8.
    pub is_mask: bool,
}

impl<'a> Tensor<'a> {
    /// Its values, one at a time, as [`Dtype::float`](super::Dtype::float) gives them.
    pub fn floats(self) -> impl Iterator<Item = f64> + 'a {
        let dtype = self.info.dtype;
        self.data.chunks_exact(dtype.width()).map(move |bytes| dtype.float(bytes))
    }

    /// The bytes of the values in `range`.
    #[inline]
    pub(crate) fn bytes(self, range: std::ops::Range<usize>) -> &'a [u8] {
        let width = self.info.dtype.width();
        &self.data[range.start * width..range.end * width]
    }

    /// The size of its largest float, or 0 for integers. Refuses NaN and infinity, naming the first.
    pub fn peak(self) -> Result<f64, Problem> {
        let peak = self.info.dtype.peak(self.data);
        if peak.is_finite() {
            return Ok(peak);
        }
        let first = self.floats().enumerate().find(|(_, x)| !x.is_finite());
        let (index, value) = first.unwrap_or((0, peak));
        refuse!(
            "{} is {}, which has no mean; replace it, or leave this file out",
            self.info.position(index),
            if value.is_nan() { "NaN" } else { "infinite" }
        )
    }

    /// Its values, one at a time, as [`Dtype::integer`](super::Dtype::integer) gives them.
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

    /// Copies tensors from elsewhere in memory. A result has them in this order again.
    pub fn gather(tensors: &[Tensor]) -> Result<Self, Problem> {
        let listed = tensors.iter().map(|tensor| (tensor.info.clone(), tensor.is_mask));
        let layout = Layout::with_masks(listed.collect())?;
        let (mut data, offsets) = (zeroed(layout.bytes())?, layout.offsets());
        for (Tensor { info, data: bytes, .. }, index) in tensors.iter().zip(layout.order()) {
            if bytes.len() != info.bytes() {
                refuse!("{info} needs {} bytes, but there are {}", info.bytes(), bytes.len());
            }
            data[offsets[index]..][..bytes.len()].copy_from_slice(bytes);
        }
        Self::new(layout, data)
    }

    /// One unnamed vector of f32.
    pub fn from_f32(values: &[f32]) -> Result<Self, Problem> {
        let info = TensorInfo::vector(values.len());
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

    /// The layout and the values' bytes, for [`Self::new`].
    pub fn into_parts(self) -> (Layout, Vec<u8>) {
        (self.layout, self.data)
    }

    /// What had to be guessed in reading the file, for the user to see.
    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// The tensors, in the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = Tensor<'_>> {
        self.layout.tensors().iter().enumerate().scan(&self.data[..], |rest, (index, info)| {
            let is_mask = self.layout.is_mask(index);
            Some(Tensor { info, data: rest.split_off(..info.bytes())?, is_mask })
        })
    }

    /// One tensor, whose [offset](Layout::offsets) is known.
    #[inline]
    pub(crate) fn at(&self, tensor: usize, offset: usize) -> Tensor<'_> {
        let info = &self.layout.tensors()[tensor];
        Tensor {
            info,
            data: &self.data[offset..][..info.bytes()],
            is_mask: self.layout.is_mask(tensor),
        }
    }

    /// The tensors, in the order of their file.
    pub fn in_order(&self) -> impl Iterator<Item = Tensor<'_>> {
        let sorted: Vec<Tensor> = self.iter().collect();
        self.layout.order().map(move |index| sorted[index])
    }

    /// Refuses NaN and infinity, naming the first.
    pub fn check_finite(&self) -> Result<(), Problem> {
        self.iter().try_for_each(|tensor| tensor.peak().map(drop))
    }

    /// As [`Layout::check_match`], and then puts a table's columns and rows, and whatever else has
    /// labels, in `expected`'s order.
    pub fn conform(&mut self, expected: &Layout, source: &str) -> Result<(), Problem> {
        self.layout.check_match(expected, source)?;
        let columns = self.layout.column_order(expected, source)?;
        let rows = self.layout.row_order(expected, source)?;
        if let Some(order) = &rows {
            let mut before = zeroed(self.data.len())?;
            permute(&mut self.data, &mut before, order);
        }
        if let Some(order) = &columns {
            let mut before = vec![0; order.len() * self.layout.tensors()[0].dtype.width()];
            for row in self.data.chunks_exact_mut(before.len()) {
                permute(row, &mut before, order);
            }
        }
        self.layout.rename(expected, columns.is_some(), rows.is_some());
        let reorderings = self.layout.label_orders(expected, source)?;
        reorderings.iter().try_for_each(|reordering| self.reorder(reordering))?;
        self.layout.reorder_labels(&reorderings)
    }

    fn reorder(&mut self, Reordering { tensor, axis, order }: &Reordering) -> Result<(), Problem> {
        let info = &self.layout.tensors()[*tensor];
        if info.values() == 0 {
            return Ok(());
        }
        let data = &mut self.data[self.layout.offsets()[*tensor]..][..info.bytes()];
        let mut before =
            zeroed(info.shape[*axis..].iter().product::<usize>() * info.dtype.width())?;
        for part in data.chunks_exact_mut(before.len()) {
            permute(part, &mut before, order);
        }
        Ok(())
    }

    /// The same values in the types and form of `layout`, which has as many in each tensor. It
    /// undoes what a format lacks, such as NumPy's f32 for bf16.
    pub fn cast(&self, layout: &Layout) -> Result<Self, Problem> {
        let sizes =
            |layout: &Layout| layout.tensors().iter().map(TensorInfo::values).collect::<Vec<_>>();
        if sizes(&self.layout) != sizes(layout) {
            refuse!("its tensors have other shapes");
        }
        let mut data = zeroed(layout.bytes())?;
        data.clear();
        for (tensor, info) in self.iter().zip(layout.tensors()) {
            let fits = if tensor.info.dtype == info.dtype {
                data.extend(tensor.data);
                true
            } else if tensor.info.dtype.is_float() {
                tensor.floats().all(|x| info.dtype.push_float(x, &mut data))
            } else {
                tensor.integers().all(|x| info.dtype.push_integer(x, &mut data))
            };
            if !fits {
                refuse!("{info} has a value that {} cannot hold", info.dtype);
            }
        }
        Self::new(layout.clone(), data)
    }
}

/// Puts the equal parts of `bytes` in `order`. `before` is as long, and is overwritten.
fn permute(bytes: &mut [u8], before: &mut [u8], order: &[usize]) {
    let width = bytes.len() / order.len();
    before.copy_from_slice(bytes);
    for (part, &from) in bytes.chunks_exact_mut(width).zip(order) {
        part.copy_from_slice(&before[from * width..][..width]);
    }
}

/// Shows no values: an update is a secret.
impl std::fmt::Debug for Tensors {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tensors").field("layout", &self.layout).finish_non_exhaustive()
    }
}
