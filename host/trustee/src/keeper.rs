//! The trustee and its journal. A reply leaves only once what it rests on is durable.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use ringsum_aggregator::trustee::{Offer, Reply, Rules, Status, Trustee};
use tokio::{
    sync::{mpsc, oneshot, watch},
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tracing::{error, info, warn};
use zeroize::Zeroizing;

use crate::{directory::Directory, journal::Journal, list::List, monitor::Monitor, stopped};

/// How often an idle trustee looks at its members file.
const LOOK: Duration = Duration::from_secs(1);

pub(crate) struct Keeper {
    directory: Directory,
    rules: Rules,
    list: List,
    /// `None` after the disk has failed, since the trustee in memory is then ahead of it.
    loaded: Option<(Trustee, Journal)>,
    /// The trustee's key, the longest request that it takes, and where it was last seen.
    key: [u8; 32],
    request_limit: usize,
    status: Status,
    monitor: Arc<Monitor>,
}

/// What came of a request. Nobody may learn any of it before `delay` allows.
struct Handled {
    reply: anyhow::Result<Reply>,
    delay: Duration,
}

impl Keeper {
    pub fn open(
        state: &Path,
        members: PathBuf,
        rules: Rules,
        monitor: Arc<Monitor>,
    ) -> anyhow::Result<Self> {
        let list = List::open(members)?;
        let directory = Directory::take(state)?;
        let (trustee, journal) = directory.load(rules)?;
        let (key, request_limit, status) =
            (trustee.key(), trustee.request_limit(), trustee.status());
        let loaded = Some((trustee, journal));
        let keeper = Self { directory, rules, list, loaded, key, request_limit, status, monitor };
        keeper.show();
        Ok(keeper)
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
        let mut delay = Duration::ZERO;
        let mut handle = || {
            let loaded = self.loaded.take().map_or_else(|| self.directory.load(self.rules), Ok);
            let (mut trustee, mut journal) = loaded?;
            if *request == Offer::request() {
                self.list.refresh();
                trustee.set_members(self.list.keys.clone());
            }
            let reply = trustee.handle(request, &mut rand::rng());
            delay = reply.delay;
            let news = trustee.take_journal();
            match (news.replaces, &news.entries[..]) {
                (_, []) => Ok(()),
                (true, entries) => journal.replace(entries),
                (false, entries) => journal.append(entries),
            }
            .context("cannot write the journal")?;
            self.loaded = Some((trustee, journal));
            Ok(reply)
        };
        Handled { reply: handle(), delay }
    }

    /// Logs and counts what a request came to, and gives the bytes of its reply.
    fn publish(&mut self, reply: anyhow::Result<Reply>) -> Option<Vec<u8>> {
        let before = self.status;
        self.status = self.loaded.as_ref().map_or(before, |(trustee, _)| trustee.status());
        let Status { round, tickets, answered, .. } = self.status;
        if answered && !before.answered {
            self.monitor.answers.add(1);
            info!(round, roster = tickets, "answered, and erased the round's keys");
        } else if round.is_some() && round != before.round {
            info!(round, members = self.list.keys.len(), "round opened");
        }
        self.monitor.requests.add(1);
        match &reply {
            Ok(Reply { refusal: Some(cause), .. }) => {
                self.monitor.refused_requests.add(1);
                warn!(round, %cause, "refused a request");
            }
            Ok(Reply { refused_tickets: refused, .. }) => {
                refused.iter().for_each(|&cause| self.monitor.refused_ticket(cause));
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
        self.show();
        reply.ok().map(|reply| reply.bytes)
    }

    fn look(&mut self) {
        if self.list.has_changed() {
            self.list.refresh();
            self.show();
        }
    }

    fn show(&self) {
        self.monitor.show(self.status, self.list.keys.len(), self.list.problem.is_some());
    }
}

type Job = (Vec<u8>, oneshot::Sender<Vec<u8>>);

/// Where connections hand in their requests.
pub(crate) struct Desk(mpsc::Sender<Job>);

impl Desk {
    /// A desk, and the task that works behind it until `stop`.
    pub fn open(keeper: Keeper, stop: watch::Receiver<bool>) -> (Self, impl Future<Output = ()>) {
        let (desk, jobs) = mpsc::channel(1);
        (Self(desk), async move { work(keeper, jobs, stop).await.unwrap_or(()) })
    }

    /// The reply, or `None` if the disk has failed or the trustee is stopping.
    pub async fn ask(&self, request: Vec<u8>) -> Option<Vec<u8>> {
        let (reply, replied) = oneshot::channel();
        self.0.send((request, reply)).await.ok()?;
        replied.await.ok()
    }
}

/// Takes one request at a time, and sees each through whether or not its caller stays. So no second
/// connection can learn when the sampler has ended (rule 21).
async fn work(
    mut keeper: Keeper,
    mut jobs: mpsc::Receiver<Job>,
    stop: watch::Receiver<bool>,
) -> Option<()> {
    loop {
        let job = tokio::select! {
            job = timeout(LOOK, jobs.recv()) => job,
            () = stopped(stop.clone()) => return None,
        };
        let Ok(job) = job else {
            (keeper, ()) = off_thread(keeper, Keeper::look).await?;
            continue;
        };
        let ((request, caller), came) = (job?, Instant::now());
        let handled;
        (keeper, handled) = off_thread(keeper, move |keeper| keeper.handle(&request)).await?;
        if !handled.delay.is_zero() {
            tokio::select! {
                () = sleep(to_next_multiple(came.elapsed(), handled.delay)) => {}
                () = stopped(stop.clone()) => return None,
            }
        }
        if let Some(reply) = keeper.publish(handled.reply) {
            // The caller may have hung up, and will then ask again.
            let _ = caller.send(reply);
        }
    }
}

async fn off_thread<T: Send + 'static>(
    mut keeper: Keeper,
    work: impl FnOnce(&mut Keeper) -> T + Send + 'static,
) -> Option<(Keeper, T)> {
    let monitor = keeper.monitor.clone();
    let done = spawn_blocking(move || {
        let result = work(&mut keeper);
        (keeper, result)
    });
    done.await.inspect_err(|_| monitor.set_failing(true)).ok()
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
