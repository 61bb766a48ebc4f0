//! What a round without losses costs one client's link.

use super::Plan;
use crate::staging;
use ringsum_client::Policy;
use ringsum_client::internals::announcement::{ATTEMPT, Terms};
use ringsum_client::internals::clause::{Entry, TrusteeKeys};
use ringsum_client::internals::wire::{Doc, HEADER};

/// The bytes of what a round brings beside its plan.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attached {
    /// The clauses for the application.
    pub clauses: u64,
    /// The layout.
    pub layout: u64,
    /// The model.
    pub model: u64,
}

/// What a client moves before it waits for the aggregator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// One frame.
    Frame,
    /// A whole document, in a window.
    Document,
}

impl Plan {
    /// The bytes that one client sends in a round without losses, framing aside.
    pub fn upload_bytes(&self) -> u64 {
        let saved = |doc| {
            let compression = self.terms.compression_of(doc)?;
            let strips = compression.shortened(0..self.terms.records(doc));
            Some(u64::from(strips) * compression.saved_bytes() as u64)
        };
        self.sent()
            .iter()
            .map(|&doc| staging::size(&self.terms, doc) - saved(doc).unwrap_or(0))
            .sum()
    }

    /// The bytes that it receives, framing and the result aside.
    #[doc(hidden)]
    pub fn download_bytes(&self, attached: Attached) -> u64 {
        let sealed_to = if self.policy() == Policy::Resilient { self.neighbours() } else { 0 };
        let sealing_keys = u64::from(sealed_to) * self.terms.record(Doc::Shares).input as u64;
        self.fetched(attached).sum::<u64>() + sealing_keys
    }

    /// The bytes of the result.
    #[doc(hidden)]
    pub fn result_bytes(&self) -> u64 {
        staging::size(&self.terms, Doc::Result)
    }

    /// The round trips for all but the result, in frames of `frame_len` bytes. Polls that find nothing to
    /// do come on top.
    #[doc(hidden)]
    pub fn round_trips(&self, attached: Attached, frame_len: usize, pace: Pace) -> u64 {
        let at_pace = |frames: u64| if pace == Pace::Document { frames.min(1) } else { frames };
        let room = frame_len - HEADER;
        let gets = self.fetched(attached).map(|bytes| at_pace(bytes.div_ceil(room as u64)));
        let has_trustees = self.policy() == Policy::Trustee;
        let room = if has_trustees { room - ATTEMPT } else { room };
        let sent = self.sent().iter().filter(|&&doc| staging::size(&self.terms, doc) > 0);
        // A client polls for each task, and again once it has fetched what that rests on. The reply to a
        // ticket names the upload.
        let polls = if has_trustees { 2 } else { 2 * sent.clone().count() as u64 };
        let puts = sent.map(|&doc| match frames(&self.terms, doc, room) {
            // Each of these frames needs the inputs in the reply to the last.
            frames if self.terms.record(doc).input > 0 => frames,
            frames => at_pace(frames),
        });
        polls + gets.chain(puts).sum::<u64>()
    }

    fn sent(&self) -> &'static [Doc] {
        match self.policy() {
            Policy::Trustee => &[Doc::Ticket, Doc::Upload],
            _ => &[Doc::Keys, Doc::Shares, Doc::Upload, Doc::Finish],
        }
    }

    /// The bytes of each document that a client fetches.
    fn fetched(&self, attached: Attached) -> impl Iterator<Item = u64> {
        let has_clauses = attached.clauses > 0 || self.trustees() > 0 || self.is_compressed();
        let own = self.own_clauses([0; 32], [0; 32], vec![TrusteeKeys::default(); self.trustees()]);
        let own: usize = own.filter_map(|entry| entry.emit(&mut [0; _]).map(<[u8]>::len)).sum();
        let clauses = if has_clauses { own as u64 + attached.clauses } else { 0 };
        let announcement = Terms::len(if has_clauses { 2 } else { 1 }) as u64;
        let keys: &[Doc] = match self.policy() {
            Policy::Trustee => &[Doc::KemKeys],
            _ => &[Doc::Place, Doc::Frozen, Doc::Roster],
        };
        let keys = keys.iter().map(|&doc| staging::size(&self.terms, doc));
        [announcement, clauses, attached.layout, attached.model].into_iter().chain(keys)
    }

    /// The clauses that are the protocol's own, with this salt, digest of the layout, and trustees.
    pub(crate) fn own_clauses(
        &self,
        salt: [u8; 32],
        layout: [u8; 32],
        trustees: Vec<TrusteeKeys>,
    ) -> impl Iterator<Item = Entry<'static>> {
        [Entry::Salt(salt), Entry::Layout(layout)]
            .into_iter()
            .chain(trustees.into_iter().map(Entry::Trustee))
            .chain(self.dp_noise.map(Entry::Noise))
            .chain(self.terms.compression.map(Entry::Compression))
    }
}

/// The frames that a document takes, with `room` bytes in each.
fn frames(terms: &Terms, doc: Doc, room: usize) -> u64 {
    let (mut at, mut frames) = (0, 0);
    while at < terms.records(doc) {
        at += u32::from(terms.fit(doc, at..terms.records(doc), room).max(1));
        frames += 1;
    }
    frames
}
