//! NumPy's `.npz`: a zip archive of `.npy` files, stored or deflated.

use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use zip::result::ZipError;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::format::PICKLE;
use super::layout::{Layout, MAX_TENSORS};
use super::npy::{self, Array};
use super::problem::{Problem, printable, quote, refuse, zeroed};
use super::tensors::Tensors;

/// Deflate cannot shrink anything further than this.
const MAX_RATIO: u64 = 1032;

pub(super) fn layout(file: impl Read + Seek, size: u64, room: usize) -> Result<Layout, Problem> {
    let mut archive = ZipArchive::new(file).map_err(damaged)?;
    let members = members(&mut archive)?;
    headers(&mut archive, &members, size, room)
}

/// Checks every member's header.
fn headers(
    archive: &mut ZipArchive<impl Read + Seek>,
    members: &[(String, usize)],
    size: u64,
    mut room: usize,
) -> Result<Layout, Problem> {
    let mut infos = Vec::new();
    for (name, index) in members {
        let mut member = archive.by_index(*index).map_err(damaged)?;
        let size = member.size();
        let array = Array::open(&mut member, name, size, room).map_err(|why| within(name, why))?;
        room -= array.info.values();
        infos.push(array.listed());
    }
    let layout = Layout::with_masks(infos)?;
    if layout.bytes() as u64 > size.saturating_mul(MAX_RATIO) {
        return Err(damaged(format!("{size} bytes cannot unpack to {}", layout.bytes())));
    }
    Ok(layout)
}

pub(super) fn read(file: impl Read + Seek, size: u64, room: usize) -> Result<Tensors, Problem> {
    let mut archive = ZipArchive::new(file).map_err(damaged)?;
    let members = members(&mut archive)?;
    let layout = headers(&mut archive, &members, size, room)?;
    let mut data = zeroed(layout.bytes())?;
    let offsets = layout.offsets();
    for ((name, index), tensor) in members.iter().zip(layout.order()) {
        let (info, offset) = (&layout.tensors()[tensor], offsets[tensor]);
        let member = archive.by_index(*index).map_err(damaged)?;
        let size = member.size();
        let mut member = BufReader::new(member);
        let array = Array::open(&mut member, name, size, info.values())?;
        array
            .read_values(&mut member, &mut data[offset..][..info.bytes()])
            // The checksum is compared on reading past the end.
            .and_then(|()| member.read(&mut [0]))
            .map_err(|error| within(name, damaged(error)))?;
    }
    Tensors::new(layout, data)
}

/// The arrays' names, each with its index in the archive.
fn members(archive: &mut ZipArchive<impl Read + Seek>) -> Result<Vec<(String, usize)>, Problem> {
    if archive.len() > MAX_TENSORS {
        refuse!("it has {} members; the limit is {MAX_TENSORS}", archive.len());
    }
    let (mut arrays, mut stranger) = (Vec::new(), None);
    for index in 0..archive.len() {
        let member = archive.by_index_raw(index).map_err(damaged)?;
        let name = member.name().map_err(damaged)?;
        match name.strip_suffix(".npy") {
            _ if member.is_dir() || name.starts_with("__MACOSX/") => {}
            Some(array) => arrays.push((array.to_owned(), index)),
            None if name.ends_with(".pkl") => refuse!("{PICKLE}"),
            None if name == "[Content_Types].xml" || name == "mimetype" => {
                refuse!("it is a workbook; save the sheet as CSV")
            }
            None => stranger = Some(quote(&name)),
        }
    }
    if let Some(name) = stranger {
        refuse!("its member {name} is not a .npy array; save the arrays with numpy.savez");
    }
    Ok(arrays)
}

fn damaged(cause: impl std::fmt::Display) -> Problem {
    let cause = printable(cause);
    Problem(format!("the archive is damaged or cut short ({cause}); copy or save it again"))
}

fn within(name: &str, problem: Problem) -> Problem {
    Problem(format!("array {}: {problem}", quote(name)))
}

pub(super) fn write(
    layout: &Layout,
    mut data: impl Read + Seek,
    out: impl Write + Seek,
) -> Result<(), ZipError> {
    let mut archive = ZipWriter::new(out);
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    let offsets = layout.offsets();
    for tensor in layout.order() {
        let info = &layout.tensors()[tensor];
        data.seek(SeekFrom::Start(offsets[tensor] as u64))?;
        // What `numpy.savez` calls an array without a name.
        let name = if info.name.is_empty() { "arr_0" } else { &info.name };
        archive.start_file(format!("{name}.npy"), options)?;
        let mut member = BufWriter::new(&mut archive);
        npy::write(layout, tensor, &mut data, &mut member)?;
        member.into_inner().map_err(io::IntoInnerError::into_error)?;
    }
    archive.finish().map(drop)
}
