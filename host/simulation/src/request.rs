//! What a simulation is asked to do.

use std::{collections::BTreeMap, str::FromStr};

use anyhow::{bail, ensure};
use ringsum_aggregator::Phase;
use ringsum_operator::options::RoundOptions;
use serde::Deserialize;

/// The round to run.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The options that a real round has too.
    pub options: RoundOptions,
    /// How its clients behave.
    pub clients: Clients,
}

/// How a simulation's clients behave, as the command and Python take it. They are counted from 0.
#[derive(Clone, Debug, Default, clap::Args, Deserialize)]
#[command(next_help_heading = "The clients", about = None, long_about = None)]
#[serde(default)]
pub struct Clients {
    /// Each client's weight, a whole number that the server does not see
    #[arg(long, value_name = "W,W,...", value_delimiter = ',', value_parser = parse_weight)]
    #[arg(allow_hyphen_values = true)]
    pub weights: Vec<u32>,

    /// Weights that the server knows and applies. They need --policy strict
    #[arg(long, value_name = "W,W,...", value_delimiter = ',', value_parser = parse_weight)]
    #[arg(allow_hyphen_values = true, conflicts_with = "weights")]
    pub public_weights: Vec<u32>,

    /// Each client's metrics, or none.
    #[arg(skip)]
    pub metrics: Vec<BTreeMap<String, f64>>,

    /// Have client I, counted from 0, finish the round, so that the server does not see the result
    #[arg(long, value_name = "I")]
    pub output_client: Option<usize>,

    /// Have client I, counted from 0, drop out before the phase cohort, upload or finish
    #[arg(long = "drop", value_name = "I@PHASE,...", value_delimiter = ',')]
    #[serde(rename = "drop")]
    pub dropouts: Vec<Dropout>,

    /// Have the clients prepare their pads and shares before they read their updates
    #[arg(long)]
    pub precompute: bool,
}

fn parse_weight(text: &str) -> Result<u32, &'static str> {
    let advice = "a weight is a whole number from 0 to 4294967295; scale fractions up";
    text.trim().parse().map_err(|_| advice)
}

/// A client that falls silent. It is written `I@PHASE`.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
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

impl TryFrom<String> for Dropout {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl Clients {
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
