//! A round as the operator sees it: the JSON of `GET /v1/rounds/{round}`.

use std::{collections::BTreeMap, time::Duration};

use ringsum_aggregator::{ClientId, Phase, Plan, Round, Status};
use ringsum_client::Announcement;
use serde::{Deserialize, Serialize};

use super::{Hub, advice, attendance, noise::Privacy, store::Record};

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

/// Whether a status has its lists of names, which can be long.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Names {
    Listed,
    Counted,
}

/// What a status takes from a round under its lock. The rest is worked out without it.
pub(super) struct Snapshot {
    announcement: Announcement,
    plan: Plan,
    pub status: Status,
    listed: Option<Vec<ClientId>>,
    output_client: Option<ClientId>,
    total_weight: Option<u64>,
    time_left: Option<Duration>,
}

impl Snapshot {
    pub fn new(round: &Round, now: Duration) -> Self {
        Self {
            announcement: round.announcement().clone(),
            plan: round.plan().clone(),
            status: round.status(),
            listed: attendance::listed(round.spec()),
            output_client: round.spec().output_client,
            total_weight: round.total_weight(),
            time_left: round.deadline().map(|end| end.saturating_sub(now)),
        }
    }

    pub fn absent(&self, hub: &Hub, record: &Record) -> Vec<ClientId> {
        attendance::absent(&hub.registry, record, self.listed.clone(), &self.status.clients)
    }

    pub fn report(&self, hub: &Hub, record: &Record, names: Names) -> RoundStatus {
        let Self { announcement, plan, status, total_weight, .. } = self;
        let (number, absent) = (announcement.round(), self.absent(hub, record));
        let name = |id| hub.registry.name(id);
        let most = if names == Names::Listed { usize::MAX } else { 0 };
        let clients: Vec<_> = (status.clients.iter().take(most))
            .map(|client| ClientStatus {
                name: name(client.client),
                phase: client.phase,
                answered: client.answered,
                on_roster: client.on_roster,
                lost: client.lost.map(|loss| loss.to_string()),
            })
            .collect();
        let lost = status.clients.iter().filter(|client| client.lost.is_some()).count();
        let bound =
            |weight| plan.sum_error_bound(weight) / if record.sum { 1.0 } else { weight as f64 };
        let mut warnings = Vec::new();
        if !status.phase.is_over() {
            warnings.extend(hub.fault().map(|fault| fault.to_string()));
            warnings.extend(hub.gate.crowding(plan.clients() as usize));
        }
        warnings.extend(advice::privacy(record, plan));
        if number == hub.newest() {
            warnings.extend(advice::fleet(hub, number));
        }
        let roster = total_weight.unwrap_or(plan.clients().into());
        let privacy = Privacy::new(plan, record.dp_delta, 1, roster);
        RoundStatus {
            round: number,
            phase: status.phase,
            abort: advice::abort(hub, announcement, status, &absent),
            train_again: status.train_again,
            opened_at: record.opened_at,
            seconds_left: self.time_left.map(|time| time.as_secs_f64()),
            seats: plan.clients(),
            active: status.clients.len() - lost,
            answered: status.clients.iter().filter(|client| client.answered).count(),
            lost,
            unheard: absent.len(),
            absent: absent.into_iter().take(most).map(name).collect(),
            roster: clients.iter().filter(|c| c.on_roster).map(|c| c.name.clone()).collect(),
            total_weight: *total_weight,
            error_bound: total_weight.map(bound).filter(|bound| bound.is_finite()),
            epsilon: privacy.map(|privacy| privacy.epsilon),
            delta: privacy.map(|privacy| privacy.delta),
            noise_deviation: privacy.map(|privacy| privacy.noise_deviation),
            metrics: BTreeMap::new(),
            clipped: BTreeMap::new(),
            model: (announcement.model_len() > 0).then(|| hex::encode(announcement.terms().model)),
            sum: record.sum,
            deleted: hub.is_deleted(number),
            output_client: self.output_client.map(name),
            values: plan.values(),
            n: plan.n(),
            q_bits: plan.q_bits(),
            neighbours: plan.neighbours(),
            threshold: plan.threshold(),
            colluders: plan.colluders(),
            warnings,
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
