//! A round as the operator sees it: the JSON of `GET /v1/rounds/{round}`.

use std::time::Duration;

use ringsum_aggregator::{Phase, Round};
use serde::{Deserialize, Serialize};

use super::{Hub, store::Record};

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
    /// The names of those whose updates are in the sum, once that is fixed.
    pub roster: Vec<String>,
    /// The sum of their weights, once the server has the result.
    pub total_weight: Option<u64>,
    /// The most that a value of the result is off, clipping and the rounding to its type aside.
    pub error_bound: Option<f64>,
    /// Whether the result is the sum in place of the mean.
    pub sum: bool,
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
    /// What slows the round down, and what to do about it.
    pub warnings: Vec<String>,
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

impl RoundStatus {
    pub(super) fn new(hub: &Hub, record: &Record, round: &Round, now: Duration) -> Self {
        let (status, plan, name) = (round.status(), round.plan(), |id| hub.registry.name(id));
        let clients: Vec<_> = (status.clients.iter())
            .map(|client| ClientStatus {
                name: name(client.client),
                phase: client.phase,
                answered: client.answered,
                on_roster: client.on_roster,
                lost: client.lost.map(|loss| loss.to_string()),
            })
            .collect();
        let lost = clients.iter().filter(|client| client.lost.is_some()).count();
        let bound =
            |weight| plan.sum_error_bound(weight) / if record.sum { 1.0 } else { weight as f64 };
        let warnings =
            [hub.fault().map(|e| e.to_string()), hub.gate.crowding(plan.clients() as usize)];
        Self {
            round: round.spec().number,
            phase: status.phase,
            abort: status.abort.map(|reason| reason.to_string()),
            opened_at: record.opened_at,
            seconds_left: round.deadline().map(|end| end.saturating_sub(now).as_secs_f64()),
            seats: plan.clients(),
            active: clients.len() - lost,
            answered: clients.iter().filter(|client| client.answered).count(),
            lost,
            roster: clients.iter().filter(|c| c.on_roster).map(|c| c.name.clone()).collect(),
            total_weight: round.total_weight(),
            error_bound: round.total_weight().map(bound).filter(|bound| bound.is_finite()),
            sum: record.sum,
            output_client: round.spec().output_client.map(name),
            values: plan.values(),
            n: plan.n(),
            q_bits: plan.q_bits(),
            neighbours: plan.neighbours(),
            threshold: plan.threshold(),
            warnings: warnings.into_iter().flatten().filter(|_| !status.phase.is_over()).collect(),
            clients,
        }
    }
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
