//! What a round's sums say beside the result: its metrics, and whether its ranges were right.

use std::collections::BTreeMap;
use std::sync::Arc;

use ringsum_client::Encoding;

use super::advice::{about, first_few, number, refine, widen};
use super::clauses::Extra;
use super::range_check::MAX_METRIC;
use super::schema::{ExtraDigits, Overlap, Schema};
use crate::files::Problem;
use crate::files::problem::{quote, refuse};

/// The outcome of a [`Summariser`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    /// Each metric's weighted mean.
    pub metrics: BTreeMap<String, f64>,
    /// For each tensor that had values clipped, how many a client had, as a weighted mean. Only a
    /// round with clauses counts them.
    pub clipped: BTreeMap<String, f64>,
    /// Where the round's ranges seem to have changed the result, and the way out.
    pub warnings: Vec<String>,
}

/// Takes a round's sums in order, and keeps a few numbers for each tensor.
pub struct Summariser {
    schema: Arc<Schema>,
    total_weight: u64,
    /// How many sums have come.
    seen: usize,
    /// The size of each tensor's largest sum.
    peaks: Vec<u128>,
    /// The sums after the tensors.
    extras: Vec<i128>,
}

impl Summariser {
    /// Begins with a round whose roster has this total weight.
    pub fn new(schema: Arc<Schema>, total_weight: u64) -> Self {
        Self {
            peaks: vec![0; schema.spans.len()],
            schema,
            total_weight,
            seen: 0,
            extras: Vec::new(),
        }
    }

    /// Takes the next sums.
    pub fn push(&mut self, sums: &[i128]) {
        for Overlap { tensor, in_run, .. } in self.schema.overlaps(self.seen, sums.len()) {
            let sizes = sums[in_run].iter().map(|sum| sum.unsigned_abs());
            self.peaks[tensor] = sizes.fold(self.peaks[tensor], Ord::max);
        }
        self.extras.extend(sums.iter().skip(self.schema.tensor_values().saturating_sub(self.seen)));
        self.seen += sums.len();
    }

    /// The size of each tensor's largest sum so far.
    pub(super) fn peaks(&self) -> &[u128] {
        &self.peaks
    }

    pub(super) fn seen(&self) -> usize {
        self.seen
    }

    /// The summary, once every sum has been pushed.
    pub fn finish(self) -> Result<Summary, Problem> {
        let Self { schema, total_weight, seen, .. } = &self;
        if *seen != schema.values {
            refuse!("the round has {seen} sums, but its layout has {} values", schema.values);
        }
        let mut summary = Summary::default();
        let mut digits = &self.extras[..];
        // Noise hides what the ranges did, as it is meant to.
        if *total_weight == 0 || schema.noise {
            return Ok(summary);
        }
        let mut counts = vec![None; schema.spans.len()];
        for ExtraDigits { extra, digits: len } in &schema.extras {
            let sums = digits.split_off(..*len).unwrap_or_default().iter().enumerate();
            let sum = sums.map(|(index, &sum)| schema.encoding.digit_sum(sum, index));
            let mean = sum.fold(0, i128::saturating_add) as f64 / *total_weight as f64;
            match extra {
                Extra::Clipped(tensor) => counts[*tensor] = Some(mean),
                Extra::Metric(name) => {
                    let mean = mean / Encoding::METRIC_SCALE;
                    if mean.abs() >= MAX_METRIC {
                        let name = quote(name);
                        summary.warnings.push(format!(
                            "the metric {name} is at its limit of ±1e6; scale it down"
                        ));
                    }
                    summary.metrics.insert(name.clone(), mean);
                }
            }
        }
        self.judge_ranges(&counts, &mut summary);
        Ok(summary)
    }

    /// `counts` has the mean count of clipped values, for the tensors that have one.
    fn judge_ranges(&self, counts: &[Option<f64>], summary: &mut Summary) {
        let schema = &self.schema;
        let weight = self.total_weight as f64;
        // Under CKKS the unit is just over twice the noise.
        let noise = (schema.encoding.unit() / 2) as f64;
        let slack = schema.slack(self.total_weight);
        let full = schema.encoding.limit() as f64 * weight - slack;
        let rounding = weight / 2.0 + noise;
        let bits = schema.integer_bits();
        let capped = (schema.encoding.unit() << (bits - 1)) as f64 * weight - noise;
        let what = if schema.deltas { "change" } else { "value" };
        let mut beyond = Vec::new();
        let mut below = Vec::new();
        for (((info, span), &peak), count) in schema.tensors().zip(&self.peaks).zip(counts) {
            let peak = peak as f64;
            let step = span.encoding.step();
            let clip = number(span.encoding.clip());
            let about = about(info);
            match *count {
                _ if info.values() == 0 => {}
                // A client that clamps sends just this, which no other can but as its least value.
                _ if !info.dtype.is_float() && peak >= capped => beyond.push(format!(
                    "{about}the result reaches the limit of {bits} bits, so integers were probably \
                     clamped; more --bits keep them"
                )),
                _ if !info.dtype.is_float() => {}
                Some(count) if count > 0.0 => {
                    summary.clipped.insert(info.name.clone(), count);
                    beyond.push(format!("{about}clients had {what}s clipped to ±{clip}; {}", widen(info, None)));
                }
                _ if schema.description.compressed && peak <= slack => below.push(format!(
                    "{about}no {what} is above the --error, so what --compress drops may outweigh \
                     them; use a smaller one"
                )),
                None if peak >= full => beyond.push(format!(
                    "{about}the result reaches the clip of ±{clip}, so values were probably clipped; {}",
                    widen(info, None)
                )),
                _ if peak <= noise => below.push(format!(
                    "{about}every {what} is 0, to within the step of {step:.1e}; unless the clients' \
                     were, {}",
                    refine(info, None)
                )),
                _ if peak <= 4.0 * rounding && 4.0 * rounding < full => below.push(format!(
                    "{about}no {what} is much above the step of {step:.1e}, so rounding may outweigh \
                     them; {}",
                    refine(info, None)
                )),
                _ => {}
            }
        }
        summary
            .warnings
            .extend(first_few(beyond, "were clipped; a * in --clip NAME=X matches any text"));
        summary.warnings.extend(first_few(below, "are near or below the step"));
    }
}
