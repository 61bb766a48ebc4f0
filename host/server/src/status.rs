//! A round as the operator sees it: the JSON of `GET /v1/rounds/{round}`.

use std::{collections::BTreeMap, time::Duration};

use ringsum_aggregator::{
    self as aggregator, ClientId, Counts, Phase, Plan, Round, Status, TrusteeState,
};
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

impl TrusteeStatus {
    fn new(hub: &Hub, trustee: &aggregator::TrusteeStatus) -> Self {
        let (state, is_needed) = match trustee.state {
            TrusteeState::Binding => ("binding", true),
            TrusteeState::Checking => ("checking", true),
            TrusteeState::Answering => ("answering", true),
            TrusteeState::Answered => ("answered", false),
            _ => ("dismissed", false),
        };
        let line = hub.trustees.find(&trustee.key);
        let unknown =
            || Some(format!("restart with `serve --trustee {}@ADDR`", hex::encode(trustee.key)));
        Self {
            key: trustee.key,
            address: line.map(|line| line.trustee.address.clone()),
            state: state.to_owned(),
            unchecked: trustee.unchecked,
            refused: trustee.refused,
            error: line.map_or_else(unknown, |line| line.fault()).filter(|_| is_needed),
        }
    }

    fn warning(&self) -> Option<String> {
        let address = self.address.as_deref().unwrap_or("an unknown address");
        self.error
            .as_ref()
            .map(|error| format!("the round waits for the trustee at {address}: {error}"))
    }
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
    phase: Phase,
    pub counts: Counts,
    /// Every client, and those that the round names. While it runs, only if names were asked for:
    /// an operator who follows a million clients must not hold them up.
    roll: Option<(Status, Option<Vec<ClientId>>)>,
    trustees: Vec<aggregator::TrusteeStatus>,
    output_client: Option<ClientId>,
    total_weight: Option<u64>,
    time_left: Option<Duration>,
}

impl Snapshot {
    pub fn new(round: &Round, now: Duration, names: Names) -> Self {
        let has_roll = names == Names::Listed || round.phase().is_over();
        Self {
            announcement: round.announcement().clone(),
            plan: round.plan().clone(),
            phase: round.phase(),
            counts: round.counts(),
            roll: has_roll.then(|| (round.status(), attendance::listed(round.spec()))),
            trustees: round.trustees(),
            output_client: round.spec().output_client,
            total_weight: round.total_weight(),
            time_left: round.deadline().map(|end| end.saturating_sub(now)),
        }
    }

    pub fn status(&self) -> Option<&Status> {
        self.roll.as_ref().map(|(status, _)| status)
    }

    pub fn absent(&self, hub: &Hub, record: &Record) -> Vec<ClientId> {
        let Some((status, listed)) = &self.roll else { return Vec::new() };
        attendance::absent(&hub.registry, record, listed.clone(), &status.clients)
    }

    pub fn report(&self, hub: &Hub, record: &Record, names: Names) -> RoundStatus {
        let Self { announcement, plan, total_weight, counts, .. } = self;
        let status = self.status();
        let (number, absent) = (announcement.round(), self.absent(hub, record));
        let name = |id| hub.registry.name(id);
        let most = if names == Names::Listed { usize::MAX } else { 0 };
        let clients: Vec<_> = (status.iter().flat_map(|status| &status.clients).take(most))
            .map(|client| ClientStatus {
                name: name(client.client),
                phase: client.phase,
                answered: client.answered,
                on_roster: client.on_roster,
                lost: client.lost.map(|loss| loss.to_string()),
            })
            .collect();
        let trustees: Vec<_> = self.trustees.iter().map(|t| TrusteeStatus::new(hub, t)).collect();
        let bound =
            |weight| plan.sum_error_bound(weight) / if record.sum { 1.0 } else { weight as f64 };
        let mut warnings = Vec::new();
        if !self.phase.is_over() {
            warnings.extend(hub.fault().map(|fault| fault.to_string()));
            warnings.extend(advice::crowding(hub, plan));
            warnings.extend(trustees.iter().filter_map(TrusteeStatus::warning));
        }
        warnings.extend(advice::privacy(record, plan));
        if number == hub.newest() {
            warnings.extend(advice::fleet(hub, number));
        }
        let roster = total_weight.unwrap_or(plan.clients().into());
        let privacy = Privacy::new(plan, record.dp_delta, 1, roster);
        RoundStatus {
            round: number,
            phase: self.phase,
            abort: status.and_then(|status| advice::abort(hub, announcement, status, &absent)),
            train_again: status.is_some_and(|status| status.train_again),
            opened_at: record.opened_at,
            seconds_left: self.time_left.map(|time| time.as_secs_f64()),
            seats: plan.clients(),
            active: counts.active,
            answered: counts.answered,
            lost: counts.lost,
            unheard: match status {
                Some(_) => absent.len(),
                None => record.invited.saturating_sub(counts.active + counts.lost),
            },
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
            trustees,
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
