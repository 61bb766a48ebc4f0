//! A client with a seat, and the documents that it owes and has sent.

use crate::base::{ClientId, Phase};
use crate::journal::PublicKeys;
use crate::protocol::inbound::{Inbound, Owed};
use crate::staging::Stored;
use crate::status::{ClientStatus, Loss};
use ringsum_client::Policy;
use ringsum_client::internals::wire::Doc;
use std::sync::Arc;

/// When and why a member was lost. It keeps its seat, since its neighbours may have masks with it.
#[derive(Clone, Copy)]
pub(super) struct Dropout {
    pub phase: Phase,
    pub loss: Loss,
}

/// A client with a seat.
pub(super) struct Member {
    pub client: ClientId,
    pub keys: PublicKeys,
    /// Its neighbours build their zero shares with it.
    pub frozen: bool,
    pub on_roster: bool,
    pub lost: Option<Dropout>,
    /// The documents that it has sent whole.
    pub sent: Vec<Arc<Stored>>,
    /// What it has yet to send in this phase, last first.
    pub owed: Vec<Owed>,
    /// The document that it is sending.
    pub inbound: Inbound,
}

impl Member {
    pub fn new(client: ClientId, keys: PublicKeys) -> Self {
        Self {
            client,
            keys,
            frozen: false,
            on_roster: false,
            lost: None,
            sent: Vec::new(),
            owed: Vec::new(),
            inbound: Inbound::default(),
        }
    }

    pub fn is_live(&self) -> bool {
        self.lost.is_none()
    }

    /// The document that it has to send next.
    pub fn next_owed(&self) -> Option<Owed> {
        self.owed.last().copied()
    }

    pub fn sent(&self, doc: Doc) -> Option<&Arc<Stored>> {
        self.sent.iter().find(|stored| stored.id.doc == doc)
    }

    pub fn has_sent(&self, doc: Doc) -> bool {
        self.sent(doc).is_some()
    }

    /// Under `strict`, one that has already left could only fail the round, so it counts as late.
    /// So does one that was revoked: its key stays secret, and goes on hiding its upload.
    pub fn joins_roster(&self, policy: Policy) -> bool {
        let still_counts =
            |lost: Dropout| policy == Policy::Resilient && lost.loss != Loss::Revoked;
        self.has_sent(Doc::Upload) && self.lost.is_none_or(still_counts)
    }

    /// Its status in a round that is in `phase`.
    pub fn status(&self, phase: Phase) -> ClientStatus {
        ClientStatus {
            client: self.client,
            phase: self.lost.map_or(phase, |lost| lost.phase),
            answered: self.is_live() && self.owed.is_empty(),
            on_roster: self.on_roster,
            lost: self.lost.map(|lost| lost.loss),
        }
    }
}
