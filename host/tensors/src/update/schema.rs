//! What each of a round's values means.

use std::ops::Range;

use ringsum_aggregator::Plan;
use ringsum_client::Encoding;

use super::clauses::{Clauses, Extra, TrainerConfig, setting};
use super::description::Description;
use crate::files::problem::refuse;
use crate::files::{Layout, Problem, TensorInfo};

/// The most digits of one number: those of an `i64`, at a bit each.
const MAX_DIGITS: usize = 64;

/// One tensor's place in a round.
#[derive(Clone, Debug)]
pub(super) struct TensorSpan {
    pub values: Range<usize>,
    /// The round's, with the tensor's own clip.
    pub encoding: Encoding,
}

/// A number after the tensors, and how many values hold its digits.
#[derive(Clone, Debug)]
pub(super) struct ExtraDigits {
    pub extra: Extra<usize>,
    pub digits: usize,
}

/// The part of a run of values that lies in one tensor.
pub(super) struct Overlap {
    pub tensor: usize,
    /// Its indices within the tensor.
    pub in_tensor: Range<usize>,
    /// Its indices within the run.
    pub in_run: Range<usize>,
}

/// A round's description, encoding and clauses, checked against each other.
#[derive(Clone, Debug)]
pub struct Schema {
    pub(super) description: Description,
    pub(super) encoding: Encoding,
    pub(super) deltas: bool,
    pub(super) noise: bool,
    config: TrainerConfig,
    pub(super) spans: Vec<TensorSpan>,
    /// The numbers after the tensors.
    pub(super) extras: Vec<ExtraDigits>,
    pub(super) values: usize,
}

impl Schema {
    /// Refuses clauses that do not fit the layout, in a round of this many values.
    pub fn new(
        description: Description,
        encoding: Encoding,
        values: usize,
        clauses: &Clauses,
    ) -> Result<Self, Problem> {
        let deltas = clauses.deltas;
        let noise = clauses.noise;
        if noise && !(deltas && clauses.clips.is_empty() && clauses.extras.is_empty()) {
            refuse!("noise covers differences from a model, and nothing else; ask the operator");
        }
        let tensors = description.layout.tensors();
        let mut end = 0;
        let mut place = |info: &TensorInfo| {
            end += info.values();
            TensorSpan { values: end - info.values()..end, encoding }
        };
        let mut spans: Vec<TensorSpan> = tensors.iter().map(&mut place).collect();
        let floats = |spans: &[TensorSpan], range: &Range<usize>| {
            let tensor = spans.partition_point(|span| span.values.end < range.end);
            match spans.get(tensor) {
                Some(span) if span.values == *range && tensors[tensor].dtype.is_float() => {
                    Ok(tensor)
                }
                _ => refuse!(
                    "a clause of the round is not about one tensor of floats; ask the operator"
                ),
            }
        };
        for (range, clip) in &clauses.clips {
            let tensor = floats(&spans, range)?;
            spans[tensor].encoding = encoding.with_clip(*clip);
        }
        let mut extras = Vec::new();
        for (extra, digits) in &clauses.extras {
            let (extra, bits) = match extra {
                Extra::Metric(name) => (Extra::Metric(name.clone()), Encoding::METRIC_BITS),
                Extra::Clipped(range) => {
                    (Extra::Clipped(floats(&spans, range)?), Self::count_bits(range.len()))
                }
            };
            if digits.start != end || !(encoding.digits(bits)..=MAX_DIGITS).contains(&digits.len())
            {
                refuse!(
                    "the round has no proper place for its metrics or counts; ask the operator"
                );
            }
            end = digits.end;
            extras.push(ExtraDigits { extra, digits: digits.len() });
        }
        if end != values {
            refuse!("its tensors are not the round's, of {values} values; ask the operator");
        }
        let config =
            clauses.settings.iter().map(|(key, text)| (key.clone(), setting(text))).collect();
        Ok(Self { description, encoding, deltas, noise, config, spans, extras, values })
    }

    /// The bits of a count among this many values.
    pub fn count_bits(values: usize) -> u32 {
        usize::BITS - values.leading_zeros()
    }

    /// What the round's layout attachment says.
    pub fn description(&self) -> &Description {
        &self.description
    }

    /// The tensors of an update, and of the model.
    pub fn layout(&self) -> &Layout {
        &self.description.layout
    }

    /// Whether clients send their differences from the model.
    pub fn deltas(&self) -> bool {
        self.deltas
    }

    /// Whether trustees add noise. The clip then bounds the L2 norm of all of an update's floats, and
    /// integers stay as the model has them.
    pub fn noise(&self) -> bool {
        self.noise
    }

    /// The settings for the trainers.
    pub fn config(&self) -> &TrainerConfig {
        &self.config
    }

    /// The names of the metrics that each client owes.
    pub fn metrics(&self) -> impl Iterator<Item = &str> {
        self.extras.iter().filter_map(|number| match &number.extra {
            Extra::Metric(name) => Some(name.as_str()),
            Extra::Clipped(_) => None,
        })
    }

    /// The most that a float of the result is off, clipping and the rounding to its type aside.
    pub fn error_bound(&self, plan: &Plan, total_weight: u64) -> f64 {
        let floats = self.tensors().filter(|(info, _)| info.dtype.is_float() && info.values() > 0);
        let largest = floats.map(|(_, span)| span.encoding.clip()).reduce(f64::max);
        let divisor = if self.description.sum { 1.0 } else { total_weight as f64 };
        plan.sum_error_bound(total_weight) / divisor
            * largest.map_or(1.0, |clip| clip / self.encoding.clip())
    }

    /// A warning if that bound is above the one that the round was planned for.
    pub fn missed_error(&self, bound: f64) -> Option<String> {
        // The two were computed in different orders.
        let asked = self.description.error.filter(|&asked| bound > asked * (1.0 + 1e-9))?;
        let cause = if self.description.compressed {
            "what --compress drops weighs more with seats empty; plan for those that come, with --clients"
        } else {
            "CKKS's noise weighs more with seats empty; --scheme bfv keeps its bound"
        };
        Some(format!(
            "the error bound is {bound:.2e}, above the --error of {asked:e}, since {cause}"
        ))
    }

    /// Whether the rounding to a tensor's type may deserve a warning, which only a
    /// [`Collector`](super::Collector) can give.
    pub fn types_matter(&self) -> bool {
        self.description.error.is_some() || (self.deltas && self.has_half_floats())
    }

    /// Whether the result may round a change from the model away. A [`Collector`](super::Collector)
    /// that has the model warns of it.
    pub fn has_half_floats(&self) -> bool {
        self.layout().tensors().iter().any(|info| info.dtype.is_half())
    }

    /// That integers come back as floats, or unchanged, if they do.
    pub fn note_on_types(&self) -> Option<String> {
        let Description { layout, sum, keep_types, .. } = &self.description;
        let listed = layout.order().map(|tensor| &layout.tensors()[tensor]);
        let mut integers = listed.filter(|info| !info.dtype.is_float());
        let which = match (integers.next()?, integers.count()) {
            (first, 0) => first.to_string(),
            (first, more) => format!("{first} and {more} more of integers"),
        };
        if self.noise {
            return Some(format!(
                "noise covers no integers, so the result has {which} as the model does"
            ));
        }
        (!sum && !keep_types).then(|| {
            format!("the mean of {which} is written as f64; --keep-types gives every tensor back in its own type")
        })
    }

    /// About the most that a sum of floats' plaintexts is off, at this total weight.
    pub(super) fn slack(&self, total_weight: u64) -> f64 {
        let Description { compressed, error, sum, .. } = self.description;
        // Under CKKS the unit is just over twice the RLWE error.
        let rlwe = (self.encoding.unit() / 2) as f64;
        let Some(error) = error.filter(|_| compressed) else { return rlwe };
        let floats = self.tensors().filter(|(info, _)| info.dtype.is_float() && info.values() > 0);
        let coarsest = floats.map(|(_, span)| span.encoding.step()).reduce(f64::max);
        let on_sum = if sum { error } else { error * total_weight as f64 };
        coarsest.map_or(rlwe, |step| on_sum / step)
    }

    /// The signed bits that an integer may have.
    pub(super) fn integer_bits(&self) -> u32 {
        (self.encoding.limit() / self.encoding.unit()).ilog2() + 1
    }

    pub(super) fn tensors(&self) -> impl Iterator<Item = (&TensorInfo, &TensorSpan)> {
        self.layout().tensors().iter().zip(&self.spans)
    }

    /// Where the tensors' values end.
    pub(super) fn tensor_values(&self) -> usize {
        self.spans.last().map_or(0, |span| span.values.end)
    }

    /// Cuts `len` values from `start` on at the tensors' ends, and leaves out those after the tensors.
    #[inline]
    pub(super) fn overlaps(&self, start: usize, len: usize) -> impl Iterator<Item = Overlap> {
        let first = self.spans.partition_point(|span| span.values.end <= start);
        let spans = self.spans.iter().enumerate().skip(first);
        spans.take_while(move |(_, span)| span.values.start < start + len).map(
            move |(tensor, span)| {
                let from = span.values.start.max(start);
                let to = span.values.end.min(start + len);
                Overlap {
                    tensor,
                    in_tensor: from - span.values.start..to - span.values.start,
                    in_run: from - start..to - start,
                }
            },
        )
    }
}
