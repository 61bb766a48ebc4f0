//! What a file holds, without the values, and when two files hold the same thing.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::dtype::Dtype;
use super::format::Format;
use super::problem::{Problem, quote, refuse};

/// The most values in one file.
pub const MAX_VALUES: usize = 1 << 28;
/// The most tensors in one file.
pub(super) const MAX_TENSORS: usize = 1 << 16;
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
    pub(super) fn check_size(&self, room: usize) -> Result<(), Problem> {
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
pub(super) struct Shape<'a>(pub &'a [usize]);

impl fmt::Display for Shape<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sizes: Vec<String> = self.0.iter().map(usize::to_string).collect();
        write!(f, "({}{})", sizes.join(", "), if sizes.len() == 1 { "," } else { "" })
    }
}

/// The tensors of a file, sorted by name and within the limits, without their values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub struct Layout {
    tensors: Vec<TensorInfo>,
    /// For a text table, the names of its columns: none if it has no header.
    columns: Option<Vec<String>>,
}

/// A layout's JSON form.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    #[serde(default = "version")]
    version: u32,
    tensors: Vec<TensorInfo>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<String>>,
}

fn version() -> u32 {
    1
}

impl From<Layout> for Stored {
    fn from(Layout { tensors, columns }: Layout) -> Self {
        Self { version: version(), tensors, columns }
    }
}

impl TryFrom<Stored> for Layout {
    type Error = Problem;

    fn try_from(stored: Stored) -> Result<Self, Problem> {
        if stored.version != version() {
            refuse!("the layout has version {}; this program reads version 1", stored.version);
        }
        Self::new(stored.tensors)?.with_columns(stored.columns)
    }
}

impl Layout {
    /// Sorts `tensors` by name, and refuses repeated names and sizes beyond the limits.
    pub fn new(mut tensors: Vec<TensorInfo>) -> Result<Self, Problem> {
        if tensors.is_empty() {
            refuse!("there are no tensors in it");
        }
        if tensors.len() > MAX_TENSORS {
            refuse!("it has {} tensors; the limit is {MAX_TENSORS}", tensors.len());
        }
        tensors.sort_by(|a, b| a.name.cmp(&b.name));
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
        Ok(Self { tensors, columns: None })
    }

    pub(super) fn with_columns(self, columns: Option<Vec<String>>) -> Result<Self, Problem> {
        if let Some(columns) = &columns {
            let fits = |width| columns.is_empty() || columns.len() == width;
            if !matches!(&self.tensors[..], [only] if only.shape.len() == 2 && fits(only.shape[1]))
            {
                refuse!("column names need one 2-D tensor with as many columns");
            }
        }
        Ok(Self { columns, ..self })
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

    /// Refuses tensors that cannot be added to `expected`, which `source` names in the message.
    /// Widths may differ, and so may the order and letter case of a table's columns.
    pub fn check_match(&self, expected: &Layout, source: &str) -> Result<(), Problem> {
        self.check_names(expected, source)?;
        for (ours, theirs) in self.tensors.iter().zip(&expected.tensors) {
            // Text has no way to write a vector or a scalar but as a table.
            let lone_line = |table: &Layout, other: &TensorInfo| {
                table.columns.is_some()
                    && table.tensors[0].shape.contains(&1)
                    && other.shape.len() < 2
                    && ours.values() == theirs.values()
            };
            if ours.shape != theirs.shape && !lone_line(self, theirs) && !lone_line(expected, ours)
            {
                refuse!(
                    "{ours} has the shape {}, but {} in {source}; every client needs the same shapes",
                    Shape(&ours.shape),
                    Shape(&theirs.shape)
                );
            }
            if ours.dtype.is_float() != theirs.dtype.is_float() {
                refuse!(
                    "{ours} is {}, but {} in {source}; save both as floats or both as integers",
                    ours.dtype,
                    theirs.dtype
                );
            }
        }
        self.column_order(expected, source).map(drop)
    }

    fn check_names(&self, expected: &Layout, source: &str) -> Result<(), Problem> {
        let (ours, theirs) = (&self.tensors, &expected.tensors);
        if ours[0].name.is_empty() || theirs[0].name.is_empty() {
            if ours.len() != theirs.len() {
                refuse!(
                    "it has {} tensor(s), but {source} has {}; every client needs the same tensors",
                    ours.len(),
                    theirs.len()
                );
            }
            return Ok(());
        }
        let absent = |from: &[TensorInfo], tensor: &TensorInfo| {
            from.binary_search_by(|other| other.name.cmp(&tensor.name)).is_err()
        };
        let extra = ours.iter().find(|tensor| absent(theirs, tensor));
        let missing = theirs.iter().find(|tensor| absent(ours, tensor));
        let difference = match (extra, missing) {
            (None, None) => return Ok(()),
            (Some(extra), None) => format!("it has {extra}, which {source} lacks"),
            (None, Some(missing)) => format!("it lacks {missing}, which {source} has"),
            (Some(extra), Some(missing)) => format!("it has {extra} where {source} has {missing}"),
        };
        refuse!("{difference}; every client needs the same names")
    }

    /// For each of `expected`'s columns, the place of ours with that name; `None` if no column
    /// has to move. The shapes already match.
    pub(super) fn column_order(
        &self,
        expected: &Layout,
        source: &str,
    ) -> Result<Option<Vec<usize>>, Problem> {
        let keys = |layout: &Layout| -> Vec<String> {
            let words = |name: &String| {
                let words = name.split(|c: char| c.is_whitespace() || c.is_control());
                words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
            };
            // Through upper case, so that "ß" meets "SS".
            layout.header().iter().map(|name| words(name).to_uppercase().to_lowercase()).collect()
        };
        let (ours, theirs) = (keys(self), keys(expected));
        let Some(differing) = ours.iter().zip(&theirs).position(|(a, b)| a != b) else {
            return Ok(None);
        };
        // Above a single column, a phrase is as likely a title as a name.
        if ours.len() == 1 && (ours[0].contains(' ') || theirs[0].contains(' ')) {
            return Ok(None);
        }
        let sorted = |keys: &[String]| {
            let mut places: Vec<usize> = (0..keys.len()).collect();
            places.sort_by_key(|&place| &keys[place]);
            places
        };
        let (from, to) = (sorted(&ours), sorted(&theirs));
        let same_names = from.iter().zip(&to).all(|(&a, &b)| ours[a] == theirs[b]);
        if !same_names || from.windows(2).any(|pair| ours[pair[0]] == ours[pair[1]]) {
            refuse!(
                "column {} is named {}, but {} in {source}; every client needs the same columns",
                differing + 1,
                quote(&self.header()[differing]),
                quote(&expected.header()[differing])
            );
        }
        let mut order = vec![0; ours.len()];
        for (from, to) in from.into_iter().zip(to) {
            order[to] = from;
        }
        Ok(Some(order))
    }

    /// Takes from `other`, which matches, what this layout leaves open: a name, a header, the
    /// shape of a vector that was given as text, and the wider of two types. So the result of
    /// mixed files does not depend on which came first.
    pub fn merge(&mut self, other: &Layout) {
        if self.header().is_empty() && self.tensors[0].shape == other.tensors[0].shape {
            if !other.header().is_empty() || other.columns.is_none() {
                self.columns.clone_from(&other.columns);
            }
        } else if self.columns.is_some() && other.tensors[0].shape.len() < 2 {
            self.tensors[0].shape.clone_from(&other.tensors[0].shape);
            self.columns = None;
        }
        for (ours, theirs) in self.tensors.iter_mut().zip(&other.tensors) {
            if ours.name.is_empty() {
                ours.name.clone_from(&theirs.name);
            }
            ours.dtype = match (ours.dtype, theirs.dtype) {
                (a, b) if a == b => a,
                (Dtype::F64, _) | (_, Dtype::F64) => Dtype::F64,
                (a, _) if a.is_float() => Dtype::F32,
                _ => Dtype::I64,
            };
        }
    }
}
