//! Writing a file: all of it or nothing, and never over an input.

use std::fs::{self, File};
use std::io::ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
use std::io::{self, BufWriter, Cursor, Read, Seek, Write};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

use super::format::Format;
use super::layout::Layout;
use super::problem::{FileError, Problem, refuse};
use super::tensors::Tensors;
use super::{npy, npz, safetensors, shards, text};

/// A place for a result, checked before the work that makes it begins.
#[derive(Clone, Debug)]
pub struct Output {
    path: PathBuf,
    format: Format,
}

impl Output {
    /// Refuses a path with an unknown extension, one that cannot be written, and one that leads
    /// to any of `inputs`, by a link or otherwise.
    pub fn new(path: impl AsRef<Path>, inputs: &[impl AsRef<Path>]) -> Result<Self, FileError> {
        let path = path.as_ref();
        let Some(format) = Format::of_path(path) else {
            let advice = "end it in .npy, .npz, .safetensors, .csv, .tsv or .txt";
            return Err(Problem(format!("its extension names no format; {advice}")).in_file(path));
        };
        check_output(path, inputs)?;
        Ok(Self { path: path.into(), format })
    }

    /// Where the file goes.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The format that its extension names.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Refuses a layout that the format cannot hold.
    pub fn check(&self, layout: &Layout) -> Result<(), FileError> {
        layout.check_format(self.format).map_err(|problem| problem.in_file(&self.path))
    }

    /// Writes `tensors` atomically.
    pub fn write(&self, tensors: &Tensors) -> Result<(), FileError> {
        self.write_from(tensors.layout(), Cursor::new(tensors.data()))
    }

    /// Writes atomically the tensors whose bytes are in `data`, without holding them in memory.
    pub fn write_from(&self, layout: &Layout, data: impl Read + Seek) -> Result<(), FileError> {
        write_atomically(&self.path, |file| encode(layout, data, self.format, file))
    }
}

impl Tensors {
    /// The bytes of a file in `format`.
    pub fn to_bytes(&self, format: Format) -> Result<Vec<u8>, Problem> {
        let mut file = Cursor::new(Vec::new());
        encode(self.layout(), Cursor::new(self.data()), format, &mut file)?;
        Ok(file.into_inner())
    }
}

/// Writes a file in `format`, from a layout and its values' bytes.
pub fn encode(
    layout: &Layout,
    mut data: impl Read + Seek,
    format: Format,
    mut out: impl Write + Seek,
) -> Result<(), Problem> {
    layout.check_format(format)?;
    data.rewind()?;
    Ok(match format {
        Format::Npy => npy::write(layout, 0, &mut data, &mut out),
        Format::Npz => npz::write(layout, data, out).map_err(io::Error::from),
        Format::Safetensors => safetensors::write(layout, data, out),
        Format::Csv => text::write(layout, data, b',', out),
        Format::Tsv => text::write(layout, data, b'\t', out),
        Format::Text => text::write(layout, data, b' ', out),
    }?)
}

/// Refuses a path that cannot be written, and one that leads to any of `inputs`.
pub fn check_output(path: &Path, inputs: &[impl AsRef<Path>]) -> Result<(), FileError> {
    let check = || {
        temporary_beside(path)?;
        let mut inputs = inputs.iter().flat_map(|input| shards::files(input.as_ref()));
        if inputs.any(|input| same_file::is_same_file(path, input).unwrap_or(false)) {
            refuse!("it is also an input, which is never overwritten; choose another output");
        }
        Ok(())
    };
    check().map_err(|problem| problem.in_file(path))
}

/// Lets `fill` write a temporary file, which takes `path`'s place once it is whole and on disk.
pub fn write_atomically(
    path: &Path,
    fill: impl FnOnce(&mut BufWriter<&File>) -> Result<(), Problem>,
) -> Result<(), FileError> {
    let write = || {
        let temporary = temporary_beside(path)?;
        if let Ok(replaced) = fs::metadata(path) {
            temporary.as_file().set_permissions(replaced.permissions())?;
        }
        let mut file = BufWriter::with_capacity(1 << 16, temporary.as_file());
        fill(&mut file)?;
        file.into_inner().map_err(io::IntoInnerError::into_error)?.sync_all()?;
        temporary.persist(path).map_err(|failure| failure.error)?;
        // The new name is on disk only with its directory. Some systems cannot open or sync one.
        match File::open(directory_of(path)).and_then(|directory| directory.sync_all()) {
            Err(error)
                if ![PermissionDenied, InvalidInput, Unsupported].contains(&error.kind()) =>
            {
                Err(error.into())
            }
            _ => Ok(()),
        }
    };
    write().map_err(|problem: Problem| problem.in_file(path))
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

fn temporary_beside(path: &Path) -> Result<NamedTempFile, Problem> {
    if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
        refuse!("it is a directory, pipe or device; name a file");
    }
    let mut builder = tempfile::Builder::new();
    // An ordinary file, as far as the umask allows, and not a private one.
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
    builder.prefix(".ringsum-").tempfile_in(directory_of(path)).map_err(|error| {
        Problem(match error.kind() {
            io::ErrorKind::NotFound => "its directory does not exist; create it first".into(),
            kind => format!("its directory cannot be written to ({kind}); choose another"),
        })
    })
}
