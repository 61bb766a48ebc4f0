//! The caller's side of a round, and the plaintext that the client reads from it.

use crate::arithmetic::params::STRIP;
use crate::keys::{Digest, Keys};
use crate::wire::announcement::Announcement;
use poly1305::universal_hash::UniversalHash;
use zeroize::{Zeroize, Zeroizing};

/// What a round can carry for its clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Attachment {
    /// The tensors' names, types and shapes, as the operator described them. It comes before
    /// [`Application::accept`]. A device that knows its shapes has no need of it.
    Layout,
    /// The model to train: its tensors' little-endian bytes. It comes before
    /// [`Application::prepare`], which is called only if the whole model matched its digest.
    Model,
}

/// What a client averages: the source of its update, and the sink of the result.
///
/// The client owns its application. It reads the values through `&self`, once for a digest that it
/// stores on flash, and again to encrypt them. After any call through `&mut self`, and after a reboot,
/// it checks that digest before it sends another byte, and withdraws if the update has changed. So
/// **[`values`](Self::values) must not change behind `&self`**, as it could through a `Cell` or a
/// file: two ciphertexts for one position reveal their difference.
///
/// After a reboot the calls start again from [`accept`](Self::accept).
pub trait Application {
    /// Whether to take part. Compare [`Announcement::shapes`] with your own.
    fn accept(&mut self, round: &Announcement) -> bool;

    /// Whether to fetch an attachment, if the round has it.
    fn wants(&self, _attachment: Attachment) -> bool {
        false
    }

    /// Takes the next bytes of an attachment. It starts again at offset 0 in each round.
    fn receive(&mut self, _attachment: Attachment, _offset: usize, _bytes: &[u8]) {}

    /// Makes the update, or returns `false` to be asked again; meanwhile the client precomputes, if
    /// it has storage for that. To resume an upload after a reboot, make the same update again.
    fn prepare(&mut self, _round: &Announcement) -> bool {
        true
    }

    /// The private weight of the update, at most [`Announcement::max_weight`].
    fn weight(&self) -> u32 {
        1
    }

    /// Fills `out` with the plaintexts from index `start` on. See [`Encoding`](crate::Encoding).
    fn values(&self, start: usize, out: &mut [i32]);

    /// As [`values`](Self::values), for a round that is [wide](crate::Encoding::is_wide). Unless you
    /// provide it, it widens those.
    fn wide_values(&self, start: usize, out: &mut [i128]) {
        let mut narrow = Zeroizing::new([0; STRIP]);
        for (start, out) in (start..).step_by(STRIP).zip(out.chunks_mut(STRIP)) {
            self.values(start, &mut narrow[..out.len()]);
            out.iter_mut().zip(&*narrow).for_each(|(wide, narrow)| *wide = (*narrow).into());
        }
    }

    /// Takes the weighted sums of the roster's plaintexts from index `start` on, in order. Dividing
    /// by `total_weight`, which can be 0, gives the mean.
    fn sums(&mut self, _round: &Announcement, _total_weight: u64, _start: usize, _sums: &[i128]) {}

    /// Stores the result, now that it is whole. The round stays on flash until this returns `true`, so
    /// after `false` or a power cut the sums come again.
    fn save(&mut self) -> bool {
        true
    }
}

/// The integers that plaintexts are read as.
pub trait Value: Copy + Default + Zeroize + crate::scheme::Plain {
    /// Converts a plaintext that is known to fit.
    fn from_wide(value: i128) -> Self;
    /// Reads values from the application.
    fn read(app: &impl Application, start: usize, out: &mut [Self]);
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

            fn read(app: &impl Application, start: usize, out: &mut [Self]) {
                app.$method(start, out);
            }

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

/// The keyed digest of an update (rule 1), or `None` if its weight or a value is beyond the round's
/// limits, and so could wrap the sum.
pub fn digest(
    app: &impl Application,
    round: &Announcement,
    weight: u32,
    keys: &Keys,
) -> Option<Digest> {
    // Hosts take longer runs, so that Poly1305 can use its vector code.
    const BYTES: usize = if cfg!(target_os = "none") { 256 } else { 4096 };
    let mut mac = keys.long_digest("update");
    let fits = if round.encoding().is_wide() {
        absorb::<i128, { BYTES / 16 }>(app, round, &mut mac)
    } else {
        absorb::<i32, { BYTES / 4 }>(app, round, &mut mac)
    };
    mac.update_padded(&weight.to_le_bytes());
    (fits && weight <= round.max_weight()).then(|| mac.finalize().into())
}

#[inline(never)]
fn absorb<V: Value, const RUN: usize>(
    app: &impl Application,
    round: &Announcement,
    mac: &mut poly1305::Poly1305,
) -> bool {
    let mut values = Zeroizing::new([V::default(); RUN]);
    let mut fits = true;
    for start in (0..round.values()).step_by(RUN) {
        let values = &mut values[..RUN.min(round.values() - start)];
        V::read(app, start, values);
        fits &= V::emit(values, round.encoding().limit);
        mac.update_padded(bytemuck::cast_slice(values));
    }
    fits
}
