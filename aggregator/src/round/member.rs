//! A client with a seat, and the documents that it owes and has sent.

use crate::Error;
use crate::journal::PublicKeys;
use crate::phase::Phase;
use crate::spec::ClientId;
use crate::staging::{self, Checker, Staging, Stored};
use crate::status::Loss;
use ringsum_client::Malformed;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;
use std::sync::Arc;

/// A client with a seat.
pub(super) struct Member {
    pub client: ClientId,
    pub keys: PublicKeys,
    /// Its neighbours build their zero shares with it.
    pub frozen: bool,
    pub on_roster: bool,
    pub lost: Option<(Phase, Loss)>,
    /// The documents that it has sent whole.
    pub sent: Vec<Arc<Stored>>,
    /// What it has yet to send in this phase, last first, with the number of records.
    pub owed: Vec<(Doc, u32)>,
    /// The document that it is sending.
    pub inbound: Inbound,
}

impl Member {
    pub fn new(client: ClientId, keys: PublicKeys) -> Self {
        let (sent, owed, inbound) = Default::default();
        Self { client, keys, frozen: false, on_roster: false, lost: None, sent, owed, inbound }
    }

    pub fn sent(&self, doc: Doc) -> Option<&Arc<Stored>> {
        self.sent.iter().find(|stored| stored.name.doc == doc)
    }

    pub fn has_sent(&self, doc: Doc) -> bool {
        self.sent(doc).is_some()
    }
}

/// A document on its way into the staging.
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
        (doc, records): (Doc, u32),
        bytes: &[u8],
        staging: &impl Staging,
    ) -> Result<Option<Vec<u32>>, Error> {
        let len = terms.record(doc).len;
        let count = (bytes.len() / len) as u32;
        if !bytes.len().is_multiple_of(len) || !(1..=records - self.staged).contains(&count) {
            return Err(Malformed::Field.into());
        }
        let (area, offset) = staging::place(terms, doc, seat, self.staged);
        staging.write(area, offset, bytes)?;
        self.checker.update(bytes, staging::piece(len));
        self.staged += count;
        Ok((self.staged == records).then(|| std::mem::take(self).checker.finish()))
    }
}
