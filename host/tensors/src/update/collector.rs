//! From a round's sums to the tensors that are written.
//!
//! | input | mean | sum | either, with kept types |
//! |---|---|---|---|
//! | a float type | the same | the same | the same |
//! | u64 | f64 | u64 | u64 |
//! | another integer type, or bool | f64 | i64 | the same, a mean rounded half to even |
//!
//! A tensor that overflows its type is widened, or refused if there is nothing wider.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;

use tempfile::SpooledTempFile;

use super::advice::first_few;
use super::aggregate::{Aggregate, ErrorShare};
use super::schema::{Overlap, Schema};
use super::spool::{spool, spool_failed};
use super::summary::Summariser;
use crate::files::problem::refuse;
use crate::files::{Dtype, Problem, Tensor, Tensors};

/// Bytes gathered before they go to the spool.
const BATCH: usize = 1 << 16;
/// Floats converted at a time.
const RUN: usize = 512;

/// A round's model, and where each of its tensors begins.
struct IndexedModel {
    tensors: Arc<Tensors>,
    offsets: Vec<usize>,
}

impl IndexedModel {
    fn tensor(&self, tensor: usize) -> Tensor<'_> {
        self.tensors.at(tensor, self.offsets[tensor])
    }
}

/// Takes a round's sums in order. Beside a model for differences, its memory does not grow with them.
pub struct Collector {
    schema: Arc<Schema>,
    total_weight: u64,
    /// What sums are divided by: the total weight, or 1.
    divisor: u64,
    /// What the means are added to in a round of differences, and otherwise compared with.
    model: Option<IndexedModel>,
    /// Without differences, the most that a mean of each tensor of 16-bit floats is off the model.
    changes: Vec<f64>,
    summariser: Summariser,
    /// The type that each tensor is written in.
    dtypes: Vec<Dtype>,
    /// The most that this has moved a value of each tensor.
    rounding: Vec<f64>,
    floats: Vec<f64>,
    batch: Vec<u8>,
    data: SpooledTempFile,
    warnings: Vec<String>,
    problem: Option<Problem>,
}

impl Collector {
    /// Begins the result of a round whose roster has this total weight. A round of differences needs
    /// its model. Any other takes one to warn of changes that the model's types round away.
    pub fn new(
        schema: Arc<Schema>,
        total_weight: u64,
        model: Option<Arc<Tensors>>,
    ) -> Result<Self, Problem> {
        let description = &schema.description;
        let model = model.filter(|model| model.layout().tensors() == schema.layout().tensors());
        if schema.deltas && model.is_none() {
            refuse!("the round averages differences from a model, which is missing");
        }
        if total_weight == 0 && !description.sum {
            refuse!(
                "the weights of the clients that were counted are all zero, so there is no mean; \
                 give one of them a positive weight"
            );
        }
        let dtypes = schema.layout().tensors().iter().map(|info| match info.dtype {
            dtype if dtype.is_float() || description.keep_types => dtype,
            _ if !description.sum => Dtype::F64,
            Dtype::U64 => Dtype::U64,
            _ => Dtype::I64,
        });
        Ok(Self {
            total_weight,
            divisor: if description.sum { 1 } else { total_weight },
            model: model
                .map(|tensors| IndexedModel { tensors, offsets: schema.layout().offsets() }),
            changes: vec![0.0; schema.spans.len()],
            summariser: Summariser::new(schema.clone(), total_weight),
            dtypes: dtypes.collect(),
            rounding: vec![0.0; schema.spans.len()],
            floats: Vec::new(),
            batch: Vec::new(),
            data: spool(),
            warnings: Vec::new(),
            problem: None,
            schema,
        })
    }

    /// Writes the floats of this name in `dtype`, if that is wider. Call it before any sum is pushed.
    pub fn widen_floats(&mut self, name: &str, dtype: Dtype) {
        let tensors = self.schema.layout().tensors();
        if let Ok(tensor) = tensors.binary_search_by(|info| info.name.as_str().cmp(name))
            && tensors[tensor].dtype.is_float()
            && dtype.is_float()
            && dtype.width() > self.dtypes[tensor].width()
        {
            self.dtypes[tensor] = dtype;
        }
    }

    /// Takes the next sums. A problem is kept for [`finish`](Self::finish).
    pub fn push(&mut self, sums: &[i128]) {
        for sums in sums.chunks(RUN) {
            if self.problem.is_none() {
                self.problem = self.try_push(sums).err();
            }
        }
    }

    fn try_push(&mut self, sums: &[i128]) -> Result<(), Problem> {
        let schema = self.schema.clone();
        for Overlap { tensor, in_tensor, in_run } in
            schema.overlaps(self.summariser.seen(), sums.len())
        {
            if schema.layout().tensors()[tensor].dtype.is_float() {
                self.push_floats(tensor, in_tensor, &sums[in_run])?;
                continue;
            }
            for (index, &sum) in in_tensor.zip(&sums[in_run]) {
                // Under noise no integer was sent, and these sums are noise alone.
                let sum = if schema.noise { 0 } else { schema.encoding.integer(sum) };
                self.push_integer(tensor, index, sum)?;
            }
        }
        self.summariser.push(sums);
        if self.batch.len() >= BATCH {
            self.flush().map_err(spool_failed)?;
        }
        Ok(())
    }

    fn push_floats(
        &mut self,
        tensor: usize,
        range: Range<usize>,
        sums: &[i128],
    ) -> Result<(), Problem> {
        let scale = self.schema.spans[tensor].encoding.step() / self.divisor as f64;
        self.floats.clear();
        self.floats.extend(sums.iter().map(|&sum| to_f64(sum) * scale));
        let mut added = 0.0;
        if let Some(model) = self.model.as_ref().map(|model| model.tensor(tensor)) {
            let dtype = model.info.dtype;
            let bytes = model.bytes(range.clone());
            if self.schema.deltas {
                dtype.zip_floats(bytes, self.floats.iter_mut(), |x, to| *to += x);
                added = f64::EPSILON * dtype.peak(bytes);
            } else if dtype.is_half() {
                let change = &mut self.changes[tensor];
                dtype.zip_floats(bytes, self.floats.iter(), |x, mean| {
                    *change = change.max((mean - x).abs());
                });
            }
        }
        loop {
            let dtype = self.dtypes[tensor];
            let index = match dtype.push_floats(&self.floats, &mut self.batch) {
                Ok(moved) => break self.rounded(tensor, moved + added),
                Err(index) => range.start + index,
            };
            let wider = match dtype {
                Dtype::F64 => refuse!(
                    "{} is too large for any float; lower --clip",
                    self.place(tensor, index)
                ),
                Dtype::F16 => Dtype::F32,
                _ => Dtype::F64,
            };
            self.widen(tensor, range.start, index, wider).map_err(spool_failed)?;
        }
        Ok(())
    }

    fn push_integer(&mut self, tensor: usize, index: usize, sum: i128) -> Result<(), Problem> {
        let divisor = i128::from(self.divisor);
        let model = self.model.as_ref().filter(|_| self.schema.deltas);
        let model = model.map(|model| model.tensor(tensor));
        let start =
            model.map_or(0, |model| model.info.dtype.integer(model.bytes(index..index + 1)));
        let floor = start.saturating_add(sum.div_euclid(divisor));
        let rest = sum.rem_euclid(divisor);
        if self.dtypes[tensor].is_float() {
            let mean = to_f64(start) + to_f64(sum) / divisor as f64;
            // A whole mean that f64 holds is exact. Any other has been rounded a few times.
            if rest != 0 || mean as i128 != floor || mean.fract() != 0.0 {
                self.rounded(tensor, 2.0 * f64::EPSILON * (mean.abs() + to_f64(start).abs()));
            }
            self.batch.extend(mean.to_le_bytes());
            return Ok(());
        }
        let up = 2 * rest + (floor & 1) > divisor;
        let value = floor.saturating_add(up.into());
        if rest != 0 {
            let moved = if up { divisor - rest } else { rest } as f64 / divisor as f64;
            // With room for a reader who compares it with a mean in f64.
            self.rounded(tensor, moved + 2.0 * f64::EPSILON * to_f64(value).abs());
        }
        loop {
            let dtype = self.dtypes[tensor];
            let is_mask = dtype == Dtype::U8 && self.schema.layout().is_mask(tensor);
            if (!is_mask || (0..=1).contains(&value)) && dtype.push_integer(value, &mut self.batch)
            {
                return Ok(());
            }
            if dtype.width() == 8 {
                let advice = "take the mean without --keep-types, or lower the weights";
                refuse!(
                    "{} sums to {value}, which {dtype} cannot hold; {advice}",
                    self.place(tensor, index)
                );
            }
            self.widen(tensor, index, index, Dtype::I64).map_err(spool_failed)?;
        }
    }

    fn rounded(&mut self, tensor: usize, by: f64) {
        self.rounding[tensor] = self.rounding[tensor].max(by);
    }

    /// Writes the `written` values of a tensor again in a wider type, because of the one at `index`.
    fn widen(
        &mut self,
        tensor: usize,
        written: usize,
        index: usize,
        wider: Dtype,
    ) -> io::Result<()> {
        let dtype = std::mem::replace(&mut self.dtypes[tensor], wider);
        let was =
            if self.schema.layout().is_mask(tensor) { "bool".into() } else { dtype.to_string() };
        let place = self.place(tensor, index);
        self.warnings.push(format!("{place} overflows {was}, so it is written as {wider}"));
        self.flush()?;
        let mut narrow = vec![0; written * dtype.width()];
        let start = self.data.seek(SeekFrom::End(-(narrow.len() as i64)))?;
        self.data.read_exact(&mut narrow)?;
        self.data.seek(SeekFrom::Start(start))?;
        // What can be widened has at most 32 bits, so f64 holds it.
        for bytes in narrow.chunks_exact(dtype.width()) {
            let exact = wider.push_float(dtype.float(bytes), &mut self.batch);
            debug_assert!(exact);
        }
        Ok(())
    }

    fn place(&self, tensor: usize, index: usize) -> String {
        self.schema.layout().tensors()[tensor].position(index)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.data.write_all(&self.batch)?;
        self.batch.clear();
        Ok(())
    }

    /// The result, once every sum has been pushed.
    pub fn finish(mut self) -> Result<Aggregate, Problem> {
        if let Some(problem) = self.problem {
            return Err(problem);
        }
        self.flush().map_err(spool_failed)?;
        let lost = (0..self.dtypes.len()).filter_map(|tensor| self.lost_to_type(tensor)).collect();
        self.warnings.extend(first_few(lost, "lose as much to their types"));
        let Self {
            schema,
            total_weight,
            divisor,
            summariser,
            dtypes,
            rounding,
            data,
            mut warnings,
            ..
        } = self;
        let summary = summariser.finish()?;
        let errors = schema.tensors().zip(rounding).map(|((info, span), rounding)| {
            let is_quantised = info.dtype.is_float() && info.values() > 0;
            let clip = if is_quantised { span.encoding.clip() } else { 0.0 };
            ErrorShare { share: clip / schema.encoding.clip() / divisor as f64, rounding }
        });
        warnings.extend(schema.note_on_types());
        let layout = schema.layout().retyped(&dtypes);
        Ok(Aggregate { errors: errors.collect(), layout, data, total_weight, summary, warnings })
    }

    /// A warning if a tensor's type rounds its floats by more than the round's `--error`, or by much
    /// of their change.
    fn lost_to_type(&self, tensor: usize) -> Option<String> {
        let info = &self.schema.layout().tensors()[tensor];
        let dtype = self.dtypes[tensor];
        let moved = self.rounding[tensor];
        let measure = match (self.schema.description.error, self.largest_change(tensor)) {
            _ if !info.dtype.is_float() => return None,
            (Some(error), _) if moved > error => format!("above the --error of {error:e}"),
            (_, Some(change)) if dtype.is_half() && 2.0 * moved >= change => {
                format!("while its largest change is {change:.1e}")
            }
            _ => return None,
        };
        Some(format!(
            "{info}: rounding to {dtype} moves it by up to {moved:.1e}, {measure}; give it a wider type"
        ))
    }

    /// The most that a tensor's floats differ from the model's, unless the round's own error explains it.
    fn largest_change(&self, tensor: usize) -> Option<f64> {
        let step = self.schema.spans[tensor].encoding.step();
        let scale = step / self.divisor as f64;
        let error = self.schema.slack(self.total_weight) * scale;
        if self.schema.deltas {
            Some(self.summariser.peaks()[tensor] as f64 * scale).filter(|&change| change > error)
        } else {
            // A value that is sent back unchanged is still rounded to a step.
            Some(self.changes[tensor]).filter(|&change| change > error + step)
        }
    }
}

/// The same as `as f64`, without a library call for the usual sizes.
fn to_f64(sum: i128) -> f64 {
    #[cold]
    fn wide(sum: i128) -> f64 {
        sum as f64
    }
    i64::try_from(sum).map_or_else(|_| wide(sum), |sum| sum as f64)
}
