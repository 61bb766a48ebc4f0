//! The task that carries a round's questions to one of its trustees, and the replies back.

use std::{sync::Arc, time::Duration};

use ringsum_aggregator::Question;
use ringsum_service::peer;
use tokio::{task::JoinSet, time::sleep};

use super::{
    Error, Hub, blocking,
    session::{Session, Staged},
    trustees::{Line, PATIENCE},
};

/// The pause after a failure: the first, and the longest.
const BACKOFF: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(5)];
/// The time that a trustee is allowed for each byte of a question and its reply. A device on the
/// roster is 32 bytes, and takes it under half a millisecond.
const EACH_BYTE: Duration = Duration::from_micros(50);

/// Starts a task for each of the round's trustees that the server can reach. They end with the set.
pub(super) fn spawn(hub: &Arc<Hub>, session: &Arc<Session>) -> Result<JoinSet<Error>, Error> {
    let mut tasks = JoinSet::new();
    for (index, trustee) in session.with(|round, _| round.trustees())?.0.into_iter().enumerate() {
        if let Some(line) = hub.trustees.find(&trustee.key).cloned() {
            let liaison = Liaison { hub: hub.clone(), session: session.clone(), line, index };
            tasks.spawn(async move { liaison.run().await.unwrap_err() });
        }
    }
    Ok(tasks)
}

#[derive(Clone)]
struct Liaison {
    hub: Arc<Hub>,
    session: Arc<Session>,
    line: Arc<Line>,
    index: usize,
}

impl Liaison {
    /// Ends only if the session fails.
    async fn run(&self) -> Result<std::convert::Infallible, Error> {
        let (mut commits, mut pause, mut slowness) = (self.session.commits(), BACKOFF[0], 1);
        loop {
            commits.mark_unchanged();
            let this = self.clone();
            let (mut question, mut ticket) = blocking(move || this.question()).await?;
            // Making a question can leave out a damaged ticket, which a node may do only in its turn.
            if let (Ok(Some(_)), Some(node)) = (&question, self.hub.node()) {
                let this = self.clone();
                (question, ticket) = node.in_turn(move || this.question()).await?;
            }
            let staged = match question {
                Ok(None) => {
                    let _ = commits.changed().await;
                    continue;
                }
                Ok(Some(question)) => {
                    // Rule 10: a trustee sees a roster only once it is on the disk.
                    self.session.durable(ticket).await?;
                    let (request, limit) = (question.bytes(), question.reply_limit());
                    let work = EACH_BYTE * u32::try_from(request.len() + limit).unwrap_or(u32::MAX);
                    let (secret, wait) =
                        (self.hub.directory.secret(), (PATIENCE + work) * slowness);
                    match self.line.exchange(secret, request, wait, limit).await {
                        Ok(reply) => Some(self.take(question, reply).await?),
                        Err(error) => {
                            self.hub.metrics.trustee_errors.add(1);
                            slowness = (slowness
                                + u32::from(matches!(error, peer::Error::Timeout)))
                            .min(64);
                            None
                        }
                    }
                }
                Err(error) => Some(Err(error)),
            };
            match staged {
                Some(Ok(())) => pause = BACKOFF[0],
                failed => {
                    if let Some(Err(error)) = failed {
                        self.hub.wait_for_disk(&self.session, error);
                    }
                    sleep(pause).await;
                    pause = BACKOFF[1].min(2 * pause);
                }
            }
        }
    }

    fn question(&self) -> Result<Staged<Option<Question>>, Error> {
        let key_of = |client| self.hub.registry.key(client);
        self.session.with_staging(|round, _, staging| round.question(self.index, key_of, staging))
    }

    async fn take(
        &self,
        question: Question,
        reply: Vec<u8>,
    ) -> Result<Result<(), ringsum_aggregator::Error>, Error> {
        let session = self.session.clone();
        let take = move || {
            session
                .with_staging(|round, now, staging| round.answered(&question, &reply, now, staging))
        };
        self.hub.in_turn(take).await.map(|(taken, _)| taken)
    }
}
