//! How the work on one reply is cut into calls.
//!
//! A call does one piece: a neighbour, a share, a limb of a block, or a run of values, bytes or
//! stored secrets. It notes how far it has come and stops with [`Stop::Busy`]. The next call starts
//! from the top, checks all that it would check anyway, and passes over what is done. So no rule
//! rests on what is kept here, and losing it costs only time.

use super::precompute::Stock;
use super::{Party, Round, Stop};
use crate::round::plaintext::Survey;
use crate::storage::standing::{Intact, Scan};
use crate::wire::announcement::CohortId;
use crate::wire::{Batch, Doc};
use embedded_storage::nor_flash::NorFlash;

/// What has been done about the reply in hand.
#[derive(Default)]
pub(super) struct Work {
    /// The document, first record and count that the reply names.
    reply: Option<(Doc, u32, u16)>,
    /// The records that are in the request buffer.
    pub(super) made: usize,
    pub(super) effort: Effort,
}

/// Something that the next record waits for.
#[derive(Default)]
#[allow(clippy::large_enum_variant, reason = "there is no allocator")]
pub(super) enum Effort {
    #[default]
    Nothing,
    /// The digest of the update.
    Surveying(Survey),
    /// The check of the standing secrets.
    Scanning(Scan),
    Precomputing(Stock),
}

impl Work {
    /// Starts afresh, unless this is the reply that the last call was busy with.
    pub(super) fn resume(&mut self, batch: &Batch<'_>) {
        let reply = Some((batch.doc, batch.at, batch.count));
        if self.reply != reply {
            (self.reply, self.made, self.effort) = (reply, 0, Effort::Nothing);
        }
    }

    /// The reply is dealt with, or given up.
    pub(super) fn end(&mut self) {
        (self.reply, self.effort) = (None, Effort::Nothing);
    }
}

impl<F, W: AsMut<[u32]>, A, P, S: NorFlash> Party<F, W, A, P, S> {
    /// Checks all of a cohort's stored secrets, and takes that of neighbour `wanted` on the way.
    #[inline(never)]
    pub(super) fn scan(
        &mut self,
        round: &mut Round,
        cohort: CohortId,
        wanted: Option<u16>,
    ) -> Result<Option<Intact>, Stop> {
        let mut scan = match core::mem::take(&mut round.work.effort) {
            Effort::Scanning(scan) if scan.is_for(&cohort, wanted) => scan,
            _ => Scan::new(cohort, wanted),
        };
        let degree = round.announcement.terms.graph.degree;
        if !self.standing.holds(degree) {
            Ok(None)
        } else if self.standing.scan(&mut scan, degree)? {
            Ok(self.standing.conclude(scan)?)
        } else {
            round.work.effort = Effort::Scanning(scan);
            Err(Stop::Busy)
        }
    }
}
