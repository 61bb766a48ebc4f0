//! When two files hold the same thing.

use super::info::{Shape, TensorInfo};
use super::rows::Rows;
use super::tensors::Layout;
use crate::files::dtype::Dtype;
use crate::files::problem::{Problem, quote, refuse};

/// For each place, where its column or row is now; `None` if nothing has to move.
type Order = Option<Vec<usize>>;

impl Layout {
    /// Refuses tensors that cannot be added to `expected`, which `source` names in the message.
    /// Widths may differ, and so may the order and letter case of a table's columns and rows, and of labels.
    pub fn check_match(&self, expected: &Layout, source: &str) -> Result<(), Problem> {
        self.check_names(expected, source)?;
        for (ours, theirs) in self.tensors.iter().zip(&expected.tensors) {
            // Text has no way to write a vector or a scalar but as a table.
            let lone_line = |table: &Layout, other: &TensorInfo| {
                table.columns.is_some()
                    && table.tensors[0].shape.contains(&1)
                    && other.shape.len() < 2
                    && ours.values() == theirs.values()
            };
            if ours.shape != theirs.shape && !lone_line(self, theirs) && !lone_line(expected, ours)
            {
                refuse!(
                    "{ours} has the shape {}, but {} in {source}; every client needs the same shapes",
                    Shape(&ours.shape),
                    Shape(&theirs.shape)
                );
            }
            if ours.dtype.is_float() != theirs.dtype.is_float() {
                refuse!(
                    "{ours} is {}, but {} in {source}; save both as floats or both as integers",
                    ours.dtype,
                    theirs.dtype
                );
            }
        }
        self.column_order(expected, source)?;
        self.row_order(expected, source)?;
        self.label_orders(expected, source).map(drop)
    }

    fn check_names(&self, expected: &Layout, source: &str) -> Result<(), Problem> {
        let (ours, theirs) = (&self.tensors, &expected.tensors);
        if ours[0].name.is_empty() || theirs[0].name.is_empty() {
            if ours.len() != theirs.len() {
                refuse!(
                    "it has {} tensor(s), but {source} has {}; every client needs the same tensors",
                    ours.len(),
                    theirs.len()
                );
            }
            return Ok(());
        }
        let absent = |from: &[TensorInfo], tensor: &TensorInfo| {
            from.binary_search_by(|other| other.name.cmp(&tensor.name)).is_err()
        };
        let extra = ours.iter().find(|tensor| absent(theirs, tensor));
        let missing = theirs.iter().find(|tensor| absent(ours, tensor));
        let difference = match (extra, missing) {
            (None, None) => return Ok(()),
            (Some(extra), None) => format!("it has {extra}, which {source} lacks"),
            (None, Some(missing)) => format!("it lacks {missing}, which {source} has"),
            (Some(extra), Some(missing)) => format!("it has {extra} where {source} has {missing}"),
        };
        refuse!("{difference}; every client needs the same names")
    }

    /// For each of `expected`'s columns, the place of ours with that name. The shapes already match.
    pub(crate) fn column_order(&self, expected: &Layout, source: &str) -> Result<Order, Problem> {
        let keys = |layout: &Layout| layout.header().iter().map(|name| key(name)).collect();
        let (ours, theirs): (Vec<String>, Vec<String>) = (keys(self), keys(expected));
        let Some(differing) = ours.iter().zip(&theirs).position(|(a, b)| a != b) else {
            return Ok(None);
        };
        // Above a single column, a phrase is as likely a title as a name.
        if ours.len() == 1 && (ours[0].contains(' ') || theirs[0].contains(' ')) {
            return Ok(None);
        }
        let Some(order) = permutation(&ours, &theirs) else {
            refuse!(
                "column {} is named {}, but {} in {source}; every client needs the same columns",
                differing + 1,
                quote(&self.header()[differing]),
                quote(&expected.header()[differing])
            );
        };
        Ok(Some(order))
    }

    /// The same for rows, by their labels.
    pub(crate) fn row_order(&self, expected: &Layout, source: &str) -> Result<Order, Problem> {
        let (Some(ours), Some(theirs)) = (self.rows(), expected.rows()) else { return Ok(None) };
        let (count, numbered) = (self.tensors[0].shape[0], ours.both_count(theirs));
        let differs = |&row: &usize| key(&ours.label(row)) != key(&theirs.label(row));
        let Some(differing) = (0..if numbered { 1 } else { count }).find(differs) else {
            return Ok(None);
        };
        let keys = |rows: &Rows| (0..count).map(|row| key(&rows.label(row))).collect::<Vec<_>>();
        let order = if numbered { None } else { permutation(&keys(ours), &keys(theirs)) };
        if order.is_none() {
            refuse!(
                "row {} has the label {}, but {} in {source}; every client needs the same rows",
                differing + 1,
                quote(&ours.label(differing)),
                quote(&theirs.label(differing))
            );
        }
        Ok(order)
    }

    /// Takes the names of columns and rows from `expected`, whose order the values now have.
    pub(crate) fn rename(&mut self, expected: &Layout, columns: bool, rows: bool) {
        if columns {
            self.columns.clone_from(&expected.columns);
        }
        if rows {
            self.form.rows.clone_from(&expected.form.rows);
        }
    }

    /// Takes from `other`, which matches, what this layout leaves open: a name, a header, labels,
    /// metadata, the shape of a vector that was given as text, and the wider of two types. So the
    /// result of mixed files depends on which came first only for its order.
    pub fn merge(&mut self, other: &Layout) {
        if self.header().is_empty() && self.tensors[0].shape == other.tensors[0].shape {
            if !other.header().is_empty() || other.columns.is_none() {
                self.columns.clone_from(&other.columns);
            }
        } else if self.columns.is_some() && other.tensors[0].shape.len() < 2 {
            self.tensors[0].shape.clone_from(&other.tensors[0].shape);
            self.columns = None;
            self.form.rows = None;
        }
        if self.form.rows.is_none() && !self.header().is_empty() {
            self.form.rows.clone_from(&other.form.rows);
        }
        if self.form.metadata.is_empty() {
            self.form.metadata.clone_from(&other.form.metadata);
        }
        self.merge_labels(other);
        self.form.masks.retain(|&mask| other.is_mask(mask));
        for (ours, theirs) in self.tensors.iter_mut().zip(&other.tensors) {
            if ours.name.is_empty() {
                ours.name.clone_from(&theirs.name);
            }
            ours.dtype = match (ours.dtype, theirs.dtype) {
                (a, b) if a == b => a,
                (Dtype::F64, _) | (_, Dtype::F64) => Dtype::F64,
                (a, _) if a.is_float() => Dtype::F32,
                _ => Dtype::I64,
            };
        }
    }
}

/// A name without what may differ between files: letter case and blanks.
pub(super) fn key(name: &str) -> String {
    let words = name.split(|c: char| c.is_whitespace() || c.is_control());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    // Through upper case, so that "ß" meets "SS".
    words.join(" ").to_uppercase().to_lowercase()
}

/// The place in `ours` of each of `theirs`, if both have the same keys, each once.
pub(super) fn permutation(ours: &[String], theirs: &[String]) -> Option<Vec<usize>> {
    let sorted = |keys: &[String]| {
        let mut places: Vec<usize> = (0..keys.len()).collect();
        places.sort_by_key(|&place| &keys[place]);
        places
    };
    let (from, to) = (sorted(ours), sorted(theirs));
    let same = from.iter().zip(&to).all(|(&a, &b)| ours[a] == theirs[b]);
    if !same || from.windows(2).any(|pair| ours[pair[0]] == ours[pair[1]]) {
        return None;
    }
    let mut order = vec![0; ours.len()];
    for (from, to) in from.into_iter().zip(to) {
        order[to] = from;
    }
    Some(order)
}
