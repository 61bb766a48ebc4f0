//! The labels along a tensor's axes, as pandas' frames and series have them.
//!
//! They are kept in the metadata, which every format of a layout carries: under `ringsum.labels`, as
//! a JSON object that gives each labelled tensor a list of its axes. An axis is a list of texts, or
//! `null` if it only counts from 0. A text table's header and row labels are labels too.

use std::collections::BTreeMap;

use super::info::TensorInfo;
use super::matching::{key, permutation};
use super::rows::Rows;
use super::tensors::Layout;
use crate::files::problem::{Problem, quote, refuse};

const METADATA_KEY: &str = "ringsum.labels";

/// One axis: its labels, or none if it only counts from 0.
type Axis = Option<Vec<String>>;
/// For each of a layout's tensors, its axes if it is labelled.
type Labels = Vec<Option<Vec<Axis>>>;

/// How one axis of a tensor has to be rearranged.
pub(crate) struct Reordering {
    pub tensor: usize,
    pub axis: usize,
    /// For each place, where its values are now.
    pub order: Vec<usize>,
}

impl Layout {
    /// The same tensors with these labels, in the JSON that the metadata holds.
    pub fn with_labels(mut self, json: String) -> Self {
        self.form.metadata.insert(METADATA_KEY.into(), json);
        self
    }

    /// Takes from `other`, which matches, the labels that this layout leaves open. Then all files
    /// that are put in this layout's order agree with each other.
    pub fn merge_labels(&mut self, other: &Layout) {
        if self.is_table() || self.stored_labels() == other.stored_labels() {
            return;
        }
        let (Ok(mut ours), Ok(theirs)) = (self.labels(), other.labels()) else { return };
        for (tensor, theirs) in theirs.iter().enumerate() {
            let Some(theirs) = theirs else { continue };
            let info = &self.tensors[tensor];
            let counts = ours[tensor].is_some();
            let ours = ours[tensor].get_or_insert_with(|| vec![None; info.shape.len()]);
            for (our_axis, their_axis) in paired_axes(info, &other.tensors[tensor]) {
                let Some(labels) = &theirs[their_axis] else { continue };
                if ours[our_axis].is_none() && !(counts && are_numbers(labels)) {
                    ours[our_axis] = Some(labels.clone());
                }
            }
        }
        self.store_labels(&ours);
    }

    /// The first tensor whose labels `expected` has none to match with, so that only position counts.
    pub(crate) fn unmatched_labels(&self, expected: &Layout) -> Option<&TensorInfo> {
        if self.stored_labels()? == expected.stored_labels().map_or("", String::as_str) {
            return None;
        }
        let (ours, theirs) = (self.labels().ok()?, expected.labels().ok()?);
        let is_unmatched = |&tensor: &usize| match (&ours[tensor], &theirs[tensor]) {
            (None, _) => false,
            (Some(ours), None) => ours.iter().any(Option::is_some),
            (Some(ours), Some(theirs)) => {
                let axes = paired_axes(&self.tensors[tensor], &expected.tensors[tensor]);
                axes.into_iter().any(|(axis, their_axis)| {
                    let has_words = ours[axis].as_ref().is_some_and(|labels| !are_numbers(labels));
                    has_words && theirs[their_axis].is_none()
                })
            }
        };
        (0..ours.len()).find(is_unmatched).map(|tensor| &self.tensors[tensor])
    }

    /// What puts labelled values in `expected`'s order. The shapes already match.
    pub(crate) fn label_orders(
        &self,
        expected: &Layout,
        source: &str,
    ) -> Result<Vec<Reordering>, Problem> {
        let mut reorderings = Vec::new();
        if self.stored_labels() == expected.stored_labels() {
            return Ok(reorderings);
        }
        for (tensor, pair) in self.labels()?.into_iter().zip(expected.labels()?).enumerate() {
            let (Some(ours), Some(theirs)) = pair else { continue };
            let info = &self.tensors[tensor];
            for (axis, their_axis) in paired_axes(info, &expected.tensors[tensor]) {
                let (ours, theirs) = match (&ours[axis], &theirs[their_axis]) {
                    (Some(ours), Some(theirs)) => (ours, theirs),
                    (Some(ours), None) if !expected.is_table() && are_numbers(ours) => {
                        (ours, &numbers(ours.len()))
                    }
                    (None, Some(theirs)) if !self.is_table() && are_numbers(theirs) => {
                        (&numbers(theirs.len()), theirs)
                    }
                    _ => continue,
                };
                if ours != theirs {
                    let order = match_labels(ours, theirs, info, axis, source)?;
                    reorderings.push(Reordering { tensor, axis, order });
                }
            }
        }
        Ok(reorderings)
    }

    /// For each labelled tensor, the places along each axis in the order of their labels. Tensors that
    /// match give their values in one order that way, however they have been rearranged.
    pub(crate) fn sorted_axes(&self) -> Vec<Option<Vec<Vec<usize>>>> {
        let sorted = |(labels, &size): (&Axis, &usize)| {
            let mut places = Vec::from_iter(0..size);
            if let Some(labels) = labels {
                // Numbers go by their value, as on an axis that only counts.
                let rank = |label: &String| (label.parse::<i64>().ok(), key(label), label.clone());
                places.sort_by_cached_key(|&place| rank(&labels[place]));
            }
            places
        };
        // Labels that cannot be read are never matched, so nothing moves.
        let labels = self.labels().unwrap_or_else(|_| vec![None; self.tensors.len()]);
        let of_tensor = |(axes, info): (Option<Vec<Axis>>, &TensorInfo)| {
            Some(axes?.iter().zip(&info.shape).map(sorted).collect())
        };
        labels.into_iter().zip(&self.tensors).map(of_tensor).collect()
    }

    /// Moves the labels as their values have been moved.
    pub(crate) fn reorder_labels(&mut self, reorderings: &[Reordering]) -> Result<(), Problem> {
        if reorderings.is_empty() {
            return Ok(());
        }
        let mut labels = self.labels()?;
        for Reordering { tensor, axis, order } in reorderings {
            let Some(axes) = &mut labels[*tensor] else { continue };
            let before = axes[*axis].take().unwrap_or_else(|| numbers(order.len()));
            axes[*axis] = Some(order.iter().map(|&from| before[from].clone()).collect());
        }
        if !self.is_table() {
            self.store_labels(&labels);
        } else if let Some([row_labels, header]) = labels[0].as_deref() {
            self.columns.clone_from(header);
            if let (Some(rows), Some(labels)) = (&mut self.form.rows, row_labels) {
                *rows = Rows::new(&rows.name);
                labels.iter().enumerate().try_for_each(|(row, label)| rows.push(row, label))?;
            }
        }
        Ok(())
    }

    /// Whether it is a text table with a header, whose labels are that and its first column.
    fn is_table(&self) -> bool {
        !self.header().is_empty()
    }

    fn stored_labels(&self) -> Option<&String> {
        self.form.metadata.get(METADATA_KEY).filter(|_| !self.is_table())
    }

    fn labels(&self) -> Result<Labels, Problem> {
        let Some(json) = self.stored_labels() else {
            let mut labels = vec![None; self.tensors.len()];
            labels[0] = self.table_labels();
            return Ok(labels);
        };
        let Ok(mut named) = serde_json::from_str::<BTreeMap<String, Vec<Axis>>>(json) else {
            refuse!("the metadata {METADATA_KEY} holds no labels; remove it");
        };
        let mut labels = Vec::new();
        for info in &self.tensors {
            // Each format has its own name for a lone tensor.
            let axes = match self.tensors.len() {
                1 => named.pop_first().map(|(_, axes)| axes),
                _ => named.remove(&info.name),
            };
            if axes.as_ref().is_some_and(|axes| !fit(axes, &info.shape)) {
                refuse!("the labels of {info} do not fit its shape");
            }
            labels.push(axes);
        }
        Ok(labels)
    }

    fn table_labels(&self) -> Option<Vec<Axis>> {
        if !self.is_table() {
            return None;
        }
        let count = self.tensors[0].shape[0];
        let rows = self.rows().map(|rows| (0..count).map(|row| rows.label(row).into()).collect());
        Some(vec![rows, Some(self.header().to_vec())])
    }

    fn store_labels(&mut self, labels: &Labels) {
        let labelled = self.tensors.iter().zip(labels);
        let named: BTreeMap<_, _> =
            labelled.filter_map(|(info, axes)| Some((&info.name, axes.as_ref()?))).collect();
        let json = serde_json::to_string(&named).expect("texts always serialise");
        self.form.metadata.insert(METADATA_KEY.into(), json);
    }
}

fn fit(axes: &[Axis], shape: &[usize]) -> bool {
    let fits = |(axis, &size): (&Axis, &usize)| axis.as_ref().is_none_or(|all| all.len() == size);
    axes.len() == shape.len() && axes.iter().zip(shape).all(fits)
}

/// The axes of two matching tensors that belong together. A table of one line matches a vector.
fn paired_axes(ours: &TensorInfo, theirs: &TensorInfo) -> Vec<(usize, usize)> {
    let axes = |info: &TensorInfo| {
        let counts = |&axis: &usize| ours.shape == theirs.shape || info.shape[axis] > 1;
        (0..info.shape.len()).filter(counts).collect::<Vec<_>>()
    };
    axes(ours).into_iter().zip(axes(theirs)).collect()
}

/// The place in `ours` of each of `theirs`: by the exact texts, or else as a table's names match.
fn match_labels(
    ours: &[String],
    theirs: &[String],
    info: &TensorInfo,
    axis: usize,
    source: &str,
) -> Result<Vec<usize>, Problem> {
    let keys = |labels: &[String]| labels.iter().map(|label| key(label)).collect::<Vec<_>>();
    let order = permutation(ours, theirs).or_else(|| permutation(&keys(ours), &keys(theirs)));
    if let Some(order) = order {
        return Ok(order);
    }
    let differing = ours.iter().zip(theirs).position(|(a, b)| a != b).unwrap_or(0);
    let line = if axis == 0 { "row" } else { "column" };
    refuse!(
        "{line} {} of {info} has the label {}, but {} in {source}; every client needs the same \
         labels, each once",
        differing + 1,
        quote(&ours[differing]),
        quote(&theirs[differing])
    )
}

fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

/// Whether the labels are whole numbers, and so of one kind with an axis that counts. Beside any others
/// such an axis has no labels.
fn are_numbers(labels: &[String]) -> bool {
    labels.iter().all(|label| label.parse::<i64>().is_ok())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::files::{Layout, Tensors};

    fn table(text: &str) -> Tensors {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("table.csv");
        std::fs::write(&path, text).unwrap();
        Tensors::read(path).unwrap()
    }

    fn labelled(shape: &[usize], labels: &str, values: &[f64]) -> Tensors {
        let layout = json!({ "tensors": [{ "dtype": "f64", "shape": shape }] });
        let layout = serde_json::from_value::<Layout>(layout).unwrap().with_labels(labels.into());
        Tensors::new(layout, values.iter().flat_map(|x| x.to_le_bytes()).collect()).unwrap()
    }

    /// The values in the order of `expected`. A client asks for that more than once.
    fn in_order_of(tensors: &mut Tensors, expected: &Tensors) -> Vec<f64> {
        for _ in 0..2 {
            tensors.conform(expected.layout(), "the round").unwrap();
        }
        tensors.iter().flat_map(|tensor| tensor.floats()).collect()
    }

    #[test]
    fn a_frame_and_a_table_match_either_way() {
        let frame = labelled(&[2, 2], r#"{"": [["y", "x"], ["b", "a"]]}"#, &[8.0, 7.0, 6.0, 5.0]);
        let table = table(",A,B\nx,1.0,2.0\ny,3.0,4.0\n");
        assert_eq!(in_order_of(&mut frame.clone(), &table), [5.0, 6.0, 7.0, 8.0]);
        let mut moved = table.clone();
        assert_eq!(in_order_of(&mut moved, &frame), [4.0, 3.0, 2.0, 1.0]);
        assert_eq!(in_order_of(&mut moved, &table), [1.0, 2.0, 3.0, 4.0]);
    }

    #[test]
    fn a_series_matches_a_table_of_one_line() {
        let series = labelled(&[2], r#"{"": [["b", "a"]]}"#, &[2.0, 1.0]);
        for text in ["a,b\n1.0,2.0\n", ",share\na,1.0\nb,2.0\n"] {
            assert_eq!(in_order_of(&mut series.clone(), &table(text)), [1.0, 2.0]);
            assert_eq!(in_order_of(&mut table(text), &series), [2.0, 1.0]);
        }
    }

    #[test]
    fn a_table_without_row_labels_keeps_its_rows() {
        let frame = labelled(&[2, 1], r#"{"": [["1", "0"], ["a"]]}"#, &[0.0, 0.0]);
        assert_eq!(in_order_of(&mut table("a\n1.0\n2.0\n"), &frame), [1.0, 2.0]);
    }

    #[test]
    fn labels_that_do_not_fit_are_refused() {
        let mut good = labelled(&[2], r#"{"": [["a", "b"]]}"#, &[1.0, 2.0]);
        for labels in ["[", r#"{"": []}"#, r#"{"": [["a"]]}"#, r#"{"": [["b", "a"], null]}"#] {
            let bad = labelled(&[2], labels, &[1.0, 2.0]);
            assert!(good.conform(bad.layout(), "the round").is_err(), "{labels}");
        }
    }
}
