//! A table as text.

use std::io::{self, Read, Write};

use super::labels::{counts, is_whole};
use super::name::{as_label, as_text};
use crate::files::layout::Layout;

/// Writes the one tensor of `layout`, a vector as a column.
pub(in crate::files) fn write(
    layout: &Layout,
    mut data: impl Read,
    delimiter: u8,
    mut out: impl Write,
) -> io::Result<()> {
    let (info, header, rows) = (&layout.tensors()[0], layout.header(), layout.rows());
    // Between spaces an empty cell cannot be seen. As R does, we leave it out, and quote all text.
    let bare = delimiter == b' ' && rows.is_some_and(|rows| rows.name.is_empty());
    let cell = |text: String| {
        let plain = !bare && !text.contains([delimiter as char, '"', '\n']);
        if plain { text } else { format!("\"{}\"", text.replace('"', "\"\"")) }
    };
    if !header.is_empty() {
        let labels = rows.iter().flat_map(|rows| (0..info.shape[0]).map(|row| rows.label(row)));
        // Without the mark, spreadsheets assume a legacy code page.
        if header.iter().map(Into::into).chain(labels).any(|name| !name.is_ascii()) {
            out.write_all("\u{feff}".as_bytes())?;
        }
        // An empty cell above the labels shows that numbers beside it are names.
        let numbers = rows.is_some_and(|rows| {
            let years = !bare && !is_whole(&rows.label(0)) && header.iter().all(|n| is_whole(n));
            rows.name.is_empty() && (years || counts(header.iter().map(String::as_str), 0))
        });
        let corner = rows.filter(|_| !bare).map(|rows| as_text(&rows.name));
        let names = header.iter().map(|name| if numbers { name.clone() } else { as_text(name) });
        let cells: Vec<String> = corner.into_iter().chain(names).map(cell).collect();
        writeln!(out, "{}", cells.join(&(delimiter as char).to_string()))?;
    }
    let columns = info.shape.get(1).copied().unwrap_or(1);
    let value = &mut [0; 8][..info.dtype.width()];
    for index in 0..info.values() {
        if let Some(rows) = rows.filter(|_| index % columns == 0) {
            write!(out, "{}{}", cell(as_label(&rows.label(index / columns))), delimiter as char)?;
        }
        data.read_exact(value)?;
        if info.dtype.is_float() {
            // Text is read as f64, and `{:?}` gives the fewest digits that read back exactly.
            write!(out, "{:?}", info.dtype.float(value))?;
        } else {
            write!(out, "{}", info.dtype.integer(value))?;
        }
        out.write_all(&[if (index + 1) % columns == 0 { b'\n' } else { delimiter }])?;
    }
    Ok(())
}
