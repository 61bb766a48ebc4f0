//! The caller's side of a round.

use crate::arithmetic::params::STRIP;
use crate::wire::Reason;
use crate::wire::announcement::Announcement;
use crate::wire::clause::Clause;
use zeroize::Zeroizing;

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
/// The calls come in the order below. After a reboot they start again from the first.
pub trait Application {
    /// A round has been announced: forget the clauses of the last.
    fn begin(&mut self, _round: &Announcement) {}

    /// Takes one of the round's clauses, and says whether the values will honour it. The default
    /// declines every round that has one, so values are never sent at the wrong scale.
    fn clause(&mut self, _clause: Clause<'_>) -> bool {
        false
    }

    /// Whether to take part. Compare [`Announcement::shapes`] with your own.
    fn accept(&mut self, round: &Announcement) -> bool;

    /// What the aggregator is told after [`accept`](Self::accept) has returned `false`.
    #[doc(hidden)]
    #[inline(always)]
    fn why_declined(&self) -> Reason {
        Reason::Declined
    }

    /// Whether to fetch an attachment, if the round has it.
    fn wants(&self, _attachment: Attachment) -> bool {
        false
    }

    /// Takes the next bytes of an attachment. It starts again at offset 0 in each round.
    ///
    /// The bytes are not verified yet, and the link may break before the last. If you write them over
    /// a model that is in use, take that for damaged until [`prepare`](Self::prepare) is called.
    fn receive(&mut self, _attachment: Attachment, _offset: usize, _bytes: &[u8]) {}

    /// Makes the update, or returns `false` to be asked again; meanwhile the client precomputes, if
    /// it has storage for that. To resume an upload after a reboot, make the same update again.
    fn prepare(&mut self, _round: &Announcement) -> bool {
        true
    }

    /// Whether [`prepare`](Self::prepare) has just returned `false` with more to compute, and not with
    /// something to wait for. It is then called again after a [`Busy`](crate::Progress::Busy), with
    /// no sleep.
    fn is_busy(&self) -> bool {
        false
    }

    /// The private weight of the update, at most [`Announcement::max_weight`]. A client of weight 0
    /// leaves the round. In a round with noise it stays: its values are read as any others, and
    /// zeros are sent in their place.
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

    /// Whether `accept` declines every wide round, so that firmware need not link the code for one.
    #[doc(hidden)]
    #[inline(always)]
    fn declines_wide(&self) -> bool {
        false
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
