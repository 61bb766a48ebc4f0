//! A table's rows, split into trimmed cells.

use std::io::{self, Read};

use csv::StringRecord;

use crate::files::problem::Problem;

/// The rows of a text.
pub(super) struct Records<R> {
    reader: csv::Reader<R>,
    record: StringRecord,
    blanks: bool,
}

/// One of them.
#[derive(Clone, Copy)]
pub(super) struct Record<'a> {
    /// The line that it ends on.
    pub line: u64,
    record: &'a StringRecord,
    blanks: bool,
}

impl<R: Read> Records<R> {
    /// With `declared`, the first line names the delimiter, and is passed over.
    pub fn new(text: R, delimiter: u8, declared: bool) -> Self {
        let mut builder = csv::ReaderBuilder::new();
        let reader = builder.has_headers(declared).flexible(true).delimiter(delimiter);
        Self {
            reader: reader.from_reader(text),
            record: StringRecord::new(),
            blanks: delimiter == b' ',
        }
    }

    pub fn next(&mut self) -> Result<Option<Record<'_>>, Problem> {
        let more = self.reader.read_record(&mut self.record).map_err(io::Error::from)?;
        let line = self.reader.position().line() - 1;
        Ok(more.then_some(Record { line, record: &self.record, blanks: self.blanks }))
    }

    /// The bytes read so far.
    pub fn position(&self) -> u64 {
        self.reader.position().byte()
    }
}

impl<'a> Record<'a> {
    pub fn cells(self) -> impl DoubleEndedIterator<Item = &'a str> {
        self.record.iter().map(trim).filter(move |cell| !(self.blanks && cell.is_empty()))
    }

    /// How many cells there are, without the empty ones at the end.
    pub fn width(self) -> usize {
        self.cells().count() - self.cells().rev().take_while(|cell| cell.is_empty()).count()
    }

    pub fn is_comment(self) -> bool {
        let first = self.cells().find(|cell| !cell.is_empty());
        first.is_some_and(|first| first == "#" || first.starts_with("# "))
    }

    /// Whether it is `""`, as a lone empty cell is written. `csv` skips empty lines.
    pub fn is_lone_and_empty(self) -> bool {
        self.record.len() == 1 && self.record[0].is_empty()
    }
}

/// Drops blanks, invisible marks and DOS's end of file, and quotes that a blank hid from `csv`.
pub(super) fn trim(cell: &str) -> &str {
    let blank = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}');
    let trimmed = cell.trim_matches(blank);
    let hidden = trimmed.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    hidden.filter(|_| cell.starts_with(blank)).map_or(trimmed, |inner| inner.trim_matches(blank))
}
