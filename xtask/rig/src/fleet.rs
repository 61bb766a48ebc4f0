//! The real server on loopback, with its enrolled members and host clients.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ringsum::client::{self, HostClient, HostOptions, Stopped};
use ringsum::files::{Dtype, Layout, TensorInfo};
use ringsum::options::Policy;
use ringsum::server::{Admin, Config, DeadlineSeconds, RoundRequest, RoundStatus, Server};
use ringsum_aggregator::Phase;
use ringsum_client::{Application, credential::Credential, trustee};
use tempfile::TempDir;
use tokio::runtime::{Builder, Handle, Runtime};

use crate::trustee::Trustee;
use crate::{PATIENCE, wait_for};

/// A running server.
pub struct Fleet {
    server: Server,
    trustee: Option<Trustee>,
    runtime: Runtime,
    directory: TempDir,
}

/// An enrolled client.
pub struct Member {
    /// Its name.
    pub name: String,
    /// Its files, as a board is provisioned with them.
    pub directory: PathBuf,
}

impl Member {
    /// Its credential.
    pub fn credential(&self) -> Result<Credential> {
        Ok(Credential::parse(&std::fs::read(self.directory.join("credential"))?)?)
    }
}

/// A host client's part in one round.
pub struct Host<'a, A> {
    /// Who it is.
    pub member: &'a Member,
    /// Its update.
    pub app: A,
    /// The phase that it is lost before, if any.
    pub lost_before: Option<Phase>,
}

/// A view of the server for another thread.
pub struct Watch(Handle, Arc<Admin>);

impl Watch {
    /// The latest round, and its phase.
    pub fn now(&self) -> Result<Option<(u64, Phase)>> {
        let Some(&round) = self.1.numbers().last() else { return Ok(None) };
        Ok(Some((round, self.0.block_on(self.1.status(round))?.phase)))
    }
}

/// A round of `clients` over one tensor of floats. No deadline passes, however slow the machine.
pub fn request(shape: &[usize], clients: usize) -> Result<RoundRequest> {
    let tensor = TensorInfo { name: String::new(), dtype: Dtype::F32, shape: shape.into() };
    let mut request = RoundRequest::new(Layout::new(vec![tensor])?);
    request.clients = Some(clients.try_into()?);
    request.deadlines = DeadlineSeconds::each(PATIENCE.as_secs_f64());
    Ok(request)
}

impl Fleet {
    /// Starts a server with nobody enrolled.
    pub fn start() -> Result<Self> {
        Self::new(false)
    }

    /// The same with one trustee, which every member's credential will pin.
    pub fn with_trustee() -> Result<Self> {
        Self::new(true)
    }

    fn new(has_trustee: bool) -> Result<Self> {
        let runtime = Builder::new_multi_thread().enable_all().build()?;
        // The path of a Unix socket must be short, which that of a user's TMPDIR may not be.
        let directory = tempfile::Builder::new().prefix("ringsum-").tempdir_in("/tmp")?;
        let mut config = Config::loopback(directory.path().join("server"));
        config.limits.sleep = Duration::from_millis(250);
        config.http = has_trustee.then_some(config.endpoints.listen);
        let trustee =
            has_trustee.then(|| runtime.block_on(Trustee::start(directory.path(), &mut config)));
        let trustee = trustee.transpose()?;
        Ok(Self { server: runtime.block_on(Server::start(config))?, trustee, runtime, directory })
    }

    /// Where clients connect.
    pub fn address(&self) -> SocketAddr {
        self.server.address()
    }

    /// Where it takes messages, which it does if it has a trustee.
    pub fn url(&self) -> Result<String> {
        Ok(format!("http://{}", self.server.http().context("this server takes no messages")?))
    }

    /// A view of its rounds.
    pub fn watch(&self) -> Watch {
        Watch(self.runtime.handle().clone(), self.server.admin())
    }

    /// Enrolls a client, and writes its credential and samples.
    pub fn enroll(&self, name: String, samples: &[u8]) -> Result<Member> {
        let admin = self.server.admin();
        let credential = if let Some(trustee) = &self.trustee {
            let credential = trustee.credential()?;
            let key = credential.channel().public_key();
            let member = ringsum::server::Member { name: name.clone(), key, revoked: false };
            self.runtime.block_on(admin.enroll(vec![member]))?;
            credential.to_bytes().to_vec()
        } else {
            self.runtime.block_on(admin.issue(std::slice::from_ref(&name)))?[0].to_bytes().to_vec()
        };
        let directory = self.directory.path().join(&name);
        std::fs::create_dir(&directory)?;
        std::fs::write(directory.join("credential"), credential)?;
        std::fs::write(directory.join("samples"), samples)?;
        Ok(Member { name, directory })
    }

    /// Runs a round with these hosts and whichever devices are on. It fails if the round does.
    pub fn round<A: Application + Send>(
        &self,
        request: RoundRequest,
        model: Vec<u8>,
        hosts: Vec<Host<A>>,
    ) -> Result<RoundStatus> {
        self.finish(self.open(request, model)?, hosts)
    }

    /// Opens a round, and returns its number. With a trustee, it has that policy, and takes uploads
    /// by the time that this returns.
    pub fn open(&self, mut request: RoundRequest, model: Vec<u8>) -> Result<u64> {
        if self.trustee.is_some() {
            (request.options.policy, request.options.lost) = (Some(Policy::Trustee), None);
        }
        let round = self.runtime.block_on(self.server.admin().open(request, model))?.round;
        if self.trustee.is_some() {
            let is_bound = || Ok((self.watch().now()? != Some((round, Phase::Join))).then_some(()));
            wait_for("the trustee", is_bound)?;
        }
        Ok(round)
    }

    /// The rest of a [round](Self::round) that is open.
    pub fn finish<A: Application + Send>(
        &self,
        round: u64,
        hosts: Vec<Host<A>>,
    ) -> Result<RoundStatus> {
        let admin = self.server.admin();
        std::thread::scope(|scope| {
            let spawn = |host| scope.spawn(move || self.runtime.block_on(self.play(round, host)));
            let threads: Vec<_> = hosts.into_iter().map(spawn).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("a host panicked"))
        })?;
        match self.runtime.block_on(admin.wait(round))? {
            RoundStatus { abort: Some(why), clients, .. } => bail!("{why}: {clients:#?}"),
            status => Ok(status),
        }
    }

    /// The sums of a round whose result the server sees.
    pub fn sums(&self, round: u64) -> Result<Vec<i128>> {
        Ok(self.runtime.block_on(self.server.admin().sums(round))?.1)
    }

    async fn play(&self, round: u64, host: Host<'_, impl Application>) -> Result<()> {
        let Host { member, app, lost_before } = host;
        let options = HostOptions { silent_before: lost_before, ..HostOptions::default() };
        let ending = async {
            if self.trustee.is_none() {
                let mut host =
                    HostClient::in_memory(self.address(), member.credential()?, app, options)?;
                return anyhow::Ok(host.round().await?);
            }
            let credential =
                trustee::Credential::parse(&std::fs::read(member.directory.join("credential"))?)?;
            let channel = credential.channel();
            let client =
                trustee::Client::new(credential, client::workspace(), app, client::settings());
            let mut host = HostClient::new(self.address(), channel, client, options);
            Ok(match host.round().await? {
                // It stays for the result.
                Stopped::Uploaded { .. } => host.round().await?,
                ending => ending,
            })
        };
        let ending = tokio::time::timeout(PATIENCE, ending).await;
        if ending.with_context(|| format!("round {round} is stuck"))?? == Stopped::Silent {
            self.server.admin().expel(round, std::slice::from_ref(&member.name)).await?;
        }
        Ok(())
    }
}
