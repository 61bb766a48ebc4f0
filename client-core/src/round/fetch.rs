//! What a task rests on: fetched, checked against the floors, and pinned.

use super::finish::Roster;
use super::{Key, Party, Place, Precomputed, Round, Stop};
use crate::arithmetic::params::STRIP;
use crate::keys::graph::Neighbours;
use crate::keys::{Digest, Sealed, TAG, truncate};
use crate::round::update::{Application, Attachment};
use crate::sampling::secret::{BoxKey, PairSecret};
use crate::scheme::Sign;
use crate::storage::oracle::Pin;
use crate::wire::announcement::{Announcement, CohortId, Keying};
use crate::wire::{Batch, Doc, Malformed, Reader, Reason};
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
    Model(Sha3_256),
    Frozen { present: Neighbours, digest: Digest, founding: Option<CohortId> },
    Result { total_weight: u64 },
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
        let announcement = Announcement::parse(bytes).map_err(|_| Reason::BadAnnouncement)?;
        let Announcement { terms, context } = &announcement;
        if terms.round != number || self.oracle.keys().is_ok_and(|keys| keys.context != *context) {
            return Err(Reason::RoundChanged.into());
        }
        if !self.settings.allow(&announcement) {
            return Err(Reason::WeakRound.into());
        }
        let has_cohort = match &terms.keying {
            Keying::Fresh => true,
            Keying::Found => self.standing.holds(terms.graph.degree),
            Keying::Resume(cohort) => self.standing.open(cohort, terms.graph.degree)?.is_some(),
        };
        if !has_cohort {
            return Err(Reason::NoCohort.into());
        }
        if frame < terms.min_frame()
            || self.engine.configure(&terms.params, &context.a_seed()).is_err()
        {
            return Err(Reason::TooLarge.into());
        }
        *slot = Some(Round {
            accepted: false,
            place: None,
            frozen: None,
            has_model: terms.model_len == 0,
            committed: None,
            roster: None,
            result_key: None,
            key: Key::Nothing,
            precomputed: Precomputed::Unchecked,
            fetch: None,
            announcement,
        });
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
            Doc::Model => Progress::Model(Sha3_256::new()),
            Doc::Frozen => self.begin_frozen(round, goal == Doc::Upload)?,
            Doc::Result => Progress::Result { total_weight: 0 },
            _ => Progress::Nothing,
        };
        round.fetch = Some(Fetch { doc, next: 0, progress });
        Ok(Some((doc, 0)))
    }

    fn missing(&mut self, round: &mut Round, goal: Doc) -> Result<Option<Doc>, Stop> {
        if !round.accepted {
            if round.announcement.terms.layout_len > 0 && self.app.wants(Attachment::Layout) {
                return Ok(Some(Doc::Layout));
            }
            self.accept(round)?;
        }
        let hidden = round.announcement.terms.output.is_some();
        Ok(match goal {
            Doc::Keys => None,
            _ if round.place.is_none() => Some(Doc::Place),
            Doc::Shares => None,
            Doc::Result if hidden && round.result_key.is_none() => Some(Doc::ResultKey),
            Doc::Result => Some(Doc::Result),
            Doc::Upload if round.key != Key::Encrypting && !self.has_pads(round)? => {
                Some(Doc::Frozen)
            }
            Doc::Upload if !round.has_model && self.app.wants(Attachment::Model) => {
                Some(Doc::Model)
            }
            Doc::Upload => None,
            _ if round.frozen.is_none() => Some(Doc::Frozen),
            _ if round.roster.is_none() => Some(Doc::Roster),
            _ => None,
        })
    }

    fn accept(&mut self, round: &mut Round) -> Result<(), Reason> {
        round.accepted = self.app.accept(&round.announcement);
        if round.accepted { Ok(()) } else { Err(Reason::Declined) }
    }

    /// Takes in records of the document being fetched. Returns whether they complete the result.
    #[inline(never)]
    pub(super) fn take(&mut self, round: &mut Round, batch: Batch<'_>) -> Result<bool, Stop> {
        let expected = |fetch: &mut Fetch| (fetch.doc, fetch.next) == (batch.doc, batch.at);
        let Some(mut fetch) = round.fetch.take_if(expected) else { return Ok(false) };
        let terms = &round.announcement.terms;
        let (len, left) = (terms.record(batch.doc).len, terms.records(batch.doc) - batch.at);
        let count = u32::from(batch.count);
        if !(1..=left).contains(&count) || batch.bytes.len() != count as usize * len {
            return Err(Malformed::Field.into());
        }
        let (last, records) = (count == left, (batch.at..).zip(batch.bytes.chunks(len)));
        // The application is about to be lent out, or what its update was checked against to change.
        round.committed = None;
        match (&mut fetch.progress, batch.doc) {
            (Progress::Model(hash), _) => {
                hash.update(batch.bytes);
                self.app.receive(Attachment::Model, batch.at as usize, batch.bytes);
                round.has_model = last;
                if last && hash.finalize_reset()[..] != terms.model {
                    return Err(Reason::Corrupt.into());
                }
            }
            (Progress::Frozen { present, digest, founding }, _) => {
                for (index, record) in records {
                    *digest = self.oracle.keys()?.digest("neighbour", digest, record);
                    if self.take_neighbour(round, index as u16, record, founding.is_some())? {
                        present.insert(index as u16);
                    }
                }
                if last {
                    self.end_frozen(round, present, *digest, founding.as_ref())?;
                }
            }
            (Progress::Result { total_weight }, _) => {
                for (strip, record) in records {
                    self.take_sums(round, strip, record, total_weight)?;
                }
            }
            (_, Doc::Layout) => {
                self.app.receive(Attachment::Layout, batch.at as usize, batch.bytes);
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
        fetch.next += count;
        round.fetch = (!last).then_some(fetch);
        Ok(last && batch.doc == Doc::Result)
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
        let cohort = truncate(&context.0);
        let founds = with_masks
            && terms.keying == Keying::Found
            && self.standing.open(&cohort, terms.graph.degree)?.is_none();
        if founds {
            self.standing.clear(terms.graph.degree)?;
        }
        self.engine.clear_key();
        round.key = if with_masks { Key::Masks } else { Key::Nothing };
        let digest =
            self.oracle.keys()?.digest("place", &seat.to_le_bytes(), &lambda.to_le_bytes());
        Ok(Progress::Frozen {
            present: Neighbours::NONE,
            digest,
            founding: founds.then_some(cohort),
        })
    }

    /// Adds one neighbour's mask to `r_i`. Returns whether that neighbour is in the frozen set.
    fn take_neighbour(
        &mut self,
        round: &Round,
        index: u16,
        record: &[u8],
        founding: bool,
    ) -> Result<bool, Stop> {
        let mut r = Reader(record);
        let (present, public_key) = (r.flag()?, r.rest());
        let masks = present && round.key == Key::Masks;
        let secret = masks.then(|| self.pair_secret(round, index, public_key)).transpose()?;
        if let Some(secret) = &secret {
            let Announcement { terms, context } = &round.announcement;
            let seat = round.place()?.seat;
            let sign =
                if seat < terms.graph.neighbour(seat, index) { Sign::Plus } else { Sign::Minus };
            self.engine.add_mask(&context.pair_seed(secret), sign);
        }
        if founding {
            self.standing.put(index, secret.as_ref())?;
        }
        Ok(present)
    }

    fn end_frozen(
        &mut self,
        round: &mut Round,
        present: &Neighbours,
        digest: Digest,
        founding: Option<&CohortId>,
    ) -> Result<(), Stop> {
        let terms = &round.announcement.terms;
        if present.count() < terms.threshold.into() {
            return Err(Reason::BelowFloor.into());
        }
        self.oracle.pin(Pin::Neighbours, digest)?;
        if let Some(cohort) = founding {
            self.standing.commit(cohort, terms.graph.degree)?;
        }
        round.frozen = Some(present.clone());
        if round.key == Key::Masks {
            // r_i = Σ ±mask / λ_i, so that Σ λ_i r_i = 0.
            match round.place()?.lambda {
                1 => {}
                lambda => self.engine.divide_key(lambda),
            }
            self.engine.add_secret_key(&self.oracle.keys()?.key_seed());
            round.key = Key::Encrypting;
        }
        Ok(())
    }

    /// The secret shared with a neighbour: agreed on now, or kept by the standing cohort.
    pub(super) fn pair_secret(
        &mut self,
        round: &Round,
        index: u16,
        public_key: &[u8],
    ) -> Result<PairSecret, Stop> {
        if round.resumes_cohort() {
            return Ok(self.standing.get(index)?.ok_or(Reason::NoCohort)?);
        }
        let (keys, seat) = (self.oracle.keys()?, round.place()?.seat);
        let seats = [seat, round.announcement.terms.graph.neighbour(seat, index)];
        Ok(keys.context.pair_secret(&keys.mask_secret(), Reader(public_key).array()?, seats))
    }

    /// The key of a box between this client and another, from one seat to the other.
    pub(super) fn box_key(
        &mut self,
        round: &Round,
        [from, to]: [u32; 2],
        public_key: &[u8],
    ) -> Result<BoxKey, Stop> {
        let Announcement { terms, context } = &round.announcement;
        if round.resumes_cohort() {
            let seat = round.place()?.seat;
            let other = if from == seat { to } else { from };
            let index = terms.graph.index(seat, other).ok_or(Reason::Forbidden)?;
            return Ok(context.standing_box_key(&self.pair_secret(round, index, &[])?, from, to));
        }
        Ok(context.box_key(
            &self.oracle.keys()?.seal_secret(),
            Reader(public_key).array()?,
            from,
            to,
        ))
    }

    fn take_result_key(&mut self, round: &mut Round, record: &[u8]) -> Result<(), Stop> {
        let output = round.announcement.terms.output.ok_or(Reason::Forbidden)?;
        let (public_key, sealed) = record.split_at(record.len() - (32 + TAG));
        let wrapping = self.box_key(round, [output, round.place()?.seat], public_key)?;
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
        let announcement = &round.announcement;
        let mut opened = Zeroizing::new([0; 16 * STRIP]);
        let bytes = match &round.result_key {
            Some(key) => key.open(strip, record, &mut *opened).ok_or(Reason::Corrupt)?,
            None => record,
        };
        let mut sums = Zeroizing::new([0; STRIP]);
        announcement.terms.read_sums(bytes, &mut *sums);
        let (start, sums) = match strip {
            0 => {
                let terms = &announcement.terms;
                let heaviest = u64::from(terms.graph.seats) * u64::from(terms.max_weight);
                let weight = u64::try_from(announcement.encoding().integer(sums[0])).ok();
                *total_weight =
                    weight.filter(|&weight| weight <= heaviest).ok_or(Reason::Corrupt)?;
                (0, &sums[1..])
            }
            _ => (strip as usize * STRIP - 1, &sums[..]),
        };
        let len = sums.len().min(announcement.values() - start);
        self.app.sums(announcement, *total_weight, start, &sums[..len]);
        Ok(())
    }
}
