//! A round's result.

use std::io::{BufReader, Read, Seek, Write};

use ringsum_aggregator::Plan;
use tempfile::SpooledTempFile;

use super::spool::spool_failed;
use super::summary::Summary;
use crate::files::{FileError, Format, Layout, Output, Problem, Tensors, encode, zeroed};

/// Bytes read from the spool at a time.
const BATCH: usize = 1 << 16;

/// How far one tensor's values can be off.
#[derive(Debug)]
pub(super) struct ErrorShare {
    /// Its share of the plan's bound on a sum: by its clip, over the divisor.
    pub share: f64,
    /// The most that rounding to its type has moved a value.
    pub rounding: f64,
}

/// A round's result, ready to be written in any format.
#[derive(Debug)]
pub struct Aggregate {
    pub(super) layout: Layout,
    pub(super) data: SpooledTempFile,
    pub(super) total_weight: u64,
    pub(super) errors: Vec<ErrorShare>,
    pub(super) summary: Summary,
    pub(super) warnings: Vec<String>,
}

impl Aggregate {
    /// The sum of the roster's weights.
    pub fn total_weight(&self) -> u64 {
        self.total_weight
    }

    /// The most that any written value is off, clipping aside: what the round's `plan` allows,
    /// and the rounding to the output's types.
    pub fn error_bound(&self, plan: &Plan) -> f64 {
        self.error_bounds(plan).map(|(_, bound)| bound).fold(0.0, f64::max)
    }

    /// The same for each tensor, by name.
    pub fn error_bounds(&self, plan: &Plan) -> impl Iterator<Item = (&str, f64)> {
        let sum = plan.sum_error_bound(self.total_weight);
        let bounds = self.errors.iter().map(move |errors| errors.share * sum + errors.rounding);
        self.layout.tensors().iter().map(|info| info.name.as_str()).zip(bounds)
    }

    /// Its metrics, and what its sums say about the round's ranges.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    /// Which tensors are not in their own type, or lose too much to it.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Writes the file atomically.
    pub fn write(&mut self, output: &Output) -> Result<(), FileError> {
        output.write_from(&self.layout, BufReader::with_capacity(BATCH, &mut self.data))
    }

    /// Writes the bytes of a file in `format`.
    pub fn encode(&mut self, format: Format, out: impl Write + Seek) -> Result<(), Problem> {
        encode(&self.layout, BufReader::with_capacity(BATCH, &mut self.data), format, out)
    }

    /// The result in memory.
    pub fn into_tensors(mut self) -> Result<Tensors, Problem> {
        let mut data = zeroed(self.layout.bytes())?;
        self.data.rewind().and_then(|()| self.data.read_exact(&mut data)).map_err(spool_failed)?;
        Tensors::new(self.layout, data)
    }
}
