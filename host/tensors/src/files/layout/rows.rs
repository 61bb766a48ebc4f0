//! The labels of a table's rows.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::files::problem::{Problem, refuse};

/// The most labels that are not simply the rows' numbers.
const MAX_LABELS: usize = 1 << 20;

/// A table's first column, which names its rows and is not averaged.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Rows {
    /// The header's cell above the labels.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// Without `labels`, the rows are numbered from here.
    first: u32,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    labels: Vec<String>,
}

impl Rows {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// Takes the label of the next row, which is `row`. Labels that count take no memory.
    pub fn push(&mut self, row: usize, label: &str) -> Result<(), Problem> {
        if row == 0 {
            self.first = label.parse().unwrap_or(0);
        }
        if self.labels.is_empty() && self.label(row) == label {
            return Ok(());
        }
        if row >= MAX_LABELS {
            refuse!(
                "it has more than {MAX_LABELS} row labels; remove them (in pandas, index=False)"
            );
        }
        if self.labels.is_empty() {
            self.labels = (0..row).map(|row| self.label(row).into()).collect();
            self.first = 0;
        }
        self.labels.push(label.into());
        Ok(())
    }

    pub fn label(&self, row: usize) -> Cow<'_, str> {
        let number = || (u64::from(self.first) + row as u64).to_string().into();
        self.labels.get(row).map_or_else(number, Into::into)
    }

    /// Whether these can be the labels of so many rows.
    pub fn fit(&self, rows: usize) -> bool {
        self.labels.is_empty() || self.labels.len() == rows
    }

    /// Whether both only number their rows.
    pub fn both_count(&self, other: &Self) -> bool {
        self.labels.is_empty() && other.labels.is_empty()
    }
}
