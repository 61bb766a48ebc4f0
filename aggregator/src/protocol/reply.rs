//! The frame of a reply.

use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::{Ask, Batch, Doc, HEADER, Malformed, Reply, Request, Say};
use std::ops::Range;
use std::time::Duration;

/// What a reply holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Something for the client to act on.
    Ready,
    /// "Nothing yet". Rather than send it, the caller may wait up to `hold` for another phase or
    /// round, and handle the same frame again.
    Idle {
        /// How long the client is willing to wait.
        hold: Duration,
    },
}

/// Writes the reply to a request, but for any records, which the caller appends.
pub(crate) fn emit(round: u64, say: Say<'_>, request: &Request<'_>, reply: &mut Vec<u8>) -> Answer {
    reply.clear();
    reply.resize(HEADER, 0);
    let len = Reply { round, say }.emit(reply);
    reply.truncate(len);
    match (say, request.ask) {
        (Say::Wait, Ask::Poll { hold_ms, .. })
        | (Say::Stored, Ask::Poll { live: true, hold_ms })
            if hold_ms > 0 =>
        {
            Answer::Idle { hold: Duration::from_millis(hold_ms.into()) }
        }
        _ => Answer::Ready,
    }
}

/// As many of `records` as fit a frame.
pub(crate) fn batch(
    terms: &Terms,
    doc: Doc,
    records: Range<u32>,
    frame_len: u16,
) -> Result<Batch<'static>, Malformed> {
    let at = records.start;
    match terms.fit(doc, records, usize::from(frame_len) - HEADER) {
        0 => Err(Malformed::Field),
        count => Ok(Batch { doc, at, count, bytes: &[] }),
    }
}
