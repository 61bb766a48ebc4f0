//! A client's frames over TCP. It reconnects with backoff, and the state machine goes on from what
//! it has stored.

use std::{
    io::ErrorKind,
    mem,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use rand::rngs::StdRng;
use ringsum_aggregator::Phase;
use ringsum_client::{
    self as protocol, Application, Client, MemoryFlash, Outcome, Participant, Progress, Reason,
    Settings, channel,
    credential::Credential,
    internals::announcement::Terms,
    internals::wire::{Ask, Doc, MAX_FRAME, Reply, Request, Say},
};
use ringsum_service::retry::Backoff;
use ringsum_tensors::files::FileError;
use tokio::time::sleep;

use crate::{
    link::{Link, LinkError, Traffic},
    patience::Patience,
};

/// After [`Progress::Wait`] the client sleeps for a twentieth of the time that it has been idle,
/// within these bounds. The aggregator holds polls, so this matters only during long training.
pub(crate) const NAP: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(500)];
/// The pause before the client connects again, at first and at most.
pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(50);
pub(crate) const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// Handshakes that a server may hang up on before we conclude that it has another key.
pub(crate) const UNANSWERED: u32 = 5;

/// How a host client uses the network.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// The largest frame, in either direction.
    pub frame: usize,
    /// How long to wait for an answer, beyond a poll's hold, before connecting again. The wait grows
    /// while answers are slow.
    pub grace: Duration,
    /// The longest that the wait grows to.
    pub patience: Duration,
    /// How long to go on trying without any answer; `None` is for ever.
    pub give_up_after: Option<Duration>,
    /// How long to wait for a round; `None` is for ever.
    pub wait: Option<Duration>,
    /// Falls silent, as a lost device would, when first asked for the work of this phase or later.
    pub silent_before: Option<Phase>,
    /// Falls silent whenever there is nothing to do, as a device that sleeps does.
    pub hang_up_when_idle: bool,
}

impl Default for HostOptions {
    fn default() -> Self {
        Self {
            frame: MAX_FRAME,
            grace: Duration::from_secs(10),
            patience: Duration::from_secs(120),
            give_up_after: Some(Duration::from_secs(600)),
            wait: None,
            silent_before: None,
            hang_up_when_idle: false,
        }
    }
}

impl HostOptions {
    /// What is left of the wait for a round that has been awaited `since` then, if it has a limit.
    pub(crate) fn wait_left(&self, since: Instant) -> Option<Duration> {
        self.wait.map(|wait| wait.saturating_sub(since.elapsed()))
    }

    pub(crate) fn no_round(&self) -> Error {
        Error::NoRound { waited: self.wait.unwrap_or_default() }
    }
}

/// The default floors, with polls that the aggregator holds for 10 seconds.
pub fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.hold_ms = 10_000;
    settings
}

/// A workspace for any round. Its pages take memory only once a round uses them.
pub fn workspace() -> Vec<u32> {
    vec![0; ringsum_client::workspace_words(4096, 4)]
}

/// How [`HostClient::round`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stopped {
    /// A round is over for this client.
    Done {
        /// Its number.
        round: u64,
        /// How it ended.
        outcome: Outcome,
    },
    /// The aggregator has stored the update of a trustee round, from this run or an earlier one. The
    /// next call waits for the result, unless the client is [withdrawn](HostClient::withdraw).
    Uploaded {
        /// The round's number.
        round: u64,
    },
    /// The client fell silent, as its [`HostOptions`] or its observer asked.
    Silent,
}

/// What a client is doing, for a progress display.
#[derive(Debug)]
pub enum Event<'a> {
    /// The aggregator asked for work of this phase; [`Phase::Done`] is fetching the result.
    Working {
        /// The round's number.
        round: u64,
        /// The phase that the work belongs to.
        phase: Phase,
        /// The bytes so far.
        traffic: Traffic,
    },
    /// A round that an earlier run joined had ended meanwhile. The client waits for the next.
    OldNews {
        /// The round's number.
        round: u64,
        /// How it ended.
        ending: protocol::Ending,
    },
    /// The connection failed.
    Reconnecting {
        /// Why.
        error: &'a LinkError,
        /// How many failures there have been in a row.
        failures: u32,
        /// The time until the next attempt.
        pause: Duration,
    },
}

/// Why a client cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The state machine failed.
    #[error(transparent)]
    Client(#[from] ringsum_client::Error),
    /// The aggregator refused the credential, or stayed out of reach.
    #[error("cannot use the server at {server}: {cause}")]
    Server {
        /// Its address.
        server: String,
        /// The last failure.
        cause: LinkError,
    },
    /// [`HostOptions::wait`] has passed.
    #[error("no round came for this client within {} s", waited.as_secs_f64())]
    NoRound {
        /// That time.
        waited: Duration,
    },
    /// An upload could not be written to its file.
    #[error(transparent)]
    Unsaved(FileError),
}

/// A client under any policy, and its way to the aggregator.
pub struct HostClient<C> {
    client: C,
    route: Route,
}

struct Route {
    server: String,
    credential: Credential,
    options: HostOptions,
    link: Option<Link>,
    patience: Patience,
    /// The failures and the replies so far.
    failures: usize,
    replies: u64,
    /// The last round in which any of `b_i` was handed to the network.
    uploaded_in: Option<u64>,
    traffic: Traffic,
    rng: StdRng,
}

impl<A: Application> HostClient<Client<MemoryFlash, Vec<u32>, A>> {
    /// A client with the default [`settings`], whose state is gone with it.
    pub fn in_memory(
        server: impl ToString,
        credential: Credential,
        app: A,
        options: HostOptions,
    ) -> Result<Self, Error> {
        let client = Client::new(MemoryFlash::new(2), workspace(), app, settings())?;
        Ok(Self::new(server, credential, client, options))
    }
}

impl<C: Participant> HostClient<C> {
    /// Prepares to reach `server`, which is `host:port`. Nothing is sent before [`Self::round`].
    pub fn new(
        server: impl ToString,
        credential: Credential,
        client: C,
        options: HostOptions,
    ) -> Self {
        let route = Route {
            server: server.to_string(),
            credential,
            patience: Patience::new(options.grace, options.patience),
            options,
            link: None,
            failures: 0,
            replies: 0,
            uploaded_in: None,
            traffic: Traffic::default(),
            rng: rand::make_rng(),
        };
        Self { client, route }
    }

    /// Waits for a round, or resumes the one on flash, and takes part until it is over.
    pub async fn round(&mut self) -> Result<Stopped, Error> {
        self.round_with(|_, _| ControlFlow::Continue(())).await
    }

    /// As [`Self::round`], telling `observe` what happens. If it breaks, the client falls silent,
    /// and the next call goes on with the round.
    pub async fn round_with(
        &mut self,
        mut observe: impl FnMut(Event<'_>, &C::App) -> ControlFlow<()>,
    ) -> Result<Stopped, Error> {
        let Self { client, route } = self;
        let (mut request, mut reply) = (vec![0; route.options.frame], Vec::new());
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        let mut answered = false;
        let mut heard = Instant::now();
        let mut worked = Instant::now();
        let began = Instant::now();
        let mut is_overdue = false;
        loop {
            let given = mem::take(&mut answered).then_some(&reply[..]);
            let progress = loop {
                match client.advance(given, &mut request, &mut route.rng)? {
                    Progress::Busy => {}
                    progress => break progress,
                }
            };
            if given.is_some() && progress != Progress::Wait {
                worked = Instant::now();
            }
            let len = match progress {
                Progress::Send(len) => len,
                // The very first answer is about the past, and a newer round may be open.
                Progress::Done { round, outcome: Outcome::Ended(ending) }
                    if route.replies == 1 && is_past(ending) =>
                {
                    if observe(Event::OldNews { round, ending }, client.app()).is_break() {
                        return Ok(Stopped::Silent);
                    }
                    continue;
                }
                Progress::Done { round, outcome } => return Ok(Stopped::Done { round, outcome }),
                Progress::Uploaded { round } => return Ok(Stopped::Uploaded { round }),
                _ if is_overdue => return Err(route.options.no_round()),
                _ if route.options.hang_up_when_idle => {
                    route.link = None;
                    return Ok(Stopped::Silent);
                }
                _ => {
                    sleep((worked.elapsed() / 20).clamp(NAP[0], NAP[1])).await;
                    continue;
                }
            };
            route.uploaded_in = uploads_in(&request[..len]).or(route.uploaded_in);
            let wait_left = route.options.wait_left(began);
            is_overdue = wait_left.is_some_and(|left| is_last_poll(&mut request[..len], left));
            let reused = route.link.is_some();
            let exchanged =
                route.exchange(client.terms(), (&mut request, len), &mut reply, &backoff);
            if let Err(error) = exchanged.await {
                route.failures += 1;
                if is_overdue || route.is_hopeless(&error, &backoff, heard) {
                    return Err(Error::Server { server: route.server.clone(), cause: error });
                }
                let pause = backoff.next_pause();
                let event =
                    Event::Reconnecting { error: &error, failures: backoff.failures(), pause };
                if observe(event, client.app()).is_break() {
                    return Ok(Stopped::Silent);
                }
                sleep(pause).await;
                continue;
            }
            (answered, heard) = (true, Instant::now());
            // A crowded aggregator answers one poll and hangs up: that is no reason to hurry back.
            if reused {
                backoff.reset();
            }
            if let Some((round, phase)) = task(&reply) {
                // A trustee round has no joining: its invitation asks for the upload.
                let phase = if C::USES_TRUSTEES { phase.max(Phase::Upload) } else { phase };
                if route.options.silent_before.is_some_and(|silent| phase >= silent) {
                    route.link = None;
                    return Ok(Stopped::Silent);
                }
                let event = Event::Working { round, phase, traffic: route.traffic };
                if observe(event, client.app()).is_break() {
                    return Ok(Stopped::Silent);
                }
            }
        }
    }

    /// Leaves the round in hand. The next call of [`Self::round`] tells the aggregator, and ends.
    pub fn withdraw(&mut self, reason: Reason) {
        self.client.withdraw(reason);
    }

    /// Whether any of the upload may have left in `round`, whatever the aggregator has said since.
    pub fn has_sent_in(&self, round: u64) -> bool {
        self.route.uploaded_in == Some(round)
    }

    /// The bytes that have crossed the socket.
    pub fn traffic(&self) -> Traffic {
        self.route.traffic
    }

    /// The application.
    pub fn app(&self) -> &C::App {
        self.client.app()
    }

    /// The application, to change between rounds.
    pub fn app_mut(&mut self) -> &mut C::App {
        self.client.app_mut()
    }
}

impl Route {
    /// The link is kept only after a whole exchange, so a cancelled one cannot leave it out of step.
    async fn exchange(
        &mut self,
        terms: Option<&Terms>,
        (request, len): (&mut [u8], usize),
        reply: &mut Vec<u8>,
        backoff: &Backoff,
    ) -> Result<(), LinkError> {
        let Self { server, credential, options, link, patience, failures, traffic, rng, .. } = self;
        let mut open = match link.take() {
            Some(open) => open,
            None => {
                let wait = patience.limit().saturating_mul(backoff.failures().max(1));
                let wait = wait.min(options.patience);
                Link::connect(server, *failures, credential, rng, wait, traffic).await?
            }
        };
        let (hold, asked) = (hold(&request[..len]), Instant::now());
        let wait = patience.limit().saturating_mul(1 + open.frames_in_flight());
        let wait = hold + wait.min(options.patience);
        let exchanged = open.exchange(terms, (request, len), reply, wait, traffic).await;
        if exchanged.as_ref().is_err_and(|error| error.is(ErrorKind::TimedOut)) {
            patience.ran_out();
        }
        exchanged?;
        patience.answered(asked.elapsed().saturating_sub(hold), Instant::now());
        self.link = Some(open);
        self.replies += 1;
        Ok(())
    }

    fn is_hopeless(&self, error: &LinkError, backoff: &Backoff, heard: Instant) -> bool {
        use channel::Error::{AggregatorKey, NotEnrolled};
        match error {
            LinkError::Channel(NotEnrolled | AggregatorKey) => true,
            _ if error.is(ErrorKind::InvalidInput) => true,
            LinkError::Unanswered if self.traffic.received == 0 => backoff.failures() >= UNANSWERED,
            _ => self.options.give_up_after.is_some_and(|limit| heard.elapsed() >= limit),
        }
    }
}

/// How long the aggregator may keep a request before it answers.
fn hold(request: &[u8]) -> Duration {
    match Request::parse(request) {
        Ok(Request { ask: Ask::Poll { hold_ms, .. }, .. }) => Duration::from_millis(hold_ms.into()),
        _ => Duration::ZERO,
    }
}

/// Keeps a poll for a new round from being held for more than the time that is `left`. Says whether it is
/// such a poll, and no time is left.
fn is_last_poll(frame: &mut [u8], left: Duration) -> bool {
    let Ok(Request { round, frame: size, ask: Ask::Poll { live: false, hold_ms } }) =
        Request::parse(frame)
    else {
        return false;
    };
    let hold_ms = hold_ms.min(left.as_millis().try_into().unwrap_or(u16::MAX));
    Request { round, frame: size, ask: Ask::Poll { live: false, hold_ms } }.emit(frame);
    left.is_zero()
}

/// The round of a request that carries some of `b_i`.
fn uploads_in(request: &[u8]) -> Option<u64> {
    let Request { round, ask, .. } = Request::parse(request).ok()?;
    matches!(ask, Ask::Put(Doc::Upload, ..)).then_some(round)
}

/// Whether this ends a round that the client was in, and does not turn it away from an open one.
pub(crate) fn is_past(ending: protocol::Ending) -> bool {
    use protocol::Ending::{Aborted, Dropped, UnknownRound};
    matches!(ending, Aborted | Dropped | UnknownRound)
}

/// The round and the phase of the work that a reply asks for, if it asks for any.
fn task(reply: &[u8]) -> Option<(u64, Phase)> {
    let Ok(Reply { round, say: Say::Task(task) }) = Reply::parse(reply) else { return None };
    let phase = match task.doc {
        Doc::Keys => Phase::Join,
        Doc::Shares => Phase::Cohort,
        Doc::Ticket | Doc::Upload => Phase::Upload,
        Doc::Unmask | Doc::Finish => Phase::Finish,
        Doc::Recover => Phase::Recover,
        Doc::Wrap | Doc::Seal => Phase::Seal,
        _ => Phase::Done,
    };
    Some((round, phase))
}
