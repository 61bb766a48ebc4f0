//! The client of the `strict` and `resilient` policies, whose masks cancel between neighbours.
//!
//! The aggregator names a task, such as "send `b_i` from strip 40 on". The client first fetches what
//! that task rests on, and pins it in the oracle ([`fetch`]), then makes the records ([`task`] and
//! [`finish`]). All it holds in RAM can be fetched again, so a reboot needs no code of its own.
//! Each call does a bounded part of that ([`work`]).

mod fetch;
mod finish;
mod precompute;
mod task;
mod work;

use super::settings::Settings;
use super::{Outcome, Participant, Progress, Stop};
use crate::error::Error;
use crate::keys::graph::Neighbours;
use crate::round::update::Application;
use crate::sampling::secret::BoxKey;
use crate::scheme::Engine;
use crate::storage::flash::{NoFlash, Pages, Sweep};
use crate::storage::oracle::{Oracle, Refusal};
use crate::storage::pads::Pads;
use crate::storage::standing::Standing;
use crate::wire::announcement::{Announcement, Keying, Terms};
use crate::wire::{Ask, Batch, Doc, HEADER, MAX_FRAME, MIN_FRAME, Reason, Reply, Request, Say};
use embedded_storage::nor_flash::NorFlash;
use rand_core::CryptoRng;

/// What the caller does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[must_use]
pub enum Step {
    /// Send this many bytes of the request buffer, and step with the reply. Sending twice is harmless.
    Send(usize),
    /// There is nothing to do yet. Sleep, then step with no reply.
    Wait,
    /// A round is over for this client, and its secrets are erased. Step with no reply for the next.
    Done {
        /// The round's number.
        round: u64,
        /// How it ended.
        outcome: Outcome,
    },
}

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoRound => Reason::StateLost.into(),
            Refusal::Conflict => Reason::RoundChanged.into(),
            Refusal::Fault(error) => error.into(),
        }
    }
}

/// The client's seat, and its public weight `λ_i`.
#[derive(Clone, Copy)]
struct Place {
    seat: u32,
    lambda: u32,
}

/// What the engine's key polynomial holds.
#[derive(Clone, Copy, PartialEq)]
enum Key {
    Nothing,
    /// Part of the zero share, while the neighbours' keys arrive.
    Masks,
    /// `sk_i + r_i`.
    Encrypting,
    /// `λ_i sk_i`.
    Decrypting,
}

/// Which precomputed strips may be used.
#[derive(Clone, Copy, PartialEq)]
enum Precomputed {
    Unchecked,
    /// None were made, or one has failed its check.
    Nothing,
    /// The pads were marked spent before this boot.
    SharesOnly,
    Everything,
}

/// What may still hold secrets of an ended round.
#[derive(Clone, Copy)]
enum Untidy {
    Everything,
    Pads(Sweep),
    Nothing,
}

/// What a client knows of a round. Each `Option` is filled once its content is checked and pinned.
struct Round {
    announcement: Announcement,
    /// Whether the standing secrets, if it rests on any, have been found intact.
    has_cohort: bool,
    has_clauses: bool,
    has_deltas: bool,
    accepted: bool,
    place: Option<Place>,
    frozen: Option<Neighbours>,
    has_model: bool,
    /// The weight of the update whose digest was checked since the application last changed.
    committed: Option<u32>,
    roster: Option<finish::Roster>,
    result_key: Option<BoxKey>,
    key: Key,
    precomputed: Precomputed,
    fetch: Option<fetch::Fetch>,
    work: work::Work,
}

impl Round {
    fn place(&self) -> Result<Place, Reason> {
        self.place.ok_or(Reason::Forbidden)
    }

    fn is_output(&self) -> bool {
        self.place.is_some_and(|place| Some(place.seat) == self.announcement.terms.output)
    }

    fn resumes_cohort(&self) -> bool {
        matches!(self.announcement.terms.keying, Keying::Resume(_))
    }
}

/// The parts of a client that outlast a round.
struct Party<F, W: AsMut<[u32]>, A, P, S> {
    oracle: Oracle<F>,
    engine: Engine<W>,
    app: A,
    pads: Pads<P>,
    standing: Standing<S>,
    settings: Settings,
    /// Whether storing pads has failed in this round.
    pads_failed: bool,
}

/// One client of a fleet.
///
/// `F` is the flash of the noise oracle, `W` the workspace of the ring arithmetic, and `A` the
/// [`Application`]. `P` and `S` are the storage for [pads](Self::with_pads) and for a
/// [standing cohort](Self::with_standing).
pub struct Client<F, W: AsMut<[u32]>, A, P = NoFlash, S = NoFlash> {
    party: Party<F, W, A, P, S>,
    round: Option<Round>,
    /// The round in hand.
    number: u64,
    /// The last round that is over for this client.
    settled: u64,
    /// The task that the documents being fetched are for.
    goal: Doc,
    /// Why it leaves the round in hand, until it has told the aggregator.
    leaving: Option<Reason>,
    /// An ending that the caller has not been told yet.
    closing: Option<Outcome>,
    untidy: Untidy,
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application> Client<F, W, A> {
    /// Starts a client, or resumes the round that `flash` holds. The flash may have any contents, and
    /// needs two pages; more spread the wear. The client declines rounds for which `workspace` is
    /// shorter than [`workspace_words`](crate::workspace_words).
    ///
    /// <div class="warning">
    ///
    /// The client erases and writes **all** of `flash`, from offset 0. A HAL's driver usually covers
    /// the whole chip, your program included. Give it a [`FlashRegion`](crate::FlashRegion) of that.
    ///
    /// </div>
    pub fn new(flash: F, workspace: W, app: A, settings: Settings) -> Result<Self, Error> {
        let oracle = Oracle::open(flash)?;
        Ok(Self {
            number: oracle.round(),
            settled: oracle.round(),
            party: Party {
                oracle,
                engine: Engine::new(workspace),
                app,
                pads: Pads(Pages(NoFlash)),
                standing: Standing(Pages(NoFlash)),
                settings,
                pads_failed: false,
            },
            round: None,
            goal: Doc::Keys,
            leaving: None,
            closing: None,
            untidy: Untidy::Everything,
        })
    }
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash> Client<F, W, A, P, S> {
    /// Gives the client storage to precompute in while [`Application::prepare`] returns `false`.
    /// It needs as much as the client uploads, plus 32 bytes for each frame of that and for each 1,024
    /// values; with less, it does not precompute.
    /// What is stored there is as secret as the update, and is erased when the round ends.
    /// As in [`new`](Client::new), all of `storage` is the client's to erase.
    pub fn with_pads<Q: NorFlash>(self, storage: Q) -> Client<F, W, A, Q, S> {
        self.with_storage(|_, standing| (Pads(Pages(storage)), standing))
    }

    /// Gives the client storage for the secrets of one standing cohort: 32 bytes for each member.
    /// Without it, the client declines such rounds. Founding a cohort replaces the one stored.
    /// As in [`new`](Client::new), all of `storage` is the client's to erase.
    pub fn with_standing<T: NorFlash>(self, storage: T) -> Client<F, W, A, P, T> {
        self.with_storage(|pads, _| (pads, Standing(Pages(storage))))
    }

    fn with_storage<Q, T>(
        self,
        replace: impl FnOnce(Pads<P>, Standing<S>) -> (Pads<Q>, Standing<T>),
    ) -> Client<F, W, A, Q, T> {
        let Party { oracle, engine, app, pads, standing, settings, .. } = self.party;
        let (pads, standing) = replace(pads, standing);
        let party = Party { oracle, engine, app, pads, standing, settings, pads_failed: false };
        let Self { number, settled, goal, leaving, closing, .. } = self;
        Client {
            party,
            round: None,
            number,
            settled,
            goal,
            leaving,
            closing,
            untidy: Untidy::Everything,
        }
    }

    /// The application.
    pub fn app(&self) -> &A {
        &self.party.app
    }

    /// The application, to change. If an upload has begun, a changed update ends it.
    pub fn app_mut(&mut self) -> &mut A {
        if let Some(round) = &mut self.round {
            round.committed = None;
            if let work::Effort::Surveying(_) = round.work.effort {
                round.work.effort = work::Effort::Nothing;
            }
        }
        &mut self.party.app
    }

    /// Takes the aggregator's reply to the last request, and writes the next request.
    ///
    /// Pass no reply to start, after [`Step::Wait`] or [`Step::Done`], after an error, and on a new
    /// connection. No frame in either direction will be longer than `request`, which needs 256 bytes
    /// for a one-limb round and 1,024 for any; more than 65,519 go unused. `rng` gives 32 bytes a round.
    pub fn step(
        &mut self,
        reply: Option<&[u8]>,
        request: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Step, Error> {
        loop {
            return Ok(match self.advance(reply, request, rng)? {
                Progress::Send(len) => Step::Send(len),
                Progress::Busy => continue,
                Progress::Wait | Progress::Uploaded { .. } => Step::Wait,
                Progress::Done { round, outcome } => Step::Done { round, outcome },
            });
        }
    }
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash> Participant
    for Client<F, W, A, P, S>
{
    type App = A;

    const USES_TRUSTEES: bool = false;

    fn advance(
        &mut self,
        reply: Option<&[u8]>,
        request: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Error> {
        let frame = request.len().min(MAX_FRAME);
        let out = &mut request[..frame];
        if frame < MIN_FRAME {
            return Err(Error::BufferTooSmall);
        }
        if self.closing.is_none() {
            if !self.tidy()? {
                return Ok(Progress::Busy);
            }
            let progress = match (self.leaving, reply) {
                (Some(reason), _) => Err(reason.into()),
                (None, None) => Ok(self.poll(self.party.settings.hold_ms, out)),
                (None, Some(reply)) => self.answer(Reply::parse(reply)?, out, rng),
            };
            match progress {
                Ok(progress) => {
                    self.round.iter_mut().for_each(|round| round.work.end());
                    return Ok(progress);
                }
                Err(Stop::Busy) => return Ok(Progress::Busy),
                Err(Stop::Fault(error)) => {
                    // A document that is half taken in cannot be trusted to go on.
                    self.round = None;
                    return Err(error);
                }
                Err(Stop::Leave(reason)) => {
                    (self.leaving, self.closing) = (Some(reason), Some(Outcome::Left(reason)));
                }
            }
        }
        self.close(out)
    }

    fn withdraw(&mut self, reason: Reason) {
        if self.closing.is_none() {
            self.leaving = (self.is_live() || self.round.is_some()).then_some(reason);
        }
    }

    fn terms(&self) -> Option<&Terms> {
        self.round.as_ref().map(|round| &round.announcement.terms)
    }

    fn app(&self) -> &A {
        self.app()
    }

    fn app_mut(&mut self) -> &mut A {
        self.app_mut()
    }
}

impl<F: NorFlash, W: AsMut<[u32]>, A: Application, P: NorFlash, S: NorFlash> Client<F, W, A, P, S> {
    fn is_live(&self) -> bool {
        self.party.oracle.keys().is_ok()
    }

    fn ask(&self, ask: Ask<'_>, out: &mut [u8]) -> Progress {
        Progress::Send(Request { round: self.number, frame: out.len() as u16, ask }.emit(out))
    }

    fn poll(&self, hold_ms: u16, out: &mut [u8]) -> Progress {
        let live = self.is_live();
        let round = if live { self.number } else { self.settled };
        let ask = Ask::Poll { live, hold_ms };
        Progress::Send(Request { round, frame: out.len() as u16, ask }.emit(out))
    }

    fn answer(
        &mut self,
        reply: Reply<'_>,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Stop> {
        if let Say::Wait | Say::Later { .. } = reply.say {
            return Ok(Progress::Wait);
        }
        let invites = matches!(reply.say, Say::Task(Batch { doc: Doc::Keys, .. }));
        if reply.round <= self.settled && !self.is_live() && !invites {
            // A late word about a round whose outcome the caller already has.
            return Ok(Progress::Wait);
        }
        if reply.round != self.number {
            if self.is_live() || matches!(reply.say, Say::Data(_)) {
                return Ok(self.poll(0, out));
            }
            self.number = reply.round;
            self.round = None;
        }
        if let (Some(round), Say::Data(batch) | Say::Task(batch)) = (&mut self.round, &reply.say) {
            round.work.resume(batch);
        }
        match reply.say {
            Say::Ended(ending) => self.finish(Outcome::Ended(ending), out),
            Say::Data(batch) => {
                let party = &mut self.party;
                let delivered = match &mut self.round {
                    Some(round) => party.take(round, batch)?,
                    None if batch.doc == Doc::Announcement => {
                        party.admit(self.number, batch.bytes, out.len(), &mut self.round)?;
                        false
                    }
                    None => return Ok(self.poll(0, out)),
                };
                if !delivered {
                    self.pursue(None, out, rng)
                } else if party.app.save() {
                    self.finish(Outcome::Delivered, out)
                } else {
                    Ok(Progress::Wait)
                }
            }
            Say::Task(task) => {
                self.goal = task.doc;
                self.pursue(Some(task), out, rng)
            }
            _ => Ok(Progress::Wait),
        }
    }

    /// Fetches the next thing that the goal rests on; with nothing missing, does the task.
    fn pursue(
        &mut self,
        task: Option<Batch<'_>>,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Stop> {
        if !self.is_live() {
            // Rule 8: a client never enters a round twice, nor one that it has no record of joining.
            if self.goal != Doc::Keys {
                return Err(Reason::StateLost.into());
            } else if self.number <= self.party.oracle.round() {
                return Err(Reason::StaleRound.into());
            }
        }
        let Some(round) = &mut self.round else {
            return Ok(self.ask(Ask::Get(Doc::Announcement, 0), out));
        };
        if let Some((doc, at)) = self.party.next_fetch(round, self.goal)? {
            return Ok(self.ask(Ask::Get(doc, at), out));
        }
        let Some(task) = task else { return Ok(self.poll(0, out)) };
        Ok(match self.party.perform(round, task, &mut out[HEADER..], rng)? {
            task::Made::Records(len) => {
                let _header = self.ask(Ask::Put(task.doc, task.at, &[]), out);
                Progress::Send(HEADER + len)
            }
            task::Made::Nothing => Progress::Wait,
            task::Made::Lacking => self.poll(0, out),
        })
    }

    fn finish(&mut self, outcome: Outcome, out: &mut [u8]) -> Result<Progress, Stop> {
        self.closing = Some(outcome);
        Ok(self.close(out)?)
    }

    /// Wipes the round from RAM and erases it from flash (rule 9), and only then says that it is over.
    #[inline(never)]
    fn close(&mut self, out: &mut [u8]) -> Result<Progress, Error> {
        (self.round, self.settled, self.party.pads_failed) = (None, self.number, false);
        self.party.engine.wipe();
        if self.is_live() {
            self.untidy = Untidy::Everything;
            self.party.oracle.erase()?;
            self.untidy = Untidy::Pads(Sweep::default());
        }
        if !self.tidy()? {
            return Ok(Progress::Busy);
        }
        if let Some(reason) = self.leaving.take() {
            return Ok(self.ask(Ask::Leave(reason), out));
        }
        let done = |outcome| Progress::Done { round: self.number, outcome };
        Ok(self.closing.take().map_or(Progress::Wait, done))
    }

    /// Erases some more of an ended round, and returns whether nothing is left of it.
    fn tidy(&mut self) -> Result<bool, Error> {
        if self.is_live() {
            return Ok(true);
        }
        if let Untidy::Everything = self.untidy {
            self.party.oracle.purge()?;
            self.untidy = Untidy::Pads(Sweep::default());
        }
        if let Untidy::Pads(sweep) = &mut self.untidy
            && self.party.pads.sweep(sweep)?
        {
            self.untidy = Untidy::Nothing;
        }
        Ok(matches!(self.untidy, Untidy::Nothing))
    }
}
