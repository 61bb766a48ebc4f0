//! The server and every client in one process, with real sockets between them.

use std::{net::SocketAddr, ops::ControlFlow, time::Duration};

use anyhow::{Context, anyhow, bail};
use ringsum_aggregator::Phase;
use ringsum_client::{Client, MemoryFlash, Outcome, credential::Credential};
use ringsum_host_client::{self as client, Ending, Event, HostClient, HostOptions, Traffic};
use ringsum_server::{Config, DeadlineSeconds, RoundRequest, Server, open_files};
use ringsum_tensors::update::{Aggregate, Update};
use tokio::{sync::watch, task::JoinSet, time::sleep};

use crate::request::Request;

/// No deadline or timeout is meant to pass: the server is told when a client falls silent.
const PATIENCE: Duration = Duration::from_secs(86_400);
const TICK: Duration = Duration::from_millis(100);

/// How far a round has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The phase that a client last worked for; [`Phase::Done`] is fetching the result.
    pub phase: Phase,
    /// The bytes that all clients have sent.
    pub sent: u64,
}

/// The error of a round that its caller stopped.
#[derive(Debug)]
pub struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// What is to be played. Each client is named by its number.
pub(crate) struct Fleet {
    pub request: Request,
    pub round: RoundRequest,
    pub model: Vec<u8>,
    pub updates: Vec<Update>,
}

/// What came of it.
pub(crate) struct Played {
    pub result: Aggregate,
    pub roster: Vec<usize>,
    /// The most that one client sent, and the most that one received.
    pub most: Traffic,
}

/// What one client has to tell.
struct Finished {
    ending: Ending,
    traffic: Traffic,
    result: Option<anyhow::Result<Aggregate>>,
}

pub(crate) async fn run(
    fleet: Fleet,
    stop: impl Future<Output = ()>,
    mut report: impl FnMut(Progress),
) -> anyhow::Result<Played> {
    let clients = fleet.updates.len();
    open_files::reserve(2 * clients)?;
    let state = tempfile::Builder::new().prefix("ringsum-").tempdir();
    let state = state.context("cannot make a temporary directory; set TMPDIR")?;
    let mut config = Config::loopback(state.path());
    config.limits.max_connections = config.limits.max_connections.max(clients + 1);
    (config.limits.max_staged_bytes, config.limits.max_model_bytes) = (u64::MAX, u32::MAX.into());
    (config.limits.timeout, config.limits.idle_timeout) = (PATIENCE, PATIENCE);

    let progress = watch::Sender::new(Progress { phase: Phase::Join, sent: 0 });
    let ticks = async {
        loop {
            let latest = *progress.borrow();
            report(latest);
            sleep(TICK).await;
        }
    };
    let server = Server::start(config).await?;
    let ended = tokio::select! {
        ended = round(&server, fleet, &progress) => ended,
        () = stop => Err(Interrupted.into()),
        never = ticks => never,
    };
    server.stop().await;
    ended
}

async fn round(
    server: &Server,
    Fleet { request, mut round, model, updates }: Fleet,
    progress: &watch::Sender<Progress>,
) -> anyhow::Result<Played> {
    let (hub, clients) = (server.hub(), 0..updates.len());
    let names: Vec<String> = clients.clone().map(|client| client.to_string()).collect();
    let credentials = hub.issue(&names).await?;
    round.deadlines = DeadlineSeconds::each(PATIENCE.as_secs_f64());
    let number = hub.open(round, model).await?.round;

    // The result is the one that a client receives, since the server may not see it.
    let stays =
        |&client: &usize| request.has_seat(client) && request.silent_before(client).is_none();
    let reader = clients.clone().find(stays);
    let mut tasks = JoinSet::new();
    let seated = updates.into_iter().zip(credentials).enumerate();
    for (index, (mut update, credential)) in seated.filter(|(index, _)| request.has_seat(*index)) {
        update.weight = request.weights.get(index).copied().unwrap_or(1);
        update.metrics = request.metrics.get(index).cloned().unwrap_or_default();
        update.keep_result = Some(index) == reader;
        update.precompute = request.precompute;
        let silent_before = request.silent_before(index);
        let part = take_part(server.address(), credential, update, silent_before, progress.clone());
        tasks.spawn(async move { (index, part.await) });
    }

    let (mut result, mut most) = (None, Traffic::default());
    while let Some(joined) = tasks.join_next().await {
        let (index, finished) = joined?;
        let finished = finished.with_context(|| format!("client {index} failed"))?;
        if finished.ending == Ending::Silent {
            hub.expel(number, &names[index..=index]).await?;
        }
        most.sent = most.sent.max(finished.traffic.sent);
        most.received = most.received.max(finished.traffic.received);
        result = result.or(finished.result);
    }
    let status = hub.wait(number).await?;
    if let Some(reason) = status.abort {
        bail!("the round was aborted: {reason}");
    }
    let mut roster =
        status.roster.iter().map(|name| name.parse()).collect::<Result<Vec<usize>, _>>()?;
    roster.sort_unstable();
    Ok(Played { result: result.context("no client received the result")??, roster, most })
}

async fn take_part(
    server: SocketAddr,
    credential: Credential,
    update: Update,
    silent_before: Option<Phase>,
    progress: watch::Sender<Progress>,
) -> anyhow::Result<Finished> {
    // Pages take memory only once they are written, so the pads can have all that they may need.
    let core = Client::new(MemoryFlash::new(2), client::workspace(), update, client::settings())?
        .with_pads(MemoryFlash::new((1 << 20) - 1));
    let options = HostOptions {
        grace: PATIENCE,
        patience: PATIENCE,
        silent_before,
        ..HostOptions::default()
    };
    let mut host = HostClient::new(server, credential, core, options);

    let mut counted = 0;
    let observe = |event: Event<'_>, _: &Update| {
        if let Event::Working { phase, traffic, .. } = event {
            let more = traffic.sent - std::mem::replace(&mut counted, traffic.sent);
            progress.send_modify(|all| *all = Progress { phase, sent: all.sent + more });
        }
        ControlFlow::Continue(())
    };
    let ending = host.round_with(observe).await?;
    let update = host.app_mut();
    let result = match ending {
        Ending::Done { outcome: Outcome::Left(reason), .. } => {
            return Err(update.refusal().cloned().map_or(anyhow!("it left: {reason}"), Into::into));
        }
        Ending::Done { outcome: Outcome::Delivered, .. } if update.keep_result => {
            Some(update.take_result().map_err(Into::into))
        }
        _ => None,
    };
    Ok(Finished { ending, traffic: host.traffic(), result })
}
