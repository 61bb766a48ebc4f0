//! What a simulation is asked to do.

use std::{collections::BTreeMap, str::FromStr};

use anyhow::{bail, ensure};
use ringsum_aggregator::Phase;
use ringsum_operator::options::RoundOptions;

/// The round to run, and how its clients behave. Clients are counted from 0.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The options that a real round has too.
    pub options: RoundOptions,
    /// Each client's private weight, or none.
    pub weights: Vec<u32>,
    /// Each client's public weight, or none.
    pub public_weights: Vec<u32>,
    /// Each client's metrics, or none.
    pub metrics: Vec<BTreeMap<String, f64>>,
    /// The client that finishes, so that the server does not see the result.
    pub output_client: Option<usize>,
    /// The clients that fall silent.
    pub dropouts: Vec<Dropout>,
    /// Whether clients prepare their pads and shares before they read their updates.
    pub precompute: bool,
}

/// A client that falls silent. It is written `I@PHASE`.
#[derive(Clone, Copy, Debug)]
pub struct Dropout {
    /// Which one.
    pub client: usize,
    /// The first phase that it does nothing for.
    pub before: Phase,
}

impl FromStr for Dropout {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (client, name) = text.trim().split_once('@')?;
            let mut phases = [Phase::Cohort, Phase::Upload, Phase::Finish].into_iter();
            let before = phases.find(|phase| phase.name().eq_ignore_ascii_case(name))?;
            Some(Self { client: client.parse().ok()?, before })
        };
        parse().ok_or("write I@PHASE, such as 2@upload; the phases are cohort, upload and finish")
    }
}

impl Request {
    /// Refuses what does not fit this many clients. It needs no update, so it can come before
    /// they are read.
    pub fn check(&self, clients: usize) -> anyhow::Result<()> {
        ensure!(clients > 0, "there are no updates to average");
        ensure!(
            self.weights.is_empty() || self.public_weights.is_empty(),
            "give --weights or --public-weights, not both"
        );
        for (option, weights) in
            [("weights", &self.weights), ("public-weights", &self.public_weights)]
        {
            ensure!(
                weights.is_empty() || weights.len() == clients,
                "--{option} has {} weights, but there are {clients} files; give one for each",
                weights.len()
            );
        }
        ensure!(
            self.metrics.is_empty() || self.metrics.len() == clients,
            "there are metrics for {} clients, but {clients} updates; give them for each",
            self.metrics.len()
        );
        for (client, metrics) in self.metrics.iter().enumerate() {
            ensure!(
                metrics.keys().eq(self.metrics[0].keys())
                    && metrics.values().all(|x| x.is_finite()),
                "client {client} needs a finite number for each of client 0's metrics, and no other"
            );
        }
        let dropped = self.dropouts.iter().map(|dropout| ("drop", dropout.client));
        for (option, client) in dropped.chain(self.output_client.map(|i| ("output-client", i))) {
            ensure!(
                client < clients,
                "--{option} names client {client}, but the clients are 0 to {}",
                clients - 1
            );
        }
        if let Some(client) = self.output_client.filter(|&client| !self.has_seat(client)) {
            bail!(
                "--output-client names client {client}, whose weight of 0 keeps it off the roster"
            );
        }
        for (index, Dropout { client, .. }) in self.dropouts.iter().enumerate() {
            if self.dropouts[..index].iter().any(|earlier| earlier.client == *client) {
                bail!("--drop names client {client} twice; give it one phase");
            }
        }
        Ok(())
    }

    /// A client of weight 0 would only seem to fill the roster.
    pub(crate) fn has_seat(&self, client: usize) -> bool {
        self.weights.get(client) != Some(&0)
    }

    pub(crate) fn metric_names(&self) -> Vec<String> {
        self.metrics.first().into_iter().flat_map(BTreeMap::keys).cloned().collect()
    }

    pub(crate) fn max_weight(&self) -> u32 {
        self.weights.iter().chain(&self.public_weights).copied().max().unwrap_or(1)
    }

    pub(crate) fn silent_before(&self, client: usize) -> Option<Phase> {
        self.dropouts.iter().find(|dropout| dropout.client == client).map(|dropout| dropout.before)
    }
}
