//! The one layer through which every command reads and writes tensors.
//!
//! [`Tensors`] is a [`Layout`] and the values' bytes: tensor after tensor in the order of their
//! names, each little-endian and in C order. Values keep the width that they have in the file.

use std::fs::{self, File};
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::Path;

mod copy;
mod dtype;
mod format;
mod layout;
mod npy;
mod npz;
mod output;
mod safetensors;
#[cfg(test)]
mod tests;
mod text;

pub use dtype::Dtype;
pub use format::Format;
pub use layout::{Layout, TensorInfo};
pub use output::{Output, encode, write_atomically};

/// The most values in one file.
pub const MAX_VALUES: usize = 1 << 28;
/// The most tensors in one file.
const MAX_TENSORS: usize = 1 << 16;
/// The most dimensions of one tensor.
const MAX_DIMENSIONS: usize = 32;

/// What is wrong with a file's contents: the place, the cause and the way out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Problem(pub String);

impl Problem {
    /// Adds the name of the file.
    pub fn in_file(self, file: impl AsRef<Path>) -> FileError {
        let name = file.as_ref().to_string_lossy();
        let file = if name.contains(char::is_control) { format!("{name:?}") } else { name.into() };
        FileError { file, problem: self }
    }
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        Self(match error.kind() {
            io::ErrorKind::UnexpectedEof => format!("it ends too early; {CUT}"),
            io::ErrorKind::NotFound => "there is no such file; check the path".into(),
            _ => error.to_string(),
        })
    }
}

/// A [`Problem`] with a named file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{file}: {problem}")]
pub struct FileError {
    file: String,
    problem: Problem,
}

const CUT: &str = "the file was cut short, so copy or save it again";

/// Returns a formatted [`Problem`].
macro_rules! refuse {
    ($($message:tt)*) => { return Err($crate::files::Problem(format!($($message)*))) };
}
pub(crate) use refuse;

/// Text from a file as a message shows it: quoted, escaped and short.
fn quote(text: &str) -> String {
    match text.char_indices().nth(120) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Named tensors with their values.
#[derive(Clone, PartialEq, Eq)]
pub struct Tensors {
    layout: Layout,
    data: Vec<u8>,
    warning: Option<String>,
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

    /// Reads a file in any [`Format`], which its first bytes tell, or else its extension.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        let read = || {
            if !fs::metadata(path)?.is_file() {
                refuse!("it is a directory, pipe or device; name a file");
            }
            let file = BufReader::with_capacity(1 << 16, File::open(path)?);
            Self::decode(file, Format::of_path(path), MAX_VALUES)
        };
        read().map_err(|problem| problem.in_file(path))
    }

    /// Reads a file's bytes, refusing more than `max_values` before it takes memory for them.
    /// `format` stands for the extension.
    pub fn from_bytes(
        bytes: &[u8],
        format: Option<Format>,
        max_values: usize,
    ) -> Result<Self, Problem> {
        Self::decode(Cursor::new(bytes), format, max_values.min(MAX_VALUES))
    }

    fn decode(
        mut file: impl Read + Seek,
        named: Option<Format>,
        max_values: usize,
    ) -> Result<Self, Problem> {
        let size = file.seek(io::SeekFrom::End(0))?;
        file.rewind()?;
        let mut start = Vec::new();
        file.by_ref().take(16).read_to_end(&mut start)?;
        file.rewind()?;
        match Format::detect(&start, named)? {
            Format::Npy => npy::read(file, size, max_values),
            Format::Npz => npz::read(file, size, max_values),
            Format::Safetensors => safetensors::read(file, size, max_values),
            Format::Csv | Format::Tsv | Format::Text => text::read(file, max_values),
        }
    }

    /// The bytes of a file in `format`.
    pub fn to_bytes(&self, format: Format) -> Result<Vec<u8>, Problem> {
        let mut file = Cursor::new(Vec::new());
        encode(&self.layout, Cursor::new(&self.data), format, &mut file)?;
        Ok(file.into_inner())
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
