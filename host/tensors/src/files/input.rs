//! Reading a file in whatever format it has: whole, or only as far as its layout.

use std::fs::File;
use std::io::{BufReader, Cursor, Read, Seek, SeekFrom};
use std::path::Path;

use super::format::Format;
use super::layout::{Layout, MAX_VALUES};
use super::problem::{FileError, Problem};
use super::shards::{self, Shards};
use super::tensors::Tensors;
use super::{npy, npz, safetensors, text};

impl Tensors {
    /// Reads a file in any [`Format`], which its first bytes tell, or else its extension. A
    /// sharded checkpoint is named by its folder or its index.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        read(path.as_ref(), Shards::read, Input::tensors)
    }

    /// Reads a file's bytes, refusing more than `max_values` before it takes memory for them.
    /// `format` stands for the extension.
    pub fn from_bytes(
        bytes: &[u8],
        format: Option<Format>,
        max_values: usize,
    ) -> Result<Self, Problem> {
        Input::new(Cursor::new(bytes), format, max_values.min(MAX_VALUES))?.tensors()
    }
}

impl Layout {
    /// The layout that [`Tensors::read`] would give, without memory for the values. Of a binary
    /// file it reads only the headers.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, FileError> {
        read(path.as_ref(), |shards| Ok(shards.layout), Input::layout)
    }
}

fn read<T>(
    path: &Path,
    sharded: impl FnOnce(Shards) -> Result<T, Problem>,
    single: impl FnOnce(Input<BufReader<File>>) -> Result<T, Problem>,
) -> Result<T, FileError> {
    let path = shards::locate(path).map_err(|problem| problem.in_file(path))?;
    let read = || {
        if shards::is_index(&path) {
            return sharded(Shards::open(&path)?);
        }
        let file = BufReader::with_capacity(1 << 16, shards::open(&path)?);
        single(Input::new(file, Format::of_path(&path), MAX_VALUES)?)
    };
    read().map_err(|problem| problem.in_file(&path))
}

/// A file at its start, whose format is known.
struct Input<F> {
    file: F,
    size: u64,
    format: Format,
    /// The most values that it may have.
    room: usize,
}

impl<F: Read + Seek> Input<F> {
    fn new(mut file: F, named: Option<Format>, room: usize) -> Result<Self, Problem> {
        let size = file.seek(SeekFrom::End(0))?;
        file.rewind()?;
        let mut start = Vec::new();
        file.by_ref().take(16).read_to_end(&mut start)?;
        file.rewind()?;
        Ok(Self { file, size, format: Format::detect(&start, named)?, room })
    }

    fn layout(self) -> Result<Layout, Problem> {
        let Self { file, size, format, room } = self;
        match format {
            Format::Npy => npy::layout(file, size, room),
            Format::Npz => npz::layout(file, size, room),
            Format::Safetensors => safetensors::layout(file, size, room),
            Format::Csv | Format::Tsv | Format::Text => text::layout(file, room),
        }
    }

    fn tensors(self) -> Result<Tensors, Problem> {
        let Self { file, size, format, room } = self;
        match format {
            Format::Npy => npy::read(file, size, room),
            Format::Npz => npz::read(file, size, room),
            Format::Safetensors => safetensors::read(file, size, room),
            Format::Csv | Format::Tsv | Format::Text => text::read(file, room),
        }
    }
}
