//! The state that a round has under every protocol.

use crate::base::Phase;
use crate::journal::Event;
use crate::spec::Spec;
use crate::staging::{self, DocId, Stored};
use crate::status::{Abort, Loss};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Announcement, Reason};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Duration;

/// What was announced, how far the round has come, and the aggregator's own documents.
pub(crate) struct Core {
    pub announcement: Announcement,
    /// The announcement's clauses, each as it travels.
    pub clauses: Vec<Vec<u8>>,
    /// Without its model, which is staged.
    pub spec: Spec,
    /// How many clients the spec names, if it names them.
    named: Option<usize>,
    pub phase: Phase,
    /// When the phase's time is up, if it has a limit.
    pub deadline: Option<Duration>,
    /// Whether the round has ever been in its finish phase.
    pub roster_fixed: bool,
    pub abort: Option<Abort>,
    pub total_weight: Option<u64>,
    /// The model, the input to the seal, and the result.
    own: BTreeMap<Doc, Stored>,
    /// What the model is a rounded copy of, if it is one. It lies right after that.
    pub full_model: Option<Stored>,
}

impl Core {
    pub fn new(announcement: Announcement, clauses: Vec<Vec<u8>>, spec: Spec) -> Self {
        Self {
            announcement,
            clauses,
            named: spec.invited(),
            spec,
            phase: Phase::Join,
            deadline: None,
            roster_fixed: false,
            abort: None,
            total_weight: None,
            own: BTreeMap::new(),
            full_model: None,
        }
    }

    pub fn terms(&self) -> &Terms {
        self.announcement.terms()
    }

    /// How many clients the round may hear from.
    pub fn invited(&self) -> usize {
        self.named.unwrap_or(self.spec.enrolled as usize)
    }

    /// Whether the phase's time is up.
    pub fn is_late(&self, now: Duration) -> bool {
        self.deadline.is_some_and(|deadline| now >= deadline)
    }

    /// The loss of a client that leaves with this reason.
    pub fn leaving(&self, reason: Reason) -> Loss {
        match reason {
            // The announcement is sound, so it can only be its version that the client does not know.
            Reason::BadAnnouncement if self.terms().version() > 1 => Loss::Outdated,
            reason => Loss::Left(reason),
        }
    }

    /// One of the aggregator's own documents. If it has no checksums, no read of it succeeds.
    pub fn own(&self, doc: Doc) -> Cow<'_, Stored> {
        match self.own.get(&doc) {
            Some(stored) => Cow::Borrowed(stored),
            None => Cow::Owned(self.whole(doc, Vec::new())),
        }
    }

    /// Those of them that are staged.
    pub fn own_documents(&self) -> impl Iterator<Item = &Stored> {
        self.own.values().chain(&self.full_model)
    }

    fn whole(&self, doc: Doc, checks: Vec<u32>) -> Stored {
        let terms = self.terms();
        let mut stored = staging::stored(terms, DocId::own(doc), terms.records(doc), checks);
        if doc == Doc::Model {
            stored.location = self.spec.model_location();
        }
        stored
    }

    /// Whether an event that the protocol does not know as its own can follow.
    pub(super) fn allows(&self, event: &Event) -> bool {
        match *event {
            Event::Checked { doc, .. } => matches!(doc, Doc::Model | Doc::Seal | Doc::Result),
            _ if self.phase.is_over() => false,
            Event::FullModel { .. } => self.full_model.is_none(),
            Event::Entered(phase) => phase > self.phase && phase != Phase::Aborted,
            Event::Summed { .. } => self.phase == Phase::Sum,
            Event::Lost { .. } | Event::Aborted(_) => true,
            Event::Neighbours(_) | Event::Trustees(_) => false,
        }
    }

    /// Applies an event that concerns no client and no trustee.
    pub(super) fn apply(&mut self, event: Event) {
        match event {
            Event::Checked { doc, checks } => {
                self.own.insert(doc, self.whole(doc, checks));
            }
            Event::FullModel { len, checks } => {
                let copy = self.whole(Doc::Model, checks);
                self.full_model =
                    Some(Stored { location: copy.location.plus(copy.len), len, ..copy });
            }
            Event::Entered(phase) => self.enter(phase),
            Event::Summed { total_weight } => {
                self.total_weight = Some(total_weight);
                self.enter(Phase::Done);
            }
            Event::Aborted(abort) => {
                self.abort = Some(abort);
                self.enter(Phase::Aborted);
            }
            Event::Lost { .. } | Event::Neighbours(_) | Event::Trustees(_) => {}
        }
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.deadline = None;
        self.roster_fixed |= phase == Phase::Finish;
    }
}
