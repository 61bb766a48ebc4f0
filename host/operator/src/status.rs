//! A round as the operator sees it: the JSON of `GET /v1/rounds/{round}`.

use std::collections::BTreeMap;

use ringsum_aggregator::Phase;
use serde::{Deserialize, Serialize};

/// Every phase, in order.
pub const PHASES: [Phase; 9] = {
    use Phase::*;
    [Join, Cohort, Upload, Finish, Recover, Sum, Seal, Done, Aborted]
};

/// A round at one moment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RoundStatus {
    /// Its number.
    pub round: u64,
    /// Its phase.
    #[serde(with = "by_name")]
    pub phase: Phase,
    /// Why it was aborted, if it was.
    pub abort: Option<String>,
    /// Whether it was aborted when its sum may have been open, so that its updates must not be
    /// sent again.
    #[serde(default)]
    pub train_again: bool,
    /// When it was opened, in seconds since 1970.
    pub opened_at: u64,
    /// The time left in this phase, if it has a deadline.
    pub seconds_left: Option<f64>,
    /// How many clients it has room for.
    pub seats: u32,
    /// How many have a seat and are not lost.
    pub active: usize,
    /// How many of those have sent all that this phase needs.
    pub answered: usize,
    /// How many declined or were lost. Clients that never connected are not counted.
    pub lost: usize,
    /// How many were invited, and have neither joined nor declined.
    #[serde(default)]
    pub unheard: usize,
    /// Their names.
    #[serde(default)]
    pub absent: Vec<String>,
    /// The names of those whose updates are in the sum, once that is fixed.
    pub roster: Vec<String>,
    /// The sum of their weights, once the server has the result.
    pub total_weight: Option<u64>,
    /// The most that a value of the result is off, clipping and the rounding to its type aside.
    pub error_bound: Option<f64>,
    /// Each metric's weighted mean, once the server has the result.
    #[serde(default)]
    pub metrics: BTreeMap<String, f64>,
    /// For each tensor that was clipped, a client's count as a weighted mean, if the round counts.
    #[serde(default)]
    pub clipped: BTreeMap<String, f64>,
    /// With noise, what this round costs each client on its roster.
    #[serde(default)]
    pub epsilon: Option<f64>,
    /// The `δ` that goes with it.
    #[serde(default)]
    pub delta: Option<f64>,
    /// The noise's standard deviation on each float of the mean; until then, with every seat filled.
    #[serde(default)]
    pub noise_deviation: Option<f64>,
    /// The SHA3-256 of its model, in hexadecimal, if it has one.
    #[serde(default)]
    pub model: Option<String>,
    /// Whether the result is the sum in place of the mean.
    pub sum: bool,
    /// Whether the operator has deleted the result.
    #[serde(default)]
    pub deleted: bool,
    /// The client that finishes, if the server is not to see the result.
    pub output_client: Option<String>,
    /// The number of values in an update.
    pub values: usize,
    /// The ring degree.
    pub n: usize,
    /// The bits of the modulus.
    pub q_bits: u32,
    /// Each client's number of neighbours.
    pub neighbours: u32,
    /// How many of them must survive.
    pub threshold: u32,
    /// The fewest clients that, together with the server, could read an update in a full round.
    #[serde(default)]
    pub colluders: u32,
    /// What slows the round down or weakens it, and what to do about it.
    pub warnings: Vec<String>,
    /// Its trustees, in the order of their keys. Messages count them from 1.
    #[serde(default)]
    pub trustees: Vec<TrusteeStatus>,
    /// Each client that joined or declined, in the order of enrolment.
    pub clients: Vec<ClientStatus>,
}

/// One client in a round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClientStatus {
    /// Its name.
    pub name: String,
    /// The phase that it is in, or was lost in.
    #[serde(with = "by_name")]
    pub phase: Phase,
    /// Whether it has sent all that this phase needs.
    pub answered: bool,
    /// Whether its update is in the sum. It can be, though the client was lost later.
    pub on_roster: bool,
    /// Why it is out, if it is.
    pub lost: Option<String>,
}

/// One trustee of a round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrusteeStatus {
    /// Its long-term key.
    #[serde(with = "hex")]
    pub key: [u8; 32],
    /// Where the server dials it, if it still has this trustee.
    pub address: Option<String>,
    /// `binding`, `checking`, `answering`, `answered` or `dismissed`.
    pub state: String,
    /// The uploads whose tickets it has yet to judge.
    pub unchecked: u32,
    /// The tickets that it was the first to refuse.
    pub refused: u32,
    /// Why the round waits for it, if it cannot be reached.
    pub error: Option<String>,
}

mod by_name {
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    use super::{PHASES, Phase};

    pub fn serialize<S: Serializer>(phase: &Phase, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(phase.name())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Phase, D::Error> {
        let name = String::deserialize(deserializer)?;
        let phase = PHASES.into_iter().find(|phase| phase.name() == name);
        phase.ok_or_else(|| D::Error::custom(format!("there is no phase {name:?}")))
    }
}
