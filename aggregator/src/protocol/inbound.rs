//! A document on its way into the staging.

use crate::error::Error;
use crate::staging::{self, Checker, Staging};
use ringsum_client::Malformed;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;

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
