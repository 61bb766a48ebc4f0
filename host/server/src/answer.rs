//! The way of one frame: to its round, to the disk if need be, and back.

use std::{sync::Arc, time::Duration};

use ringsum_aggregator::{
    self as aggregator, Answer, addressed, answer_without_round,
    internals::{DryRun, Replica},
};
use ringsum_client::{
    Ending,
    internals::wire::{self, Ask, Request, Say},
};
use tokio::{
    task::spawn_blocking,
    time::{Instant, timeout_at},
};
use tracing::error;

use super::{
    Hub,
    detour::Detour,
    metrics::Refusal,
    session::{Session, Staged, Ticket},
    sleep,
};

/// A frame for a client.
pub(super) struct Reply {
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
}

/// A client's frame, and the reply so far.
struct Exchange {
    client: u64,
    frame: Vec<u8>,
    reply: Vec<u8>,
}

impl Exchange {
    fn consider(
        &mut self,
        round: &mut Replica,
        now: Duration,
        staging: &Detour,
    ) -> Result<DryRun, aggregator::Error> {
        round.dry_run(self.client, &self.frame, now, staging, &mut self.reply)
    }
}

impl Hub {
    /// Answers one frame. A poll with no news is held for as long as its client allows.
    pub(super) async fn answer(
        self: &Arc<Self>,
        client: u64,
        frame: Vec<u8>,
        may_hold: bool,
    ) -> Result<Reply, Refusal> {
        let (mut changes, asked) = (self.changes.subscribe(), Instant::now());
        if self.node().is_some_and(|node| !node.is_current()) {
            return Err(Refusal::Storage);
        }
        let request = Request::parse(&frame).map_err(|_| Refusal::Malformed)?;
        match request.ask {
            Ask::When => return self.send_to_sleep(client),
            Ask::Poll { live: false, .. } => self.note_last_round(client, request.round),
            _ => {}
        }
        let frame = narrowed(request, frame.len(), self.limits.max_frame).unwrap_or(frame);
        let mut exchange = Exchange { client, frame, reply: Vec::new() };
        loop {
            let session = self.answering(addressed(&exchange.frame));
            let (answer, ticket);
            (exchange, answer, ticket) = match &session {
                Some(session) => self.pass_on(session, exchange).await?,
                None => {
                    let answer = answer_without_round(&exchange.frame, &mut exchange.reply);
                    (exchange, answer.map_err(|_| Refusal::Malformed)?, Ticket::NONE)
                }
            };
            if let (Answer::Idle { hold }, true) = (answer, may_hold)
                && timeout_at(asked + hold, changes.changed()).await.is_ok()
            {
                continue;
            }
            // Thousands can wait for one sync, so none keeps its upload meanwhile.
            drop(exchange.frame);
            if let Some(session) = session {
                session.durable(ticket).await.map_err(|_| Refusal::Storage)?;
            }
            let said = wire::Reply::parse(&exchange.reply).map(|reply| reply.say);
            if said == Ok(Say::Ended(Ending::Damaged)) {
                error!(client = self.registry.name(client), "the stored result is damaged");
            }
            return Ok(Reply { frame: exchange.reply, idle: answer != Answer::Ready });
        }
    }

    /// Has a round answer a frame. A server that is alone does so at the first attempt.
    async fn pass_on(
        self: &Arc<Self>,
        session: &Arc<Session>,
        mut exchange: Exchange,
    ) -> Result<(Exchange, Answer, Ticket), Refusal> {
        let failed = |error| match error {
            aggregator::Error::Staging(_) => {
                self.wait_for_disk(session, error);
                Refusal::Storage
            }
            _ => Refusal::Malformed,
        };
        // The second attempt follows a delivery, and only makes the reply.
        for _ in 0..2 {
            let (back, (considered, ticket)) = self.consider(session, exchange).await?;
            exchange = back;
            match (considered.map_err(failed)?, self.node()) {
                (DryRun::Answered(answer), _) => return Ok((exchange, answer, ticket)),
                (DryRun::Delivers(delivery), Some(node)) => {
                    let delivered = node.deliver(self, session.clone(), delivery).await;
                    delivered.ok().and_then(Result::ok).ok_or(Refusal::Storage)?;
                }
                (considered, _) => {
                    if let (DryRun::Aborts, Some(spool)) = (considered, session.files.spool()) {
                        spool.distrust_cache();
                    }
                    let session = session.clone();
                    let handled = self.in_turn(move || {
                        let Exchange { client, frame, reply } = &mut exchange;
                        let handled = session.with_staging(|round, now, staging| {
                            round.handle(*client, frame, now, staging, reply)
                        })?;
                        Ok((exchange, handled))
                    });
                    let (exchange, (answer, ticket)) =
                        handled.await.map_err(|_| Refusal::Storage)?;
                    return Ok((exchange, answer.map_err(failed)?, ticket));
                }
            }
        }
        Err(Refusal::Storage)
    }

    /// Gives a round a frame: here if that needs no disk, and else on a thread that may wait.
    async fn consider(
        &self,
        session: &Arc<Session>,
        mut exchange: Exchange,
    ) -> Result<(Exchange, Staged<DryRun>), Refusal> {
        if !matches!(Request::parse(&exchange.frame), Ok(Request { ask: Ask::Put(..), .. })) {
            let at_once = session
                .without_waiting(|round, now, staging| exchange.consider(round, now, staging));
            if let Some(considered) = at_once.map_err(|_| Refusal::Storage)? {
                return Ok((exchange, considered));
            }
        }
        let session = session.clone();
        let consider = move || {
            let considered =
                session.with_staging(|round, now, staging| exchange.consider(round, now, staging));
            considered.map(|considered| (exchange, considered)).map_err(|_| Refusal::Storage)
        };
        if self.is_disposable {
            return consider();
        }
        let turn = self.disk.clone().acquire_owned().await;
        let finished = spawn_blocking(move || {
            let _turn = turn;
            consider()
        });
        finished.await.map_err(|_| Refusal::Storage)?
    }

    /// Tells a client when to come back, and expects it then.
    fn send_to_sleep(&self, client: u64) -> Result<Reply, Refusal> {
        let ask = |session: Arc<Session>| session.with(|round, _| round.return_in(client));
        let asked = self.answering(None).map(ask).transpose().map_err(|_| Refusal::Storage)?;
        let (quiet, patience) = (self.changes.borrow().elapsed(), asked.and_then(|asked| asked.0));
        let pause = sleep::pause(quiet, patience, self.limits.sleep);
        self.gate.expect(client, pause);
        Ok(Reply::bare(0, Say::Later { ms: pause.as_millis().try_into().unwrap_or(u32::MAX) }))
    }
}

/// A request of `len` bytes that asks for frames past the server's limit, with that limit instead.
fn narrowed(request: Request<'_>, len: usize, most: usize) -> Option<Vec<u8>> {
    (usize::from(request.frame) > most).then(|| {
        let mut narrowed = vec![0; len];
        Request { frame: most as u16, ..request }.emit(&mut narrowed);
        narrowed
    })
}
