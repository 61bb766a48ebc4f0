//! What a round's ranges do to one update. Only its owner learns this.

use std::collections::BTreeMap;
use std::iter::repeat;

use ringsum_client::internals::scheme::vectorised;
use ringsum_client::{Encoding, trustee::Norm};

use super::advice::{about, first_few, number, refine, widen};
use super::clauses::Extra;
use super::plaintext::SentTensor;
use super::schema::{ExtraDigits, Schema};
use crate::files::problem::{quote, refuse};
use crate::files::{Dtype, Problem, Tensors};

/// The size up to which a metric is promised to be unclipped.
pub(super) const MAX_METRIC: f64 = 1e6;

/// An update, measured against a round's schema.
#[derive(Clone, Debug, Default)]
pub struct RangeCheck {
    /// How many values of each tensor are beyond its clip.
    clipped: Vec<u64>,
    widest: Option<WidestInteger>,
    /// The signed bits that the round holds.
    bits: u32,
    /// Under noise, the norm of the change if it is above the bound, and otherwise the bound.
    pub(super) norm: Option<f64>,
    warnings: Vec<String>,
}

/// The first of an update's integers that needs the most bits.
#[derive(Clone, Debug)]
struct WidestInteger {
    /// With the sign.
    bits: u32,
    place: String,
}

/// The sizes of one tensor's floats, counted.
struct Magnitudes {
    nonzero: u64,
    /// Those that do not round to zero.
    kept: u64,
    /// Those of four steps or more.
    clear: u64,
    /// Those beyond the clip.
    clipped: u64,
}

impl Magnitudes {
    #[inline(always)]
    fn new(sent: SentTensor, encoding: Encoding) -> Self {
        // A size counts if it is above these.
        let step = encoding.step();
        let values = sent.update.info.values();
        let floors = [0.0, (step / 2.0).next_down(), (4.0 * step).next_down(), encoding.clip()];
        let mut above = [0_u32; 4];
        let mut count =
            |is_above: [bool; 4]| (0..4).for_each(|i| above[i] += u32::from(is_above[i]));
        if sent.model.is_none() && sent.update.info.dtype == Dtype::F32 {
            // Sizes have the order of their bits, and twice as many of those fit a vector.
            let floors =
                floors.map(|x| (x as f32).to_bits() as i32 - i32::from(f64::from(x as f32) > x));
            for &x in sent.update.data.as_chunks().0 {
                count(floors.map(|floor| i32::from_le_bytes(x) & i32::MAX > floor));
            }
        } else {
            sent.zip_floats(0..values, 0..values, |x, _| {
                count(floors.map(|floor| x.abs() > floor))
            });
        }
        let [nonzero, kept, clear, clipped] = above.map(u64::from);
        Self { nonzero, kept, clear, clipped }
    }

    /// How many values round to zero, if they are most, or no other is much larger.
    fn lost(&self) -> Option<u64> {
        let lost = self.nonzero - self.kept.min(self.nonzero);
        (lost > self.kept || (lost > 0 && self.clear == 0)).then_some(lost)
    }
}

fn peak(sent: SentTensor) -> Option<f64> {
    let mut peak = 0.0;
    sent.zip_floats(0..sent.update.info.values(), repeat(()), |x, ()| peak = x.abs().max(peak));
    Some(peak)
}

/// The signed bits that hold `value`.
fn signed_bits(value: i128) -> u32 {
    129 - (value ^ (value >> 127)).leading_zeros()
}

impl RangeCheck {
    /// `update` matches the schema's layout, and `model` is given only if differences are sent.
    pub(super) fn new(schema: &Schema, update: &Tensors, model: Option<&Tensors>) -> Self {
        let mut check = if schema.noise {
            Self::bounded(schema, update, model)
        } else {
            Self::clipped_by_value(schema, update, model)
        };
        if let Some(info) = update.layout().unmatched_labels(schema.layout()) {
            check.warn(format!(
                "{info} has labels and the round has none, so it is averaged by position; open the \
                 round with a model or an example that has them"
            ));
        }
        check
    }

    fn clipped_by_value(schema: &Schema, update: &Tensors, model: Option<&Tensors>) -> Self {
        let mut clipped = Vec::new();
        let mut widest: Option<WidestInteger> = None;
        let mut beyond = Vec::new();
        let mut below = Vec::new();
        let noun = if model.is_some() { "difference(s) from the model" } else { "value(s)" };
        for (sent, (info, span)) in SentTensor::all(update, model).zip(schema.tensors()) {
            if !info.dtype.is_float() {
                for (index, bits) in sent.integers(0..info.values()).map(signed_bits).enumerate() {
                    if widest.as_ref().is_none_or(|widest| bits > widest.bits) {
                        let place = sent.update.info.position(index);
                        let whole = if model.is_some() { "the change in " } else { "" };
                        widest = Some(WidestInteger { bits, place: format!("{whole}{place}") });
                    }
                }
                clipped.push(0);
                continue;
            }
            let counts = vectorised(
                #[inline(always)]
                || Magnitudes::new(sent, span.encoding),
            );
            if counts.clipped > 0 {
                let clip = number(span.encoding.clip());
                let advice = widen(info, peak(sent));
                beyond.push(format!(
                    "{}{} {noun} clipped to ±{clip}; {advice}",
                    about(info),
                    counts.clipped
                ));
            } else if let Some(lost) = counts.lost() {
                // A few large values leave the clip where it is.
                let advice =
                    refine(info, peak(sent).filter(|&peak| 20.0 * peak < span.encoding.clip()));
                let step = span.encoding.step();
                below.push(format!(
                    "{}{lost} {noun} became 0, since the step is {step:.1e}; {advice}",
                    about(info)
                ));
            }
            clipped.push(counts.clipped);
        }
        let mut warnings = first_few(beyond, "were clipped; a * in --clip NAME=X matches any text");
        warnings.extend(first_few(below, "have values below the step"));
        Self { clipped, widest, bits: schema.integer_bits(), norm: None, warnings }
    }

    /// Under noise all floats are scaled down together, and integers are not sent.
    fn bounded(schema: &Schema, update: &Tensors, model: Option<&Tensors>) -> Self {
        let mut norm = Norm::default();
        let mut floats = 0;
        for sent in SentTensor::all(update, model).filter(|sent| sent.update.info.dtype.is_float())
        {
            let values = sent.update.info.values();
            sent.zip_floats(0..values, 0..values, |x, _| norm.add(x));
            floats += values as u64;
        }
        // Beyond f64, it scales every value to 0.
        let norm = norm.encoding(schema.encoding).map_or(f64::INFINITY, |encoding| encoding.clip());
        let mut check = Self { norm: Some(norm), ..Self::default() };
        if norm > schema.encoding.clip() {
            let norm = number(norm);
            let bound = number(schema.encoding.clip());
            check.clipped.push(floats);
            check.warn(format!(
                "its change has the norm {norm}, and is scaled down to the --dp-clip of {bound}"
            ));
        }
        check
    }

    /// What clients would lose of a round's model if they sent it back as it is. In a round of
    /// differences, that is nothing.
    pub fn of_model(schema: &Schema, model: &Tensors) -> Vec<String> {
        if schema.deltas {
            return Vec::new();
        }
        let check = Self::new(schema, model, None);
        let wide = check.check_integers().err().map(|problem| problem.0);
        let found = check.warnings.into_iter().chain(wide);
        found
            .map(|warning| format!("in the model, {warning}; --deltas sends only the changes"))
            .collect()
    }

    /// How many floats are clipped, or under noise scaled down.
    pub fn clipped(&self) -> u64 {
        self.clipped.iter().sum()
    }

    /// The signed bits that the widest integer needs.
    pub fn integer_bits(&self) -> u32 {
        self.widest.as_ref().map_or(0, |widest| widest.bits)
    }

    /// Refuses integers that the round does not hold, naming the widest.
    pub fn check_integers(&self) -> Result<(), Problem> {
        let Some(WidestInteger { bits: needed, place }) = self.too_wide() else { return Ok(()) };
        let bits = self.bits;
        refuse!(
            "{place} is an integer of {needed} signed bits, but the round holds {bits}; integers are \
             never clipped, so it needs --bits {needed}"
        )
    }

    fn too_wide(&self) -> Option<&WidestInteger> {
        self.widest.as_ref().filter(|widest| widest.bits > self.bits)
    }

    /// Notes that integers which the round does not hold are clamped.
    pub(super) fn clamp_integers(&mut self) {
        if let Some(WidestInteger { bits: needed, place }) = self.too_wide() {
            let bits = self.bits;
            self.warn(format!(
                "{place} is clamped to the round's {bits} bits; it needs --bits {needed}"
            ));
        }
    }

    /// What the update's owner should be told.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub(super) fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    /// The digits of the metrics and of the counts, which follow the tensors' values.
    pub(super) fn extras(
        &mut self,
        schema: &Schema,
        metrics: &BTreeMap<String, f64>,
    ) -> Result<Vec<i128>, Problem> {
        let mut plaintexts = Vec::new();
        for &ExtraDigits { ref extra, digits } in &schema.extras {
            let x = match extra {
                Extra::Clipped(tensor) => self.clipped[*tensor] as i64,
                Extra::Metric(name) => match (quote(name), metrics.get(name)) {
                    (name, None) => refuse!(
                        "the round averages the metric {name}, and there is none; a --train command \
                         reports it in the file $RINGSUM_REPORT"
                    ),
                    (name, Some(x)) if !x.is_finite() => {
                        refuse!("the metric {name} is {x}, which has no mean")
                    }
                    (name, Some(&x)) => {
                        if x.abs() > MAX_METRIC {
                            self.warn(format!(
                                "the metric {name} is clipped to ±1e6; scale it down"
                            ));
                        }
                        Encoding::metric(x.clamp(-MAX_METRIC, MAX_METRIC))
                    }
                },
            };
            plaintexts.extend((0..digits).map(|index| schema.encoding.digit(x, index)));
        }
        Ok(plaintexts)
    }
}

#[cfg(test)]
mod tests {
    use ringsum_aggregator::{Options, Plan};

    use super::*;

    #[test]
    fn f32_is_counted_as_f64_is_at_every_edge() {
        for clip in [0.1, 8.0, 1e-60, 1e60] {
            let mut options = Options::new(3, 1);
            options.clip = clip;
            let encoding = Plan::new(&options).unwrap().encoding();
            let edges = [0.0, encoding.step() / 2.0, -4.0 * encoding.step(), clip, 1.0];
            let edges = edges
                .map(|x| (x as f32).clamp(-1e38, 1e38))
                .map(|x| [x.next_down(), x, x.next_up()]);
            let narrow = Tensors::from_f32(edges.as_flattened()).unwrap();
            let wide = narrow.cast(&narrow.layout().retyped(&[Dtype::F64])).unwrap();
            let [narrow, wide] = [narrow, wide].map(|tensors| {
                let counts =
                    Magnitudes::new(SentTensor::all(&tensors, None).next().unwrap(), encoding);
                [counts.nonzero, counts.kept, counts.clear, counts.clipped]
            });
            assert_eq!(narrow, wide, "{clip}");
        }
    }

    #[test]
    fn signed_bits_are_twos_complement() {
        let cases = [(0, 1), (-1, 1), (1, 2), (127, 8), (-128, 8), (128, 9), (u64::MAX.into(), 65)];
        for (value, bits) in cases {
            assert_eq!(signed_bits(value), bits, "{value}");
        }
    }
}
