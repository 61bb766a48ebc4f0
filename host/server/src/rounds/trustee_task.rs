//! The task that carries a round's questions to one of its trustees, and the replies back.

use std::{convert::Infallible, sync::Arc, time::Duration};

use ringsum_aggregator::Question;
use ringsum_service::{channel::trustee::Error as ChannelError, retry::Backoff};
use tokio::task::JoinSet;

use super::{backend::with_result, manager::RoundManager};
use crate::{
    base::{Error, blocking},
    peers::{REPLY_WAIT, TrusteeClient},
    round::{DurableRound, Staged},
};

/// The pause after a failure, at first and at most.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// The time that a trustee is allowed for each byte of a question and its reply. A device on the
/// roster is 32 bytes, and takes it under half a millisecond.
const EACH_BYTE: Duration = Duration::from_micros(50);
/// A trustee that times out gets that much time once more, up to this many times as much.
const MOST_SLOWNESS: u32 = 64;

/// Starts a task for each of the round's trustees that the server can reach. They end with the set, or
/// with the error of a round that has failed.
pub(super) fn spawn(
    manager: &Arc<RoundManager>,
    round: &Arc<DurableRound>,
) -> Result<JoinSet<Error>, Error> {
    let mut tasks = JoinSet::new();
    for (index, status) in round.read(|round, _| round.trustees())?.into_iter().enumerate() {
        let Some(trustee) = manager.peers.trustees.find(&status.key).cloned() else { continue };
        let task = TrusteeTask { manager: manager.clone(), round: round.clone(), trustee, index };
        tasks.spawn(async move {
            let Err(error) = Arc::new(task).run().await;
            error
        });
    }
    Ok(tasks)
}

struct TrusteeTask {
    manager: Arc<RoundManager>,
    round: Arc<DurableRound>,
    trustee: Arc<TrusteeClient>,
    /// Its place among the round's trustees.
    index: usize,
}

impl TrusteeTask {
    async fn run(self: Arc<Self>) -> Result<Infallible, Error> {
        let mut commits = self.round.commits();
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        let mut slowness = 1;
        loop {
            commits.mark_unchanged();
            let Staged { result, index } = self.next_question().await?;
            match result {
                Ok(None) => {
                    let _ = commits.changed().await;
                    continue;
                }
                Ok(Some(question)) => {
                    // Rule 10: a trustee sees a roster only once it is durable.
                    self.round.durable(index).await?;
                    if self.ask(question, &mut slowness).await? {
                        backoff.reset();
                        continue;
                    }
                }
                Err(error) => self.round.storage_failed(error),
            }
            self.manager.context.clock.sleep(backoff.next_pause()).await;
        }
    }

    async fn next_question(self: &Arc<Self>) -> Result<Staged<Option<Question>>, Error> {
        let task = self.clone();
        let first = blocking(move || task.make_question()).await?;
        if !matches!(first.result, Ok(Some(_))) {
            return Ok(first);
        }
        // Making a question can leave out a damaged ticket, which is recorded only in a turn.
        let task = self.clone();
        let (work, repeated) = with_result(move || task.make_question());
        self.manager.backend.repeat_in_turn(work).await?;
        repeated.await.unwrap_or(Ok(first))
    }

    fn make_question(&self) -> Result<Staged<Option<Question>>, Error> {
        let key_of = |client| self.manager.peers.registry.key(client);
        self.round.with_storage(|round, _, io| round.question(self.index, key_of, io))
    }

    /// Sends a question, gives the round the reply, and says whether all of that worked.
    async fn ask(&self, question: Question, slowness: &mut u32) -> Result<bool, Error> {
        let request = question.bytes();
        let limit = question.reply_limit();
        let work = EACH_BYTE * u32::try_from(request.len() + limit).unwrap_or(u32::MAX);
        let wait = (REPLY_WAIT + work) * *slowness;
        let reply = match self.trustee.exchange(request, wait, limit).await {
            Ok(reply) => reply,
            Err(error) => {
                self.manager.context.metrics.trustee_errors.add(1);
                if matches!(error, ChannelError::Timeout) {
                    *slowness = MOST_SLOWNESS.min(*slowness + 1);
                }
                return Ok(false);
            }
        };
        let round = self.round.clone();
        let take_reply =
            move || round.with_storage(|round, now, io| round.answered(&question, &reply, now, io));
        if let Err(error) = self.manager.in_turn(take_reply).await?.result {
            self.round.storage_failed(error);
            return Ok(false);
        }
        Ok(true)
    }
}
