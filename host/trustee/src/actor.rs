//! The trustee and its journal. A reply leaves only once what it rests on is durable.

use std::{
    path::{Path, PathBuf},
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use ringsum_aggregator::trustee::{Offer, Reply, Rules, Status, Trustee};
use tokio::{
    sync::{mpsc, oneshot},
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tracing::{error, info, warn};
use zeroize::Zeroizing;

use crate::{directory::Directory, journal::Journal, members::MembersFile, monitor::Monitor};

/// How often an idle trustee looks at its members file.
const CHECK_MEMBERS: Duration = Duration::from_secs(1);

/// Owns the trustee, and takes the requests that come through its [`Handle`].
pub(crate) struct Actor {
    directory: Directory,
    rules: Rules,
    members: MembersFile,
    /// `None` after the disk has failed, since the trustee in memory is then ahead of it.
    loaded: Option<(Trustee, Journal)>,
    key: [u8; 32],
    /// The longest request that the trustee takes.
    request_limit: usize,
    /// The trustee's status when its last reply left.
    status: Status,
    monitor: Arc<Monitor>,
}

/// What came of a request. Nobody may learn any of it before `delay` allows.
struct Handled {
    reply: anyhow::Result<Reply>,
    delay: Duration,
}

impl Actor {
    pub fn open(
        state: &Path,
        members: PathBuf,
        rules: Rules,
        monitor: Arc<Monitor>,
    ) -> anyhow::Result<Self> {
        let members = MembersFile::open(members, rules.budget.is_some())?;
        let directory = Directory::take(state)?;
        let (trustee, journal) = directory.load(rules)?;
        let actor = Self {
            directory,
            rules,
            members,
            key: trustee.key(),
            request_limit: trustee.request_limit(),
            status: trustee.status(),
            loaded: Some((trustee, journal)),
            monitor,
        };
        actor.update_monitor();
        Ok(actor)
    }

    pub fn key(&self) -> [u8; 32] {
        self.key
    }

    pub fn secret(&self) -> Zeroizing<[u8; 32]> {
        self.directory.secret.clone()
    }

    pub fn request_limit(&self) -> usize {
        self.request_limit
    }

    fn handle(&mut self, request: &[u8]) -> Handled {
        let loaded = self.loaded.take().map_or_else(|| self.directory.load(self.rules), Ok);
        let (mut trustee, mut journal) = match loaded {
            Ok(loaded) => loaded,
            Err(error) => return Handled { reply: Err(error), delay: Duration::ZERO },
        };
        if *request == Offer::request() {
            self.members.refresh();
            trustee.set_members(self.members.keys.clone());
        }
        let reply = trustee.handle(request, &mut rand::rng());
        let changes = trustee.take_journal();
        let written = match &changes.entries[..] {
            [] => Ok(()),
            entries if changes.replaces => journal.replace(entries),
            entries => journal.append(entries),
        };
        if written.is_ok() {
            self.loaded = Some((trustee, journal));
        }
        let delay = reply.delay;
        Handled { reply: written.map(|()| reply).context("cannot write the journal"), delay }
    }

    /// Logs and counts what a request came to, and gives the bytes of its reply.
    fn publish(&mut self, reply: anyhow::Result<Reply>) -> Option<Vec<u8>> {
        let before = self.status;
        if let Some((trustee, _)) = &self.loaded {
            self.status = trustee.status();
        }
        let Status { round, tickets, answered, .. } = self.status;
        if answered && !before.answered {
            self.monitor.answers.add(1);
            info!(round, roster = tickets, "answered, and erased the round's keys");
        } else if round.is_some() && round != before.round {
            info!(round, members = self.members.keys.len(), "round opened");
        }
        self.monitor.requests.add(1);
        match &reply {
            Ok(Reply { refusal: Some(cause), .. }) => {
                self.monitor.refused_requests.add(1);
                warn!(round, %cause, "refused a request");
            }
            Ok(Reply { refused_tickets: refused, .. }) => {
                for &cause in refused {
                    self.monitor.refused_ticket(cause);
                }
                if let Some(first) = refused.first() {
                    warn!(round, count = refused.len(), %first, "refused tickets");
                }
            }
            Err(cause) => {
                self.monitor.storage_errors.add(1);
                error!(cause = format!("{cause:#}"), "the round waits for the disk");
            }
        }
        self.monitor.set_failing(reply.is_err());
        self.update_monitor();
        reply.ok().map(|reply| reply.bytes)
    }

    fn check_members(&mut self) {
        if self.members.has_changed() {
            self.members.refresh();
            self.update_monitor();
        }
    }

    fn update_monitor(&self) {
        self.monitor.update(self.status, self.members.keys.len(), self.members.problem.is_some());
    }
}

struct Call {
    request: Vec<u8>,
    reply: oneshot::Sender<Vec<u8>>,
}

/// How connections reach the [`Actor`].
pub(crate) struct Handle(mpsc::Sender<Call>);

impl Handle {
    /// A handle, and the task that runs its actor until `stop`.
    pub fn new(actor: Actor, stop: impl Future<Output = ()>) -> (Self, impl Future<Output = ()>) {
        let (sender, calls) = mpsc::channel(1);
        (Self(sender), run(actor, calls, stop))
    }

    /// The reply, or `None` if the disk has failed or the trustee is stopping.
    pub async fn ask(&self, request: Vec<u8>) -> Option<Vec<u8>> {
        let (reply, replied) = oneshot::channel();
        self.0.send(Call { request, reply }).await.ok()?;
        replied.await.ok()
    }
}

/// Takes one request at a time, and sees each through whether or not its caller stays. So no second
/// connection can learn when the sampler has ended (rule 21).
async fn run(mut actor: Actor, mut calls: mpsc::Receiver<Call>, stop: impl Future<Output = ()>) {
    let mut stop = pin!(stop);
    loop {
        let call = tokio::select! {
            call = timeout(CHECK_MEMBERS, calls.recv()) => call,
            () = &mut stop => return,
        };
        let Call { request, reply } = match call {
            Ok(Some(call)) => call,
            Ok(None) => return,
            Err(_idle) => {
                let Some((back, ())) = blocking(actor, Actor::check_members).await else { return };
                actor = back;
                continue;
            }
        };
        let came = Instant::now();
        let Some((back, handled)) = blocking(actor, move |actor| actor.handle(&request)).await
        else {
            return;
        };
        actor = back;
        if !handled.delay.is_zero() {
            tokio::select! {
                () = sleep(to_next_multiple(came.elapsed(), handled.delay)) => {}
                () = &mut stop => return,
            }
        }
        if let Some(bytes) = actor.publish(handled.reply) {
            // The caller may have hung up, and will then ask again.
            let _ = reply.send(bytes);
        }
    }
}

/// Lends the actor to a thread that may wait for the disk. Gives `None` if `work` panics.
async fn blocking<T: Send + 'static>(
    mut actor: Actor,
    work: impl FnOnce(&mut Actor) -> T + Send + 'static,
) -> Option<(Actor, T)> {
    let monitor = actor.monitor.clone();
    let done = spawn_blocking(move || {
        let result = work(&mut actor);
        (actor, result)
    });
    let done = done.await;
    if done.is_err() {
        monitor.set_failing(true);
    }
    done.ok()
}

fn to_next_multiple(elapsed: Duration, step: Duration) -> Duration {
    step - Duration::from_nanos((elapsed.as_nanos() % step.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_leaves_at_a_whole_multiple_of_its_delay() {
        let ms = Duration::from_millis;
        let leaves =
            [0, 1, 99, 100, 250].map(|took| ms(took) + to_next_multiple(ms(took), ms(100)));
        assert_eq!(leaves, [100, 100, 100, 200, 300].map(ms));
    }
}
