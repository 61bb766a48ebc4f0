//! A file's tensors, without their values.

use std::collections::BTreeMap;

use super::form::Form;
use super::info::{MAX_TENSORS, MAX_VALUES, Shape, TensorInfo};
use super::rows::Rows;
use crate::files::dtype::Dtype;
use crate::files::format::Format;
use crate::files::problem::{Problem, refuse};

/// The tensors of a file, within the limits and without their values.
///
/// They are sorted by name, as their values are in a round. The file's own order, its masks, its
/// metadata and a table's names are kept beside that, for writing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub(super) tensors: Vec<TensorInfo>,
    /// For a text table, the names of its columns: none if it has no header.
    pub(super) columns: Option<Vec<String>>,
    pub(super) form: Form,
}

impl Layout {
    /// Takes `tensors` in the order in which they are to be written. Refuses repeated names and
    /// sizes beyond the limits.
    pub fn new(tensors: Vec<TensorInfo>) -> Result<Self, Problem> {
        Self::with_masks(tensors.into_iter().map(|info| (info, false)).collect())
    }

    /// As [`Self::new`], each tensor with whether it is a mask: bool in a file, and u8 here.
    pub(crate) fn with_masks(listed: Vec<(TensorInfo, bool)>) -> Result<Self, Problem> {
        if listed.is_empty() {
            refuse!("there are no tensors in it");
        }
        if listed.len() > MAX_TENSORS {
            refuse!("it has {} tensors; the limit is {MAX_TENSORS}", listed.len());
        }
        let mut sorted: Vec<_> = listed.into_iter().enumerate().collect();
        sorted.sort_by(|(_, (a, _)), (_, (b, _))| a.name.cmp(&b.name));
        let mut form = Form { order: vec![0; sorted.len()], ..Form::default() };
        let mut tensors = Vec::new();
        for (index, (place, (info, is_mask))) in sorted.into_iter().enumerate() {
            form.order[place] = index;
            form.masks.extend(is_mask.then_some(index));
            tensors.push(info);
        }
        if let Some(pair) = tensors.windows(2).find(|pair| pair[0].name == pair[1].name) {
            refuse!("{} appears twice; give each tensor its own name", pair[0]);
        }
        if tensors.len() > 1 && tensors[0].name.is_empty() {
            refuse!("one of its tensors has no name; give each tensor its own name");
        }
        let mut room = MAX_VALUES;
        for tensor in &tensors {
            tensor.check_size(room)?;
            room -= tensor.values();
        }
        Self { tensors, columns: None, form: Form::default() }.with_form(form)
    }

    pub(crate) fn with_columns(self, columns: Option<Vec<String>>) -> Result<Self, Problem> {
        if let Some(columns) = &columns {
            let fits = |width| columns.is_empty() || columns.len() == width;
            if !matches!(&self.tensors[..], [only] if only.shape.len() == 2 && fits(only.shape[1]))
            {
                refuse!("column names need one 2-D tensor with as many columns");
            }
        }
        Ok(Self { columns, ..self })
    }

    /// Refuses a form that is not one of these tensors.
    pub(crate) fn with_form(self, mut form: Form) -> Result<Self, Problem> {
        let mut places = form.order.clone();
        places.sort_unstable();
        if !places.is_empty() && !places.iter().copied().eq(0..self.tensors.len()) {
            refuse!("an order lists each tensor once");
        }
        if form.order.is_sorted() {
            form.order.clear();
        }
        let is_byte = |&at: &usize| self.tensors.get(at).is_some_and(|t| t.dtype == Dtype::U8);
        if !form.masks.is_sorted_by(|a, b| a < b) || !form.masks.iter().all(is_byte) {
            refuse!("a mask is a tensor of u8");
        }
        let labels = |rows: &Rows| !self.header().is_empty() && rows.fit(self.tensors[0].shape[0]);
        if !form.rows.as_ref().is_none_or(labels) {
            refuse!("row labels need a table with named columns and as many rows");
        }
        Ok(Self { form, ..self })
    }

    /// The same tensors with this metadata, which a `.safetensors` file keeps.
    pub fn with_metadata(mut self, metadata: BTreeMap<String, String>) -> Self {
        self.form.metadata = metadata;
        self
    }

    /// Splits off the form, and leaves tensors in the order of their names.
    pub(crate) fn split(mut self) -> (Self, Form) {
        let form = std::mem::take(&mut self.form);
        (self, form)
    }

    /// The places in [`Self::tensors`], in the order of the file.
    pub fn order(&self) -> impl Iterator<Item = usize> {
        (0..self.tensors.len()).map(|place| self.form.order.get(place).copied().unwrap_or(place))
    }

    /// Whether the tensor at this place of [`Self::tensors`] is bool in the file.
    pub fn is_mask(&self, tensor: usize) -> bool {
        self.form.masks.binary_search(&tensor).is_ok()
    }

    /// What the file says about itself.
    pub fn metadata(&self) -> &BTreeMap<String, String> {
        &self.form.metadata
    }

    pub(crate) fn rows(&self) -> Option<&Rows> {
        self.form.rows.as_ref()
    }

    /// Where each of [`Self::tensors`] begins among the values' bytes.
    pub(crate) fn offsets(&self) -> Vec<usize> {
        let advance =
            |at: &mut usize, info: &TensorInfo| Some(std::mem::replace(at, *at + info.bytes()));
        self.tensors.iter().scan(0, advance).collect()
    }

    /// The tensors, in the order of their values in a round.
    pub fn tensors(&self) -> &[TensorInfo] {
        &self.tensors
    }

    /// The names of a text table's columns, or nothing.
    pub fn header(&self) -> &[String] {
        self.columns.as_deref().unwrap_or_default()
    }

    /// How many values all tensors have together.
    pub fn values(&self) -> usize {
        self.tensors.iter().map(TensorInfo::values).sum()
    }

    /// How many bytes those values take.
    pub fn bytes(&self) -> usize {
        self.tensors.iter().map(TensorInfo::bytes).sum()
    }

    /// The digest by which an announcement names these tensors.
    pub fn digest(&self) -> [u8; 32] {
        let dims = |tensor: &TensorInfo| tensor.shape.iter().map(|&size| size as u64).collect();
        let dims: Vec<Vec<u64>> = self.tensors.iter().map(dims).collect();
        ringsum_client::Shape::digest(self.tensors.iter().zip(&dims).map(|(tensor, dims)| {
            ringsum_client::Shape { name: &tensor.name, integer: !tensor.dtype.is_float(), dims }
        }))
    }

    /// The same names and shapes with other types.
    pub fn retyped(&self, dtypes: &[Dtype]) -> Self {
        let mut layout = self.clone();
        for (tensor, &dtype) in layout.tensors.iter_mut().zip(dtypes) {
            tensor.dtype = dtype;
        }
        layout.form.masks.retain(|&mask| layout.tensors[mask].dtype == Dtype::U8);
        layout
    }

    /// Refuses a format that cannot hold these tensors.
    pub fn check_format(&self, format: Format) -> Result<(), Problem> {
        let extension = format.extension();
        match (format, &self.tensors[..]) {
            (Format::Npz | Format::Safetensors, _) | (Format::Npy, [_]) => Ok(()),
            (_, [only]) if only.shape.len() <= 2 => Ok(()),
            (_, [only]) => refuse!(
                "a .{extension} table cannot hold the shape {}; use .npy, .npz or .safetensors",
                Shape(&only.shape)
            ),
            (_, all) => refuse!(
                "a .{extension} file holds one tensor, and there are {}; use .npz or .safetensors",
                all.len()
            ),
        }
    }
}
