//! The options of a round, flat, as the command, the HTTP API and Python all take them.
//!
//! A field here is a flag, a field of the API's JSON and a keyword at once. [`policy`](crate::policy)
//! has them parsed.

mod error;
mod floors;

use std::{fmt, ops::Not};

use clap::ValueEnum;
use ringsum_aggregator as aggregator;
use ringsum_tensors::files::Dtype;
use serde::{Deserialize, Serialize};

pub use error::{Name, OptionError};
pub use floors::Floors;

/// The heading in `--help` of the options that say how finely values are encoded.
pub const PRECISION: &str = "Range and precision";
const RESULT: &str = "The result";
const TRAFFIC: &str = "Fewer bytes";
const PROTOCOL: &str = "Protocol";
const PRIVACY: &str = "Differential privacy";

/// How a round is to be run. What is left out takes its default when the request is parsed.
///
/// A new field must stay out of the JSON unless it is given: released servers refuse unknown ones.
#[derive(Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize)]
#[command(about = None, long_about = None)]
#[serde(default, deny_unknown_fields)]
pub struct RoundOptions {
    /// Floats are clipped to ± this. The default is 8.
    #[arg(skip)]
    pub clip: Option<f64>,

    /// Tensors with a clip of their own. Of those that match a tensor, the last counts.
    #[arg(skip)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clips: Vec<TensorClip>,

    /// Average each client's change from the model, and add that mean to the model
    #[arg(long, help_heading = RESULT, conflicts_with = "sum")]
    #[serde(skip_serializing_if = "Not::not")]
    pub deltas: bool,

    /// Do not count clipped values. The counts are weighted, so if only one client clips, they show
    /// its weight
    #[arg(long, help_heading = PRECISION)]
    #[serde(skip_serializing_if = "Not::not")]
    pub no_clip_counts: bool,

    /// Choose the cheapest scheme and bits with which no value is off by more than E
    #[arg(long, help_heading = PRECISION, value_name = "E", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<f64>,

    /// The signed bits of each input value. With --error, this is the least [default: 22, or what
    /// the preset holds]
    #[arg(long, help_heading = PRECISION, value_name = "N")]
    pub bits: Option<u32>,

    /// Whether the sum is decoded exactly or approximately [default: bfv, or the preset's]
    #[arg(long, help_heading = PRECISION)]
    pub scheme: Option<Scheme>,

    /// Use one of the paper's parameter sets, in place of the cheapest that fits
    #[arg(long, help_heading = PRECISION)]
    pub preset: Option<Preset>,

    /// Leave out as many low bits of each upload as --error allows. With --dp-noise, that has a default
    #[arg(long, help_heading = TRAFFIC)]
    #[serde(skip_serializing_if = "Not::not")]
    pub compress: bool,

    /// With --deltas, give clients the model's floats rounded to this type. The server keeps the full
    /// model, and adds the mean to that
    #[arg(long, help_heading = TRAFFIC, value_name = "TYPE")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub send_as: Option<SendAs>,

    /// Give the sum in place of the mean
    #[arg(long, help_heading = RESULT)]
    pub sum: bool,

    /// Give every tensor back in its own type, with integers rounded. A round with a model always does
    #[arg(long, help_heading = RESULT)]
    #[serde(skip_serializing_if = "Not::not")]
    pub keep_types: bool,

    /// Whom the round trusts, and what happens when clients drop out [default: resilient]
    #[arg(long, help_heading = PROTOCOL)]
    pub policy: Option<Policy>,

    /// With --policy trustee, the number of trustees, from 1 to 4 [default: 1, or all that the server
    /// has]
    #[arg(long, help_heading = PROTOCOL, value_name = "N")]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trustees: Option<u8>,

    /// What each client sends after its upload, so that the sum can be decrypted [default: share]
    #[arg(long, help_heading = PROTOCOL)]
    pub finish: Option<Finish>,

    /// Abort rather than reveal the sum of fewer clients than this [default: 3]
    #[arg(long, help_heading = PROTOCOL, value_name = "N")]
    pub min_roster: Option<u32>,

    /// With --policy resilient, the fraction of the round's clients that may collude with the server
    /// [default: 0.1]
    #[arg(long, help_heading = PROTOCOL, value_name = "FRACTION")]
    pub corrupt: Option<f64>,

    /// With --policy resilient, the fraction of the round's clients that may drop out [default: 0.3]
    #[arg(long, help_heading = PROTOCOL, value_name = "FRACTION")]
    pub lost: Option<f64>,

    /// With --dp-noise, scale each change from the model down to this L2 norm
    #[arg(long, help_heading = PRIVACY, value_name = "X", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_clip: Option<f64>,

    /// Have each trustee add Gaussian noise of Z times --dp-clip to the sum. It needs --policy trustee
    /// and --deltas
    #[arg(long, help_heading = PRIVACY, value_name = "Z", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_noise: Option<f64>,

    /// The δ at which ε is reported [default: 1e-6]
    #[arg(long, help_heading = PRIVACY, value_name = "D", allow_hyphen_values = true)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dp_delta: Option<f64>,
}

/// The type in which clients get the model's floats.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SendAs {
    /// 11 bits of precision, for values up to 65,504
    F16,
    /// 8 bits of precision, and the range of f32
    Bf16,
}

impl From<SendAs> for Dtype {
    fn from(send_as: SendAs) -> Self {
        match send_as {
            SendAs::F16 => Self::F16,
            SendAs::Bf16 => Self::Bf16,
        }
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
    /// The encryption's error is rounded away, so sums are exact
    Bfv,
    /// The encryption's error stays in the lowest bits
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
    /// Private however many clients collude, but a dropout after its upload fails the round
    Strict,
    /// Private unless more than --corrupt collude, and survives dropouts in every phase
    Resilient,
    /// Private even if the server cheats, while one trustee is honest. Clients only upload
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

impl From<Scheme> for aggregator::Scheme {
    fn from(scheme: Scheme) -> Self {
        match scheme {
            Scheme::Bfv => Self::Bfv,
            Scheme::Ckks => Self::Ckks,
        }
    }
}

impl From<Preset> for aggregator::Preset {
    fn from(preset: Preset) -> Self {
        match preset {
            Preset::Paper1 => Self::Paper1,
            Preset::Paper2 => Self::Paper2,
            Preset::Paper3 => Self::Paper3,
            Preset::Paper4 => Self::Paper4,
        }
    }
}

impl From<Finish> for aggregator::Finish {
    fn from(finish: Finish) -> Self {
        match finish {
            Finish::Share => Self::Share,
            Finish::Key => Self::Key,
        }
    }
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
