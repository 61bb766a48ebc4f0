//! Whether a table's first column labels its rows, told from its first lines.
//!
//! | header | as written by | needs |
//! |---|---|---|
//! | `,a,b`, `,0,1` | pandas, R's `write.csv` | labels that are not fractions |
//! | `"a" "b"`, a cell short | R's `write.table` | labels that are quoted, or words, or count |
//! | `name,a,b` | pandas, for a named index | labels that are words |

use std::io::Read;

use super::number::{self, is_meant_as_number};
use super::records::{Record, Records};
use crate::files::problem::Problem;

/// How many rows are looked at, and after how many bytes three are enough.
const ROWS: usize = 64;
const BYTES: u64 = 1 << 20;

/// The header of a table with labels.
#[derive(Clone, Copy)]
pub(super) struct Labelled {
    pub line: u64,
    /// The line of the first row, after any row of units.
    pub body: u64,
    /// Whether it has a cell above the labels.
    pub corner: bool,
}

/// What matters of a row.
struct Row {
    line: u64,
    width: usize,
    first: String,
    /// Whether the other cells are all meant as numbers, or empty; all names; all whole numbers.
    values: bool,
    names: bool,
    whole: bool,
    /// Whether its cells count from 0, after an empty one if there is one.
    counts: bool,
}

impl Row {
    fn new(record: Record) -> Self {
        let (width, first) = (record.width(), record.cells().next().unwrap_or_default());
        let rest = || record.cells().take(width).skip(1);
        Self {
            line: record.line,
            width,
            first: first.into(),
            values: rest().all(|cell| cell.is_empty() || is_meant_as_number(cell)),
            names: rest().all(is_name),
            whole: rest().all(is_whole),
            counts: counts(record.cells().take(width).skip(first.is_empty().into()), 0),
        }
    }
}

/// Finds the header, if the table has labels. `sample` is how its text begins.
pub(super) fn detect(
    mut records: Records<impl Read>,
    sample: &str,
    delimiter: u8,
) -> Result<Option<Labelled>, Problem> {
    let mut rows = Vec::new();
    while rows.len() < ROWS && (rows.len() < 3 || records.position() < BYTES) {
        let Some(record) = records.next()? else { break };
        let is_units = !rows.is_empty() && record.cells().all(is_unit);
        let counts = record.width() > 0 && !record.is_comment() && !is_units;
        rows.extend(counts.then(|| Row::new(record)));
    }
    for (index, header) in rows.iter().enumerate() {
        let body = &rows[index + 1..];
        let Some(first) = body.first() else { break };
        let labels = || body.iter().map(|row| row.first.as_str());
        // `0.weight` is a word, and `5 kg` is not.
        let is_word = |label: &str| {
            label.starts_with(char::is_alphabetic)
                || (label.contains(['.', '_']) && !label.contains(' '))
        };
        let words = body.len() > 1 && labels().all(is_name) && labels().any(is_word);
        let named = is_name(&header.first) && header.names;

        let corner = if first.width < 2 || first.first.is_empty() || !first.values {
            None
        } else if header.first.is_empty() || header.first == "Unnamed: 0" {
            let is_header =
                header.names || header.counts || (header.whole && is_name(&first.first));
            (is_header && header.width >= first.width && labels().all(is_label)).then_some(true)
        } else if header.width + 1 == first.width && (named || header.counts) {
            let text = sample.lines().nth(first.line as usize - 1).unwrap_or_default().trim();
            let quoted = text.starts_with('"') && !text.ends_with('"');
            let quoted = quoted && labels().all(is_label);
            let numbered = matches!(delimiter, b' ' | b'\t')
                && body.len() > 1
                && (header.width > 1 || header.counts || ["x", "V1"].contains(&&*header.first))
                && counts(labels(), named.into());
            (quoted || words || numbered).then_some(false)
        } else {
            (named && words && header.width == first.width).then_some(true)
        };
        if let Some(corner) = corner {
            return Ok(Some(Labelled { line: header.line, body: first.line, corner }));
        }
        // Only titles stand above a header.
        if header.width > 1 && header.values && (header.width > 2 || !is_name(&header.first)) {
            break;
        }
    }
    Ok(None)
}

/// Whether a cell is as those of `-,[kg],(m)`.
pub(super) fn is_unit(cell: &str) -> bool {
    cell.is_empty() || cell == "-" || cell.starts_with(['[', '('])
}

fn is_label(cell: &str) -> bool {
    is_whole(cell) || number::parse(cell).is_none()
}

fn is_name(cell: &str) -> bool {
    !cell.is_empty() && !is_meant_as_number(cell)
}

pub(super) fn is_whole(cell: &str) -> bool {
    let digits = cell.strip_prefix('-').unwrap_or(cell);
    !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the cells count up from `from`.
pub(super) fn counts<'a>(cells: impl Iterator<Item = &'a str>, from: usize) -> bool {
    cells.zip(from..).all(|(cell, number)| cell == number.to_string())
}
