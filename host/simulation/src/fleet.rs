//! The server and every client in one process, with real sockets between them.

use std::time::Duration;

use anyhow::{Context, bail};
use ringsum_aggregator::Phase;
use ringsum_client::{Client, MemoryFlash, credential::Credential};
use ringsum_host_client::{self as client, Ending, HostClient, Traffic};
use ringsum_server::{Config, DeadlineSeconds, RoundRequest, Server, Storage, open_files};
use ringsum_tensors::update::{Aggregate, Update};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    part::{Finished, Meter, PATIENCE, Part, Progress, options},
    request::Request,
    trustees::Trustees,
};

const TICK: Duration = Duration::from_millis(100);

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
    /// How many the plan has.
    pub trustees: usize,
}

/// What came of it.
pub(crate) struct Played {
    pub result: Aggregate,
    pub roster: Vec<usize>,
    /// The most that one client sent, and the most that one received.
    pub most: Traffic,
}

pub(crate) async fn run(
    fleet: Fleet,
    stop: impl Future<Output = ()>,
    mut report: impl FnMut(Progress),
) -> anyhow::Result<Played> {
    let clients = fleet.updates.len();
    open_files::reserve(2 * clients + 8 * fleet.trustees)?;
    let state = tempfile::Builder::new().prefix("ringsum-").tempdir();
    let state = state.context("cannot make a temporary directory; set TMPDIR")?;
    let mut config = Config::loopback(state.path().join("server"));
    config.storage = Storage::Temporary;
    config.limits.max_connections = config.limits.max_connections.max(clients + 1);
    (config.limits.max_staged_bytes, config.limits.max_model_bytes) = (u64::MAX, u32::MAX.into());
    (config.limits.timeout, config.limits.idle_timeout) = (PATIENCE, PATIENCE);

    let meter = Meter::new();
    let ticks = async {
        loop {
            report(meter.read());
            sleep(TICK).await;
        }
    };
    let mut trustees = match fleet.trustees {
        0 => None,
        count => Some(Trustees::start(count, clients, state.path(), &mut config).await?),
    };
    let server = Server::start(config).await?;
    let ended = tokio::select! {
        ended = round(&server, trustees.as_mut(), fleet, &meter) => ended,
        () = stop => Err(Interrupted.into()),
        never = ticks => never,
    };
    server.stop().await;
    if let Some(trustees) = trustees {
        trustees.stop().await;
    }
    ended
}

async fn round(
    server: &Server,
    trustees: Option<&mut Trustees>,
    Fleet { request, mut round, model, updates, .. }: Fleet,
    meter: &Meter,
) -> anyhow::Result<Played> {
    let names: Vec<String> = (0..updates.len()).map(|client| client.to_string()).collect();
    let seated = updates.into_iter().enumerate().filter(|(index, _)| request.has_seat(*index));
    let part = |(index, mut update): (usize, Update)| {
        update.weight = request.weights.get(index).copied().unwrap_or(1);
        update.metrics = request.metrics.get(index).cloned().unwrap_or_default();
        update.precompute = request.precompute;
        Part { index, update, silent_before: request.silent_before(index) }
    };
    let (admin, parts) = (server.admin(), seated.map(part).collect());
    round.deadlines = DeadlineSeconds::each(PATIENCE.as_secs_f64());

    let (number, all);
    if let Some(trustees) = trustees {
        admin.enroll(trustees.members.clone()).await?;
        number = admin.open(round, model).await?.round;
        all = trustees.play(server, number, parts, meter).await?;
    } else {
        let credentials = admin.issue(&names).await?;
        number = admin.open(round, model).await?.round;
        all = among_neighbours(server, number, parts, credentials, request.output_client, meter)
            .await?;
    }

    let status = admin.wait(number).await?;
    if let Some(reason) = status.abort {
        bail!("the round was aborted: {reason}");
    }
    let mut roster =
        status.roster.iter().map(|name| name.parse()).collect::<Result<Vec<usize>, _>>()?;
    roster.sort_unstable();
    let most = |bytes: fn(&Finished) -> u64| all.iter().map(bytes).max().unwrap_or(0);
    let most = Traffic { sent: most(|f| f.traffic.sent), received: most(|f| f.traffic.received) };
    // The result is the one that a client receives, since the server may not see it.
    let result = all.into_iter().find_map(|finished| finished.result);
    Ok(Played { result: result.context("no client received the result")??, roster, most })
}

async fn among_neighbours(
    server: &Server,
    round: u64,
    mut parts: Vec<Part>,
    credentials: Vec<Credential>,
    output_client: Option<usize>,
    meter: &Meter,
) -> anyhow::Result<Vec<Finished>> {
    if let Some(reader) = parts.iter_mut().find(|part| part.silent_before.is_none()) {
        reader.update.keep_result = true;
    }
    let mut credentials: Vec<_> = credentials.into_iter().map(Some).collect();
    let (address, mut tasks, mut all) = (server.address(), JoinSet::new(), Vec::new());
    for Part { index, update, silent_before } in parts {
        let credential = credentials[index].take().context("a client came twice")?;
        // Every client would get the same result, so most hang up once it is there. The output client
        // stays, since it receives the most.
        let stays = update.keep_result || output_client == Some(index);
        let options = options(silent_before.or((!stays).then_some(Phase::Done)));
        // Pages take memory only once they are written, so the pads can have all that they may need.
        let core =
            Client::new(MemoryFlash::new(2), client::workspace(), update, client::settings())?
                .with_pads(MemoryFlash::new((1 << 20) - 1));
        let (mut host, meter) =
            (HostClient::new(address, credential, core, options), meter.clone());
        tasks.spawn(async move { (meter.take_part(index, &mut host).await, silent_before) });
    }
    while let Some(joined) = tasks.join_next().await {
        let (finished, silent_before) = joined?;
        let finished = finished?;
        if finished.ending == Ending::Silent && silent_before.is_some() {
            server.admin().expel(round, &[finished.index.to_string()]).await?;
        }
        all.push(finished);
    }
    Ok(all)
}
