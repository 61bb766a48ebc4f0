//! Tables in text, as spreadsheets and people save them. A table is one 2-D tensor of f64.
//!
//! The file is streamed: [`decode`] makes UTF-8 of it, [`delimiter`] tells what separates cells,
//! [`records`] splits them, [`labels`] tells whether the first column names the rows, [`table`]
//! finds the header and the rows, and [`number`] reads each cell. Whatever has two readings is
//! refused.

use std::io::{Read, Seek};

use super::layout::Layout;
use super::problem::{Problem, quote};
use super::tensors::Tensors;

mod decode;
mod delimiter;
mod labels;
mod name;
mod number;
mod records;
mod table;
#[cfg(test)]
mod tests;
mod write;

use records::Records;
use table::Table;
pub(super) use write::write;

pub(super) fn layout(file: impl Read + Seek, max_values: usize) -> Result<Layout, Problem> {
    Ok(scan(file, max_values, false)?.0)
}

pub(super) fn read(file: impl Read + Seek, max_values: usize) -> Result<Tensors, Problem> {
    let (layout, data, warning) = scan(file, max_values, true)?;
    let mut tensors = Tensors::new(layout, data)?;
    tensors.warning = warning;
    Ok(tensors)
}

/// Goes through the file. Gives its layout, its values if it is to `keep` them, and what it guessed.
fn scan(
    mut file: impl Read + Seek,
    max_values: usize,
    keep: bool,
) -> Result<(Layout, Vec<u8>, Option<String>), Problem> {
    let (encoding, guessed) = decode::encoding(&mut file)?;
    let mut sample = Vec::new();
    decode::lines(&mut file, encoding)?.take(decode::SAMPLE).read_to_end(&mut sample)?;
    let sample = String::from_utf8_lossy(&sample);
    let declared = delimiter::declared(&sample);
    let delimiter = declared.map_or_else(|| delimiter::detect(&sample), Ok)?;

    let text = decode::lines(&mut file, encoding)?;
    let labelled =
        labels::detect(Records::new(text, delimiter, declared.is_some()), &sample, delimiter)?;

    let mut pass = |thousands| {
        let mut table = Table::new(delimiter, labelled, thousands, max_values, keep);
        let text = decode::lines(&mut file, encoding)?;
        let mut records = Records::new(text, delimiter, declared.is_some());
        while let Some(record) = records.next()? {
            table.push(record)?;
        }
        Ok::<_, Problem>(table)
    };
    let mut table = pass(None)?;
    if let Some(mark) = table.thousands_mark()? {
        drop(table);
        table = pass(Some(mark))?;
    }

    let doubt = table.doubt()?;
    let (layout, data) = table.finish()?;
    let has_names = layout.rows().is_some() || layout.header().iter().any(|name| !name.is_ascii());
    let guess = (guessed && has_names).then(|| {
        format!(
            "it is not UTF-8, so its names were read as {}; if that is wrong, save it as UTF-8",
            encoding.name()
        )
    });
    let last = layout.rows().map(|rows| rows.label(layout.tensors()[0].shape[0].saturating_sub(1)));
    let total = last.filter(|label| label.eq_ignore_ascii_case("total")).map(|label| {
        format!("its last row is labelled {label}, and is averaged like the others; if it is a sum, remove it")
    });
    let title = match layout.header() {
        [only] if only.contains(' ') && layout.rows().is_none() => Some(format!(
            "{} is taken as the name of its column; if it is a title, begin it with `# `",
            quote(only)
        )),
        _ => None,
    };
    Ok((layout, data, doubt.or(guess).or(total).or(title)))
}
