//! From tensors to plaintexts: the loops that every value of an update goes through.

use std::ops::Range;
use std::sync::Arc;

use ringsum_client::Encoding;
use ringsum_client::internals::scheme::vectorised;

use super::schema::{Overlap, Schema};
use crate::files::{Tensor, Tensors};

/// How many of a model's values are widened at a time.
const RUN: usize = 64;

/// What one tensor sends: its values, or their differences from the model's.
#[derive(Clone, Copy)]
pub(super) struct SentTensor<'a> {
    pub update: Tensor<'a>,
    pub model: Option<Tensor<'a>>,
}

impl<'a> SentTensor<'a> {
    /// Each tensor of `update`. `model` is given only if differences are sent.
    pub fn all(update: &'a Tensors, model: Option<&'a Tensors>) -> impl Iterator<Item = Self> {
        let mut model = model.map(Tensors::iter);
        update
            .iter()
            .map(move |update| Self { update, model: model.as_mut().and_then(Iterator::next) })
    }

    /// Calls `f` with each float in `range` and the next of `with`.
    #[inline(always)]
    pub fn zip_floats<I: Iterator>(
        self,
        range: Range<usize>,
        mut with: I,
        mut f: impl FnMut(f64, I::Item),
    ) {
        let dtype = self.update.info.dtype;
        let Some(model) = self.model else {
            return dtype.zip_floats(self.update.bytes(range), with, f);
        };
        let mut run = [0.0; RUN];
        for start in range.clone().step_by(RUN) {
            let part = start..range.end.min(start + RUN);
            dtype.zip_floats(self.update.bytes(part.clone()), run.iter_mut(), |x, to| *to = x);
            model
                .info
                .dtype
                .zip_floats(model.bytes(part.clone()), run.iter_mut(), |x, to| *to -= x);
            run[..part.len()].iter().zip(&mut with).for_each(|(&x, item)| f(x, item));
        }
    }

    /// The integers in `range`.
    pub fn integers(self, range: Range<usize>) -> impl Iterator<Item = i128> {
        let at = |tensor: Tensor, index| tensor.info.dtype.integer(tensor.bytes(index..index + 1));
        range.map(move |index| {
            at(self.update, index) - self.model.map_or(0, |model| at(model, index))
        })
    }
}

/// A plaintext's integer type.
pub(super) trait PlaintextInt: Copy {
    /// Converts a plaintext that is known to fit.
    fn from_wide(value: i128) -> Self;
    /// Quantises the floats in `range`.
    fn quantise(sent: SentTensor, range: Range<usize>, scale: &Quantiser, out: &mut [Self]);
}

/// A tensor's encoding, with the floats that follow from it.
pub(super) struct Quantiser {
    encoding: Encoding,
    limit: f64,
    factor: f64,
}

impl Quantiser {
    fn new(encoding: Encoding) -> Self {
        let limit = encoding.limit().min(i32::MAX.into()) as f64;
        Self { encoding, limit, factor: limit / encoding.clip() }
    }
}

/// What [`Encoding::quantiser`] gives for any `x` but NaN, by steps that all have vector
/// instructions, as a saturating conversion has not.
#[inline(always)]
fn quantise(x: f64, factor: f64, limit: f64) -> i32 {
    // Adding this rounds to the nearest integer, and leaves that in the low bits.
    const SHIFT: f64 = (3_u64 << 51) as f64;
    let size = x.abs() * factor;
    let size = if size < limit { size } else { limit } + 0.5;
    let nearest = (size + SHIFT) - SHIFT;
    let floor = nearest - if nearest > size { 1.0 } else { 0.0 };
    (floor.copysign(x) + SHIFT).to_bits() as i32
}

impl PlaintextInt for i32 {
    fn from_wide(value: i128) -> Self {
        value as Self
    }

    fn quantise(sent: SentTensor, range: Range<usize>, scale: &Quantiser, out: &mut [Self]) {
        let &Quantiser { factor, limit, .. } = scale;
        vectorised(
            #[inline(always)]
            || sent.zip_floats(range, out.iter_mut(), |x, out| *out = quantise(x, factor, limit)),
        );
    }
}

impl PlaintextInt for i128 {
    fn from_wide(value: i128) -> Self {
        value
    }

    fn quantise(sent: SentTensor, range: Range<usize>, scale: &Quantiser, out: &mut [Self]) {
        let quantise = scale.encoding.wide_quantiser();
        sent.zip_floats(range, out.iter_mut(), |x, out| *out = quantise(x));
    }
}

/// Where one tensor's values lie, and how they are scaled.
struct TensorSource {
    scale: Quantiser,
    /// Its first byte in the update.
    update_offset: usize,
    /// Its first byte in the model.
    model_offset: usize,
}

/// A finished update, whose plaintexts can be read from any place and never change.
pub(super) struct Plaintext {
    schema: Arc<Schema>,
    update: Arc<Tensors>,
    model: Option<Arc<Tensors>>,
    tensors: Vec<TensorSource>,
    /// The digits after the tensors.
    extras: Vec<i128>,
    /// Under noise, what the floats are multiplied by, to be rounded towards zero.
    bounded: Option<f64>,
}

impl Plaintext {
    /// `update` matches the schema's layout, and `model` is given only if differences are sent.
    /// Under noise, `norm` is the larger of their norm and its bound.
    pub fn new(
        schema: Arc<Schema>,
        update: Arc<Tensors>,
        model: Option<Arc<Tensors>>,
        extras: Vec<i128>,
        norm: Option<f64>,
    ) -> Self {
        let offsets = update.layout().offsets().into_iter().zip(schema.layout().offsets());
        let tensors = schema.spans.iter().zip(offsets);
        let tensors = tensors
            .map(|(span, (update_offset, model_offset))| TensorSource {
                scale: Quantiser::new(span.encoding),
                update_offset,
                model_offset,
            })
            .collect();
        let bounded = norm.map(|norm| schema.encoding.limit() as f64 / norm);
        Self { schema, update, model, tensors, extras, bounded }
    }

    /// Fills `out` from value `start` on. Integers beyond the round's bits are clamped.
    pub fn fill<T: PlaintextInt>(&self, start: usize, out: &mut [T]) {
        for Overlap { tensor, in_tensor, in_run } in self.schema.overlaps(start, out.len()) {
            let out = &mut out[in_run];
            let TensorSource { scale, update_offset, model_offset } = &self.tensors[tensor];
            let model = self.model.as_ref().map(|model| model.at(tensor, *model_offset));
            let sent = SentTensor { update: self.update.at(tensor, *update_offset), model };
            if let Some(factor) = self.bounded {
                // This only scales. The client measures the integers again, exactly.
                out.fill(T::from_wide(0));
                if sent.update.info.dtype.is_float() {
                    let cut = |x: f64| T::from_wide(((x * factor) as i64).into());
                    sent.zip_floats(in_tensor, out.iter_mut(), |x, out| *out = cut(x));
                }
                continue;
            }
            if sent.update.info.dtype.is_float() {
                T::quantise(sent, in_tensor, scale, out);
                continue;
            }
            let top = 1 << (self.schema.integer_bits() - 1);
            let unit = scale.encoding.unit();
            for (out, x) in out.iter_mut().zip(sent.integers(in_tensor)) {
                *out = T::from_wide(x.clamp(-top, top) * unit);
            }
        }
        let end = self.schema.tensor_values();
        let rest = out.iter_mut().skip(end.saturating_sub(start));
        for (out, &digit) in rest.zip(self.extras.iter().skip(start.saturating_sub(end))) {
            *out = T::from_wide(digit);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::ChaCha8Rng;
    use rand::{RngExt, SeedableRng};
    use ringsum_aggregator::{Options, Plan};

    use super::*;

    /// Any difference would make a client that is upgraded in mid-upload withdraw.
    #[test]
    fn the_vector_quantiser_equals_the_plain_one() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for (bits, clip) in [(2, 8.0), (16, 0.1), (22, 8.0), (31, 3e5)] {
            let mut options = Options::new(3, 1);
            options.bits = Some(bits);
            options.clip = clip;
            let encoding = Plan::new(&options).unwrap().encoding();
            let scale = Quantiser::new(encoding);
            let plain = encoding.quantiser();
            let ties = (-9..9).map(|k| (f64::from(k) + 0.5) * encoding.step());
            let edges = ties.chain([0.0, -0.0, clip, -clip, f64::MAX, f64::NEG_INFINITY]);
            let edges = edges.flat_map(|x: f64| [x.next_down(), x, x.next_up()]);
            for x in edges.chain((0..9999).map(|_| rng.random_range(-1.1..1.1) * clip)) {
                assert_eq!(quantise(x, scale.factor, scale.limit), plain(x), "{x} of {clip}");
            }
        }
    }
}
