//! The host client: the same state machine as on a device, over TCP.
//!
//! It reconnects with backoff, and the state machine goes on from what its flash holds. This crate
//! serves the `ringsum` command, and is not a stable interface.

mod backoff;
pub mod bridge;
mod link;
mod source;

use std::{
    mem,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use embedded_storage::nor_flash::NorFlash;
use rand::rngs::StdRng;
use ringsum_aggregator::Phase;
use ringsum_client::{
    Application, Client, MemoryFlash, NoFlash, Outcome, Settings, Step, channel,
    credential::Credential,
    internals::wire::{Doc, MAX_FRAME, Reply, Say},
};
use tokio::time::sleep;

use backoff::Backoff;
use link::Link;
pub use link::{LinkError, Traffic};
pub use source::{Recipe, Source};

/// After [`Step::Wait`] the client sleeps for a twentieth of the time that it has been idle,
/// within these bounds. The aggregator holds polls, so this matters only during long training.
const NAP: [Duration; 2] = [Duration::from_millis(2), Duration::from_millis(500)];
/// Handshakes that a server may hang up on before we conclude that it has another key.
const UNANSWERED: u32 = 5;

/// How a host client uses the network.
#[derive(Clone, Debug)]
pub struct HostOptions {
    /// The largest frame, in either direction.
    pub frame: usize,
    /// How long to wait for an answer before connecting again.
    pub patience: Duration,
    /// How long to go on trying without any answer; `None` is for ever.
    pub give_up_after: Option<Duration>,
    /// Falls silent, as a lost device would, when first asked for the work of this phase or later.
    pub silent_before: Option<Phase>,
}

impl Default for HostOptions {
    fn default() -> Self {
        Self {
            frame: MAX_FRAME,
            patience: Duration::from_secs(120),
            give_up_after: Some(Duration::from_secs(600)),
            silent_before: None,
        }
    }
}

/// The default floors, with polls that the aggregator holds for 20 seconds.
pub fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.hold_ms = 20_000;
    settings
}

/// A workspace for any round. Its pages take memory only once a round uses them.
pub fn workspace() -> Vec<u32> {
    vec![0; ringsum_client::workspace_words(4096, 4)]
}

/// How [`HostClient::round`] ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// A round is over for this client.
    Done {
        /// Its number.
        round: u64,
        /// How it ended.
        outcome: Outcome,
    },
    /// The client fell silent, as [`HostOptions::silent_before`] or its observer asked.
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
}

/// A [`Client`] and its way to the aggregator.
pub struct HostClient<F, A, P = NoFlash, S = NoFlash> {
    client: Client<F, Vec<u32>, A, P, S>,
    route: Route,
}

struct Route {
    server: String,
    credential: Credential,
    options: HostOptions,
    link: Option<Link>,
    traffic: Traffic,
    rng: StdRng,
}

impl<A: Application> HostClient<MemoryFlash, A> {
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

impl<F: NorFlash, A: Application, P: NorFlash, S: NorFlash> HostClient<F, A, P, S> {
    /// Prepares to reach `server`, which is `host:port`. Nothing is sent before [`Self::round`].
    pub fn new(
        server: impl ToString,
        credential: Credential,
        client: Client<F, Vec<u32>, A, P, S>,
        options: HostOptions,
    ) -> Self {
        let (server, traffic, rng) = (server.to_string(), Traffic::default(), rand::make_rng());
        Self { client, route: Route { server, credential, options, link: None, traffic, rng } }
    }

    /// Waits for a round, or resumes the one on flash, and takes part until it is over.
    pub async fn round(&mut self) -> Result<Ending, Error> {
        self.round_with(|_, _| ControlFlow::Continue(())).await
    }

    /// As [`Self::round`], telling `observe` what happens. If it breaks, the client falls silent.
    pub async fn round_with(
        &mut self,
        mut observe: impl FnMut(Event<'_>, &A) -> ControlFlow<()>,
    ) -> Result<Ending, Error> {
        let Self { client, route } = self;
        let (mut request, mut reply) = (vec![0; route.options.frame], Vec::new());
        let (mut answered, mut backoff, mut heard) = (false, Backoff::default(), Instant::now());
        let mut worked = Instant::now();
        loop {
            let step = client.step(answered.then_some(&reply), &mut request, &mut route.rng)?;
            if mem::take(&mut answered) && step != Step::Wait {
                worked = Instant::now();
            }
            let len = match step {
                Step::Send(len) => len,
                Step::Wait => {
                    sleep((worked.elapsed() / 20).clamp(NAP[0], NAP[1])).await;
                    continue;
                }
                Step::Done { round, outcome } => return Ok(Ending::Done { round, outcome }),
            };
            let reused = route.link.is_some();
            if let Err(error) = route.exchange(&request[..len], &mut reply).await {
                if route.is_hopeless(&error, &backoff, heard) {
                    return Err(Error::Server { server: route.server.clone(), cause: error });
                }
                let (pause, failures) = (backoff.next(&mut route.rng), backoff.failures());
                let event = Event::Reconnecting { error: &error, failures, pause };
                if observe(event, client.app()).is_break() {
                    return Ok(Ending::Silent);
                }
                sleep(pause).await;
                continue;
            }
            (answered, heard) = (true, Instant::now());
            // A crowded aggregator answers one poll and hangs up: that is no reason to hurry back.
            if reused {
                backoff = Backoff::default();
            }
            if let Some((round, phase)) = task(&reply) {
                let event = Event::Working { round, phase, traffic: route.traffic };
                let silenced = route.options.silent_before.is_some_and(|silent| phase >= silent);
                if silenced || observe(event, client.app()).is_break() {
                    route.link = None;
                    return Ok(Ending::Silent);
                }
            }
        }
    }

    /// The bytes that have crossed the socket.
    pub fn traffic(&self) -> Traffic {
        self.route.traffic
    }

    /// The application.
    pub fn app(&self) -> &A {
        self.client.app()
    }

    /// The application, to change between rounds.
    pub fn app_mut(&mut self) -> &mut A {
        self.client.app_mut()
    }
}

impl Route {
    /// The link is kept only after a whole exchange, so a cancelled one cannot leave it out of step.
    async fn exchange(&mut self, request: &[u8], reply: &mut Vec<u8>) -> Result<(), LinkError> {
        let Self { server, credential, options, link, traffic, rng } = self;
        let mut open = match link.take() {
            Some(open) => open,
            None => Link::connect(server, credential, rng, options.patience, traffic).await?,
        };
        open.exchange(request, reply, traffic).await?;
        *link = Some(open);
        Ok(())
    }

    fn is_hopeless(&self, error: &LinkError, backoff: &Backoff, heard: Instant) -> bool {
        use channel::Error::{AggregatorKey, NotEnrolled};
        match error {
            LinkError::Channel(NotEnrolled | AggregatorKey) => true,
            LinkError::Io(e) if e.kind() == std::io::ErrorKind::InvalidInput => true,
            LinkError::Unanswered if self.traffic.received == 0 => backoff.failures() >= UNANSWERED,
            _ => self.options.give_up_after.is_some_and(|limit| heard.elapsed() >= limit),
        }
    }
}

/// The round and the phase of the work that a reply asks for, if it asks for any.
fn task(reply: &[u8]) -> Option<(u64, Phase)> {
    let Ok(Reply { round, say: Say::Task(task) }) = Reply::parse(reply) else { return None };
    let phase = match task.doc {
        Doc::Keys => Phase::Join,
        Doc::Shares => Phase::Cohort,
        Doc::Upload => Phase::Upload,
        Doc::Unmask | Doc::Finish => Phase::Finish,
        Doc::Recover => Phase::Recover,
        Doc::Wrap | Doc::Seal => Phase::Seal,
        _ => Phase::Done,
    };
    Some((round, phase))
}
