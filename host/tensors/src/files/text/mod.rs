//! Tables in text, as spreadsheets and people save them. A table is one 2-D tensor of f64.
//!
//! The file is streamed: [`decode`] makes UTF-8 of it, [`delimiter`] tells what separates cells,
//! the `csv` crate splits them, [`table`] finds the header and the rows, and [`number`] reads each
//! cell. Whatever has two readings is refused.

use std::io::{self, Read, Seek, Write};

use super::layout::Layout;
use super::problem::Problem;
use super::tensors::Tensors;

mod decode;
mod delimiter;
mod name;
mod number;
mod table;
#[cfg(test)]
mod tests;

use name::as_text;
use table::Table;

pub(super) fn layout(file: impl Read + Seek, max_values: usize) -> Result<Layout, Problem> {
    Ok(scan(file, max_values, false)?.0.finish()?.0)
}

pub(super) fn read(file: impl Read + Seek, max_values: usize) -> Result<Tensors, Problem> {
    let (table, guessed) = scan(file, max_values, true)?;
    let (layout, data) = table.finish()?;
    let mut tensors = Tensors::new(layout, data)?;
    if let Some(encoding) = guessed
        && tensors.layout().header().iter().any(|name| !name.is_ascii())
    {
        tensors.warning = Some(format!(
            "it is not UTF-8, so its header was read as {encoding}; if that is wrong, save it as UTF-8"
        ));
    }
    Ok(tensors)
}

/// Goes through the file, and may `keep` its values. Also names the encoding, if that is a guess.
fn scan(
    mut file: impl Read + Seek,
    max_values: usize,
    keep: bool,
) -> Result<(Table, Option<&'static str>), Problem> {
    let (encoding, guessed) = decode::encoding(&mut file)?;
    let mut sample = Vec::new();
    decode::lines(&mut file, encoding)?.take(decode::SAMPLE).read_to_end(&mut sample)?;
    let sample = String::from_utf8_lossy(&sample);
    let declared = delimiter::declared(&sample);
    let delimiter = declared.map_or_else(|| delimiter::detect(&sample), Ok)?;

    let mut pass = |thousands| {
        let mut table = Table::new(delimiter, thousands, max_values, keep);
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(decode::lines(&mut file, encoding)?);
        let mut record = csv::StringRecord::new();
        while reader.read_record(&mut record).map_err(io::Error::from)? {
            let line = reader.position().line() - 1;
            if line > 1 || declared.is_none() {
                table.push(line, &record)?;
            }
        }
        Ok::<_, Problem>(table)
    };
    let mut table = pass(None)?;
    if let Some(mark) = table.thousands_mark()? {
        drop(table);
        table = pass(Some(mark))?;
    }
    Ok((table, guessed.then(|| encoding.name())))
}

/// Writes the one tensor of `layout`, a vector as a column.
pub(super) fn write(
    layout: &Layout,
    mut data: impl Read,
    delimiter: u8,
    mut out: impl Write,
) -> io::Result<()> {
    let (info, header) = (&layout.tensors()[0], layout.header());
    if !header.is_empty() {
        // Without the mark, spreadsheets assume a legacy code page.
        if header.iter().any(|name| !name.is_ascii()) {
            out.write_all("\u{feff}".as_bytes())?;
        }
        let mut writer = csv::WriterBuilder::new().delimiter(delimiter).from_writer(&mut out);
        writer.write_record(header.iter().map(|name| as_text(name)))?;
        writer.flush()?;
    }
    let columns = info.shape.get(1).copied().unwrap_or(1);
    let value = &mut [0; 8][..info.dtype.width()];
    for index in 1..=info.values() {
        data.read_exact(value)?;
        if info.dtype.is_float() {
            // Text is read as f64, and `{:?}` gives the fewest digits that read back exactly.
            write!(out, "{:?}", info.dtype.float(value))?;
        } else {
            write!(out, "{}", info.dtype.integer(value))?;
        }
        out.write_all(&[if index % columns == 0 { b'\n' } else { delimiter }])?;
    }
    Ok(())
}
