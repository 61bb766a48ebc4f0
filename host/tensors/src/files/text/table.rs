//! From rows of cells to a tensor: titles, then perhaps a header, then rows of numbers.

use super::delimiter::has_leading_zero;
use super::labels::{Labelled, counts, is_unit, is_whole};
use super::name::from_text;
use super::number::{self, Number, is_meant_as_number};
use super::records::{Record, trim};
use crate::files::dtype::Dtype;
use crate::files::layout::{Form, Layout, Rows, TensorInfo};
use crate::files::problem::{Problem, quote, refuse};

/// The most lines of text above the first row of numbers.
const MAX_TITLES: usize = 1000;

/// A cell, kept for a message.
struct Cell {
    line: u64,
    column: usize,
    text: String,
}

impl std::fmt::Display for Cell {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "line {}, column {}: {}", self.line, self.column + 1, quote(&self.text))
    }
}

/// A row above the numbers.
struct Title {
    line: u64,
    cells: Vec<String>,
    comment: bool,
}

/// The first cell that shows each use of one mark, the point or the comma.
#[derive(Default)]
struct Uses {
    decimal: Option<Cell>,
    thousands: Option<Cell>,
    either: Option<Cell>,
}

/// A table being read.
pub(super) struct Table {
    delimiter: u8,
    /// The mark that an earlier pass found to separate thousands.
    thousands: Option<char>,
    max_values: usize,
    labelled: Option<Labelled>,
    rows: Option<Rows>,
    titles: Vec<Title>,
    header: Vec<String>,
    /// The columns that hold numbers, and the line of the first row, once that has been seen.
    body: Option<(std::ops::Range<usize>, u64)>,
    /// The first row counts 0, 1, 2 and has no header above it.
    counts_columns: bool,
    /// How many values are written as whole numbers, if the first row counts.
    whole: usize,
    point: Uses,
    comma: Uses,
    values: usize,
    /// Their bytes, if they are kept.
    data: Option<Vec<u8>>,
}

impl Table {
    pub fn new(
        delimiter: u8,
        labelled: Option<Labelled>,
        thousands: Option<char>,
        max_values: usize,
        keep: bool,
    ) -> Self {
        Self {
            delimiter,
            thousands,
            max_values,
            labelled,
            rows: None,
            titles: Vec::new(),
            header: Vec::new(),
            body: None,
            counts_columns: false,
            whole: 0,
            point: Uses::default(),
            comma: Uses::default(),
            values: 0,
            data: keep.then(Vec::new),
        }
    }

    /// Takes the next row.
    pub fn push(&mut self, record: Record) -> Result<(), Problem> {
        let (line, cells) = (record.line, || record.cells());
        let Some(mut start) = cells().position(|cell| !cell.is_empty()) else {
            let one_column = self.body.as_ref().is_some_and(|(columns, _)| *columns == (0..1));
            if record.is_lone_and_empty() && one_column {
                return Err(not_a_number(&Cell { line, column: 0, text: String::new() }));
            }
            return Ok(());
        };
        let (end, comment) = (record.width(), record.is_comment());

        if let Some(labelled) = self.labelled.filter(|_| !comment) {
            if line < labelled.body {
                self.push_labelled_header(record, labelled);
                return Ok(());
            }
            self.push_label(line, cells().next().unwrap_or_default())?;
            start = 1;
        }
        if self.body.is_none() {
            let filled = || cells().filter(|cell| !cell.is_empty());
            if comment || !filled().all(|cell| number::parse(cell).is_some()) {
                return self.push_title(line, cells().take(end), comment);
            }
            let columns = self.find_header(line, start..end)?;
            self.counts_columns = self.header.is_empty() && counts(filled(), 0);
            self.body = Some((columns, line));
        }
        let Some((columns, first_line)) = self.body.clone().filter(|_| !comment) else {
            return Ok(());
        };

        self.values += columns.len();
        if self.values > self.max_values {
            refuse!(
                "line {line}: the table passes the limit of {} values; split it over several rounds",
                self.max_values
            );
        }
        for (column, text) in cells().enumerate().take(columns.end).skip(columns.start) {
            let value = self.value(line, column, text)?;
            self.whole += usize::from(self.counts_columns && is_whole(text));
            if let Some(data) = &mut self.data {
                data.try_reserve(8).map_err(std::io::Error::from)?;
                data.extend(value.to_le_bytes());
            }
        }
        if start < columns.start {
            return Err(not_a_number(&Cell {
                line: first_line,
                column: start,
                text: String::new(),
            }));
        }
        if end != columns.end {
            refuse!(
                "line {line} has {} cell(s), but line {first_line} has {}; {}",
                end.saturating_sub(columns.start),
                columns.len(),
                if end < columns.end {
                    "fill the row or, if the file was cut short, save it again"
                } else {
                    "give every row the same columns, with no empty cell"
                }
            );
        }
        Ok(())
    }

    /// Takes a row down to the header of a table with labels.
    fn push_labelled_header(&mut self, record: Record, Labelled { line, corner, .. }: Labelled) {
        if record.line == line {
            let mut names = record.cells().take(record.width()).map(from_text);
            self.rows = Some(Rows::new(if corner { names.next().unwrap_or_default() } else { "" }));
            self.header = names.map(String::from).collect();
            self.body = Some((1..self.header.len() + 1, line));
        }
    }

    fn push_label(&mut self, line: u64, label: &str) -> Result<(), Problem> {
        if label.is_empty() {
            return Err(not_a_number(&Cell { line, column: 0, text: String::new() }));
        }
        let row = self.values / self.header.len().max(1);
        self.rows.as_mut().map_or(Ok(()), |rows| rows.push(row, from_text(label)))
    }

    fn push_title<'a>(
        &mut self,
        line: u64,
        cells: impl Iterator<Item = &'a str>,
        comment: bool,
    ) -> Result<(), Problem> {
        if self.titles.len() == MAX_TITLES {
            return Err(self.no_numbers());
        }
        let mut cells: Vec<String> = cells.map(String::from).collect();
        // NumPy writes its header as a comment.
        if comment {
            cells[0] = trim(cells[0].trim_start_matches('#')).into();
            if cells[0].is_empty() && self.delimiter == b' ' {
                cells.remove(0);
            }
        }
        self.titles.push(Title { line, cells, comment });
        Ok(())
    }

    /// Sorts the rows above the first numbers, which fill the columns `filled` of `line`, into
    /// titles and a header. Returns the table's columns.
    fn find_header(
        &mut self,
        line: u64,
        filled: std::ops::Range<usize>,
    ) -> Result<std::ops::Range<usize>, Problem> {
        if let [.., names, units] = &self.titles[..]
            && names.cells.len() == filled.end
            && units.is_units()
        {
            self.titles.pop();
        }
        let Some(last) = self.titles.last() else { return Ok(filled) };
        let is_header = last.cells.len() == filled.end && last.slip().is_none();
        // A row of the table's width, or one that begins with a number, is a row with a slip in
        // it, unless a header below shows it to be a title.
        let under_header = is_header && filled.len() > 1;
        for title in self.titles.iter().filter(|title| !title.comment) {
            let begins_as_row = title.cells.first().is_some_and(|cell| is_meant_as_number(cell));
            let as_wide = title.cells.len() == filled.end;
            let is_row =
                if under_header { begins_as_row && as_wide } else { begins_as_row || as_wide };
            if let Some(cell) = title.slip().filter(|_| is_row) {
                return Err(not_a_number(&cell));
            }
        }
        if !is_header {
            let names = last.cells.iter().filter(|cell| !cell.is_empty()).count();
            if names > 1 && self.delimiter != b' ' && !last.comment && last.slip().is_none() {
                refuse!(
                    "line {} names {names} columns, but line {line} has {} number(s); fill every \
                     cell or, if that line is a title, begin it with `# `",
                    last.line,
                    filled.len()
                );
            }
            return Ok(filled);
        }

        let named = last.cells.iter().position(|cell| !cell.is_empty()).unwrap_or(filled.start);
        if named > filled.start {
            refuse!(
                "line {}, column {}: the column has no name, so it may be values or row labels; \
                 name it, or remove it (in pandas, index=False)",
                last.line,
                filled.start + 1
            );
        }
        self.header = last.cells[named..].iter().map(|cell| from_text(cell).into()).collect();
        Ok(named..filled.end)
    }

    fn value(&mut self, line: u64, column: usize, text: &str) -> Result<f64, Problem> {
        let cell = || Cell { line, column, text: text.into() };
        if self.delimiter == b',' && column > 0 && has_leading_zero(text) {
            refuse!(
                "{} could be read two ways, as a cell or as the end of the number before it; \
                 write decimals with a point, and no thousands marks or leading zeros",
                cell()
            );
        }
        let value = match number::parse(text).ok_or_else(|| not_a_number(&cell()))? {
            Number::Sure { value, decimal, thousands } => {
                if let Some(mark) = decimal {
                    self.uses(mark).decimal.get_or_insert_with(cell);
                }
                if let Some(mark) = thousands {
                    self.uses(mark).thousands.get_or_insert_with(cell);
                }
                value
            }
            Number::Either { mark, fraction, whole } => {
                self.uses(mark).either.get_or_insert_with(cell);
                if self.thousands == Some(mark) { whole } else { fraction }
            }
        };
        if !value.is_finite() {
            refuse!("{} is too large for a float; correct it", cell());
        }
        Ok(value)
    }

    fn uses(&mut self, mark: char) -> &mut Uses {
        if mark == '.' { &mut self.point } else { &mut self.comma }
    }

    /// Settles, from the whole file, what cells such as `1,234` mean. They were read as fractions;
    /// if they are not, this returns their mark, and the file must be read again.
    pub fn thousands_mark(&self) -> Result<Option<char>, Problem> {
        let for_point = self.point.decimal.as_ref().or(self.comma.thousands.as_ref());
        let for_comma = self.comma.decimal.as_ref().or(self.point.thousands.as_ref());
        if let (Some(point), Some(comma)) = (for_point, for_comma) {
            refuse!("{comma} has decimal commas, but {point} has decimal points; use one of them");
        }
        // Semicolons are the sign of a locale in which a point may separate thousands.
        let point_is_usual = self.delimiter != b';' && for_comma.is_none();
        let mut thousands = None;
        for (mark, uses, is_decimal) in [
            (',', &self.comma, for_comma.is_some()),
            ('.', &self.point, for_point.is_some() || point_is_usual),
        ] {
            match &uses.either {
                Some(_) if uses.thousands.is_some() => thousands = Some(mark),
                Some(cell) if !is_decimal => refuse!(
                    "{cell} could be read two ways, as {} or as {}; write it without a thousands \
                     mark, or with a fourth decimal",
                    cell.text.replace(mark, "."),
                    cell.text.replace(mark, "")
                ),
                _ => {}
            }
        }
        Ok(thousands)
    }

    /// Whether a first row that counts may be the header that pandas writes for columns without
    /// names. That is refused, but for a column of whole numbers, where a first 0 is common.
    pub fn doubt(&self) -> Result<Option<String>, Problem> {
        let Some((columns, line)) = self.body.as_ref().filter(|_| self.counts_columns) else {
            return Ok(None);
        };
        let ways = "could be read two ways, as a header or as values";
        let way_out = "remove it (in pandas, header=False), or write its first value as 0.0";
        match (columns.len(), self.whole) {
            (width, _) if width == self.values => Ok(None),
            (2.., _) => refuse!("line {line} counts 0, 1, ... and {ways}; {way_out}"),
            (_, 1) => refuse!("line {line} is a lone 0 and {ways}; {way_out}"),
            (_, whole) if whole == self.values => Ok(Some(format!(
                "line {line} is a lone 0 and {ways}, and is taken as a value; {way_out}"
            ))),
            // Under its header, pandas gives every float a point.
            _ => Ok(None),
        }
    }

    /// The layout, and the values if they were kept.
    pub fn finish(self) -> Result<(Layout, Vec<u8>), Problem> {
        let Some((columns, _)) = &self.body else { return Err(self.no_numbers()) };
        let shape = vec![self.values / columns.len(), columns.len()];
        let info = TensorInfo { name: String::new(), dtype: Dtype::F64, shape };
        let layout = Layout::new(vec![info])?.with_columns(Some(self.header))?;
        let form = Form { rows: self.rows, ..Form::default() };
        Ok((layout.with_form(form)?, self.data.unwrap_or_default()))
    }

    fn no_numbers(&self) -> Problem {
        match self.titles.iter().filter(|title| !title.comment).find_map(Title::slip) {
            Some(cell) => not_a_number(&cell),
            None => Problem("it has no row of numbers; give a table, or a tensor file".into()),
        }
    }
}

impl Title {
    /// Whether this is a row of units, as `-,[kg],(m)` or `m,m`, which cannot tell columns apart.
    fn is_units(&self) -> bool {
        let repeats = self.cells.windows(2).any(|pair| pair[0] == pair[1]);
        self.slip().is_none() && (repeats || self.cells.iter().all(|cell| is_unit(cell)))
    }

    /// If some cell is meant as a number, the first that is not one.
    fn slip(&self) -> Option<Cell> {
        // A lone cell such as "about 0.5" has no neighbours to show that it is a value.
        let is_fraction = |word: &str| word.contains(['.', ',']) && number::parse(word).is_some();
        let lone = matches!(&self.cells[..], [cell] if cell.split(' ').any(is_fraction));
        self.cells.iter().find(|cell| lone || is_meant_as_number(cell))?;
        let is_word = |cell: &String| !cell.is_empty() && number::parse(cell).is_none();
        let column = self.cells.iter().position(is_word).unwrap_or(0);
        Some(Cell { line: self.line, column, text: self.cells[column].clone() })
    }
}

fn not_a_number(cell: &Cell) -> Problem {
    Problem(if cell.text.is_empty() {
        format!("line {}, column {}: the cell is empty; fill it", cell.line, cell.column + 1)
    } else {
        format!("{cell} is not a finite number; correct it, or remove its row or column")
    })
}
