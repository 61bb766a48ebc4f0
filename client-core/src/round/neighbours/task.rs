//! What a client sends before it knows the roster: its keys, its sealed shares and `b_i`.

use super::finish::Release;
use super::work::Effort;
use super::{Key, Party, Round, Stop};
use crate::keys::shamir;
use crate::keys::{Keys, SEALED_SHARES, Sealed, hash, public_key};
use crate::round::plaintext::{self, Survey, Value};
use crate::round::strips;
use crate::round::update::Application;
use crate::sampling::secret::RoundSeed;
use crate::scheme::add_plaintext;
use crate::storage::oracle::{Pin, Refusal};
use crate::storage::pads::Kind;
use crate::wire::announcement::{Keying, Policy};
use crate::wire::{Batch, Doc, Malformed, Reader, Reason, Writer};
use embedded_storage::nor_flash::NorFlash;
use rand_core::CryptoRng;
use zeroize::Zeroizing;

/// What a task gave.
pub(super) enum Made {
    /// This many bytes of records.
    Records(usize),
    /// Nothing yet: the update is not ready.
    Nothing,
    /// Nothing yet: the pads have failed, so the neighbours must be fetched again.
    Lacking,
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash> Party<F, W, A, P, S> {
    /// Makes some more of the records of a task. They depend only on the task and on what is pinned,
    /// so a repeated task gives the same bytes (rule 2).
    #[inline(never)]
    pub(super) fn perform(
        &mut self,
        round: &mut Round,
        task: Batch<'_>,
        buffer: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Made, Stop> {
        let terms = &round.announcement.terms;
        let (record, count) = (terms.record(task.doc), usize::from(task.count));
        if !terms.fits(task.doc, task.at, task.count, buffer.len())
            || task.bytes.len() != count * record.input
        {
            return Err(Malformed::Field.into());
        }
        if task.doc == Doc::Upload && !self.commit(round, task.at, buffer)? {
            return Ok(Made::Nothing);
        }
        let (made, at) = (round.work.made, task.at + round.work.made as u32);
        let terms = &round.announcement.terms;
        let room = &mut buffer[terms.sent_len(task.doc, task.at..at)..];
        let piece = match task.doc {
            Doc::Upload | Doc::Finish => {
                strips::piece(terms, task.doc, at, count - made, room.len())
            }
            _ => 1,
        };
        let input = &task.bytes[made * record.input..][..record.input];
        let out = &mut room[..piece * record.len];
        match task.doc {
            Doc::Keys => self.join(round, out, rng)?,
            Doc::Upload => {
                let wide = plaintext::is_wide(&self.app, &round.announcement);
                let upload = if wide { Self::upload::<i128> } else { Self::upload::<i32> };
                if !upload(self, round, at, out)? {
                    return Ok(Made::Lacking);
                }
            }
            Doc::Finish => Release::new(self, round)?.finish(at, out)?,
            _ if record.input == 0 => return Err(Malformed::Field.into()),
            Doc::Shares => self.share(round, at as u16, input, out)?,
            doc => Release::new(self, round)?.answer(doc, at, input, out)?,
        }
        let terms = &round.announcement.terms;
        strips::shorten(terms, task.doc, at, out);
        round.work.made += piece;
        if round.work.made < count {
            return Err(Stop::Busy);
        }
        Ok(Made::Records(terms.sent_len(task.doc, task.at..task.at + count as u32)))
    }

    /// Takes this round's 32 fresh bytes, stores them, and only then shows the public keys (rule 8).
    #[inline(never)]
    fn join(
        &mut self,
        round: &mut Round,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<(), Stop> {
        let context = round.announcement.context;
        if self.oracle.keys().is_err() {
            let standing = match round.announcement.terms.keying {
                Keying::Resume(cohort) => {
                    Some(self.scan(round, cohort, None)?.ok_or(Reason::NoCohort)?)
                }
                _ => None,
            };
            let mut seed = Zeroizing::new([0; 32]);
            rng.fill_bytes(&mut *seed);
            if let Some(standing) = standing {
                *seed = hash("standing round", &[&context.0, standing.root.expose(), &*seed]);
            }
            let keys = Keys::new(RoundSeed::new(*seed), context);
            self.oracle.setup(round.announcement.round(), keys)?;
        }
        let keys = self.oracle.keys()?;
        let mut w = Writer::new(out);
        w.put(&context.tag(&keys.key_seed()));
        if !round.resumes_cohort() {
            w.put(&public_key(keys.mask_secret().expose()));
            w.put(&public_key(keys.seal_secret().expose()));
        }
        Ok(())
    }

    /// Seals to one neighbour its shares of the mask secret and of the key seed.
    #[inline(never)]
    fn share(
        &mut self,
        round: &mut Round,
        index: u16,
        input: &[u8],
        out: &mut [u8],
    ) -> Result<(), Stop> {
        let terms = &round.announcement.terms;
        if terms.policy != Policy::Resilient {
            return Err(Reason::Forbidden.into());
        }
        out.fill(0);
        let mut r = Reader(input);
        if !r.flag()? {
            return Ok(());
        }
        let seat = round.place()?.seat;
        let (other, threshold) = (terms.graph.neighbour(seat, index), terms.threshold);
        let key = self.box_key(round, [seat, other], r.rest())?;
        let keys = self.oracle.keys()?;
        let (mut secrets, mut share) = (Zeroizing::new([0; 64]), Zeroizing::new([0; 64]));
        secrets[..32].copy_from_slice(keys.mask_secret().expose());
        // An output client's key is all that hides the result from the aggregator.
        if !round.is_output() {
            secrets[32..].copy_from_slice(keys.key_seed().expose());
        }
        shamir::deal(&secrets, &keys.dealer_seed(), threshold, index as u8 + 1, &mut share);
        out[..64].copy_from_slice(&*share);
        key.seal(Sealed::Shares as u32, &mut out[..SEALED_SHARES]);
        Ok(())
    }

    /// Rule 1: pins the update before any of it leaves, or checks it against the one pinned.
    /// Returns `false` if there is no update yet.
    #[inline(never)]
    fn commit(&mut self, round: &mut Round, at: u32, scratch: &mut [u8]) -> Result<bool, Stop> {
        if round.committed.is_some() {
            return Ok(true);
        }
        let spent = self.oracle.is_pinned(Pin::Update);
        if at > 0 && !spent {
            return Err(Reason::StateLost.into());
        }
        if let Effort::Nothing = round.work.effort
            && self.app.prepare(&round.announcement)
        {
            if self.app.weight() == 0 && !spent {
                return Err(Reason::NoWeight.into());
            }
            round.work.effort = Effort::Surveying(Survey::new(self.oracle.keys()?));
            return Err(Stop::Busy);
        }
        let Effort::Surveying(survey) = &mut round.work.effort else {
            if self.app.is_busy() {
                return Err(Stop::Busy);
            } else if !spent && !self.has_pads(round)? {
                self.precompute(round, scratch)?;
            }
            return Ok(false);
        };
        let (announcement, weight) = (&round.announcement, self.app.weight());
        if !survey.read(&self.app, announcement) {
            return Err(Stop::Busy);
        }
        let (digest, fits) = survey.finish(announcement, weight);
        round.work.effort = Effort::Nothing;
        if !(self.settings.clamp || fits) {
            return Err(Reason::OutOfRange.into());
        }
        self.oracle.write(announcement.terms.ciphertext_strips(), Some(digest)).map_err(
            |refusal| match refusal {
                Refusal::Conflict => Stop::Leave(Reason::UpdateChanged),
                other => other.into(),
            },
        )?;
        round.committed = Some(plaintext::clamped_weight(weight, announcement));
        Err(Stop::Busy)
    }

    /// `b_i = -a(sk_i + r_i) + e_i + Δ m_i`, from strip `at` on. Returns `false` if it has neither
    /// pads nor the key.
    #[inline(never)]
    fn upload<V: Value>(
        &mut self,
        round: &mut Round,
        at: u32,
        out: &mut [u8],
    ) -> Result<bool, Stop> {
        let weight = round.committed.ok_or(Reason::Forbidden)?;
        let has_pad = self.take_precomputed(round, Kind::Pad, at, out)?;
        let (announcement, app, clamp) = (&round.announcement, &self.app, self.settings.clamp);
        let values =
            |start, out: &mut [V]| plaintext::clamped(app, announcement, clamp, start, out);
        if has_pad {
            add_plaintext(&announcement.terms.params, at, weight, values, out);
        } else if round.key == Key::Encrypting {
            if self.engine.prepare(at) {
                return Err(Stop::Busy);
            }
            let noise = self
                .oracle
                .read(announcement.terms.ciphertext_strips())
                .ok_or(Reason::StateLost)?;
            self.engine.encrypt(at, &noise, weight, values, out);
        } else {
            return Ok(false);
        }
        strips::fill_check(&announcement.terms, at, weight, &values, out);
        Ok(true)
    }

    /// Loads `λ_i sk_i` into the engine.
    pub(super) fn load_decryption_key(&mut self, round: &mut Round) -> Result<(), Stop> {
        if round.key != Key::Decrypting {
            // A zero share that is half built goes with the key, and so must its fetch.
            round.fetch = None;
            self.engine.clear_key();
            self.engine.defer_secret_key(self.oracle.keys()?.key_seed(), round.place()?.lambda);
            round.key = Key::Decrypting;
        }
        Ok(())
    }

    /// `h_i = λ_i a sk_i - λ_i e_i + ẽ_i`, from strip `at` on, with `e_i` read from the oracle.
    pub(super) fn partial_decrypt(
        &mut self,
        round: &mut Round,
        at: u32,
        out: &mut [u8],
    ) -> Result<(), Stop> {
        self.load_decryption_key(round)?;
        if self.engine.prepare(at) {
            return Err(Stop::Busy);
        }
        let noise = self
            .oracle
            .read(round.announcement.terms.ciphertext_strips())
            .ok_or(Reason::StateLost)?;
        let fresh = self.oracle.keys()?.fresh_noise();
        self.engine.partial_decrypt(at, round.place()?.lambda, &noise, &fresh, out);
        Ok(())
    }
}
