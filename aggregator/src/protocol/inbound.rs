//! A document on its way into the staging.

use crate::error::Error;
use crate::staging::{self, Checker, Staging};
use ringsum_client::Malformed;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::compression::Compression;
use ringsum_client::internals::scheme::restore_bits;
use ringsum_client::internals::wire::Doc;
use std::borrow::Cow;

/// A document that a client has to send.
#[derive(Clone, Copy)]
pub(super) struct Owed {
    pub doc: Doc,
    /// The number of its records.
    pub records: u32,
}

/// How much of it has come.
#[derive(Default)]
pub(super) struct Inbound {
    /// The records staged so far.
    pub staged: u32,
    checker: Checker,
}

impl Inbound {
    /// Stages the next records of a seat's document. With the last, it gives the checksums and is
    /// ready for another document.
    pub fn stage(
        &mut self,
        terms: &Terms,
        seat: u32,
        owed: Owed,
        bytes: &[u8],
        staging: &dyn Staging,
    ) -> Result<Option<Vec<u32>>, Error> {
        let bytes = &*match terms.compression_of(owed.doc) {
            Some(compression) => Cow::from(restore(terms, compression, self.staged, bytes)?),
            None => Cow::from(bytes),
        };
        let len = terms.record(owed.doc).len;
        let count = (bytes.len() / len) as u32;
        if !bytes.len().is_multiple_of(len) || !(1..=owed.records - self.staged).contains(&count) {
            return Err(Malformed::Field.into());
        }
        staging::locate(terms, owed.doc, seat, self.staged).write(staging, bytes)?;
        self.checker.update(bytes, staging::piece(len));
        self.staged += count;
        Ok((self.staged == owed.records).then(|| std::mem::take(self).checker.finish()))
    }
}

/// The strips that were sent from strip `at` on, with zeros in place of their dropped bits.
fn restore(
    terms: &Terms,
    compression: &Compression,
    at: u32,
    mut sent: &[u8],
) -> Result<Vec<u8>, Malformed> {
    let len = terms.params.strip_bytes();
    let mut whole = Vec::new();
    for strip in at..terms.ciphertext_strips() {
        let short =
            len - compression.shortened(strip..strip + 1) as usize * compression.saved_bytes();
        let Some(bytes) = sent.split_off(..short) else { break };
        let start = whole.len();
        whole.resize(start + len, 0);
        restore_bits(&terms.params, compression.dropped_from(strip), bytes, &mut whole[start..]);
    }
    if sent.is_empty() { Ok(whole) } else { Err(Malformed::Field) }
}
