//! How a round's documents reach the application: clauses, layout, model and result.

use super::Stop;
use super::update::{Application, Attachment};
use crate::arithmetic::params::STRIP;
use crate::wire::announcement::{Announcement, Terms};
use crate::wire::clause::Entry;
use crate::wire::{Batch, Doc, Malformed, Reader, Reason};
use sha3::{Digest as _, Sha3_256};
use zeroize::Zeroizing;

/// Checks that a batch, which starts within its document, holds whole records of it. Returns whether
/// they are the last.
pub(super) fn ends(terms: &Terms, batch: &Batch<'_>) -> Result<bool, Malformed> {
    let (count, left) = (u32::from(batch.count), terms.records(batch.doc) - batch.at);
    let whole = batch.bytes.len() == count as usize * terms.record(batch.doc).len;
    if (1..=left).contains(&count) && (whole || batch.doc == Doc::Clauses) {
        Ok(count == left)
    } else {
        Err(Malformed::Field)
    }
}

/// Hashes a batch of a document that the announcement commits to, and checks the hash after the last.
pub(super) fn verify(
    hash: &mut Sha3_256,
    batch: &Batch<'_>,
    last: bool,
    announced: &[u8; 32],
) -> Result<(), Reason> {
    hash.update(batch.bytes);
    if last && hash.finalize_reset()[..] != *announced { Err(Reason::Corrupt) } else { Ok(()) }
}

/// Gives the application its clauses, and `own` those of the protocol.
#[inline(never)]
pub(super) fn clauses(
    app: &mut impl Application,
    terms: &Terms,
    batch: &Batch<'_>,
    mut own: impl FnMut(Entry<'_>) -> Result<(), Reason>,
) -> Result<(), Reason> {
    let mut r = Reader(batch.bytes);
    for _ in 0..batch.count {
        match Entry::parse(&mut r, terms.values).map_err(|_| Reason::BadAnnouncement)? {
            Entry::Salt(_) | Entry::Advice => {}
            Entry::App(clause) => app.clause(clause).then_some(()).ok_or(Reason::Unsupported)?,
            Entry::Unknown => return Err(Reason::Unsupported),
            entry => own(entry)?,
        }
    }
    r.end().map_err(|_| Reason::BadAnnouncement)
}

/// Gives the application a batch of the layout or of the model.
pub(super) fn attachment(app: &mut impl Application, batch: &Batch<'_>) {
    let attachment = if batch.doc == Doc::Layout { Attachment::Layout } else { Attachment::Model };
    app.receive(attachment, batch.at as usize, batch.bytes);
}

/// Gives the application one strip of the result. The first sets `total_weight`.
#[inline(never)]
pub(super) fn sums(
    app: &mut impl Application,
    round: &Announcement,
    strip: u32,
    bytes: &[u8],
    total_weight: &mut u64,
) -> Result<(), Stop> {
    let mut sums = Zeroizing::new([0; STRIP]);
    round.terms.read_sums(bytes, &mut *sums);
    let (start, sums) = match strip {
        0 => {
            let heaviest = u64::from(round.terms.graph.seats) * u64::from(round.terms.max_weight);
            let weight = u64::try_from(round.encoding().integer(sums[0])).ok();
            *total_weight = weight.filter(|&weight| weight <= heaviest).ok_or(Reason::Corrupt)?;
            (0, &sums[1..])
        }
        _ => (strip as usize * STRIP - 1, &sums[..]),
    };
    let len = sums.len().min(round.values() - start);
    app.sums(round, *total_weight, start, &sums[..len]);
    Ok(())
}
