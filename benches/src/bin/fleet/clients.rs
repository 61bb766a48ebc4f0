//! The ways in which a fleet comes to a round.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ringsum::client::{self, HostClient, HostOptions, Stopped};
use ringsum_aggregator::{Phase, Plan};
use ringsum_client::credential::Credential;
use ringsum_client::{Client, MemoryFlash, Outcome, Participant, Settings, trustee};
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::Args;
use crate::services::Server;
use crate::update::Synthetic;

/// The devices of a trustee round that come back for its result.
const READERS: u32 = 100;

type Neighbour = HostClient<Client<MemoryFlash, Vec<u32>, Synthetic>>;

/// The clients of an open round.
pub struct Fleet<'a> {
    pub args: &'a Args,
    pub plan: Plan,
    pub server: &'a Server,
    pub round: u64,
    /// The server's public key, and each client's secret one.
    pub key: [u8; 32],
    pub secrets: Vec<[u8; 32]>,
}

/// What the clients have to tell.
#[derive(Default)]
pub struct Played {
    /// The checksum of each result that was fetched.
    pub results: Vec<u64>,
    pub most_sent: u64,
}

impl Played {
    fn deliver<C: Participant<App = Synthetic>>(
        &mut self,
        host: &HostClient<C>,
        ending: Stopped,
    ) -> Result<()> {
        let delivered = matches!(ending, Stopped::Done { outcome: Outcome::Delivered, .. });
        ensure!(delivered, "client {} has no result: {ending:?}", host.app().client);
        self.results.push(host.app().checksum);
        self.most_sent = self.most_sent.max(host.traffic().sent);
        Ok(())
    }
}

impl Fleet<'_> {
    pub fn update(&self, client: u32) -> Synthetic {
        Synthetic { client, bits: self.plan.bits().min(31), checksum: 0 }
    }

    /// Every client is connected from the start of the round to its end.
    pub fn stay_connected(&self) -> Result<Played> {
        let (runtime, (gone, silent)) = (Runtime::new()?, mpsc::channel());
        let mut clients = Vec::new();
        for client in 0..self.args.clients {
            let (mut host, gone) =
                (self.neighbour(client, client::settings(), false)?, gone.clone());
            clients.push(runtime.spawn(async move {
                let ending = host.round().await;
                if !matches!(ending, Ok(Stopped::Done { .. })) {
                    let _ = gone.send(client.to_string());
                }
                (host, ending)
            }));
        }
        // A deadline would find the silent ones too, after a wait that is the operator's choice.
        drop(gone);
        while let Ok(first) = silent.recv() {
            thread::sleep(Duration::from_millis(200));
            self.server
                .remote
                .expel(Some(self.round), silent.try_iter().chain([first]).collect())?;
        }
        let mut played = Played::default();
        for client in clients {
            let (host, ending) = runtime.block_on(client)?;
            if self.args.silence(host.app().client).is_none() {
                played.deliver(&host, ending?)?;
            }
        }
        Ok(played)
    }

    /// In each phase every client connects, does what it is asked, and hangs up.
    pub fn take_turns(&self, connections: u32) -> Result<Played> {
        let clients = (0..self.args.clients).map(|c| self.neighbour(c, Settings::default(), true));
        let (mut hosts, mut played) = (clients.collect::<Result<Vec<_>>>()?, Played::default());
        while !hosts.is_empty() {
            let phase = self.phase_after(|phase| phase != Phase::Sum)?;
            let is_lost = |host: &mut Neighbour| {
                self.args.silence(host.app().client).is_some_and(|before| before <= phase)
            };
            let lost: Vec<_> =
                hosts.extract_if(.., is_lost).map(|h| h.app().client.to_string()).collect();
            for_each(
                connections,
                std::mem::take(&mut hosts).into_iter().map(Ok),
                |host, ending| {
                    match ending {
                        Stopped::Silent => hosts.push(host),
                        _ => played.deliver(&host, ending)?,
                    }
                    Ok(())
                },
            )?;
            if !lost.is_empty() {
                self.server.remote.expel(Some(self.round), lost)?;
            }
        }
        Ok(played)
    }

    /// Each device comes into being, uploads once with ML-KEM, and is gone. A few return for the result.
    pub fn upload_once(&self, connections: u32, trustees: &[[u8; 32]]) -> Result<Played> {
        let device = |client: u32, awaited: Option<u64>| {
            let credential =
                trustee::Credential::new(self.secrets[client as usize], self.key, trustees, 0);
            let credential = credential.context("the keys are unsound")?;
            let (channel, app) = (credential.channel(), self.update(client));
            let mut core =
                trustee::Client::new(credential, self.workspace(), app, client::settings())
                    .with_ml_kem();
            awaited.inspect(|&round| core.await_result(round));
            Ok(HostClient::new(&self.server.address, channel, core, HostOptions::default()))
        };
        let (clients, mut played) = (self.args.clients, Played::default());
        for_each(connections, (0..clients).map(|client| device(client, None)), |host, ending| {
            ensure!(matches!(ending, Stopped::Uploaded { .. }), "an upload ended with {ending:?}");
            played.most_sent = played.most_sent.max(host.traffic().sent);
            Ok(())
        })?;
        self.phase_after(Phase::is_over)?;
        let readers = (0..clients).step_by(clients.div_ceil(READERS) as usize);
        let readers = readers.map(|client| device(client, Some(self.round)));
        for_each(connections, readers, |host, ending| played.deliver(&host, ending))?;
        Ok(played)
    }

    fn workspace(&self) -> Vec<u32> {
        vec![0; ringsum_client::workspace_words(self.plan.n(), self.plan.primes().len())]
    }

    fn neighbour(
        &self,
        client: u32,
        settings: Settings,
        hang_up_when_idle: bool,
    ) -> Result<Neighbour> {
        let credential = Credential::new(self.secrets[client as usize], self.key);
        let core =
            Client::new(MemoryFlash::new(2), self.workspace(), self.update(client), settings)?;
        let silent_before = self.args.silence(client);
        let options = HostOptions { silent_before, hang_up_when_idle, ..HostOptions::default() };
        Ok(HostClient::new(&self.server.address, credential, core, options))
    }

    /// Waits for such a phase.
    fn phase_after(&self, is_wanted: impl Fn(Phase) -> bool) -> Result<Phase> {
        loop {
            let status = self.server.remote.status(Some(self.round), false)?;
            match status.abort {
                Some(cause) => bail!("the round was aborted: {cause}"),
                None if is_wanted(status.phase) => return Ok(status.phase),
                None => thread::sleep(Duration::from_millis(200)),
            }
        }
    }
}

/// Gives each client its turn, so many at a time, and hands it to `ended` afterwards.
fn for_each<C>(
    at_once: u32,
    mut hosts: impl Iterator<Item = Result<HostClient<C>>>,
    mut ended: impl FnMut(HostClient<C>, Stopped) -> Result<()>,
) -> Result<()>
where
    C: Participant<App = Synthetic> + Send + 'static,
{
    Runtime::new()?.block_on(async {
        let mut turns = JoinSet::new();
        loop {
            for host in hosts.by_ref().take(at_once as usize - turns.len()) {
                let mut host = host?;
                turns.spawn(async move { host.round().await.map(|ending| (host, ending)) });
            }
            let Some(turn) = turns.join_next().await else { return Ok(()) };
            let (host, ending) = turn??;
            ended(host, ending)?;
        }
    })
}
