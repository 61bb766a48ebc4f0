//! The plaintext that a client reads from its application, and its digest (rule 1).

use super::update::Application;
use crate::keys::{Digest, Keys};
use crate::scheme::vectorised;
use crate::wire::announcement::Announcement;
use poly1305::Poly1305;
use poly1305::universal_hash::UniversalHash;
use zeroize::{Zeroize, Zeroizing};

/// The integers that plaintexts are read as.
pub trait Value: Copy + Default + Zeroize + crate::scheme::Plain {
    /// Converts a plaintext that is known to fit.
    fn from_wide(value: i128) -> Self;
    /// Converts a plaintext that is known to fit 64 bits.
    fn low(self) -> i64;
    /// Reads values from the application.
    fn read(app: &impl Application, start: usize, out: &mut [Self]);
    /// Brings the values within `±limit`, without a branch on any.
    fn clamp(values: &mut [Self], limit: i128);
    /// Makes the values little-endian, and says without a branch on any whether all are within
    /// `±limit`.
    fn emit(values: &mut [Self], limit: i128) -> bool;
}

macro_rules! value {
    ($signed:ty, $method:ident) => {
        impl Value for $signed {
            fn from_wide(value: i128) -> Self {
                value as Self
            }

            fn low(self) -> i64 {
                self as i64
            }

            fn read(app: &impl Application, start: usize, out: &mut [Self]) {
                app.$method(start, out);
            }

            #[inline]
            fn clamp(values: &mut [Self], limit: i128) {
                // A shift that the compiler cannot see keeps it from making the masks branches.
                let (limit, top) = (limit as Self, core::hint::black_box(Self::BITS - 1));
                for value in values {
                    let sign = value.wrapping_shr(top);
                    let size = (*value ^ sign).wrapping_sub(sign);
                    let beyond = (size | limit.wrapping_sub(size)).wrapping_shr(top);
                    *value = (size ^ (size ^ limit) & beyond ^ sign).wrapping_sub(sign);
                }
            }

            #[inline]
            fn emit(values: &mut [Self], limit: i128) -> bool {
                let (limit, mut signs) = (limit as Self, 0);
                for value in values {
                    // The size of the most negative integer is itself negative.
                    let sign = *value >> (Self::BITS - 1);
                    let size = (*value ^ sign).wrapping_sub(sign);
                    signs |= size | limit.wrapping_sub(size);
                    *value = value.to_le();
                }
                signs >= 0
            }
        }
    };
}

value!(i32, values);
value!(i128, wide_values);

/// Whether the values of a round that `app` has accepted are read as `i128`.
#[inline(always)]
pub fn is_wide(app: &impl Application, round: &Announcement) -> bool {
    !app.declines_wide() && round.encoding().is_wide()
}

/// Fills `out` from position `start` of the plaintext: the unit, which sums to the total weight, then
/// the application's values, then zeros.
pub fn plaintext<V: Value>(
    app: &impl Application,
    round: &Announcement,
    start: usize,
    out: &mut [V],
) {
    let (first, out) = match (start, out) {
        (0, [unit, rest @ ..]) => {
            *unit = V::from_wide(round.encoding().unit);
            (0, rest)
        }
        (_, out) => (start.saturating_sub(1), out),
    };
    let (values, zeros) = out.split_at_mut(round.values().saturating_sub(first).min(out.len()));
    if !values.is_empty() {
        V::read(app, first, values);
    }
    zeros.fill(V::default());
}

/// As [`plaintext`], with the values brought within the round's limit if `clamp` says so.
pub fn clamped<V: Value>(
    app: &impl Application,
    round: &Announcement,
    clamp: bool,
    start: usize,
    out: &mut [V],
) {
    plaintext(app, round, start, out);
    if clamp {
        vectorised(
            #[inline(always)]
            || V::clamp(out, round.encoding().limit),
        );
    }
}

/// The smaller of a private weight and the round's largest, without a branch.
pub fn clamped_weight(weight: u32, round: &Announcement) -> u32 {
    use subtle::{ConditionallySelectable, ConstantTimeGreater};
    u32::conditional_select(&weight, &round.max_weight(), weight.ct_gt(&round.max_weight()))
}

/// The keyed digest of an update, on its way.
pub struct Survey {
    mac: Poly1305,
    next: usize,
    fits: bool,
}

impl Survey {
    /// Hosts take longer runs, so that Poly1305 can use its vector code.
    const BYTES: usize = if cfg!(target_os = "none") { 256 } else { 4096 };
    /// The values that one call reads.
    const SLICE: usize = 1 << 11;

    /// Begins at the first value.
    pub fn new(keys: &Keys) -> Self {
        Self { mac: keys.long_digest("update"), next: 0, fits: true }
    }

    /// Reads some more values, and returns whether all have been read.
    pub fn read(&mut self, app: &impl Application, round: &Announcement) -> bool {
        if is_wide(app, round) {
            self.absorb::<i128, { Self::BYTES / 16 }>(app, round);
        } else {
            self.absorb::<i32, { Self::BYTES / 4 }>(app, round);
        }
        self.next == round.values()
    }

    #[inline(never)]
    fn absorb<V: Value, const RUN: usize>(&mut self, app: &impl Application, round: &Announcement) {
        let mut values = Zeroizing::new([V::default(); RUN]);
        let end = round.values().min(self.next + Self::SLICE);
        for start in (self.next..end).step_by(RUN) {
            let values = &mut values[..RUN.min(end - start)];
            V::read(app, start, values);
            self.fits &= vectorised(
                #[inline(always)]
                || V::emit(values, round.encoding().limit),
            );
            self.mac.update_padded(bytemuck::cast_slice(values));
        }
        self.next = end;
    }

    /// The digest, and whether the weight and all values are within the round's limits. Beyond them
    /// they could wrap the sum.
    pub fn finish(&self, round: &Announcement, weight: u32) -> (Digest, bool) {
        let mut mac = self.mac.clone();
        mac.update_padded(&weight.to_le_bytes());
        (mac.finalize().into(), self.fits & (weight <= round.max_weight()))
    }
}

/// A whole [`Survey`] at once.
pub fn digest(
    app: &impl Application,
    round: &Announcement,
    weight: u32,
    keys: &Keys,
) -> (Digest, bool) {
    let mut survey = Survey::new(keys);
    while !survey.read(app, round) {}
    survey.finish(round, weight)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clamping_agrees_with_comparing() {
        for limit in [1, 1 << 15, i32::MAX] {
            let values = [i32::MIN, -limit - 1, -limit, -1, 0, 1, limit, i32::MAX];
            let (mut narrow, mut wide) = (values, values.map(|x| i128::from(x) << 96));
            Value::clamp(&mut narrow, limit.into());
            Value::clamp(&mut wide, i128::from(limit) << 96);
            assert_eq!(narrow, values.map(|x| Ord::clamp(x, -limit, limit)));
            assert_eq!(wide, narrow.map(|x| i128::from(x) << 96));
        }
    }
}
