//! What a device fetches, each against its announced digest (rule 14), and what it asks of it (rule 13).

use super::{Kem, Party, Round};
use crate::keys::ticket::{KEM_KEY, MAX_TRUSTEES};
use crate::keys::{is_low_order, model_digest};
use crate::round::Stop;
use crate::round::intake::{self, Piece};
use crate::round::update::{Application, Attachment};
use crate::wire::announcement::{Announcement, Policy};
use crate::wire::clause::{Entry, Noise};
use crate::wire::{Batch, Doc, Reason};
use sha3::Sha3_256;

/// The documents, in the order of their fetching.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Stage {
    #[default]
    Clauses,
    Layout,
    /// Not a document: the application has yet to be asked.
    Accept,
    KemKeys,
    Model,
    /// Nothing more is needed for the upload.
    Briefed,
    Result,
}

/// What the clauses say, and how far the fetching has come.
#[derive(Default)]
pub(super) struct Briefing {
    stage: Stage,
    next: u32,
    hash: Sha3_256,
    total_weight: u64,
    has_deltas: bool,
    layout: Option<[u8; 32]>,
    /// Each trustee's `T'`, and the digest of its ML-KEM key.
    pub trustees: heapless::Vec<([u8; 32], [u8; 32]), MAX_TRUSTEES, u8>,
    pub noise: Option<Noise>,
}

impl Briefing {
    /// Rule 19: under noise, whether the device uploads must not tell anything of its training.
    pub fn must_upload(&self) -> bool {
        self.noise.is_some() && self.stage >= Stage::Model
    }

    /// Whether the fetching has got past the model, which has then matched its digest.
    pub fn is_past_model(&self) -> bool {
        self.stage > Stage::Model
    }

    fn doc(&self) -> Option<Doc> {
        match self.stage {
            Stage::Clauses => Some(Doc::Clauses),
            Stage::Layout => Some(Doc::Layout),
            Stage::KemKeys => Some(Doc::KemKeys),
            Stage::Model => Some(Doc::Model),
            Stage::Result => Some(Doc::Result),
            Stage::Accept | Stage::Briefed => None,
        }
    }

    /// Takes one of the protocol's clauses. The trustees come in the order of their keys.
    fn note(&mut self, entry: Entry<'_>, pinned: &[[u8; 32]]) -> Result<(), Reason> {
        match entry {
            Entry::Layout(digest) if self.layout.is_none() => self.layout = Some(digest),
            Entry::Noise(noise) if self.noise.is_none() => self.noise = Some(noise),
            Entry::Trustee(keys) if is_low_order(&keys.round) => return Err(Reason::WeakKey),
            Entry::Trustee(keys) if pinned.get(self.trustees.len()) == Some(&keys.long_term) => {
                self.trustees.push((keys.round, keys.kem)).map_err(|_| Reason::OtherTrustees)?;
            }
            Entry::Trustee(_) => return Err(Reason::OtherTrustees),
            _ => return Err(Reason::BadAnnouncement),
        }
        Ok(())
    }
}

impl<W: AsMut<[u32]>, A: Application, K: Kem> Party<W, A, K> {
    /// Rules 7 and 13, as far as the announcement shows. The round is built in `slot`, since a
    /// returned one would take stack under every step.
    #[inline(never)]
    pub(super) fn admit(
        &mut self,
        number: u64,
        bytes: &[u8],
        frame: usize,
        slot: &mut Option<Round>,
    ) -> Result<(), Reason> {
        let announcement = Announcement::parse(bytes).map_err(|_| Reason::BadAnnouncement)?;
        let Announcement { terms, context } = &announcement;
        let trustees = self.credential.trustees().len();
        if terms.round != number {
            return Err(Reason::RoundChanged);
        } else if terms.policy != Policy::Trustee || usize::from(terms.graph.degree) != trustees {
            return Err(Reason::OtherTrustees);
        } else if !self.settings.floors_hold(terms) {
            return Err(Reason::WeakRound);
        } else if frame < terms.min_frame()
            || self.engine.configure_for_masks(&terms.params, &context.a_seed()).is_err()
        {
            return Err(Reason::TooLarge);
        }
        self.app.begin(&announcement);
        *slot =
            Some(Round { announcement, briefing: Briefing::default(), upload: Default::default() });
        Ok(())
    }

    /// The next records to fetch for the upload, or once that is stored, for the result.
    #[inline(never)]
    pub(super) fn missing(
        &mut self,
        round: &mut Round,
        uploaded: bool,
    ) -> Result<Option<(Doc, u32)>, Reason> {
        let (Round { announcement, briefing, .. }, app) = (round, &mut self.app);
        let terms = &announcement.terms;
        loop {
            let next = match briefing.stage {
                Stage::Layout if !app.wants(Attachment::Layout) => Stage::Accept,
                Stage::Layout if terms.layout_len == 0 => return Err(Reason::NoModel),
                Stage::Accept if !app.accept(announcement) => return Err(app.why_declined()),
                Stage::Accept => Stage::KemKeys,
                Stage::KemKeys if uploaded || !K::USED => Stage::Model,
                // Differences are of no use without the model.
                Stage::Model if uploaded && !briefing.has_deltas => Stage::Result,
                Stage::Briefed if uploaded => Stage::Result,
                Stage::Model if !app.wants(Attachment::Model) => Stage::Briefed,
                Stage::Model if terms.model_len == 0 => return Err(Reason::NoModel),
                _ => return Ok(briefing.doc().map(|doc| (doc, briefing.next))),
            };
            (briefing.stage, briefing.next) = (next, 0);
        }
    }

    /// Takes in records of the document being fetched. Returns whether they complete the result.
    #[inline(never)]
    pub(super) fn take(&mut self, round: &mut Round, batch: Batch<'_>) -> Result<bool, Stop> {
        let Round { announcement, briefing, .. } = round;
        let terms = &announcement.terms;
        if !briefing.doc().is_some_and(|doc| intake::continues(&batch, doc, briefing.next)) {
            return Ok(false);
        }
        let Piece { batch, last, more } = intake::piece(terms, batch, briefing.next)?;
        let next = match briefing.stage {
            Stage::Clauses => {
                intake::verify(&mut briefing.hash, &batch, last, &terms.seed)?;
                let pinned = self.credential.trustees();
                let note = |entry: Entry<'_>| briefing.note(entry, pinned);
                briefing.has_deltas |= intake::clauses(&mut self.app, announcement, &batch, note)?;
                if last {
                    self.judge(announcement, briefing)?;
                }
                Stage::Layout
            }
            Stage::Layout => {
                let digest = briefing.layout.ok_or(Reason::BadAnnouncement)?;
                intake::verify(&mut briefing.hash, &batch, last, &digest)?;
                intake::attachment(&mut self.app, &batch);
                Stage::Accept
            }
            Stage::KemKeys => {
                let keys = self.kem.keys();
                keys[batch.at as usize..][..batch.bytes.len()].copy_from_slice(batch.bytes);
                let mut keys = keys.chunks(KEM_KEY).zip(&briefing.trustees);
                if last && keys.any(|(key, (_, digest))| model_digest(key) != *digest) {
                    return Err(Reason::Corrupt.into());
                }
                Stage::Model
            }
            Stage::Model => {
                intake::verify(&mut briefing.hash, &batch, last, &terms.model)?;
                intake::attachment(&mut self.app, &batch);
                Stage::Briefed
            }
            _ => {
                let strips = batch.bytes.chunks(terms.record(Doc::Result).len);
                for (strip, bytes) in (batch.at..).zip(strips) {
                    intake::sums(
                        &mut self.app,
                        announcement,
                        strip,
                        bytes,
                        &mut briefing.total_weight,
                    )?;
                }
                Stage::Result
            }
        };
        briefing.next += u32::from(batch.count);
        if last {
            (briefing.stage, briefing.next) = (next, 0);
        }
        if more { Err(Stop::Busy) } else { Ok(last && batch.doc == Doc::Result) }
    }

    /// Rule 13, once all the clauses are in: exactly the pinned trustees, and enough noise.
    fn judge(&mut self, round: &Announcement, briefing: &Briefing) -> Result<(), Reason> {
        if briefing.trustees.len() != self.credential.trustees().len() {
            Err(Reason::OtherTrustees)
        } else if briefing.noise.is_some() != round.terms.is_noisy() {
            Err(Reason::BadAnnouncement)
        } else if !self.credential.allows(briefing.noise) {
            Err(Reason::WeakRound)
        } else if briefing.noise.is_some() && !self.app.clause(crate::Clause::Noise) {
            Err(Reason::Unsupported)
        } else {
            Ok(())
        }
    }
}
