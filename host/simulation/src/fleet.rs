//! The server and every client in one process, with real sockets between them.

use std::time::Duration;

use anyhow::{Context, bail};
use ringsum_aggregator::Phase;
use ringsum_client::{Client, MemoryFlash, credential::Credential};
use ringsum_host_client::{self as client, HostClient, Stopped, Traffic};
use ringsum_server::{Config, DeadlineSeconds, RoundRequest, Server, Storage, open_files};
use ringsum_tensors::update::{Aggregate, Update};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    client::{Finished, PATIENCE, Progress, ProgressMeter, SimulatedClient, options},
    request::Clients,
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
    pub clients: Clients,
    pub round: RoundRequest,
    pub model: Vec<u8>,
    pub updates: Vec<Update>,
    /// How many the plan has.
    pub trustees: usize,
}

/// What came of it.
pub(crate) struct Outcome {
    pub result: Aggregate,
    pub roster: Vec<usize>,
    /// The most that one client sent, and the most that one received.
    pub most: Traffic,
}

pub(crate) async fn run(
    fleet: Fleet,
    stop: impl Future<Output = ()>,
    mut report: impl FnMut(Progress),
) -> anyhow::Result<Outcome> {
    let clients = fleet.updates.len();
    open_files::reserve(2 * clients + 8 * fleet.trustees)?;
    let state = tempfile::Builder::new().prefix("ringsum-").tempdir();
    let state = state.context("cannot make a temporary directory; set TMPDIR")?;
    let mut config = Config::loopback(state.path().join("server"));
    config.storage = Storage::Temporary;
    config.limits.max_connections = config.limits.max_connections.max(clients + 1);
    config.limits.max_staged_bytes = u64::MAX;
    config.limits.max_model_bytes = u32::MAX.into();
    config.limits.timeout = PATIENCE;
    config.limits.idle_timeout = PATIENCE;

    let meter = ProgressMeter::new();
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
    Fleet { clients, mut round, model, updates, .. }: Fleet,
    meter: &ProgressMeter,
) -> anyhow::Result<Outcome> {
    let names: Vec<String> = (0..updates.len()).map(|client| client.to_string()).collect();
    let seated = updates.into_iter().enumerate().filter(|(index, _)| clients.has_seat(*index));
    let part = |(index, mut update): (usize, Update)| {
        update.weight = clients.weights.get(index).copied().unwrap_or(1);
        update.metrics = clients.metrics.get(index).cloned().unwrap_or_default();
        update.precompute = clients.precompute;
        SimulatedClient { index, update, silent_before: clients.silent_before(index) }
    };
    let admin = server.admin();
    let parts = seated.map(part).collect();
    round.deadlines = DeadlineSeconds::each(PATIENCE.as_secs_f64());

    let number;
    let all;
    if let Some(trustees) = trustees {
        admin.enroll(trustees.members.clone()).await?;
        number = admin.open(round, model).await?.round;
        all = trustees.play(server, number, parts, meter).await?;
    } else {
        let credentials = admin.issue(&names).await?;
        number = admin.open(round, model).await?.round;
        all = among_neighbours(server, number, parts, credentials, clients.output_client, meter)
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
    Ok(Outcome { result: result.context("no client received the result")??, roster, most })
}

async fn among_neighbours(
    server: &Server,
    round: u64,
    mut parts: Vec<SimulatedClient>,
    credentials: Vec<Credential>,
    output_client: Option<usize>,
    meter: &ProgressMeter,
) -> anyhow::Result<Vec<Finished>> {
    if let Some(reader) = parts.iter_mut().find(|part| part.silent_before.is_none()) {
        reader.update.keep_result = true;
    }
    let mut credentials: Vec<_> = credentials.into_iter().map(Some).collect();
    let address = server.address();
    let mut tasks = JoinSet::new();
    let mut all = Vec::new();
    for SimulatedClient { index, update, silent_before } in parts {
        let credential = credentials[index].take().context("a client came twice")?;
        // Every client would get the same result, so most hang up once it is there. The output client
        // stays, since it receives the most.
        let stays = update.keep_result || output_client == Some(index);
        let options = options(silent_before.or((!stays).then_some(Phase::Done)));
        // Pages take memory only once they are written, so the pads can have all that they may need.
        let core =
            Client::new(MemoryFlash::new(2), client::workspace(), update, client::settings())?
                .with_pads(MemoryFlash::new((1 << 20) - 1));
        let mut host = HostClient::new(address, credential, core, options);
        let meter = meter.clone();
        tasks.spawn(async move { (meter.take_part(index, &mut host).await, silent_before) });
    }
    while let Some(joined) = tasks.join_next().await {
        let (finished, silent_before) = joined?;
        let finished = finished?;
        if finished.ending == Stopped::Silent && silent_before.is_some() {
            server.admin().expel(round, &[finished.index.to_string()]).await?;
        }
        all.push(finished);
    }
    Ok(all)
}
