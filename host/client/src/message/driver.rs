//! A messenger's exchanges over any [`Carrier`]. After a failure it tries again, with backoff.

use std::{
    io::{self, ErrorKind, Write},
    mem,
    ops::ControlFlow,
    path::PathBuf,
    time::{Duration, Instant},
};

use bytes::{Buf, Bytes};
use rand::rngs::StdRng;
use ringsum_aggregator::Phase;
use ringsum_client::{
    Outcome, Reason, channel,
    message::{self, Messenger, Wants, buffer_len},
    trustee::MlKem,
};
use ringsum_service::retry::Backoff;
use ringsum_tensors::files::write_atomically;
use self_cell::{MutBorrow, self_cell};
use tokio::{task::yield_now, time::sleep};

use super::{
    carrier::{Answer, Carrier},
    store::ModelFile,
};
use crate::{
    driver::{
        Error, Event, FIRST_PAUSE, HostOptions, LONGEST_PAUSE, NAP, Stopped, UNANSWERED, is_past,
    },
    link::{LinkError, Traffic},
    source::Source,
    turn::{Host, TrusteeClient},
};

type HostMessenger<'a> = Messenger<'a, Vec<u32>, Source, MlKem, ModelFile>;

self_cell!(
    /// A messenger, with the buffer that it borrows.
    struct Buffered {
        owner: MutBorrow<Box<[u8]>>,
        #[not_covariant]
        dependent: HostMessenger,
    }
);

/// A trustee client, and its way to the aggregator by message.
pub(crate) struct MessageClient {
    messenger: Buffered,
    carrier: Box<dyn Carrier>,
    options: HostOptions,
    awaits_result: bool,
    /// Where an upload goes, in place of to the aggregator.
    save_upload: Option<PathBuf>,
    /// The upload, while it is being sealed.
    sealing: Vec<u8>,
    /// The upload, from then until its receipt.
    sealed: Bytes,
    /// Whether the next request goes without it. The last exchange failed, and may have delivered it.
    asks_first: bool,
    /// Whether the request in hand went without it for that reason.
    has_withheld: bool,
    answer: Option<Box<dyn Answer>>,
    /// What has come of the answer, and the messenger has yet to take.
    unread: Bytes,
    /// The round that an earlier run uploaded to, until the aggregator has told of it.
    resumed: Option<u64>,
    /// The last round in which any of an upload was sealed.
    sealed_in: Option<u64>,
    /// Whether the aggregator has ever answered.
    was_answered: bool,
    exchanges: u64,
    traffic: Traffic,
    rng: StdRng,
}

/// The failures since the last whole answer.
struct Failures {
    backoff: Backoff,
    since: Option<Instant>,
}

/// What follows a step of the messenger.
enum Next {
    Step,
    /// Tell the observer what the client is working on.
    Report,
    /// The update is not ready.
    Nap,
    /// The answer is whole, and says when to come back.
    Sleep(Duration),
    Retry(LinkError),
    OldNews(u64, ringsum_client::Ending),
    End(Stopped),
}

impl MessageClient {
    /// Nothing is sent before its first round. `resumed` is the round whose result an earlier run
    /// was waiting for.
    pub fn new(
        client: TrusteeClient,
        carrier: Box<dyn Carrier>,
        store: ModelFile,
        options: HostOptions,
        awaits_result: bool,
        resumed: Option<u64>,
    ) -> Self {
        let mut wants = Wants::default();
        wants.result = awaits_result;
        let buffer = MutBorrow::new(vec![0; buffer_len(options.frame)].into());
        let mut messenger = Buffered::new(buffer, |buffer| {
            Messenger::new(client, wants, buffer.borrow_mut()).with_store(store)
        });
        if let Some(round) = resumed {
            messenger.with_dependent_mut(|_, messenger| messenger.await_receipt(round));
        }
        Self {
            messenger,
            carrier,
            options,
            awaits_result,
            save_upload: None,
            sealing: Vec::new(),
            sealed: Bytes::new(),
            asks_first: false,
            has_withheld: false,
            answer: None,
            unread: Bytes::new(),
            resumed,
            sealed_in: None,
            was_answered: false,
            exchanges: 0,
            traffic: Traffic::default(),
            rng: rand::make_rng(),
        }
    }

    /// Has each upload written to `file`, if there is one, and not sent.
    pub fn saving_to(self, file: Option<PathBuf>) -> Self {
        Self { save_upload: file, ..self }
    }

    /// How many it has begun.
    pub fn exchanges(&self) -> u64 {
        self.exchanges
    }

    /// Lets the messenger take a step, and does what that asks of the carrier.
    async fn step(&mut self) -> Result<Next, Error> {
        use message::Event::*;
        let rng = &mut self.rng;
        let event = match self.messenger.with_dependent_mut(|_, messenger| messenger.advance(rng)) {
            Ok(event) => event,
            Err(message::Error::Client(error)) => return Err(error.into()),
            Err(message::Error::Channel(error)) => return Ok(Next::Retry(error.into())),
            Err(error) => return Ok(Next::Retry(io::Error::other(error).into())),
        };
        Ok(match event {
            Wait => Next::Nap,
            Upload { offset, bytes } => {
                self.sealing.truncate(offset);
                self.sealing.extend(bytes);
                self.sealed_in = Some(self.app().round());
                yield_now().await;
                Next::Report
            }
            Sealed { round } => self.keep_upload(round)?,
            Request(request) => {
                let request = Bytes::copy_from_slice(request);
                self.send(request).await.map_or_else(Next::Retry, |()| Next::Step)
            }
            Read => match self.feed().await {
                Ok(()) if self.app().takes_result() => Next::Report,
                Ok(()) => Next::Step,
                Err(error) => Next::Retry(error),
            },
            Uploaded { round } => {
                self.was_answered = true;
                self.sealed.clear();
                if !self.awaits_result {
                    self.end_exchange();
                }
                match self.resumed.take() {
                    Some(_) => Next::Step,
                    None => Next::End(Stopped::Uploaded { round }),
                }
            }
            Done { round, outcome } => {
                self.was_answered = true;
                self.sealed.clear();
                self.end_exchange();
                match (self.resumed.take(), outcome) {
                    (Some(_), Outcome::Ended(ending)) if is_past(ending) => {
                        Next::OldNews(round, ending)
                    }
                    _ => Next::End(Stopped::Done { round, outcome }),
                }
            }
            Sleep { ms } => {
                self.was_answered = true;
                self.answer = None;
                Next::Sleep(Duration::from_millis(if self.has_withheld { 0 } else { ms.into() }))
            }
            _ => Next::Step,
        })
    }

    /// Keeps a whole upload, and lets the messenger wipe the secrets that made it.
    fn keep_upload(&mut self, round: u64) -> Result<Next, Error> {
        let upload = mem::take(&mut self.sealing);
        self.messenger.with_dependent_mut(|_, messenger| messenger.await_receipt(round));
        let Some(path) = self.save_upload.clone() else {
            self.sealed = upload.into();
            return Ok(Next::Step);
        };
        self.withdraw(Reason::Declined);
        write_atomically(&path, |file| Ok(file.write_all(&upload)?)).map_err(Error::Unsaved)?;
        Ok(Next::End(Stopped::Uploaded { round }))
    }

    async fn send(&mut self, request: Bytes) -> Result<(), LinkError> {
        self.has_withheld = mem::take(&mut self.asks_first) && !self.sealed.is_empty();
        let upload = if self.has_withheld { Bytes::new() } else { self.sealed.clone() };
        let len = (upload.len() + request.len()) as u64;
        let patience =
            self.options.patience.min(self.options.give_up_after.unwrap_or(Duration::MAX));
        self.answer = None;
        self.unread.clear();
        self.exchanges += 1;
        self.answer = Some(self.carrier.exchange(upload, request, patience).await?);
        self.traffic.sent += len;
        Ok(())
    }

    async fn feed(&mut self) -> Result<(), LinkError> {
        let cut = || io::Error::new(ErrorKind::UnexpectedEof, "its answer was cut short");
        while self.unread.is_empty() {
            self.unread =
                self.answer.as_mut().ok_or_else(cut)?.next_piece().await?.ok_or_else(cut)?;
            self.traffic.received += self.unread.len() as u64;
        }
        let unread = &mut self.unread;
        self.messenger.with_dependent_mut(|_, messenger| unread.advance(messenger.feed(unread)));
        Ok(())
    }

    /// Drops the rest of the answer. After a round that could be the next one, and out of date by the
    /// time that the caller wants it.
    fn end_exchange(&mut self) {
        self.answer = None;
        self.messenger.with_dependent_mut(|_, messenger| messenger.restart());
    }

    fn is_hopeless(&self, error: &LinkError, failures: &Failures) -> bool {
        use channel::Error::{AggregatorKey, NotEnrolled};
        match error {
            LinkError::Channel(NotEnrolled | AggregatorKey) => true,
            _ if error.is(ErrorKind::InvalidInput) => true,
            LinkError::Rejected(_)
                if !self.was_answered && failures.backoff.failures() >= UNANSWERED =>
            {
                true
            }
            _ => {
                let failing = failures.since.map_or(Duration::ZERO, |since| since.elapsed());
                self.options.give_up_after.is_some_and(|limit| failing >= limit)
            }
        }
    }

    /// How much longer to wait for a round, if that is what the client waits for and there is a limit.
    fn wait_left(&self, began: Instant) -> Option<Duration> {
        let is_idle = self.sealed.is_empty() && !self.app().has_uploaded;
        self.options.wait_left(began).filter(|_| is_idle)
    }

    fn working(&self) -> Event<'static> {
        let phase = if self.app().has_uploaded { Phase::Done } else { Phase::Upload };
        Event::Working { round: self.app().round(), phase, traffic: self.traffic }
    }
}

impl Host for MessageClient {
    async fn round_with(
        &mut self,
        mut observe: impl FnMut(Event<'_>, &Source) -> ControlFlow<()>,
    ) -> Result<Stopped, Error> {
        let began = Instant::now();
        let mut failures =
            Failures { backoff: Backoff::new(FIRST_PAUSE, LONGEST_PAUSE), since: None };
        let mut worked = began;
        loop {
            let stepped = Instant::now();
            let (flow, pause) = match self.step().await? {
                Next::Step => {
                    worked = stepped;
                    continue;
                }
                Next::Report => (observe(self.working(), self.app()), Duration::ZERO),
                Next::Nap => {
                    failures.since = None;
                    let nap = (worked.elapsed() / 20).clamp(NAP[0], NAP[1]);
                    (observe(self.working(), self.app()), nap)
                }
                // A result that could not be saved.
                Next::Sleep(pause) if self.app().failure().is_some() => {
                    (observe(self.working(), self.app()), pause)
                }
                Next::Sleep(_) if self.wait_left(began) == Some(Duration::ZERO) => {
                    return Err(self.options.no_round());
                }
                Next::Sleep(pause) => {
                    // An upload that never gets through is still failing, though a request alone does.
                    if !self.has_withheld {
                        failures.backoff.reset();
                        failures.since = None;
                    }
                    (ControlFlow::Continue(()), pause)
                }
                Next::Retry(error) => {
                    self.end_exchange();
                    self.asks_first = true;
                    failures.since.get_or_insert(stepped);
                    if self.is_hopeless(&error, &failures)
                        || self.wait_left(began) == Some(Duration::ZERO)
                    {
                        return Err(Error::Server { server: self.carrier.server(), cause: error });
                    }
                    let pause = failures.backoff.next_pause();
                    let failures = failures.backoff.failures();
                    (
                        observe(Event::Reconnecting { error: &error, failures, pause }, self.app()),
                        pause,
                    )
                }
                Next::OldNews(round, ending) => {
                    (observe(Event::OldNews { round, ending }, self.app()), Duration::ZERO)
                }
                Next::End(ending) => return Ok(ending),
            };
            if flow.is_break() {
                return Ok(Stopped::Silent);
            }
            let pause = match self.wait_left(began) {
                Some(left) if !left.is_zero() => pause.min(left),
                _ => pause,
            };
            if !pause.is_zero() {
                sleep(pause).await;
            }
        }
    }

    fn withdraw(&mut self, reason: Reason) {
        self.messenger.with_dependent_mut(|_, messenger| messenger.withdraw(reason));
    }

    fn has_sent_in(&self, round: u64) -> bool {
        self.sealed_in == Some(round)
    }

    fn saves_uploads(&self) -> bool {
        self.save_upload.is_some()
    }

    fn traffic(&self) -> Traffic {
        self.traffic
    }

    fn app(&self) -> &Source {
        self.messenger.with_dependent(|_, messenger| messenger.app())
    }

    fn app_mut(&mut self) -> &mut Source {
        self.messenger.with_dependent_mut(|_, messenger| messenger.app_mut())
    }
}
