//! The options that `ringsum trustee serve` and Python's `Trustee` share.

use std::{
    num::{NonZeroU16, NonZeroU32},
    time::Duration,
};

use anyhow::{Context, ensure};
use ringsum_aggregator::{Rho, trustee::Rules};
use serde::Deserialize;

use crate::limits::Limits;

/// The `δ` at which `ε` is reckoned.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "f64")]
pub struct Delta(f64);

impl Delta {
    const EXPECTED: &str = "give a number between 0 and 1, such as 1e-6";

    /// The number.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl Default for Delta {
    fn default() -> Self {
        Self(1e-6)
    }
}

impl TryFrom<f64> for Delta {
    type Error = &'static str;

    fn try_from(delta: f64) -> Result<Self, Self::Error> {
        if delta > 0.0 && delta < 1.0 { Ok(Self(delta)) } else { Err(Self::EXPECTED) }
    }
}

impl std::str::FromStr for Delta {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<f64>().map_err(|_| Self::EXPECTED)?.try_into()
    }
}

impl std::fmt::Display for Delta {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:e}", self.0)
    }
}

const PRIVACY: &str = "What a round must promise";
const LIMITS: &str = "Limits";

/// A trustee's rules and limits, as its operator gives them.
#[derive(Clone, Debug, clap::Args, Deserialize)]
#[command(about = None, long_about = None)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    /// Refuse rounds that could sum fewer devices than this
    #[arg(long, value_name = "N", help_heading = PRIVACY, default_value_t = Self::default().min_roster)]
    pub min_roster: u32,

    /// Each device's budget over all rounds. Rounds without noise are then refused. It protects only
    /// devices that were provisioned with --min-noise
    #[arg(long, value_name = "E", help_heading = PRIVACY, allow_hyphen_values = true)]
    pub max_epsilon: Option<f64>,

    /// The δ at which ε is reckoned
    #[arg(long, value_name = "D", help_heading = PRIVACY, default_value_t)]
    pub dp_delta: Delta,

    /// The most values in an update
    #[arg(long, value_name = "N", help_heading = LIMITS, default_value_t = Self::default().max_values)]
    pub max_values: u32,

    /// The most connections from the aggregator at once
    #[arg(long, value_name = "N", help_heading = LIMITS)]
    #[arg(default_value_t = Self::default().max_connections)]
    pub max_connections: NonZeroU16,

    /// How long a caller may stall in its handshake or within a message
    #[arg(long, value_name = "SECONDS", help_heading = LIMITS)]
    #[arg(default_value_t = Self::default().timeout)]
    pub timeout: NonZeroU32,

    /// How long the aggregator may stay connected without a word
    #[arg(long, value_name = "SECONDS", help_heading = LIMITS)]
    #[arg(default_value_t = Self::default().idle_timeout)]
    pub idle_timeout: NonZeroU32,
}

impl Default for Options {
    fn default() -> Self {
        let rules = Rules::default();
        let limits = Limits::default();
        let seconds = |time: Duration| NonZeroU32::new(time.as_secs() as u32).expect("it is not 0");
        Self {
            min_roster: rules.min_roster,
            max_epsilon: None,
            dp_delta: Delta::default(),
            max_values: rules.max_values,
            max_connections: NonZeroU16::new(limits.max_connections as u16).expect("it is not 0"),
            timeout: seconds(limits.timeout),
            idle_timeout: seconds(limits.idle_timeout),
        }
    }
}

impl Options {
    /// The floor, the size limit and the budget.
    pub fn rules(&self) -> anyhow::Result<Rules> {
        let mut rules = Rules::default();
        let least = rules.min_roster;
        ensure!(self.min_roster >= least, "--min-roster must be at least {least}");
        rules.min_roster = self.min_roster;
        rules.max_values = self.max_values;
        if let Some(epsilon) = self.max_epsilon {
            let budget = Rho::budget(epsilon, self.dp_delta.get());
            rules.budget = Some(budget.context("--max-epsilon must be a positive number")?);
        }
        Ok(rules)
    }

    /// The limits on connections.
    pub fn limits(&self) -> Limits {
        Limits {
            max_connections: self.max_connections.get().into(),
            timeout: Duration::from_secs(self.timeout.get().into()),
            idle_timeout: Duration::from_secs(self.idle_timeout.get().into()),
        }
    }
}
