//! From an update to its ticket and `b_i`, a bounded piece of work at a time.
//!
//! ```text
//! 32 fresh bytes, S ── C ─┬─ the key of the update's digest
//!                         └─ digest ─┬─ E ─ with each trustee ─ k_ij, MAC
//!                                    ├─ ML-KEM's coins
//!                                    └─ e_i
//! ```
//!
//! Every secret of an attempt derives from the update's digest, so another update has another key. That
//! is rule 1, and it holds even if the generator repeats itself.

use super::bound::{Shrink, Squares};
use super::zeros::OrZeros;
use super::{Kem, Party, Round};
use crate::arithmetic::params::STRIP;
use crate::keys::ticket::{HEAD, MAX_TRUSTEES, Meeting, Ticket};
use crate::keys::{Digest, Keys, hash, public_key};
use crate::round::plaintext::{self, Survey, Value};
use crate::round::update::Application;
use crate::round::{Progress, Stop, strips};
use crate::sampling::secret::{PairSeed, RoundSeed};
use crate::scheme::Sign;
use crate::wire::announcement::{ATTEMPT, Announcement};
use crate::wire::{Ask, Batch, Doc, HEADER, Malformed, Reason, Request};
use rand_core::CryptoRng;
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

/// The work on an upload.
#[derive(Default)]
pub(super) struct Upload {
    update: Update,
    /// Whether the application withdrew from a round with noise before it had an update.
    has_withdrawn: bool,
    /// This round's fresh bytes, once there is an update.
    fresh: Option<RoundSeed>,
    attempt: Option<Attempt>,
    /// The strip that the frame in the request buffer starts at, and how many it has so far.
    frame: Option<(u32, usize)>,
}

/// What is known of the update.
#[derive(Default)]
#[allow(clippy::large_enum_variant, reason = "there is no allocator")]
enum Update {
    #[default]
    Unready,
    Measuring(Squares),
    Surveying(Survey, Shrink),
    /// It has not changed since the attempt's digest was taken.
    Known {
        weight: u32,
        shrink: Shrink,
    },
}

impl Drop for Update {
    fn drop(&mut self) {
        if let Self::Known { weight, .. } = self {
            weight.zeroize();
        }
        if let Self::Known { shrink, .. } | Self::Surveying(_, shrink) = self {
            shrink.zeroize();
        }
    }
}

/// The secrets and the ticket that belong to one update.
struct Attempt {
    digest: Digest,
    keys: Keys,
    head: [u8; HEAD],
    macs: [Digest; MAX_TRUSTEES],
    /// The seed that is agreed with each trustee.
    masks: heapless::Vec<PairSeed, MAX_TRUSTEES, u8>,
    next: Work,
}

/// What is left to do for a ticket, from some trustee on.
enum Work {
    Encapsulate(usize),
    Agree(usize),
    Mask(usize),
    Nothing,
}

impl Upload {
    /// The application may have changed.
    pub fn doubt(&mut self) {
        self.update = Update::Unready;
        self.frame = None;
    }

    /// There will be no update, unless there is one already.
    pub fn give_up(&mut self) {
        self.has_withdrawn |= matches!(self.update, Update::Unready);
    }

    /// The request buffer no longer holds the start of a frame.
    pub fn abandon_frame(&mut self) {
        self.frame = None;
    }

    /// The name of the present attempt, or nothing.
    pub fn name(&self) -> &[u8] {
        self.attempt.as_ref().map_or(&[], Attempt::name)
    }

    /// Rule 25: a secret that is not `E`, and that changes with anything that changes the message.
    pub fn message_secret(
        &self,
        kem: &impl Kem,
        trustees: usize,
        [prologue, record]: [&[u8]; 2],
    ) -> Option<Zeroizing<[u8; 32]>> {
        let attempt =
            self.attempt.as_ref().filter(|attempt| matches!(attempt.next, Work::Nothing))?;
        let (Keys { seed, context }, ticket) = (&attempt.keys, attempt.ticket(kem, trustees));
        let parts = [
            seed.expose(),
            &context.0,
            &ticket.body(),
            ticket.macs.as_flattened(),
            prologue,
            record,
        ];
        Some(Zeroizing::new(hash("upload message", &parts)))
    }
}

impl Attempt {
    /// Its frames carry this, so that the aggregator never joins parts of two attempts.
    fn name(&self) -> &[u8] {
        &self.head[1..][..ATTEMPT]
    }

    fn ephemeral(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(*self.keys.mask_secret().expose())
    }

    fn ticket<'a>(&'a self, kem: &'a impl Kem, trustees: usize) -> Ticket<'a> {
        Ticket {
            head: &self.head,
            ciphertexts: kem.ciphertexts(trustees),
            macs: &self.macs[..trustees],
        }
    }
}

impl<W: AsMut<[u32]>, A: Application, K: Kem> Party<W, A, K> {
    /// Does the next piece of work towards the frame that `task` asks for.
    #[inline(never)]
    pub(super) fn upload(
        &mut self,
        round: &mut Round,
        task: Batch<'_>,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Stop> {
        if let Some(progress) = self.survey(round, rng)? {
            return Ok(progress);
        }
        let Some(attempt) = &mut round.upload.attempt else { return Ok(Progress::Wait) };
        if !matches!(attempt.next, Work::Nothing) {
            self.agree(&round.announcement, &round.briefing.trustees, attempt)?;
            return Ok(Progress::Busy);
        }
        // Unless the aggregator holds the start of this very attempt, it begins with the ticket.
        let goes_on = task.bytes == attempt.name() && matches!(task.doc, Doc::Ticket | Doc::Upload);
        let (doc, at) = if goes_on { (task.doc, task.at) } else { (Doc::Ticket, 0) };
        let ask = Ask::Put(doc, at, attempt.name());
        Request { round: round.announcement.round(), frame: out.len() as u16, ask }.emit(out);
        let records = &mut out[HEADER + ATTEMPT..];
        let len = if doc == Doc::Ticket {
            let ticket = attempt.ticket(&self.kem, round.briefing.trustees.len());
            Some(
                records
                    .iter_mut()
                    .zip(ticket.bytes().skip(at as usize))
                    .map(|(to, from)| *to = *from)
                    .count(),
            )
        } else if plaintext::is_wide(&self.app, &round.announcement) {
            self.encrypt::<i128>(round, task, records)?
        } else {
            self.encrypt::<i32>(round, task, records)?
        };
        Ok(len.map_or(Progress::Busy, |len| Progress::Send(HEADER + ATTEMPT + len)))
    }

    /// Has the update made and reads it. Returns nothing once there is an attempt that belongs to it.
    #[inline(never)]
    fn survey(
        &mut self,
        round: &mut Round,
        rng: &mut impl CryptoRng,
    ) -> Result<Option<Progress>, Reason> {
        let Round { announcement, briefing, upload } = round;
        let (noise, context) = (briefing.noise, announcement.context);
        let mut keys = |upload: &mut Upload| {
            let fresh = upload.fresh.get_or_insert_with(|| {
                let mut bytes = Zeroizing::new([0; 32]);
                rng.fill_bytes(&mut *bytes);
                RoundSeed::new(hash("upload", &[&*self.credential.secret, &*bytes]))
            });
            Keys::new(RoundSeed::new(*fresh.expose()), context)
        };
        let has_withdrawn = upload.has_withdrawn;
        let awaits_app = matches!(upload.update, Update::Unready) && !has_withdrawn;
        if awaits_app && !self.app.prepare(announcement) {
            return Ok(Some(if self.app.is_busy() { Progress::Busy } else { Progress::Wait }));
        }
        let app = OrZeros { app: &self.app, has_withdrawn };
        let digest = match &mut upload.update {
            Update::Known { .. } => return Ok(None),
            Update::Unready => {
                upload.update = match noise {
                    Some(_) => Update::Measuring(Squares::default()),
                    None if app.weight() == 0 => return Err(Reason::NoWeight),
                    None => Update::Surveying(Survey::new(&keys(upload)), Shrink::NONE),
                };
                return Ok(Some(Progress::Busy));
            }
            Update::Measuring(squares) => {
                let bound = noise.map_or(0, |noise| noise.bound);
                let shrink = if plaintext::is_wide(&app, announcement) {
                    squares.read::<i128>(&app, announcement, bound)
                } else {
                    squares.read::<i32>(&app, announcement, bound)
                };
                if let Some(shrink) = shrink {
                    let shrink = shrink.for_weight(app.weight());
                    upload.update = Update::Surveying(Survey::new(&keys(upload)), shrink);
                }
                return Ok(Some(Progress::Busy));
            }
            Update::Surveying(survey, shrink) => {
                if !survey.read(&app, announcement) {
                    return Ok(Some(Progress::Busy));
                }
                let (shrink, weight) = (*shrink, app.weight());
                let (digest, fits) = survey.finish(announcement, weight);
                self.clamped = (weight != 0) & (!fits | (shrink != Shrink::NONE));
                // Under noise every device counts once, even if it sends zeros.
                let weight =
                    noise.map_or_else(|| plaintext::clamped_weight(weight, announcement), |_| 1);
                upload.update = Update::Known { weight, shrink };
                digest
            }
        };
        if !upload.attempt.as_ref().is_some_and(|attempt| attempt.digest.ct_eq(&digest).into()) {
            let seed = RoundSeed::new(hash("attempt", &[keys(upload).seed.expose(), &digest]));
            self.engine.clear_key();
            let (keys, head, next) =
                (Keys::new(seed, context), [K::USED.into(); HEAD], Work::Encapsulate(0));
            upload.attempt = Some(Attempt {
                digest,
                keys,
                head,
                macs: Default::default(),
                masks: heapless::Vec::new(),
                next,
            });
        }
        Ok(Some(Progress::Busy))
    }

    /// One step towards the ticket, and towards `r_i = Σ_j mask(k_ij)`.
    #[inline(never)]
    fn agree(
        &mut self,
        round: &Announcement,
        trustees: &[([u8; 32], [u8; 32])],
        attempt: &mut Attempt,
    ) -> Result<(), Reason> {
        attempt.next = match attempt.next {
            Work::Encapsulate(j) if K::USED && j < trustees.len() => {
                let coins =
                    Zeroizing::new(hash("coins", &[attempt.keys.seed.expose(), &[j as u8]]));
                let made = self.kem.encapsulate(j, &coins);
                made.then_some(Work::Encapsulate(j + 1)).ok_or(Reason::WeakKey)?
            }
            Work::Encapsulate(_) => {
                let ephemeral = public_key(&attempt.ephemeral());
                attempt.head[1..].copy_from_slice(&ephemeral);
                self.public.get_or_insert_with(|| public_key(&self.credential.secret));
                Work::Agree(0)
            }
            Work::Agree(j) => {
                let ticket = attempt.ticket(&self.kem, trustees.len());
                let meeting = Meeting {
                    context: &round.context,
                    device: &self.public.unwrap_or_default(),
                    ephemeral: &ticket.ephemeral(),
                    trustee: &self.credential.trustees()[j],
                    round: &trustees[j].0,
                    ciphertext: ticket.ciphertexts.get(j).map_or(&[], |ciphertext| ciphertext),
                };
                let agreed = meeting.as_device(
                    &self.credential.secret,
                    &attempt.ephemeral(),
                    self.kem.secret(j),
                );
                let agreed = agreed.ok_or(Reason::WeakKey)?;
                attempt.macs[j] = agreed.mac(&ticket.body());
                attempt.masks.push(agreed.seed()).map_err(|_| Reason::OtherTrustees)?;
                Work::Mask(j)
            }
            Work::Mask(j) => {
                if !self.engine.is_lean() {
                    self.engine.add_mask(&attempt.masks[j], Sign::Plus);
                }
                if j + 1 < trustees.len() { Work::Agree(j + 1) } else { Work::Nothing }
            }
            Work::Nothing => Work::Nothing,
        };
        Ok(())
    }

    /// More of `b_i = -a·r_i + e_i + Δ m_i`. Returns the length of the records once all are made.
    #[inline(never)]
    fn encrypt<V: Value>(
        &mut self,
        round: &mut Round,
        task: Batch<'_>,
        records: &mut [u8],
    ) -> Result<Option<usize>, Stop> {
        let Round { announcement, briefing, upload } = round;
        let (terms, count) = (&announcement.terms, usize::from(task.count));
        if !terms.fits(Doc::Upload, task.at, task.count, records.len()) {
            return Err(Malformed::Field.into());
        }
        let (Some(attempt), &Update::Known { weight, shrink }) = (&upload.attempt, &upload.update)
        else {
            return Err(Reason::Forbidden.into());
        };
        let app = OrZeros { app: &self.app, has_withdrawn: upload.has_withdrawn };
        let done = upload
            .frame
            .filter(|&(at, done)| at == task.at && done < count)
            .map_or(0, |frame| frame.1);
        let at = task.at + done as u32;
        let busy = if self.engine.is_lean() {
            self.engine.prepare_lean(at, &attempt.masks)
        } else {
            self.engine.prepare(at)
        };
        if busy {
            return Ok(None);
        }
        let room = &mut records[terms.sent_len(Doc::Upload, task.at..at)..];
        let piece = strips::piece(terms, Doc::Upload, at, count - done, room.len());
        let values = |start: usize, out: &mut [V]| {
            plaintext::plaintext(&app, announcement, start, out);
            match briefing.noise {
                Some(noise) => shrink.apply(announcement, noise.bound, out),
                None => V::clamp(out, announcement.encoding().limit()),
            }
            if start < STRIP {
                out[0] = V::from_wide(announcement.encoding().unit());
            }
        };
        let out = &mut room[..piece * terms.params.strip_bytes()];
        self.engine.encrypt(at, &attempt.keys.noise(), weight, values, out);
        strips::fill_check(terms, at, weight, &values, out);
        strips::shorten(terms, Doc::Upload, at, out);
        upload.frame = Some((task.at, done + piece));
        Ok((done + piece == count).then(|| terms.sent_len(Doc::Upload, task.at..at + piece as u32)))
    }
}
