//! The trustees of a simulated round, and its clients' way through it.

use std::{fs, path::Path};

use anyhow::Context;
use ringsum_aggregator::Phase;
use ringsum_client::trustee::{Client, Credential};
use ringsum_host_client::{self as client, HostClient, Stopped};
use ringsum_server::{Config, Directory, Member, Server, TrusteeAddress};
use ringsum_service::{members::Entry, secret};
use ringsum_tensors::update::Update;
use ringsum_trustee::{self as trustee, Service};
use tokio::task::JoinSet;

use crate::client::{Finished, PATIENCE, ProgressMeter, SimulatedClient, options};

/// Running trustees, and a credential that pins them for each client.
pub(crate) struct Trustees {
    services: Vec<Service>,
    credentials: Vec<Option<Credential>>,
    pub members: Vec<Member>,
}

impl Trustees {
    /// Starts them, with their states in `directory`, and tells the server's `config` of them.
    pub async fn start(
        count: usize,
        clients: usize,
        directory: &Path,
        config: &mut Config,
    ) -> anyhow::Result<Self> {
        let server = Directory::lock(&config.state)?.context("the state is in use")?.public_key();
        let states: Vec<_> =
            (0..count).map(|index| directory.join(format!("trustee-{index}"))).collect();
        let keys = states.iter().map(|state| trustee::key(state)).collect::<Result<Vec<_>, _>>()?;

        let mut credentials = Vec::new();
        let mut members = Vec::new();
        let mut list = String::new();
        for name in (0..clients).map(|client| client.to_string()) {
            let credential = Credential::new(*secret::fresh(), server, &keys, 0)
                .context("two keys are the same")?;
            let key = credential.channel().public_key();
            list += &format!("{}\n", Entry { name: name.clone(), key, min_noise: 0 });
            members.push(Member { name, key, revoked: false });
            credentials.push(Some(credential));
        }
        let path = directory.join("members.txt");
        fs::write(&path, list).context("cannot write to the temporary directory; set TMPDIR")?;

        let mut services = Vec::new();
        for state in states {
            let mut own = trustee::Config::loopback(state, &path, server);
            own.rules.max_values = u32::MAX;
            own.limits.timeout = PATIENCE;
            let service = Service::start(own).await?;
            config.trustees.push(TrusteeAddress {
                key: service.key(),
                address: service.address().to_string(),
            });
            services.push(service);
        }
        Ok(Self { services, credentials, members })
    }

    /// Has the clients upload, closes the round if some never do, and has one fetch the result. To fall
    /// silent after the upload is what every other client does anyway.
    pub async fn play(
        &mut self,
        server: &Server,
        round: u64,
        parts: Vec<SimulatedClient>,
        meter: &ProgressMeter,
    ) -> anyhow::Result<Vec<Finished>> {
        let seats = parts.len();
        let mut uploads = JoinSet::new();
        let comes =
            |part: &SimulatedClient| part.silent_before.is_none_or(|phase| phase > Phase::Upload);
        for (place, SimulatedClient { index, mut update, .. }) in
            parts.into_iter().filter(comes).enumerate()
        {
            let credential = self.credentials[index].take().context("a client came twice")?;
            update.keep_result = place == 0;
            update.clamp = true;
            let channel = credential.channel();
            let meter = meter.clone();
            let core = Client::new(credential, client::workspace(), update, client::settings())
                .with_ml_kem();
            let mut host = HostClient::new(server.address(), channel, core, options(None));
            uploads.spawn(async move {
                let finished = meter.take_part(index, &mut host).await?;
                let is_reader = |update: &Update| {
                    update.keep_result && matches!(finished.ending, Stopped::Uploaded { .. })
                };
                anyhow::Ok((is_reader(host.app()).then_some((index, host)), finished))
            });
        }
        let mut reader = None;
        let mut all = Vec::new();
        while let Some(joined) = uploads.join_next().await {
            let (host, finished) = joined??;
            reader = reader.or(host);
            all.push(finished);
        }
        if all.len() < seats {
            server.admin().close(round).await?;
        }
        if let Some((index, mut host)) = reader {
            all.push(meter.take_part(index, &mut host).await?);
        }
        Ok(all)
    }

    pub async fn stop(self) {
        for service in self.services {
            service.stop().await;
        }
    }
}
