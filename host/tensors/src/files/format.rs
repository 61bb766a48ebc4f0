//! The file formats, and how a file's format is told.

use std::path::Path;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::problem::{CUT, Problem, refuse};

/// A kind of tensor file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// One NumPy array
    Npy,
    /// Named NumPy arrays in a zip archive
    Npz,
    /// Named tensors
    Safetensors,
    /// A table with commas
    Csv,
    /// A table with tabs
    Tsv,
    /// A table with spaces
    #[value(name = "txt")]
    #[serde(rename = "txt")]
    Text,
}

pub(super) const NPY_MAGIC: &[u8] = b"\x93NUMPY";
pub(super) const PICKLE: &str = "it is a Python pickle, which can run code and is never read; \
    save the tensors with safetensors' save_file or numpy.savez";

impl Format {
    /// The format with this extension, in any letter case.
    pub fn of_extension(extension: &str) -> Option<Self> {
        Self::from_str(extension, true).ok()
    }

    /// The format that `path`'s extension names.
    pub fn of_path(path: &Path) -> Option<Self> {
        Self::of_extension(path.extension()?.to_str()?)
    }

    /// The extension, without its dot.
    pub fn extension(self) -> &'static str {
        match self {
            Self::Npy => "npy",
            Self::Npz => "npz",
            Self::Safetensors => "safetensors",
            Self::Csv => "csv",
            Self::Tsv => "tsv",
            Self::Text => "txt",
        }
    }

    /// The format of a file that begins with `start` and is `named` so by its extension.
    pub(super) fn detect(start: &[u8], named: Option<Self>) -> Result<Self, Problem> {
        match start {
            [] => refuse!("it is empty; save it again"),
            _ if start.starts_with(NPY_MAGIC) => Ok(Self::Npy),
            [_, _, _, _, 0, 0, 0, 0, b'{', ..] => Ok(Self::Safetensors),
            [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Ok(Self::Npz),
            [0x80, 2..=5, ..] => refuse!("{PICKLE}"),
            [0x1f, 0x8b, ..] => refuse!("it is compressed with gzip; unpack it first"),
            [0x89, b'H', b'D', b'F', ..] => refuse!("it is HDF5; save it as .npz or .safetensors"),
            [0xd0, 0xcf, 0x11, 0xe0, ..] => refuse!("it is a workbook; save the sheet as CSV"),
            _ => match named {
                Some(Self::Safetensors) => Ok(Self::Safetensors),
                Some(Self::Npy | Self::Npz) if start.len() < NPY_MAGIC.len() => {
                    refuse!("it ends within its header; {CUT}")
                }
                Some(format @ (Self::Npy | Self::Npz)) => refuse!(
                    "it does not begin as a .{} file does; save it with NumPy, or give it the \
                     extension of its real format",
                    format.extension()
                ),
                _ => Ok(Self::Text),
            },
        }
    }
}
