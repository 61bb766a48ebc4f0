//! The types of a tensor's values, and their little-endian bytes.

use std::fmt;

use half::{bf16, f16};
use ringsum_client::internals::scheme::vectorised;
use serde::{Deserialize, Serialize};

/// The type of a tensor's values.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[allow(missing_docs, reason = "the names are Rust's own")]
pub enum Dtype {
    F16,
    Bf16,
    F32,
    F64,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
}

impl Dtype {
    /// Bytes per value.
    pub fn width(self) -> usize {
        match self {
            Self::I8 | Self::U8 => 1,
            Self::F16 | Self::Bf16 | Self::I16 | Self::U16 => 2,
            Self::F32 | Self::I32 | Self::U32 => 4,
            Self::F64 | Self::I64 | Self::U64 => 8,
        }
    }

    /// Whether values are floats, which are clipped and quantised, or integers, which are exact.
    pub fn is_float(self) -> bool {
        matches!(self, Self::F16 | Self::Bf16 | Self::F32 | Self::F64)
    }

    /// Whether values are floats of 16 bits, which round a small change away.
    pub fn is_half(self) -> bool {
        matches!(self, Self::F16 | Self::Bf16)
    }

    /// The value in `bytes`, which are [`width`](Self::width) long. Exact, save for integers
    /// beyond 2^53.
    #[inline]
    pub fn float(self, bytes: &[u8]) -> f64 {
        match self {
            Self::F16 => f16::from_le_bytes(array(bytes)).to_f64(),
            Self::Bf16 => bf16::from_le_bytes(array(bytes)).to_f64(),
            Self::F32 => f32::from_le_bytes(array(bytes)).into(),
            Self::F64 => f64::from_le_bytes(array(bytes)),
            _ => self.integer(bytes) as f64,
        }
    }

    /// The value in `bytes`, which are [`width`](Self::width) long. Floats lose their fraction.
    #[inline]
    pub fn integer(self, bytes: &[u8]) -> i128 {
        match self {
            Self::I8 => i8::from_le_bytes(array(bytes)).into(),
            Self::I16 => i16::from_le_bytes(array(bytes)).into(),
            Self::I32 => i32::from_le_bytes(array(bytes)).into(),
            Self::I64 => i64::from_le_bytes(array(bytes)).into(),
            Self::U8 => u8::from_le_bytes(array(bytes)).into(),
            Self::U16 => u16::from_le_bytes(array(bytes)).into(),
            Self::U32 => u32::from_le_bytes(array(bytes)).into(),
            Self::U64 => u64::from_le_bytes(array(bytes)).into(),
            _ => self.float(bytes) as i128,
        }
    }

    /// Calls `f` with each [float](Self::float) in `bytes` and the next of `with`. Each type gets a
    /// loop of its own, which the compiler can vectorise.
    #[inline(always)]
    pub(crate) fn zip_floats<I: Iterator>(
        self,
        bytes: &[u8],
        with: I,
        mut f: impl FnMut(f64, I::Item),
    ) {
        macro_rules! each {
            ($read:expr) => {
                bytes.as_chunks().0.iter().zip(with).for_each(|(&x, item)| f($read(x), item))
            };
        }
        match self {
            Self::F32 => each!(|x| f32::from_le_bytes(x).into()),
            Self::F64 => each!(f64::from_le_bytes),
            Self::Bf16 => {
                each!(|[low, high]: [u8; 2]| f32::from_le_bytes([0, 0, low, high]).into())
            }
            _ => bytes
                .chunks_exact(self.width())
                .zip(with)
                .for_each(|(x, item)| f(self.float(x), item)),
        }
    }

    /// The size of the largest float in `bytes`: not finite if one is not, and 0 for integers.
    pub(crate) fn peak(self, bytes: &[u8]) -> f64 {
        // Without their signs, floats have the order of their bits, and NaN is above infinity.
        macro_rules! peak {
            ($bits:ty) => {{
                let sizes =
                    bytes.as_chunks().0.iter().map(|&x| <$bits>::from_le_bytes(x) & <$bits>::MAX);
                self.float(
                    &vectorised(
                        #[inline(always)]
                        || sizes.fold(0, Ord::max),
                    )
                    .to_le_bytes(),
                )
            }};
        }
        match self {
            Self::F16 | Self::Bf16 => peak!(i16),
            Self::F32 => peak!(i32),
            Self::F64 => peak!(i64),
            _ => 0.0,
        }
    }

    /// Appends `value`, rounded to this type. Returns false, and appends nothing, if the type
    /// cannot hold it.
    #[inline]
    #[must_use]
    pub fn push_float(self, value: f64, out: &mut Vec<u8>) -> bool {
        let start = out.len();
        match self {
            Self::F16 => out.extend(f16::from_f64(value).to_le_bytes()),
            Self::Bf16 => out.extend(bf16::from_f64(value).to_le_bytes()),
            Self::F32 => out.extend((value as f32).to_le_bytes()),
            Self::F64 => out.extend(value.to_le_bytes()),
            _ => return value.fract() == 0.0 && self.push_integer(value as i128, out),
        }
        let fits = self.float(&out[start..]).is_finite();
        if !fits {
            out.truncate(start);
        }
        fits
    }

    /// Appends `values`, rounded to this float type, and returns the most that this moved one. If
    /// the type cannot hold one, it appends nothing, and returns that one's index.
    pub(crate) fn push_floats(self, values: &[f64], out: &mut Vec<u8>) -> Result<f64, usize> {
        let (start, mut moved) = (out.len(), 0.0);
        if self == Self::F32 {
            out.extend(values.iter().flat_map(|&x| (x as f32).to_le_bytes()));
        }
        let fits = match self {
            Self::F32 => self.peak(&out[start..]).is_finite(),
            _ => values.iter().all(|&x| self.push_float(x, out)),
        };
        if !fits {
            out.truncate(start);
            return Err(values
                .iter()
                .position(|&x| !self.push_float(x, &mut Vec::new()))
                .unwrap_or(0));
        }
        self.zip_floats(&out[start..], values.iter(), |written, x| {
            moved = if (written - x).abs() > moved { (written - x).abs() } else { moved };
        });
        Ok(moved)
    }

    /// Appends `value`. Returns false, and appends nothing, if the type cannot hold it.
    #[inline]
    #[must_use]
    pub fn push_integer(self, value: i128, out: &mut Vec<u8>) -> bool {
        if self.is_float() {
            return self.push_float(value as f64, out);
        }
        let bytes = &value.to_le_bytes()[..self.width()];
        let fits = self.integer(bytes) == value;
        if fits {
            out.extend_from_slice(bytes);
        }
        fits
    }
}

#[inline]
fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.try_into().expect("callers pass the bytes of one value")
}

impl fmt::Display for Dtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_that_do_not_fit_are_never_wrapped() {
        let mut out = Vec::new();
        assert!(!Dtype::I8.push_integer(128, &mut out));
        assert!(!Dtype::U64.push_integer(-1, &mut out));
        assert!(!Dtype::I64.push_integer(1 << 63, &mut out));
        assert!(!Dtype::I32.push_float(0.5, &mut out));
        assert!(!Dtype::F16.push_float(65520.0, &mut out));
        assert!(out.is_empty());
        assert!(Dtype::I8.push_integer(-128, &mut out));
        assert!(Dtype::F16.push_float(65504.0, &mut out));
        assert_eq!(out, [0x80, 0xff, 0x7b]);
    }
}
