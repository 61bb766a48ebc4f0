//! Clauses: what an announcement of version 2 adds to the fields of version 1.
//!
//! ```text
//! clause | kind:1 | length:1 | fields |
//! ```
//!
//! The announcement holds their count and their SHA3-256. A client that meets a kind that it does not
//! know declines the round, unless the kind is 128 or more: such a clause only advises.

use super::compression::Compression;
use super::{HEADER, MIN_FRAME, Malformed, Reader, Writer};
use crate::scheme::encoding::Encoding;
use core::ops::Range;

/// The longest clause, so that each fits the smallest frame.
pub const MAX_CLAUSE: usize = MIN_FRAME - HEADER;
/// The most clauses in a round.
pub const MAX_CLAUSES: u32 = 1 << 18;

/// A term of a round that changes what its values mean. Ranges are indices of the update's values.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Clause<'a> {
    /// Each value is the difference from the model, and the result is the model plus their mean.
    Deltas,
    /// These floats have a clip of their own: `±clip` becomes `±`[`Encoding::limit`].
    Clip {
        /// Which.
        values: Range<usize>,
        /// Their clip.
        clip: f64,
    },
    /// A number to average beside the tensors, such as a loss. See [`Encoding::metric`].
    Metric {
        /// Its name.
        name: &'a str,
        /// The values that hold its [digits](Encoding::digit), after those of the tensors.
        digits: Range<usize>,
    },
    /// How many of some values were clipped, to be summed in private.
    ClipCount {
        /// Those to count among.
        values: Range<usize>,
        /// The values that hold the count's [digits](Encoding::digit), after those of the tensors.
        digits: Range<usize>,
    },
    /// The trustees add noise. Send the difference from the model, scaled by its
    /// [`Norm`](crate::trustee::Norm) and rounded towards zero; zeros for tensors of integers; and
    /// zeros for everything if training fails. It comes last, and a round gets it from its plan.
    Noise,
    /// A setting for the training. Key and value have at most 236 bytes together.
    Setting {
        /// Its name.
        key: &'a str,
        /// Its value, as the operator wrote it.
        value: &'a str,
    },
}

/// What an announcement says of one trustee.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TrusteeKeys {
    /// Its long-term X25519 key, `T`.
    pub long_term: [u8; 32],
    /// Its X25519 key for this round, `T'`.
    pub round: [u8; 32],
    /// The SHA3-256 of its ML-KEM-768 key for this round.
    pub kem: [u8; 32],
}

/// The noise of a trustee round, in steps of the plaintext.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Noise {
    /// `D`, the most that the L2 norm of an update may be: from 1 to 2^40.
    pub bound: u64,
    /// `σ`, the scale of each trustee's discrete Gaussian: from 1 to 2^48.
    pub sigma: u64,
}

impl Noise {
    /// Whether both are in range, so that nothing computed from them can overflow.
    pub fn is_valid(&self) -> bool {
        (1..=1 << 40).contains(&self.bound) && (1..=1 << 48).contains(&self.sigma)
    }
}

/// Any clause: the protocol's own, or one for the application.
#[derive(Clone, Debug, PartialEq)]
pub enum Entry<'a> {
    /// Random bytes, which make `a` new.
    Salt([u8; 32]),
    /// The SHA3-256 of the layout.
    Layout([u8; 32]),
    /// A trustee.
    Trustee(TrusteeKeys),
    /// The noise that the trustees add.
    Noise(Noise),
    /// The low bits that uploads leave out.
    Compression(Compression),
    /// One for the application.
    App(Clause<'a>),
    /// One from a later release, which may be passed over.
    Advice,
    /// One from a later release, which may not.
    Unknown,
}

fn text(bytes: &[u8]) -> Result<&str, Malformed> {
    core::str::from_utf8(bytes).map_err(|_| Malformed::Field)
}

impl<'a> Entry<'a> {
    /// Takes one clause from the front of `from`, in a round of this many values.
    pub fn parse(from: &mut Reader<'a>, values: u32) -> Result<Self, Malformed> {
        let (kind, len) = (from.u8()?, from.u8()?);
        let mut r = Reader(from.take(len.into())?);
        let range = |r: &mut Reader<'_>| match (r.u32()?, r.u32()?) {
            (start, end) if start <= end && end <= values => Ok(start as usize..end as usize),
            _ => Err(Malformed::Field),
        };
        let entry = match kind {
            1 => Self::Salt(*r.array()?),
            2 => Self::Layout(*r.array()?),
            3 => Self::Trustee(TrusteeKeys {
                long_term: *r.array()?,
                round: *r.array()?,
                kem: *r.array()?,
            }),
            4 => {
                let noise = Noise { bound: r.u64()?, sigma: r.u64()? };
                Self::Noise(Some(noise).filter(Noise::is_valid).ok_or(Malformed::Field)?)
            }
            5 => Self::Compression(Compression::parse(&mut r)?),
            16 => Self::App(Clause::Deltas),
            17 => match (range(&mut r)?, f64::from_bits(r.u64()?)) {
                (values, clip) if clip.is_normal() && clip.is_sign_positive() => {
                    Self::App(Clause::Clip { values, clip })
                }
                _ => return Err(Malformed::Field),
            },
            18 => Self::App(Clause::Metric { digits: range(&mut r)?, name: text(r.rest())? }),
            19 => Self::App(Clause::ClipCount { values: range(&mut r)?, digits: range(&mut r)? }),
            20 => {
                let len = r.u8()?.into();
                Self::App(Clause::Setting { key: text(r.take(len)?)?, value: text(r.rest())? })
            }
            128.. => return Ok(Self::Advice),
            _ => return Ok(Self::Unknown),
        };
        r.end().map(|()| entry)
    }

    /// Writes the clause and returns its bytes, unless it is too long.
    pub fn emit<'b>(&self, out: &'b mut [u8; MAX_CLAUSE]) -> Option<&'b [u8]> {
        let mut put = |kind: u8, fields: &[&[u8]]| {
            let len: usize = fields.iter().map(|field| field.len()).sum();
            let mut w = Writer::new(out.get_mut(..2 + len)?);
            w.put(&[kind, len as u8]);
            Some(fields.iter().fold(&mut w, |w, field| w.put(field)).written())
        };
        let range = |range: &Range<usize>| {
            let ends = [u32::try_from(range.start).ok()?, u32::try_from(range.end).ok()?];
            Some(bytemuck::must_cast::<_, [u8; 8]>(ends.map(u32::to_le_bytes)))
        };
        let len = match self {
            Self::Salt(salt) => put(1, &[salt]),
            Self::Layout(digest) => put(2, &[digest]),
            Self::Trustee(keys) => put(3, &[&keys.long_term, &keys.round, &keys.kem]),
            Self::Noise(noise) => put(4, &[&noise.bound.to_le_bytes(), &noise.sigma.to_le_bytes()]),
            Self::Compression(compression) => put(5, &[compression.emit(&mut [0; _])]),
            Self::App(Clause::Deltas) => put(16, &[]),
            Self::App(Clause::Clip { values, clip }) => {
                put(17, &[&range(values)?, &clip.to_le_bytes()])
            }
            Self::App(Clause::Metric { name, digits }) => {
                put(18, &[&range(digits)?, name.as_bytes()])
            }
            Self::App(Clause::ClipCount { values, digits }) => {
                put(19, &[&range(values)?, &range(digits)?])
            }
            Self::App(Clause::Setting { key, value }) => {
                put(20, &[&[key.len() as u8], key.as_bytes(), value.as_bytes()])
            }
            Self::App(Clause::Noise) | Self::Advice | Self::Unknown => None,
        }?;
        Some(&out[..len])
    }
}

/// Numbers that one plaintext may be too narrow for travel as digits, which are summed exactly.
impl Encoding {
    /// The bits in the size of a [metric](Self::metric).
    pub const METRIC_BITS: u32 = 44;
    /// What a metric is multiplied by.
    pub const METRIC_SCALE: f64 = (1 << 24) as f64;

    /// A metric in fixed point. It is exact to 2^-25 within ±2^20, and clipped beyond; NaN gives 0.
    pub fn metric(x: f64) -> i64 {
        let most = (1 << Self::METRIC_BITS) - 1;
        ((x * Self::METRIC_SCALE + 0.5f64.copysign(x)) as i64).clamp(-most, most)
    }

    fn digit_bits(&self) -> u32 {
        // The logarithm of the quotient, without a division: that takes a kilobyte on a Cortex-M0.
        let bits = self.limit().ilog2() - self.unit().ilog2();
        (bits - u32::from(self.unit() << bits > self.limit())).clamp(1, 62)
    }

    /// The digits that a number needs whose size has this many bits.
    pub fn digits(&self, bits: u32) -> usize {
        bits.div_ceil(self.digit_bits()) as usize
    }

    /// The plaintext of digit `index` of `x`, counted from the lowest. It has the sign of `x`.
    pub fn digit(&self, x: i64, index: usize) -> i128 {
        let (bits, sign) = (self.digit_bits(), i128::from(x >> 63));
        let shifted = x.unsigned_abs().unbounded_shr(bits.saturating_mul(index as u32));
        ((i128::from(shifted & ((1 << bits) - 1)) ^ sign) - sign) * self.unit()
    }

    /// What the sum of digit `index` adds to the weighted sum of its numbers.
    pub fn digit_sum(&self, sum: i128, index: usize) -> i128 {
        let place =
            1i64.unbounded_shl(self.digit_bits().saturating_mul(index as u32)).unsigned_abs();
        self.integer(sum).saturating_mul(place.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clauses_read_back_and_those_cut_short_or_beyond_the_values_are_refused() {
        let clauses = [
            Clause::Deltas,
            Clause::Clip { values: 3..9, clip: 0.5 },
            Clause::Metric { name: "loss", digits: 7..9 },
            Clause::ClipCount { values: 0..4, digits: 8..9 },
            Clause::Setting { key: "lr", value: "0.1" },
        ];
        for entry in clauses.map(Entry::App) {
            let mut buffer = [0; MAX_CLAUSE];
            let bytes = entry.emit(&mut buffer).unwrap();
            assert_eq!(Entry::parse(&mut Reader(bytes), 9), Ok(entry.clone()));
            assert!(Entry::parse(&mut Reader(&bytes[..bytes.len() - 1]), 9).is_err());
            assert_eq!(Entry::parse(&mut Reader(bytes), 8).is_err(), (17..20).contains(&bytes[0]));
        }
        assert_eq!(Entry::parse(&mut Reader(&[127, 1, 0]), 0), Ok(Entry::Unknown));
        assert_eq!(Entry::parse(&mut Reader(&[128, 1, 0]), 0), Ok(Entry::Advice));
    }

    #[test]
    fn a_setting_has_236_bytes() {
        let long = "x".repeat(236);
        let fits =
            |key| Entry::App(Clause::Setting { key, value: &long }).emit(&mut [0; _]).is_some();
        assert!(fits("") && !fits("k"));
    }

    #[test]
    fn sums_of_digits_give_the_weighted_sum_at_any_width() {
        for (limit, unit) in [(2, 1), (1 << 15, 1), (1345 << 9, 1345), (1 << 90, 1)] {
            let encoding = Encoding { clip: 1.0, limit, unit };
            let numbers = [1e6, -999_999.5, 0.123_456, -1e-7].map(Encoding::metric);
            let sum = |index| {
                let digits = numbers.map(|x| encoding.digit(x, index));
                assert!(digits.iter().all(|digit| digit.abs() <= limit));
                encoding.digit_sum(7 * digits.iter().sum::<i128>() + unit / 3, index)
            };
            let total: i128 = (0..encoding.digits(Encoding::METRIC_BITS)).map(sum).sum();
            assert_eq!(total, 7 * i128::from(numbers.iter().sum::<i64>()));
        }
    }
}
