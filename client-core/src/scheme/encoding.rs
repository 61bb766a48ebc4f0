//! Numbers to plaintext integers, and sums back to numbers.

use sha3::{Digest, Sha3_256};

use super::quantiser::Quantiser;

/// How a round turns numbers into plaintext integers.
///
/// Under BFV a sum comes back exactly. Under CKKS the scale is part of the plaintext, and a sum comes
/// back with the noise in its low bits.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Encoding {
    pub(crate) clip: f64,
    pub(crate) limit: i128,
    pub(crate) unit: i128,
}

impl Encoding {
    /// Floats are clipped to `±clip`.
    pub fn clip(&self) -> f64 {
        self.clip
    }

    /// Every plaintext lies within `±limit`, which is also the plaintext of `±clip`.
    pub fn limit(&self) -> i128 {
        self.limit
    }

    /// The plaintext of the integer 1: under BFV 1, under CKKS enough to stand clear of the noise.
    pub fn unit(&self) -> i128 {
        self.unit
    }

    /// Whether plaintexts can exceed 32 bits.
    pub fn is_wide(&self) -> bool {
        self.limit > i32::MAX.into()
    }

    /// The encoding of a tensor that has a clip of its own, which is positive and finite.
    #[must_use]
    pub fn with_clip(&self, clip: f64) -> Self {
        Self { clip, ..*self }
    }

    /// Turns `f32` into plaintexts in constant time. Making one takes a division: keep it.
    pub fn f32_quantiser(&self) -> Quantiser {
        Quantiser::new(self.clip, self.limit)
    }

    /// Turns floats into plaintexts: clipped, scaled, and rounded to the nearest. NaN gives 0.
    /// Only for a round that is not [wide](Self::is_wide). A core without an `f64` unit takes ten
    /// times as long as with [`Self::f32_quantiser`], and a time that depends on the value.
    pub fn quantiser(&self) -> impl Fn(f64) -> i32 + use<> {
        let limit = self.limit.min(i32::MAX.into()) as f64;
        let scale = limit / self.clip;
        move |x| ((x * scale).clamp(-limit, limit) + 0.5f64.copysign(x)) as i32
    }

    /// As [`Self::quantiser`], for any round.
    pub fn wide_quantiser(&self) -> impl Fn(f64) -> i128 + use<> {
        let (limit, scale) = (self.limit, self.limit as f64 / self.clip);
        move |x| ((x * scale + 0.5f64.copysign(x)) as i128).clamp(-limit, limit)
    }

    /// The float that one step of a plaintext, or of a sum of them, stands for.
    pub fn step(&self) -> f64 {
        self.clip / self.limit as f64
    }

    /// The exact integer that a sum of multiples of [`Self::unit`] stands for.
    pub fn integer(&self, sum: i128) -> i128 {
        quotient(sum.saturating_add(self.unit / 2), self.unit)
    }
}

/// Rounded down, for a positive divisor. On a Cortex-M0 each copy of this takes a kilobyte.
#[cfg_attr(target_os = "none", inline(never))]
pub(crate) fn quotient(dividend: i128, divisor: i128) -> i128 {
    dividend.div_euclid(divisor)
}

/// One tensor of an update, as far as the clients of a round must agree on it.
#[derive(Clone, Copy, Debug)]
pub struct Shape<'a> {
    /// Its name; empty where the file format has none.
    pub name: &'a str,
    /// Whether it holds integers, which are summed exactly, or floats of any width.
    pub integer: bool,
    /// Its dimensions.
    pub dims: &'a [u64],
}

impl<'a> Shape<'a> {
    /// The digest by which an announcement names an update's tensors, in the order of their values.
    pub fn digest(tensors: impl IntoIterator<Item = Self>) -> [u8; 32] {
        let mut hash = Sha3_256::new_with_prefix("ringsum/1 shapes\0");
        for Shape { name, integer, dims } in tensors {
            hash.update((name.len() as u64).to_le_bytes());
            hash.update(name);
            hash.update([u8::from(integer)]);
            hash.update((dims.len() as u64).to_le_bytes());
            dims.iter().for_each(|dim| hash.update(dim.to_le_bytes()));
        }
        hash.finalize().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_are_clipped_and_rounded_to_the_nearest() {
        let encoding = Encoding { clip: 8.0, limit: 16, unit: 1 };
        let cases = [(0.24, 0), (0.26, 1), (-0.26, -1), (-3.0, -6), (8.0, 16), (-1e300, -16)];
        for (x, plain) in cases.into_iter().chain([(f64::INFINITY, 16), (f64::NAN, 0)]) {
            assert_eq!(encoding.quantiser()(x), plain);
            assert_eq!(encoding.wide_quantiser()(x), plain.into());
        }
    }

    #[test]
    fn integers_come_back_through_the_noise() {
        let encoding = Encoding { clip: 1.0, limit: 1 << 35, unit: 1345 };
        for integer in [-7, 0, 7] {
            for noise in [-672, 0, 672] {
                assert_eq!(encoding.integer(integer * 1345 + noise), integer);
            }
        }
    }
}
