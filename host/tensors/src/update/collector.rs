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
use super::aggregate::{Aggregate, Errors};
use super::spool::{spool, spool_failed};
use super::survey::Survey;
use super::terms::Terms;
use crate::files::problem::refuse;
use crate::files::{Dtype, Problem, Tensor, Tensors};

/// Bytes gathered before they go to the spool.
const BATCH: usize = 1 << 16;
/// Floats converted at a time.
const RUN: usize = 512;

/// Takes a round's sums in order. Beside a model for differences, its memory does not grow with them.
pub struct Collector {
    terms: Arc<Terms>,
    total_weight: u64,
    /// What sums are divided by: the total weight, or 1.
    divisor: u64,
    /// What the means are added to, and where each of its tensors begins.
    model: Option<(Arc<Tensors>, Vec<usize>)>,
    survey: Survey,
    /// The type that each tensor is written in, and the most that this has moved a value.
    dtypes: Vec<Dtype>,
    rounding: Vec<f64>,
    floats: Vec<f64>,
    batch: Vec<u8>,
    data: SpooledTempFile,
    warnings: Vec<String>,
    problem: Option<Problem>,
}

impl Collector {
    /// Begins the result of a round whose roster has this total weight. A round of differences needs
    /// its model.
    pub fn new(
        terms: Arc<Terms>,
        total_weight: u64,
        model: Option<Arc<Tensors>>,
    ) -> Result<Self, Problem> {
        let (description, model) = (&terms.description, model.filter(|_| terms.deltas));
        let fits = |model: &Arc<Tensors>| model.layout().tensors() == terms.layout().tensors();
        if terms.deltas && !model.as_ref().is_some_and(fits) {
            refuse!("the round averages differences from a model, which is missing");
        }
        if total_weight == 0 && !description.sum {
            refuse!(
                "the weights of the clients that were counted are all zero, so there is no mean; \
                 give one of them a positive weight"
            );
        }
        let dtypes = terms.layout().tensors().iter().map(|info| match info.dtype {
            dtype if dtype.is_float() || description.keep_types => dtype,
            _ if !description.sum => Dtype::F64,
            Dtype::U64 => Dtype::U64,
            _ => Dtype::I64,
        });
        Ok(Self {
            total_weight,
            divisor: if description.sum { 1 } else { total_weight },
            model: model.map(|model| (model, terms.layout().offsets())),
            survey: Survey::new(terms.clone(), total_weight),
            dtypes: dtypes.collect(),
            rounding: vec![0.0; terms.parts.len()],
            floats: Vec::new(),
            batch: Vec::new(),
            data: spool(),
            warnings: Vec::new(),
            problem: None,
            terms,
        })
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
        let terms = self.terms.clone();
        for (tensor, range, place) in terms.pieces(self.survey.seen(), sums.len()) {
            if terms.layout().tensors()[tensor].dtype.is_float() {
                self.push_floats(tensor, range, &sums[place])?;
                continue;
            }
            for (index, &sum) in range.zip(&sums[place]) {
                // Under noise no integer was sent, and these sums are noise alone.
                let sum = if terms.noise { 0 } else { terms.encoding.integer(sum) };
                self.push_integer(tensor, index, sum)?;
            }
        }
        self.survey.push(sums);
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
        let scale = self.terms.parts[tensor].encoding.step() / self.divisor as f64;
        self.floats.clear();
        self.floats.extend(sums.iter().map(|&sum| to_f64(sum) * scale));
        let mut added = 0.0;
        if let Some(model) = base(&self.model, tensor) {
            model.info.dtype.zip_floats(
                model.bytes(range.clone()),
                self.floats.iter_mut(),
                |x, to| *to += x,
            );
            added = f64::EPSILON * model.info.dtype.peak(model.bytes(range.clone()));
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
        let model = base(&self.model, tensor);
        let start =
            model.map_or(0, |model| model.info.dtype.integer(model.bytes(index..index + 1)));
        let (floor, rest) =
            (start.saturating_add(sum.div_euclid(divisor)), sum.rem_euclid(divisor));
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
            let is_mask = dtype == Dtype::U8 && self.terms.layout().is_mask(tensor);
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
            if self.terms.layout().is_mask(tensor) { "bool".into() } else { dtype.to_string() };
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
        self.terms.layout().tensors()[tensor].position(index)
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
        let Self {
            terms, total_weight, divisor, survey, dtypes, rounding, data, mut warnings, ..
        } = self;
        warnings.extend(lost_to_types(&terms, &dtypes, &rounding, survey.peaks(), divisor));
        let summary = survey.finish()?;
        let errors = terms.tensors().zip(rounding).map(|((info, part), rounding)| {
            let is_quantised = info.dtype.is_float() && info.values() > 0;
            let clip = if is_quantised { part.encoding.clip() } else { 0.0 };
            Errors { share: clip / terms.encoding.clip() / divisor as f64, rounding }
        });
        warnings.extend(terms.note_on_types());
        let layout = terms.layout().retyped(&dtypes);
        Ok(Aggregate { errors: errors.collect(), layout, data, total_weight, summary, warnings })
    }
}

/// The floats that their type rounds by more than the round's `--error`, or by much of their change.
fn lost_to_types(
    terms: &Terms,
    dtypes: &[Dtype],
    rounding: &[f64],
    peaks: &[u128],
    divisor: u64,
) -> Vec<String> {
    let floats = terms.tensors().enumerate().filter(|(_, (info, _))| info.dtype.is_float());
    let lost = floats.filter_map(|(tensor, (info, part))| {
        let (dtype, moved) = (dtypes[tensor], rounding[tensor]);
        // Under CKKS, a sum up to half a unit is noise.
        let is_change = terms.deltas && dtype.width() == 2 && peaks[tensor] as i128 > terms.encoding.unit() / 2;
        let change = peaks[tensor] as f64 * part.encoding.step() / divisor as f64;
        let measure = match terms.description.error {
            Some(error) if moved > error => format!("above the --error of {error:e}"),
            _ if is_change && 2.0 * moved >= change => format!("while its largest change is {change:.1e}"),
            _ => return None,
        };
        Some(format!("{info}: rounding to {dtype} moves it by up to {moved:.1e}, {measure}; give it a wider type"))
    });
    first_few(lost.collect(), "lose as much to their types")
}

fn base(model: &Option<(Arc<Tensors>, Vec<usize>)>, tensor: usize) -> Option<Tensor<'_>> {
    model.as_ref().map(|(model, offsets)| model.at(tensor, offsets[tensor]))
}

/// The same as `as f64`, without a library call for the usual sizes.
fn to_f64(sum: i128) -> f64 {
    #[cold]
    fn wide(sum: i128) -> f64 {
        sum as f64
    }
    i64::try_from(sum).map_or_else(|_| wide(sum), |sum| sum as f64)
}
