//! What a task rests on: fetched, checked against the floors, and pinned.

use super::finish::Roster;
use super::work::{Effort, Work};
use super::{Key, Party, Place, Precomputed, Round, Stop};
use crate::arithmetic::params::STRIP;
use crate::keys::graph::Neighbours;
use crate::keys::{Digest, Sealed, TAG, is_low_order, truncate};
use crate::round::intake::{self, Piece};
use crate::round::update::{Application, Attachment};
use crate::sampling::secret::{BoxKey, PairSecret};
use crate::scheme::Sign;
use crate::storage::oracle::Pin;
use crate::storage::standing::Root;
use crate::wire::announcement::{Announcement, Keying, Policy};
use crate::wire::clause::Entry;
use crate::wire::{Batch, Doc, Reader, Reason};
use embedded_storage::nor_flash::NorFlash;
use sha3::{Digest as _, Sha3_256};
use zeroize::Zeroizing;

/// A document on its way in.
pub(super) struct Fetch {
    doc: Doc,
    next: u32,
    progress: Progress,
}

/// What is kept between the frames of a document.
enum Progress {
    Nothing,
    Hash(Sha3_256),
    Frozen(Frozen),
    Result { total_weight: u64 },
}

/// The neighbours so far.
struct Frozen {
    present: Neighbours,
    digest: Digest,
    /// Of the standing secrets that have been stored or used, if any are.
    root: Option<Root>,
}

/// The public key in a record, unless anyone could guess what it agrees on.
fn public_key(record: &[u8]) -> Result<&[u8; 32], Stop> {
    let key = Reader(record).array()?;
    if is_low_order(key) { Err(Reason::WeakKey.into()) } else { Ok(key) }
}

impl Round {
    /// Its frame holds copies of the announcement, so nothing else runs on top of it.
    #[inline(never)]
    fn parse<'a>(bytes: &[u8], slot: &'a mut Option<Self>) -> Result<&'a mut Self, Reason> {
        let announcement = Announcement::parse(bytes).map_err(|_| Reason::BadAnnouncement)?;
        Ok(slot.insert(Self {
            has_cohort: false,
            has_deltas: false,
            has_clauses: announcement.terms.clauses == 0,
            accepted: false,
            place: None,
            frozen: None,
            has_model: announcement.terms.model_len == 0,
            committed: None,
            roster: None,
            result_key: None,
            key: Key::Nothing,
            precomputed: Precomputed::Unchecked,
            fetch: None,
            work: Work::default(),
            announcement,
        }))
    }
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash> Party<F, W, A, P, S> {
    /// Rule 7: decides whether an announced round is one that this client may be in.
    /// The round is built in `slot`, since a returned one would take stack under every step.
    #[inline(never)]
    pub(super) fn admit(
        &mut self,
        number: u64,
        bytes: &[u8],
        frame: usize,
        slot: &mut Option<Round>,
    ) -> Result<(), Stop> {
        let admitted = self.begin(number, frame, &Round::parse(bytes, slot)?.announcement);
        admitted.inspect_err(|_| *slot = None)
    }

    #[inline(never)]
    fn begin(
        &mut self,
        number: u64,
        frame: usize,
        announcement: &Announcement,
    ) -> Result<(), Stop> {
        let Announcement { terms, context } = announcement;
        if terms.round != number || self.oracle.keys().is_ok_and(|keys| keys.context != *context) {
            return Err(Reason::RoundChanged.into());
        }
        if terms.policy == Policy::Trustee {
            return Err(Reason::OtherTrustees.into());
        }
        if !self.settings.allow(terms) {
            return Err(Reason::WeakRound.into());
        }
        if terms.keying != Keying::Fresh && !self.standing.holds(terms.graph.degree) {
            return Err(Reason::NoCohort.into());
        }
        if frame < terms.min_frame()
            || self.engine.configure(&terms.params, &context.a_seed()).is_err()
        {
            return Err(Reason::TooLarge.into());
        }
        self.app.begin(announcement);
        Ok(())
    }

    /// The next records that `goal` rests on, if any are missing.
    #[inline(never)]
    pub(super) fn next_fetch(
        &mut self,
        round: &mut Round,
        goal: Doc,
    ) -> Result<Option<(Doc, u32)>, Stop> {
        let Some(doc) = self.missing(round, goal)? else { return Ok(None) };
        if let Some(fetch) = round.fetch.as_ref().filter(|fetch| fetch.doc == doc) {
            return Ok(Some((doc, fetch.next)));
        }
        let progress = match doc {
            Doc::Clauses | Doc::Model => Progress::Hash(Sha3_256::new()),
            Doc::Frozen => self.begin_frozen(round, goal == Doc::Upload)?,
            Doc::Result => Progress::Result { total_weight: 0 },
            _ => Progress::Nothing,
        };
        round.fetch = Some(Fetch { doc, next: 0, progress });
        Ok(Some((doc, 0)))
    }

    fn missing(&mut self, round: &mut Round, goal: Doc) -> Result<Option<Doc>, Stop> {
        if let (Keying::Resume(cohort), false) = (round.announcement.terms.keying, round.has_cohort)
        {
            self.scan(round, cohort, None)?.ok_or(Reason::NoCohort)?;
            round.has_cohort = true;
        }
        if !round.has_clauses {
            return Ok(Some(Doc::Clauses));
        }
        if !round.accepted {
            if round.announcement.terms.layout_len > 0 && self.app.wants(Attachment::Layout) {
                return Ok(Some(Doc::Layout));
            }
            self.accept(round)?;
        }
        let hidden = round.announcement.terms.output.is_some();
        let lacks_model = !round.has_model && self.app.wants(Attachment::Model);
        Ok(match goal {
            Doc::Keys => None,
            _ if round.place.is_none() => Some(Doc::Place),
            Doc::Shares => None,
            Doc::Result if hidden && round.result_key.is_none() => Some(Doc::ResultKey),
            // Differences are of no use without the model, which a reboot has lost.
            Doc::Result if round.has_deltas && lacks_model => Some(Doc::Model),
            Doc::Result => Some(Doc::Result),
            Doc::Upload if matches!(round.work.effort, Effort::Precomputing(_)) => None,
            Doc::Upload if round.key != Key::Encrypting && !self.has_pads(round)? => {
                Some(Doc::Frozen)
            }
            Doc::Upload if lacks_model => Some(Doc::Model),
            Doc::Upload => None,
            _ if round.frozen.is_none() => Some(Doc::Frozen),
            _ if round.roster.is_none() => Some(Doc::Roster),
            _ => None,
        })
    }

    fn accept(&mut self, round: &mut Round) -> Result<(), Reason> {
        round.accepted = self.app.accept(&round.announcement);
        if round.accepted { Ok(()) } else { Err(self.app.why_declined()) }
    }

    /// Takes in a piece of a batch of the document being fetched. Returns whether that completes the
    /// result.
    #[inline(never)]
    pub(super) fn take(&mut self, round: &mut Round, batch: Batch<'_>) -> Result<bool, Stop> {
        let expected = |fetch: &mut Fetch| intake::continues(&batch, fetch.doc, fetch.next);
        let Some(mut fetch) = round.fetch.take_if(expected) else { return Ok(false) };
        let Piece { batch, last, more } =
            intake::piece(&round.announcement.terms, batch, fetch.next)?;
        let taken = self.take_piece(round, &mut fetch.progress, batch, last);
        if taken.is_ok() {
            fetch.next += u32::from(batch.count);
        }
        round.fetch = (!last || taken.is_err()).then_some(fetch);
        taken?;
        if more { Err(Stop::Busy) } else { Ok(last && batch.doc == Doc::Result) }
    }

    fn take_piece(
        &mut self,
        round: &mut Round,
        progress: &mut Progress,
        batch: Batch<'_>,
        last: bool,
    ) -> Result<(), Stop> {
        let terms = &round.announcement.terms;
        // The application is about to be lent out, or what its update was checked against to change.
        round.committed = None;
        match (progress, batch.doc) {
            (Progress::Hash(hash), Doc::Clauses) => {
                intake::verify(hash, &batch, last, &terms.seed)?;
                // Only a trustee round guards against an aggregator that would swap the layout.
                round.has_deltas |=
                    intake::clauses(&mut self.app, &mut round.announcement, &batch, |entry| {
                        match entry {
                            Entry::Layout(_) => Ok(()),
                            _ => Err(Reason::BadAnnouncement),
                        }
                    })?;
                round.has_clauses = last;
            }
            (Progress::Hash(hash), _) => {
                intake::verify(hash, &batch, last, &terms.model)?;
                intake::attachment(&mut self.app, &batch);
                round.has_model = last;
            }
            (Progress::Frozen(frozen), _) => {
                self.take_neighbour(round, frozen, batch.at as u16, batch.bytes)?;
                if last {
                    self.end_frozen(round, frozen)?;
                }
            }
            (Progress::Result { total_weight }, _) => {
                let len = terms.record(batch.doc).len;
                for (strip, record) in (batch.at..).zip(batch.bytes.chunks(len)) {
                    self.take_sums(round, strip, record, total_weight)?;
                }
            }
            (_, Doc::Layout) => {
                intake::attachment(&mut self.app, &batch);
                if last {
                    self.accept(round)?;
                }
            }
            (_, Doc::Place) => self.take_place(round, batch.bytes)?,
            (_, Doc::Roster) => {
                round.roster = Some(Roster::pin(&mut self.oracle, round, batch.bytes)?)
            }
            (_, _) => self.take_result_key(round, batch.bytes)?,
        }
        Ok(())
    }

    #[inline(never)]
    fn take_place(&mut self, round: &mut Round, record: &[u8]) -> Result<(), Stop> {
        let (keys, terms) = (self.oracle.keys()?, &round.announcement.terms);
        let mut r = Reader(record);
        // The aggregator may hold keys that this client sent before it lost its state.
        if *r.array::<TAG>()? != keys.context.tag(&keys.key_seed()) {
            return Err(Reason::StateLost.into());
        }
        let place = Place { seat: r.u32()?, lambda: r.u32()? };
        let heaviest = if terms.public_weights { terms.max_weight } else { 1 };
        let invertible = terms.params.primes().iter().all(|&p| !place.lambda.is_multiple_of(p));
        if place.seat >= terms.graph.seats || place.lambda > heaviest || !invertible {
            return Err(Reason::OutOfRange.into());
        }
        round.place = Some(place);
        if round.is_output() {
            round.result_key = Some(keys.result_key());
        }
        Ok(())
    }

    /// Starts on the neighbours. Only an upload needs the zero share, and with it the key agreements.
    fn begin_frozen(&mut self, round: &mut Round, with_masks: bool) -> Result<Progress, Stop> {
        let Place { seat, lambda } = round.place()?;
        let Announcement { terms, context } = &round.announcement;
        let (founded, degree) = (truncate(&context.0), terms.graph.degree);
        let keying = terms.keying;
        let root = match keying {
            Keying::Resume(cohort) if with_masks => Some(Root::new(cohort)),
            Keying::Found if with_masks && self.scan(round, founded, None)?.is_none() => {
                self.standing.clear(degree)?;
                Some(Root::new(founded))
            }
            _ => None,
        };
        self.engine.clear_key();
        round.key = if with_masks { Key::Masks } else { Key::Nothing };
        let digest =
            self.oracle.keys()?.digest("place", &seat.to_le_bytes(), &lambda.to_le_bytes());
        Ok(Progress::Frozen(Frozen { present: Neighbours::NONE, digest, root }))
    }

    /// Adds one neighbour's mask to `r_i`, if that neighbour is in the frozen set.
    fn take_neighbour(
        &mut self,
        round: &mut Round,
        frozen: &mut Frozen,
        index: u16,
        record: &[u8],
    ) -> Result<(), Stop> {
        frozen.digest = self.oracle.keys()?.digest("neighbour", &frozen.digest, record);
        let mut r = Reader(record);
        let (present, public_key) = (r.flag()?, r.rest());
        if present {
            frozen.present.insert(index);
        }
        let secret = match &mut frozen.root {
            Some(root) if round.resumes_cohort() => {
                let stored = self.standing.next(root, index)?;
                present.then(|| stored.ok_or(Reason::NoCohort)).transpose()?
            }
            root => {
                let masks = present && round.key == Key::Masks;
                let agreed =
                    masks.then(|| self.pair_secret(round, index, public_key)).transpose()?;
                if let Some(root) = root {
                    self.standing.put(root, index, agreed.as_ref())?;
                }
                agreed
            }
        };
        if let Some(secret) = &secret {
            let Announcement { terms, context } = &round.announcement;
            let seat = round.place()?.seat;
            let sign =
                if seat < terms.graph.neighbour(seat, index) { Sign::Plus } else { Sign::Minus };
            self.engine.add_mask(&context.pair_seed(secret), sign);
        }
        Ok(())
    }

    fn end_frozen(&mut self, round: &mut Round, frozen: &Frozen) -> Result<(), Stop> {
        if frozen.present.count() < round.announcement.terms.threshold.into() {
            return Err(Reason::BelowFloor.into());
        }
        self.oracle.pin(Pin::Neighbours, frozen.digest)?;
        match &frozen.root {
            Some(root) if !round.resumes_cohort() => self.standing.commit(root)?,
            Some(root) if !self.standing.vouches_for(root)? => return Err(Reason::NoCohort.into()),
            _ => {}
        }
        round.frozen = Some(frozen.present.clone());
        if round.key == Key::Masks {
            // r_i = Σ ±mask / λ_i, so that Σ λ_i r_i = 0.
            match round.place()?.lambda {
                1 => {}
                lambda => self.engine.divide_key(lambda),
            }
            self.engine.defer_secret_key(self.oracle.keys()?.key_seed(), 1);
            round.key = Key::Encrypting;
        }
        Ok(())
    }

    /// The secret shared with a neighbour: agreed on now, or kept by the standing cohort.
    pub(super) fn pair_secret(
        &mut self,
        round: &mut Round,
        index: u16,
        key: &[u8],
    ) -> Result<PairSecret, Stop> {
        if let Keying::Resume(cohort) = round.announcement.terms.keying {
            let secret = self.scan(round, cohort, Some(index))?.and_then(|intact| intact.secret);
            return Ok(secret.ok_or(Reason::NoCohort)?);
        }
        let (keys, seat) = (self.oracle.keys()?, round.place()?.seat);
        let seats = [seat, round.announcement.terms.graph.neighbour(seat, index)];
        Ok(keys.context.pair_secret(&keys.mask_secret(), public_key(key)?, seats))
    }

    /// The key of a box between this client and another, from one seat to the other.
    pub(super) fn box_key(
        &mut self,
        round: &mut Round,
        [from, to]: [u32; 2],
        key: &[u8],
    ) -> Result<BoxKey, Stop> {
        let (graph, context) = (round.announcement.terms.graph, round.announcement.context);
        if round.resumes_cohort() {
            let seat = round.place()?.seat;
            let other = if from == seat { to } else { from };
            let index = graph.index(seat, other).ok_or(Reason::Forbidden)?;
            return Ok(context.standing_box_key(&self.pair_secret(round, index, &[])?, from, to));
        }
        Ok(context.box_key(&self.oracle.keys()?.seal_secret(), public_key(key)?, from, to))
    }

    fn take_result_key(&mut self, round: &mut Round, record: &[u8]) -> Result<(), Stop> {
        let output = round.announcement.terms.output.ok_or(Reason::Forbidden)?;
        let (public_key, sealed) = record.split_at(record.len() - (32 + TAG));
        let seats = [output, round.place()?.seat];
        let wrapping = self.box_key(round, seats, public_key)?;
        let mut key = Zeroizing::new([0; 32]);
        wrapping.open(Sealed::ResultKey as u32, sealed, &mut *key).ok_or(Reason::Corrupt)?;
        round.result_key = Some(BoxKey::new(*key));
        Ok(())
    }

    #[inline(never)]
    fn take_sums(
        &mut self,
        round: &Round,
        strip: u32,
        record: &[u8],
        total_weight: &mut u64,
    ) -> Result<(), Stop> {
        let Some(key) = &round.result_key else {
            return intake::sums(&mut self.app, &round.announcement, strip, record, total_weight);
        };
        let mut opened = Zeroizing::new([0; 16 * STRIP]);
        let bytes = key.open(strip, record, &mut *opened).ok_or(Reason::Corrupt)?;
        intake::sums(&mut self.app, &round.announcement, strip, bytes, total_weight)
    }
}
