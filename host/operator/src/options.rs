//! The options of a round, the same on every command and in the HTTP API.

use std::{fmt, ops::Not};

use clap::ValueEnum;
use ringsum_aggregator::{self as aggregator, Options};
use serde::{Deserialize, Serialize};

/// How a round is to be run. What is left out takes its default when the round is planned.
#[derive(Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Options of the round", about = None, long_about = None)]
#[serde(default, deny_unknown_fields)]
pub struct RoundOptions {
    /// Floats are clipped to ± this. The default is 8.
    #[arg(skip)]
    pub clip: Option<f64>,

    /// Tensors with a clip of their own. Of those that match a tensor, the last counts.
    #[arg(skip)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clips: Vec<TensorClip>,

    /// Average each client's difference from the model, and add that mean to the model
    #[arg(long, conflicts_with = "sum")]
    #[serde(skip_serializing_if = "Not::not")]
    pub deltas: bool,

    /// Do not sum counts of clipped values: they are weighted, so one client that clips shows its weight
    #[arg(long)]
    #[serde(skip_serializing_if = "Not::not")]
    pub no_clip_counts: bool,

    /// Take the cheapest scheme and bits whose error bound is at most E
    #[arg(long, value_name = "E", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<f64>,

    /// Signed bits per input value; with --error, the least [default: 22, or what the preset holds]
    #[arg(long, value_name = "N")]
    pub bits: Option<u32>,

    /// Exact (bfv) or approximate (ckks) decoding [default: bfv, or the preset's]
    #[arg(long)]
    pub scheme: Option<Scheme>,

    /// One of the paper's parameter sets, in place of the cheapest that fits
    #[arg(long)]
    pub preset: Option<Preset>,

    /// Give the sum in place of the mean
    #[arg(long)]
    pub sum: bool,

    /// Give every tensor back in its own type, integers rounded; --model implies it
    #[arg(long)]
    #[serde(skip_serializing_if = "Not::not")]
    pub keep_types: bool,

    /// What happens when clients are lost [default: resilient]
    #[arg(long)]
    pub policy: Option<Policy>,

    /// Under trustee, how many there are, from 1 to 4 [default: 1, or all that the server has]
    #[arg(long, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trustees: Option<u8>,

    /// What a client sends once it is on the roster [default: share]
    #[arg(long)]
    pub finish: Option<Finish>,

    /// Abort rather than reveal the sum of fewer clients than this [default: 3]
    #[arg(long, value_name = "N")]
    pub min_roster: Option<u32>,

    /// Under resilient, the fraction of clients that may collude with the server [default: 0.1]
    #[arg(long, value_name = "FRACTION")]
    pub corrupt: Option<f64>,

    /// Under resilient, the fraction of clients that may be lost [default: 0.3]
    #[arg(long, value_name = "FRACTION")]
    pub lost: Option<f64>,

    /// With --dp-noise, scale each change from the model down to this L2 norm
    #[arg(long, value_name = "X", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_clip: Option<f64>,

    /// Under trustee and with --deltas, have each trustee add noise of Z times --dp-clip to the sum
    #[arg(long, value_name = "Z", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_noise: Option<f64>,

    /// The δ at which ε is reported [default: 1e-6]
    #[arg(long, value_name = "D", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_delta: Option<f64>,
}

impl RoundOptions {
    /// The planner's options for this many clients and values, with weights of 1.
    pub fn for_planner(&self, clients: u32, values: usize) -> Options {
        let mut options = Options::new(clients, values);
        options.bits = self.bits;
        options.clip = self.dp_clip.or(self.clip).unwrap_or(options.clip);
        options.noise = self.dp_noise;
        options.min_roster = self.min_roster.unwrap_or(options.min_roster);
        options.corrupt = self.corrupt.unwrap_or(options.corrupt);
        options.lost = self.lost.unwrap_or(options.lost);
        options.scheme = self.scheme.map(|scheme| match scheme {
            Scheme::Bfv => aggregator::Scheme::Bfv,
            Scheme::Ckks => aggregator::Scheme::Ckks,
        });
        options.preset = self.preset.map(|preset| match preset {
            Preset::Paper1 => aggregator::Preset::Paper1,
            Preset::Paper2 => aggregator::Preset::Paper2,
            Preset::Paper3 => aggregator::Preset::Paper3,
            Preset::Paper4 => aggregator::Preset::Paper4,
        });
        options.policy = self.policy.map_or(options.policy, |policy| match policy {
            Policy::Strict => aggregator::Policy::Strict,
            Policy::Resilient => aggregator::Policy::Resilient,
            Policy::Trustee => aggregator::Policy::Trustee,
        });
        options.trustees = self.trustees.unwrap_or(options.trustees);
        options.finish = self.finish.map_or(options.finish, |finish| match finish {
            Finish::Share => aggregator::Finish::Share,
            Finish::Key => aggregator::Finish::Key,
        });
        options
    }
}

/// The clip of some tensors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TensorClip {
    /// Their name, in which `*` stands for any text.
    pub tensors: String,
    /// Their floats are clipped to ± this.
    pub clip: f64,
}

impl TensorClip {
    /// Whether it is about the tensor of this name.
    pub fn matches(&self, name: &str) -> bool {
        let Some((head, rest)) = self.tensors.split_once('*') else { return self.tensors == name };
        let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
        let between = name.strip_prefix(head).and_then(|name| name.strip_suffix(tail));
        let rest = middle.split('*').fold(between, |text, part| Some(text?.split_once(part)?.1));
        rest.is_some()
    }
}

/// How the sum is decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// The noise is rounded away, so sums are exact
    Bfv,
    /// The noise stays in the lowest bits
    Ckks,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Bfv { "BFV" } else { "CKKS" })
    }
}

/// The paper's parameter sets, each for up to 32 clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Preset {
    /// BFV, n = 2048, sums of 21 bits
    #[value(name = "paper-1")]
    #[serde(rename = "paper-1")]
    Paper1,
    /// CKKS, n = 2048, error 2^-30
    #[value(name = "paper-2")]
    #[serde(rename = "paper-2")]
    Paper2,
    /// BFV, n = 4096, sums of 46 bits
    #[value(name = "paper-3")]
    #[serde(rename = "paper-3")]
    Paper3,
    /// CKKS, n = 4096, error 2^-80
    #[value(name = "paper-4")]
    #[serde(rename = "paper-4")]
    Paper4,
}

/// What happens when clients are lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Private against any number of clients; a client lost after its upload fails the round
    Strict,
    /// Private against the corrupt fraction; survives losses in every phase
    Resilient,
    /// Private against a server that cheats, while one trustee is honest; a client uploads once
    Trustee,
}

/// What a client sends once it is on the roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Finish {
    /// The paper's partial decryption
    Share,
    /// The 32-byte seed of this round's key, which halves upload and work
    Key,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_any_text() {
        let matches =
            |tensors: &str, name| TensorClip { tensors: tensors.into(), clip: 1.0 }.matches(name);
        for pattern in ["bn.1.var", "*", "bn.*", "*var", "bn*1*var", "**.1.**", "bn.1.var*"] {
            assert!(matches(pattern, "bn.1.var"), "{pattern}");
        }
        for pattern in ["", "bn", "var", "bn.?.var", "*1", "bn.1.*.var", "*var*1*", "BN*"] {
            assert!(!matches(pattern, "bn.1.var"), "{pattern}");
        }
    }
}
