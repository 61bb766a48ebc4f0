//! One tensor: its values to plaintexts, and the model and the sums to its values.

use core::ops::Range;

use super::difference::{difference, select};
use super::wire_type::{Number, WireType};
use crate::primitives::word::sign_mask;
use crate::round::trustee::Norm;
use crate::scheme::encoding::quotient;
use crate::{Encoding, Quantiser, Shape};

/// The values of a tensor, in C order.
#[non_exhaustive]
pub enum Values<'a> {
    /// Of [`Tensor::f32`].
    F32(&'a mut [f32]),
    /// Of [`Tensor::i8`].
    I8(&'a mut [i8]),
    /// Of [`Tensor::i16`].
    I16(&'a mut [i16]),
}

/// A slice of the device's, under the name and the shape that it has in the operator's file. The one
/// array of a `.npy` file has the name `""`.
pub struct Tensor<'a> {
    pub(super) name: &'a str,
    dims: &'a [u64],
    pub(super) values: Values<'a>,
    /// What 1 stands for, if these integers stand for floats.
    step: Option<f32>,
    /// The index of its first value in an update.
    pub(super) first: usize,
    /// Where it starts in the copy of the model.
    pub(super) copied_at: usize,
    pub(super) wire_type: WireType,
    clip: f64,
    scale: Scale,
    /// The values of the update that count how many of these were clipped.
    pub(super) count_digits: Range<usize>,
    pub(super) clipped: u32,
}

/// How values become plaintexts in this round.
enum Scale {
    Float(Quantiser),
    /// Sizes up to `bound` are multiplied by `factor`, which has [`POINT`] bits of fraction.
    Fixed {
        factor: u64,
        /// What is added before the fraction is dropped.
        bias: u32,
        bound: i32,
        limit: i32,
    },
    Integer {
        unit: i32,
    },
}

const POINT: u32 = 30;

impl<'a> Tensor<'a> {
    /// Floats. The model may have them in any width.
    pub fn f32(name: &'a str, dims: &'a [u64], values: &'a mut [f32]) -> Self {
        Self::new(name, dims, Values::F32(values))
    }

    /// Integers, unless [scaled](Self::scaled). Their sum is exact, and their mean is rounded.
    pub fn i8(name: &'a str, dims: &'a [u64], values: &'a mut [i8]) -> Self {
        Self::new(name, dims, Values::I8(values))
    }

    /// As [`i8`](Self::i8), in 16 bits.
    pub fn i16(name: &'a str, dims: &'a [u64], values: &'a mut [i16]) -> Self {
        Self::new(name, dims, Values::I16(values))
    }

    /// Makes integers stand for the floats `integer · step`, which is what the model and the other
    /// clients have. Floats beyond the integers' range saturate. `step` must be above 0.
    #[must_use]
    pub fn scaled(self, step: f32) -> Self {
        Self { step: Some(step), ..self }
    }

    fn new(name: &'a str, dims: &'a [u64], values: Values<'a>) -> Self {
        Self {
            name,
            dims,
            values,
            step: None,
            first: 0,
            copied_at: 0,
            wire_type: WireType::Unknown,
            clip: 0.0,
            scale: Scale::Integer { unit: 0 },
            count_digits: 0..0,
            clipped: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.bytes().len() / self.width()
    }

    /// Its values' places in an update.
    pub(super) fn range(&self) -> Range<usize> {
        self.first..self.first + self.len()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        match &self.values {
            Values::F32(values) => bytemuck::must_cast_slice(values),
            Values::I8(values) => bytemuck::must_cast_slice(values),
            Values::I16(values) => bytemuck::must_cast_slice(values),
        }
    }

    fn width(&self) -> usize {
        match self.values {
            Values::F32(_) => 4,
            Values::I8(_) => 1,
            Values::I16(_) => 2,
        }
    }

    pub(super) fn shape(&self) -> Shape<'a> {
        let integer = self.step.is_none() && !matches!(self.values, Values::F32(_));
        Shape { name: self.name, integer, dims: self.dims }
    }

    /// Whether the shape is that of the slice, and a step makes sense.
    pub(super) fn is_valid(&self) -> bool {
        let count = self.dims.iter().fold(1u64, |count, &dim| count.saturating_mul(dim));
        let scales = |step: f32| step.is_normal() && step.is_sign_positive() && self.width() < 4;
        count == self.len() as u64 && self.step.is_none_or(scales)
    }

    /// Forgets the last round's terms. Without a layout, the model is in the device's own types.
    pub(super) fn begin(&mut self, encoding: Encoding) {
        let own = WireType::Signed(self.width() as u8);
        self.wire_type = if self.shape().integer { own } else { WireType::F32 };
        self.count_digits = 0..0;
        self.set_encoding(encoding);
    }

    pub(super) fn set_encoding(&mut self, encoding: Encoding) {
        self.clip = encoding.clip();
        self.scale = self.scale(encoding);
    }

    /// For a round with noise: scales floats by an encoding whose clip is at least their norm, and
    /// rounds them towards zero. Integers give zeros.
    pub(super) fn bound(&mut self, encoding: Encoding) {
        self.scale = match self.scale(encoding) {
            Scale::Float(quantiser) => Scale::Float(quantiser.towards_zero()),
            Scale::Fixed { factor, bound, limit, .. } => {
                Scale::Fixed { factor, bias: 0, bound, limit }
            }
            Scale::Integer { .. } => Scale::Integer { unit: 0 },
        };
        let shrinks = !self.shape().integer & (encoding.clip() > self.clip);
        self.clipped = u32::from(shrinks) * self.len() as u32;
    }

    /// Adds the differences from the model of some of its floats to a norm.
    pub(super) fn measure(&self, copy: &[u8], places: Range<usize>, norm: &mut Norm) {
        for at in places {
            norm.add(match (&self.values, self.step) {
                (Values::F32(values), _) => self.float(values, copy, at).into(),
                (_, Some(step)) => f64::from(self.integer(copy, at)) * f64::from(step),
                (_, None) => break,
            });
        }
    }

    #[inline(never)]
    fn scale(&self, encoding: Encoding) -> Scale {
        match (&self.values, self.step) {
            (Values::F32(_), _) => Scale::Float(encoding.f32_quantiser()),
            (_, None) => Scale::Integer { unit: encoding.unit() as i32 },
            (_, Some(step)) => Scale::Fixed {
                factor: (f64::from(step) / encoding.step() * f64::from(1 << POINT)) as u64,
                bias: 1 << (POINT - 1),
                bound: (encoding.clip() / f64::from(step)) as i32,
                limit: encoding.limit() as i32,
            },
        }
    }

    /// Whether a plaintext of 32 bits holds any difference of two values.
    pub(super) fn fits(&self, encoding: Encoding) -> bool {
        !self.shape().integer || encoding.unit() < 1 << (31 - 8 * self.width())
    }

    /// The float at `index`, less the model's if `copy` is not empty.
    #[inline(always)]
    fn float(&self, values: &[f32], copy: &[u8], index: usize) -> f32 {
        match copy.get(self.copied_at + 4 * index..).and_then(<[u8]>::first_chunk) {
            Some(&model) => difference(values[index], f32::from_ne_bytes(model)),
            None => values[index],
        }
    }

    /// The integer at `index` of `bytes`, which are laid out as this tensor's; 0 past their end.
    fn integer_in(&self, bytes: &[u8], index: usize) -> i32 {
        match (&self.values, bytes.get(self.width() * index..)) {
            (Values::I8(_), Some(&[byte, ..])) => (byte as i8).into(),
            (_, Some(&[a, b, ..])) => i16::from_ne_bytes([a, b]).into(),
            _ => 0,
        }
    }

    fn copied<'c>(&self, copy: &'c [u8]) -> &'c [u8] {
        copy.get(self.copied_at..).unwrap_or_default()
    }

    /// The integer at `index`, less the model's if `copy` is not empty.
    fn integer(&self, copy: &[u8], index: usize) -> i32 {
        self.integer_in(self.bytes(), index) - self.integer_in(self.copied(copy), index)
    }

    /// Fills `out` with plaintexts from its value `start` on, with no branch on any.
    pub(super) fn plaintexts(&self, copy: &[u8], start: usize, out: &mut [i32]) {
        let places = out.iter_mut().zip(start..);
        match (&self.scale, &self.values) {
            (Scale::Float(quantiser), Values::F32(values)) if copy.is_empty() => {
                quantiser.fill(&values[start..], out);
            }
            (Scale::Float(quantiser), Values::F32(values)) => {
                places
                    .for_each(|(out, at)| *out = quantiser.quantise(self.float(values, copy, at)));
            }
            (&Scale::Fixed { factor, bias, bound, limit }, _) => places.for_each(|(out, at)| {
                let (size, sign) = split(self.integer(copy, at));
                let product = u64::from(size as u32).wrapping_mul(factor);
                let rounded = (product.wrapping_add(bias.into()) >> POINT) as i32;
                *out = (select(sign_mask(bound - size), limit, rounded) ^ sign) - sign;
            }),
            (&Scale::Integer { unit }, _) => {
                places.for_each(|(out, at)| *out = self.integer(copy, at).wrapping_mul(unit));
            }
            (Scale::Float(_), _) => out.fill(0),
        }
    }

    /// Counts how many of its next values are clipped, and returns whether all of those are finite.
    pub(super) fn survey(&mut self, copy: &[u8], places: Range<usize>) -> bool {
        let (before, mut clipped, mut endless) =
            (if places.start == 0 { 0 } else { self.clipped }, 0, 0);
        match (&self.scale, &self.values) {
            (Scale::Float(quantiser), Values::F32(values)) => {
                let excess = |x: &f32| f32::MAX.to_bits().wrapping_sub(x.abs().to_bits());
                endless = values[places.clone()].iter().fold(0, |all, x| all | excess(x));
                clipped = match copy {
                    [] => quantiser.clipped(&values[places]),
                    _ => places.map(|at| quantiser.clipped(&[self.float(values, copy, at)])).sum(),
                } as u32;
            }
            (&Scale::Fixed { bound, .. }, _) => {
                for at in places {
                    clipped += (bound - split(self.integer(copy, at)).0) as u32 >> 31;
                }
            }
            _ => {}
        }
        self.clipped = before + clipped;
        endless >> 31 == 0
    }

    /// Keeps the value at `index` in the copy of the model.
    pub(super) fn copy_value(&self, index: usize, copy: &mut [u8]) {
        let (at, width) = (index * self.width(), self.width());
        copy[self.copied_at + at..][..width].copy_from_slice(&self.bytes()[at..][..width]);
    }

    /// Takes a value of the model. Returns `false` for an integer that does not fit.
    pub(super) fn store(&mut self, index: usize, number: Number) -> bool {
        let integer = match (number, &mut self.values, self.step) {
            (Number::Float(x), Values::F32(values), _) => {
                values[index] = x;
                return true;
            }
            (Number::Float(x), _, step) => {
                let steps = f64::from(x) / f64::from(step.unwrap_or(1.0));
                (steps + 0.5f64.copysign(steps)) as i32
            }
            (Number::Integer(x), ..) => x,
        };
        let most = (1 << (8 * self.width().min(2) - 1)) - 1;
        let held = integer.clamp(-most - 1, most);
        match &mut self.values {
            Values::I8(values) => values[index] = held as i8,
            Values::I16(values) => values[index] = held as i16,
            Values::F32(_) => return false,
        }
        held == integer || self.step.is_some()
    }

    /// Takes sums from its value `start` on, and holds their mean, plus the model if `copy` is not
    /// empty. Returns whether all fit.
    pub(super) fn store_means(&mut self, result: &Sums<'_>, copy: &[u8], start: usize) -> bool {
        let Sums { encoding, weight, noisy, sums } = *result;
        let scale = self.clip / (encoding.limit() as f64 * weight as f64);
        let mut fits = true;
        for (at, &sum) in (start..).zip(sums) {
            let model = self.integer_in(self.copied(copy), at);
            let mean = if self.shape().integer {
                let (weight, sum) =
                    (i128::from(weight), if noisy { 0 } else { encoding.integer(sum) });
                Number::Integer(rounded(sum.saturating_add(i128::from(model) * weight), weight))
            } else {
                let model = match (self.step, self.copied(copy).as_chunks().0.get(at)) {
                    (Some(step), _) => f64::from(model) * f64::from(step),
                    (None, bytes) => bytes.map_or(0.0, |&bytes| f32::from_ne_bytes(bytes).into()),
                };
                Number::Float((model + sum as f64 * scale) as f32)
            };
            fits &= self.store(at, mean);
        }
        fits
    }
}

/// Some of a round's sums.
pub(super) struct Sums<'a> {
    pub encoding: Encoding,
    /// The roster's total weight, above 0.
    pub weight: u64,
    /// Whether they have noise. Integers then stay as they are in the model.
    pub noisy: bool,
    pub sums: &'a [i128],
}

/// The size of `x`, and a mask of its sign.
fn split(x: i32) -> (i32, i32) {
    let sign = sign_mask(x);
    ((x ^ sign) - sign, sign)
}

/// The quotient to the nearest, and a half to the even one, as on hosts.
fn rounded(sum: i128, weight: i128) -> i32 {
    let floor = quotient(sum, weight);
    let rest = sum.wrapping_sub(floor.wrapping_mul(weight));
    let up = 2 * rest + (floor & 1) > weight;
    floor.saturating_add(up.into()).clamp(i32::MIN.into(), i32::MAX.into()) as i32
}
