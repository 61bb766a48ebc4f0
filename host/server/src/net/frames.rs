//! The way of one frame: to its round, to storage if need be, and back. It is the same for every
//! transport.

use std::{sync::Arc, time::Duration};

use ringsum_aggregator::{
    self as aggregator, Answer, addressed, answer_without_round,
    internals::{DryRun, Replica},
};
use ringsum_client::{
    Ending,
    internals::wire::{self, Ask, Request, Say},
};
use tokio::sync::Semaphore;
use tracing::error;

use super::sleep;
use crate::{
    base::{Error, Refusal, blocking},
    round::{CommitIndex, DeferredIo, DurableRound, Staged},
    rounds::RoundManager,
};

/// Frames that may wait for storage at once, each on a thread of its own.
const BLOCKING_FRAMES: usize = 16;

/// A frame for a client.
pub struct Reply {
    pub frame: Vec<u8>,
    /// Whether it says "nothing yet".
    pub idle: bool,
}

impl Reply {
    /// One that has no records.
    pub fn bare(round: u64, say: Say<'_>) -> Self {
        let mut frame = vec![0; wire::HEADER];
        let len = wire::Reply { round, say }.emit(&mut frame);
        frame.truncate(len);
        Self { frame, idle: false }
    }

    fn later(pause: Duration) -> Self {
        Self::bare(0, Say::Later { ms: pause.as_millis().try_into().unwrap_or(u32::MAX) })
    }
}

/// A client's frame, and the reply so far.
struct Exchange {
    client: u64,
    frame: Vec<u8>,
    reply: Vec<u8>,
}

impl Exchange {
    fn dry_run(
        &mut self,
        round: &mut Replica,
        now: Duration,
        io: &DeferredIo,
    ) -> Result<DryRun, aggregator::Error> {
        round.dry_run(self.client, &self.frame, now, io, &mut self.reply)
    }

    fn inspect(
        &mut self,
        round: &Replica,
        now: Duration,
        io: &DeferredIo,
    ) -> Result<Answer, aggregator::Error> {
        round.inspect(self.client, &self.frame, now, io, &mut self.reply)
    }

    fn handle(
        &mut self,
        round: &mut Replica,
        now: Duration,
        io: &DeferredIo,
    ) -> Result<Answer, aggregator::Error> {
        round.handle(self.client, &self.frame, now, io, &mut self.reply)
    }
}

/// An exchange whose reply is made.
struct Answered {
    exchange: Exchange,
    answer: Answer,
    /// What must be durable before the reply leaves.
    index: CommitIndex,
}

/// What must be durable before the replies that a message has gathered may leave.
#[derive(Default)]
pub struct Barrier(Vec<(Arc<DurableRound>, CommitIndex)>);

impl Barrier {
    /// Adds the round's index of this moment, which is past any that it had before.
    fn raise(&mut self, round: Arc<DurableRound>, index: CommitIndex) {
        self.0.retain(|(other, _)| !Arc::ptr_eq(other, &round));
        self.0.push((round, index));
    }

    pub async fn wait(&mut self) -> Result<(), Error> {
        for (round, index) in self.0.drain(..) {
            round.durable(index).await?;
        }
        Ok(())
    }
}

/// Whatever fails in the server, a client can only try again.
impl From<Error> for Refusal {
    fn from(_: Error) -> Self {
        Self::Storage
    }
}

/// Answers the frames of clients that have proved who they are.
pub struct FrameHandler {
    manager: Arc<RoundManager>,
    blocking_frames: Arc<Semaphore>,
}

impl FrameHandler {
    pub fn new(manager: Arc<RoundManager>) -> Self {
        Self { manager, blocking_frames: Arc::new(Semaphore::new(BLOCKING_FRAMES)) }
    }

    /// Answers one frame, once all that the reply tells is durable. With `may_hold`, a poll with no
    /// news is held for as long as its client allows.
    pub async fn answer(
        &self,
        client: u64,
        frame: Vec<u8>,
        may_hold: bool,
    ) -> Result<Reply, Refusal> {
        let RoundManager { context, peers, table, backend, .. } = &*self.manager;
        let mut phase_changes = self.manager.phase_changes();
        let asked = context.clock.now();
        if !backend.is_current() {
            return Err(Refusal::Storage);
        }
        let request = Request::parse(&frame).map_err(|_| Refusal::Malformed)?;
        match request.ask {
            Ask::When => return self.send_to_sleep(client),
            Ask::Poll { live: false, .. } => table.note_seen(client, request.round),
            _ => {}
        }
        let frame = narrowed(request, frame.len(), context.limits.max_frame).unwrap_or(frame);
        let mut exchange = Exchange { client, frame, reply: Vec::new() };
        loop {
            let round = self.round_of(&exchange.frame);
            let answered = match &round {
                Some(round) => self.answer_in(round, exchange).await?,
                None => answer_outside_rounds(exchange)?,
            };
            let Answered { answer, index, .. } = answered;
            exchange = answered.exchange;
            if may_hold && let Answer::Idle { hold } = answer {
                tokio::select! {
                    biased;
                    _ = phase_changes.changed() => continue,
                    () = context.clock.sleep_until(asked + hold) => {}
                }
            }
            // Thousands can wait for one commit, so none keeps its upload meanwhile.
            drop(exchange.frame);
            if let Some(round) = round {
                round.durable(index).await?;
            }
            let said = wire::Reply::parse(&exchange.reply).map(|reply| reply.say);
            if said == Ok(Say::Ended(Ending::Damaged)) {
                error!(client = peers.registry.name(client), "the stored result is damaged");
            }
            return Ok(Reply { frame: exchange.reply, idle: answer != Answer::Ready });
        }
    }

    /// Has a round answer a frame. On a server that is alone it does so at the first attempt.
    async fn answer_in(
        &self,
        round: &Arc<DurableRound>,
        mut exchange: Exchange,
    ) -> Result<Answered, Refusal> {
        // The second attempt follows a delivery, and only makes the reply.
        for _ in 0..2 {
            let (back, Staged { result, index }) = self.dry_run(round, exchange).await?;
            exchange = back;
            match result.map_err(|error| refusal(round, error))? {
                DryRun::Answered(answer) => return Ok(Answered { exchange, answer, index }),
                DryRun::Delivers(delivery) => {
                    self.manager.backend.deliver(round.clone(), delivery).await?;
                }
                DryRun::Changes => return self.answer_in_turn(round, exchange).await,
                DryRun::Aborts => {
                    // The damage may be only in this server's cache.
                    round.storage.drop_cache();
                    return self.answer_in_turn(round, exchange).await;
                }
            }
        }
        Err(Refusal::Storage)
    }

    /// Finds out what a frame comes to: here if that needs no wait, and else on a thread that may wait.
    /// On a server that is alone, that already applies it.
    async fn dry_run(
        &self,
        round: &Arc<DurableRound>,
        mut exchange: Exchange,
    ) -> Result<(Exchange, Staged<DryRun>), Refusal> {
        let is_upload =
            matches!(Request::parse(&exchange.frame), Ok(Request { ask: Ask::Put(..), .. }));
        if !is_upload
            && let Some(staged) =
                round.try_with_storage(|round, now, io| exchange.dry_run(round, now, io))?
        {
            return Ok((exchange, staged));
        }
        let writes_block = round.storage.writes_block();
        let round = round.clone();
        let dry_run = move || {
            let staged = round.with_storage(|round, now, io| exchange.dry_run(round, now, io))?;
            Ok((exchange, staged))
        };
        if !writes_block {
            return Ok(dry_run()?);
        }
        let permit = self.blocking_frames.clone().acquire_owned().await;
        let done = blocking(move || {
            let _permit = permit;
            dry_run()
        });
        Ok(done.await?)
    }

    async fn answer_in_turn(
        &self,
        round: &Arc<DurableRound>,
        mut exchange: Exchange,
    ) -> Result<Answered, Refusal> {
        let changing = round.clone();
        let handled = self.manager.in_turn(move || {
            let staged = changing.with_storage(|round, now, io| exchange.handle(round, now, io))?;
            Ok((exchange, staged))
        });
        let (exchange, Staged { result, index }) = handled.await?;
        let answer = result.map_err(|error| refusal(round, error))?;
        Ok(Answered { exchange, answer, index })
    }

    fn round_of(&self, frame: &[u8]) -> Option<Arc<DurableRound>> {
        match addressed(frame) {
            Some(number) => self.manager.table.loaded(number),
            None => self.manager.table.latest(),
        }
    }

    /// Tells a client when to come back, and expects it then.
    fn send_to_sleep(&self, client: u64) -> Result<Reply, Refusal> {
        let pause = self.pause(client)?;
        self.manager.peers.connections.expect(client, pause);
        Ok(Reply::later(pause))
    }

    /// How long a client that has nothing to do may stay away.
    fn pause(&self, client: u64) -> Result<Duration, Error> {
        let RoundManager { context, table, .. } = &*self.manager;
        let needed_in = match table.latest() {
            Some(round) => round.read(|round, _| round.return_in(client))?,
            None => None,
        };
        Ok(sleep::pause(self.manager.quiet_for(), needed_in, context.limits.sleep))
    }
}

/// The frames of a message. Their replies are not durable before the [`Barrier`] has passed. Nobody can
/// ask a message's sender for smaller frames, so `--max-frame` does not apply.
impl FrameHandler {
    /// Answers a poll or a fetch that anyone may have replayed, and so changes nothing (rule 23).
    pub async fn inspect(
        &self,
        client: u64,
        frame: &[u8],
        barrier: &mut Barrier,
    ) -> Result<Vec<u8>, Refusal> {
        if !self.manager.backend.is_current() {
            return Err(Refusal::Storage);
        }
        let request = Request::parse(frame).map_err(|_| Refusal::Malformed)?;
        match request.ask {
            Ask::When => return Ok(Reply::later(self.pause(client)?).frame),
            Ask::Poll { live: false, .. } => self.manager.table.note_seen(client, request.round),
            _ => {}
        }
        let exchange = Exchange { client, frame: frame.to_vec(), reply: Vec::new() };
        let Some(round) = self.round_of(frame) else {
            return Ok(answer_outside_rounds(exchange)?.exchange.reply);
        };
        let (exchange, Staged { result, index }) = self.inspect_in(&round, exchange).await?;
        let Answered { exchange, index, .. } = match result {
            Ok(answer) => Answered { exchange, answer, index },
            // The round cannot go on, whoever finds that out.
            Err(aggregator::Error::Damaged(_)) => self.answer_in(&round, exchange).await?,
            Err(error) => return Err(refusal(&round, error)),
        };
        barrier.raise(round, index);
        Ok(exchange.reply)
    }

    async fn inspect_in(
        &self,
        round: &Arc<DurableRound>,
        mut exchange: Exchange,
    ) -> Result<(Exchange, Staged<Answer>), Error> {
        let staged = round.try_with_storage(|round, now, io| exchange.inspect(round, now, io))?;
        if let Some(staged) = staged {
            return Ok((exchange, staged));
        }
        let permit = self.blocking_frames.clone().acquire_owned().await;
        let round = round.clone();
        blocking(move || {
            let _permit = permit;
            let staged = round.with_storage(|round, now, io| exchange.inspect(round, now, io))?;
            Ok((exchange, staged))
        })
        .await
    }

    /// Hands a round the next frame of an upload that is whole.
    pub async fn put(
        &self,
        client: u64,
        frame: Vec<u8>,
        barrier: &mut Barrier,
    ) -> Result<(), Refusal> {
        let Some(round) = self.round_of(&frame) else { return Ok(()) };
        let answered =
            self.answer_in(&round, Exchange { client, frame, reply: Vec::new() }).await?;
        barrier.raise(round, answered.index);
        Ok(())
    }
}

fn answer_outside_rounds(mut exchange: Exchange) -> Result<Answered, Refusal> {
    let answer = answer_without_round(&exchange.frame, &mut exchange.reply);
    Ok(Answered {
        answer: answer.map_err(|_| Refusal::Malformed)?,
        exchange,
        index: CommitIndex::START,
    })
}

/// Whose fault it is that a round did not take a frame. The storage's is reported.
fn refusal(round: &DurableRound, error: aggregator::Error) -> Refusal {
    if !matches!(error, aggregator::Error::Staging(_)) {
        return Refusal::Malformed;
    }
    round.storage_failed(error);
    Refusal::Storage
}

/// A request of `len` bytes that asks for frames past the server's limit, with that limit instead.
fn narrowed(request: Request<'_>, len: usize, most: usize) -> Option<Vec<u8>> {
    (usize::from(request.frame) > most).then(|| {
        let mut narrowed = vec![0; len];
        Request { frame: most as u16, ..request }.emit(&mut narrowed);
        narrowed
    })
}
