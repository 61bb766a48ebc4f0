//! How a round's documents reach the application: clauses, layout, model and result.

use super::Stop;
use super::update::{Application, Attachment};
use crate::arithmetic::params::STRIP;
use crate::wire::announcement::{Announcement, Terms};
use crate::wire::clause::{Clause, Entry};
use crate::wire::{Batch, Doc, Malformed, Reader, Reason};
use sha3::{Digest as _, Sha3_256};
use zeroize::Zeroizing;

/// Whether a batch is of the document being fetched, and goes on where that stands.
pub(super) fn continues(batch: &Batch<'_>, doc: Doc, next: u32) -> bool {
    let seen = next.checked_sub(batch.at);
    batch.doc == doc && seen.is_some_and(|seen| seen == 0 || seen < batch.count.into())
}

/// The records of a batch that one call takes in.
pub(super) struct Piece<'a> {
    pub batch: Batch<'a>,
    /// Whether they end the document.
    pub last: bool,
    /// Whether the batch has more.
    pub more: bool,
}

/// Checks that a batch which [continues](continues) at `next` holds whole records of its document,
/// and cuts the piece that starts there.
pub(super) fn piece<'a>(
    terms: &Terms,
    batch: Batch<'a>,
    next: u32,
) -> Result<Piece<'a>, Malformed> {
    let Batch { doc, at, count, bytes } = batch;
    let (left, len) = (terms.records(doc) - at, terms.record(doc).len);
    let whole = bytes.len() == usize::from(count) * len || doc == Doc::Clauses;
    if !((1..=left).contains(&count.into()) && whole) {
        return Err(Malformed::Field);
    }
    // Bytes are hashed, and sums converted by the application. A neighbour takes a key agreement.
    let most = match doc {
        Doc::Layout | Doc::Model | Doc::KemKeys => 4096,
        Doc::Clauses | Doc::Result => 16,
        _ => 1,
    };
    let seen = (next - at) as u16;
    let end = count.min(seen.saturating_add(most));
    let offset = |records: u16| match doc {
        _ if records == count => bytes.len(),
        // A clause has its kind, its length and its body. One that is cut short fails when parsed.
        Doc::Clauses => (0..records).fold(0, |at, _| {
            bytes.get(at + 1).map_or(at, |&len| bytes.len().min(at + 2 + usize::from(len)))
        }),
        _ => usize::from(records) * len,
    };
    let batch =
        Batch { doc, at: next, count: end - seen, bytes: &bytes[offset(seen)..offset(end)] };
    Ok(Piece { batch, last: u32::from(end) == left, more: end < count })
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

/// Gives the application its clauses, the round its compression, and `own` those of the policy. Returns
/// whether one of them is [`Clause::Deltas`].
#[inline(never)]
pub(super) fn clauses(
    app: &mut impl Application,
    round: &mut Announcement,
    batch: &Batch<'_>,
    mut own: impl FnMut(Entry<'_>) -> Result<(), Reason>,
) -> Result<bool, Reason> {
    let (mut r, mut deltas) = (Reader(batch.bytes), false);
    for _ in 0..batch.count {
        match Entry::parse(&mut r, round.terms.values).map_err(|_| Reason::BadAnnouncement)? {
            Entry::Salt(_) | Entry::Advice => {}
            Entry::App(clause) => {
                deltas |= matches!(clause, Clause::Deltas);
                app.clause(clause).then_some(()).ok_or(Reason::Unsupported)?;
            }
            Entry::Compression(compression) => {
                round.compress(&compression).map_err(|_| Reason::BadAnnouncement)?;
            }
            Entry::Unknown => return Err(Reason::Unsupported),
            entry => own(entry)?,
        }
    }
    r.end().map(|()| deltas).map_err(|_| Reason::BadAnnouncement)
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
