//! The client of the `trustee` policy: it wakes, uploads once, and sleeps.
//!
//! Its key `r_i` is a sum of masks, one agreed with each trustee, and it sends `b_i = -a·r_i + e_i + Δ m_i`
//! with a ticket from which each trustee gets its mask. Its secrets live in RAM until the upload is
//! acknowledged. After a reboot it starts again with fresh ones, so it needs no flash.
//!
//! ```
//! use ringsum_client::{Application, Participant, Progress, Settings, trustee};
//!
//! /// Takes part in one round, and says whether the upload was stored. `exchange` sends a request,
//! /// and leaves the reply in its place.
//! fn upload(
//!     credential: trustee::Credential,
//!     app: impl Application,
//!     rng: &mut impl rand_core::CryptoRng,
//!     mut exchange: impl FnMut(&[u8], &mut [u8]) -> usize,
//! ) -> Result<bool, ringsum_client::Error> {
//!     let workspace = [0; trustee::workspace_words(1024, 1)];
//!     let mut client = trustee::Client::new(credential, workspace, app, Settings::default());
//!     let (mut request, mut reply, mut len) = ([0; 256], [0; 256], None);
//!     loop {
//!         match client.advance(len.map(|len| &reply[..len]), &mut request, rng)? {
//!             Progress::Send(sent) => len = Some(exchange(&request[..sent], &mut reply)),
//!             Progress::Busy => {}
//!             Progress::Uploaded { .. } => return Ok(true),
//!             // The aggregator may have kept the upload all the same, so this round counts too.
//!             Progress::Done { .. } => return Ok(false),
//!             _ => len = None,
//!         }
//!     }
//! }
//! ```

mod bound;
mod briefing;
mod credential;
mod kem;
mod unprompted;
mod upload;
mod zeros;

pub use bound::Norm;
pub use credential::Credential;
#[cfg(feature = "ml-kem")]
pub use kem::MlKem;
pub use kem::{Kem, NoKem};
pub(crate) use unprompted::Cursor;

use super::settings::Settings;
use super::update::Application;
use super::{Outcome, Participant, Progress, Stop};
use crate::error::Error;
use crate::scheme::Engine;
use crate::wire::announcement::{Announcement, Terms};
use crate::wire::{Ask, Batch, Doc, MAX_FRAME, MIN_FRAME, Reason, Reply, Request, Say};
use briefing::Briefing;
use rand_core::CryptoRng;
use upload::Upload;

/// The least words of workspace for degree `n` and this many primes: half of what other policies
/// need. With [that much](crate::workspace_words) a client keeps its key, where with less it expands
/// each trustee's mask again for each block.
pub const fn workspace_words(n: usize, limbs: usize) -> usize {
    n * limbs
}

/// What a client knows of the round in hand.
struct Round {
    announcement: Announcement,
    briefing: Briefing,
    upload: Upload,
}

/// The parts of a client that outlast a round.
struct Party<W: AsMut<[u32]>, A, K> {
    credential: Credential,
    /// The credential's `S`, once it has been computed.
    public: Option<[u8; 32]>,
    engine: Engine<W>,
    app: A,
    kem: K,
    settings: Settings,
    /// Whether its last update, or its weight, was beyond the round's limits.
    clamped: bool,
}

/// Where a client is in the round in hand.
#[derive(Clone, Copy, PartialEq)]
enum Standing {
    /// That round is over for it, or there has been none.
    Idle,
    /// It owes its upload.
    Invited,
    /// The caller wants it to leave.
    Leaving(Reason),
    /// It has said that it leaves, and the caller has yet to be told.
    Left(Reason),
    /// Its upload is stored, and it waits for the result.
    Uploaded,
}

/// One device of a fleet with trustees. Drive it as a [`Participant`].
///
/// `W` is the workspace of the ring arithmetic, `A` the [`Application`], and `K` whether it uses ML-KEM.
/// It clamps values and weight, so that whether it uploads never depends on their size (rule 15);
/// nor may [`Application::accept`]. After [`Progress::Uploaded`] it waits for the result, unless it
/// is [withdrawn](Participant::withdraw), which then only makes it look to the next round.
pub struct Client<W: AsMut<[u32]>, A, K = NoKem> {
    party: Party<W, A, K>,
    round: Option<Round>,
    number: u64,
    standing: Standing,
}

impl<W: AsMut<[u32]>, A: Application> Client<W, A> {
    /// A client that declines rounds for which `workspace` is shorter than
    /// [`workspace_words`].
    pub fn new(credential: Credential, workspace: W, app: A, settings: Settings) -> Self {
        let engine = Engine::new(workspace);
        let party =
            Party { credential, public: None, engine, app, kem: NoKem, settings, clamped: false };
        Self { party, round: None, number: 0, standing: Standing::Idle }
    }

    /// Makes every upload use ML-KEM-768 beside X25519.
    #[cfg(feature = "ml-kem")]
    pub fn with_ml_kem(self) -> Client<W, A, MlKem> {
        let Self { party, number, standing, .. } = self;
        let Party { credential, public, engine, app, settings, clamped, .. } = party;
        let party = Party { credential, public, engine, app, kem: MlKem::new(), settings, clamped };
        Client { party, round: None, number, standing }
    }
}

impl<W: AsMut<[u32]>, A: Application, K: Kem> Client<W, A, K> {
    /// Waits for the result of a round that this device uploaded to before it was switched off.
    pub fn await_result(&mut self, round: u64) {
        self.forget();
        (self.number, self.standing) = (round, Standing::Uploaded);
    }

    /// Whether the last update or its weight was clamped, or scaled down to the round's bound. Only
    /// the device's own user may be told.
    pub fn clamped(&self) -> bool {
        self.party.clamped
    }

    fn ask(&self, ask: Ask<'_>, out: &mut [u8]) -> Progress {
        Progress::Send(Request { round: self.number, frame: out.len() as u16, ask }.emit(out))
    }

    fn poll(&self, hold_ms: u16, out: &mut [u8]) -> Progress {
        self.ask(Ask::Poll { live: self.standing != Standing::Idle, hold_ms }, out)
    }

    fn answer(
        &mut self,
        reply: Reply<'_>,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Stop> {
        let opens = matches!(reply.say, Say::Task(Batch { doc: Doc::Keys, .. }) | Say::Stored);
        let is_news = reply.round > self.number || opens && reply.round != self.number;
        match (self.standing, reply.say) {
            (_, Say::Wait | Say::Later { .. }) => return Ok(Progress::Wait),
            (Standing::Idle, Say::Data(_)) => return Ok(Progress::Wait),
            (Standing::Idle, _) if !is_news => return Ok(Progress::Wait),
            (Standing::Idle, _) => (self.number, self.standing) = (reply.round, Standing::Invited),
            _ if reply.round != self.number => return Ok(self.poll(0, out)),
            _ => {}
        }
        match reply.say {
            Say::Ended(ending) => Ok(self.close(Outcome::Ended(ending))),
            Say::Stored | Say::Task(Batch { doc: Doc::Result, .. })
                if self.standing == Standing::Invited =>
            {
                self.standing = Standing::Uploaded;
                self.wipe();
                Ok(Progress::Uploaded { round: self.number })
            }
            Say::Data(batch) => self.take(batch, out),
            Say::Task(task)
                if (task.doc == Doc::Result) == (self.standing == Standing::Uploaded) =>
            {
                self.pursue(task, out, rng)
            }
            _ => Ok(Progress::Wait),
        }
    }

    fn take(&mut self, batch: Batch<'_>, out: &mut [u8]) -> Result<Progress, Stop> {
        let delivered = match &mut self.round {
            Some(round) => self.party.take(round, batch)?,
            None if batch.doc == Doc::Announcement => {
                self.party.admit(self.number, batch.bytes, out.len(), &mut self.round)?;
                false
            }
            None => false,
        };
        Ok(match delivered {
            true if self.party.app.save() => self.close(Outcome::Delivered),
            true => Progress::Wait,
            false => self.fetch(out)?.unwrap_or_else(|| self.poll(0, out)),
        })
    }

    /// Asks for the next records that are missing, if any are.
    fn fetch(&mut self, out: &mut [u8]) -> Result<Option<Progress>, Stop> {
        let missing = match &mut self.round {
            Some(round) => self.party.missing(round, self.standing == Standing::Uploaded)?,
            None => Some((Doc::Announcement, 0)),
        };
        Ok(missing.map(|(doc, at)| self.ask(Ask::Get(doc, at), out)))
    }

    /// Fetches what a task rests on; with nothing missing, works on it.
    fn pursue(
        &mut self,
        task: Batch<'_>,
        out: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Stop> {
        match (self.fetch(out)?, &mut self.round) {
            (None, Some(round)) => self.party.upload(round, task, out, rng),
            (asked, _) => Ok(asked.unwrap_or(Progress::Wait)),
        }
    }

    /// Wipes the secrets of the upload (rule 9).
    fn wipe(&mut self) {
        self.party.engine.clear_key();
        self.party.kem.wipe();
        if let Some(round) = &mut self.round {
            round.upload = Upload::default();
        }
    }

    fn forget(&mut self) {
        self.wipe();
        self.round = None;
    }

    fn close(&mut self, outcome: Outcome) -> Progress {
        self.forget();
        self.standing = Standing::Idle;
        Progress::Done { round: self.number, outcome }
    }
}

impl<W: AsMut<[u32]>, A: Application, K: Kem> Participant for Client<W, A, K> {
    type App = A;

    const USES_TRUSTEES: bool = true;

    fn advance(
        &mut self,
        reply: Option<&[u8]>,
        request: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Error> {
        let frame = request.len().min(MAX_FRAME);
        let out = &mut request[..frame];
        let progress = match (self.standing, reply.map(Reply::parse)) {
            _ if frame < MIN_FRAME => Err(Stop::Fault(Error::BufferTooSmall)),
            (Standing::Left(reason), _) => return Ok(self.close(Outcome::Left(reason))),
            (Standing::Leaving(reason), _) => Err(reason.into()),
            (_, None) => Ok(self.poll(self.party.settings.hold_ms, out)),
            (_, Some(Ok(reply))) => self.answer(reply, out, rng),
            (_, Some(Err(malformed))) => Err(Stop::Fault(malformed.into())),
        };
        if let (Some(round), false) = (&mut self.round, matches!(progress, Ok(Progress::Busy))) {
            round.upload.abandon_frame();
        }
        match progress {
            Ok(progress) => Ok(progress),
            Err(Stop::Busy) => Ok(Progress::Busy),
            Err(Stop::Fault(error)) => Err(error),
            Err(Stop::Leave(reason)) => {
                self.forget();
                self.standing = Standing::Left(reason);
                Ok(self.ask(Ask::Leave(reason), out))
            }
        }
    }

    /// In a round with noise, a device that has begun to fetch the model or to train stays, and sends
    /// zeros unless its update is ready (rule 19). That skips what is left of
    /// [`Application::prepare`], so report a failed training there, where it can take its usual time.
    fn withdraw(&mut self, reason: Reason) {
        match (self.standing, &mut self.round) {
            (Standing::Invited, Some(round)) if round.briefing.must_upload() => {
                round.upload.give_up()
            }
            (Standing::Invited, _) => self.standing = Standing::Leaving(reason),
            (Standing::Uploaded, _) => _ = self.close(Outcome::Left(reason)),
            _ => {}
        }
    }

    fn terms(&self) -> Option<&Terms> {
        self.round.as_ref().map(|round| &round.announcement.terms)
    }

    fn app(&self) -> &A {
        &self.party.app
    }

    /// A changed update starts the upload again, under a new key.
    fn app_mut(&mut self) -> &mut A {
        if let Some(round) = &mut self.round {
            round.upload.doubt();
        }
        &mut self.party.app
    }
}
