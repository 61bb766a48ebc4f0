//! Working out a round's status.

use std::{collections::BTreeMap, time::Duration};

use ringsum_aggregator::{self as aggregator, ClientId, Counts, Phase, Plan, Round, TrusteeState};
use ringsum_client::Announcement;
use ringsum_operator::{ClientStatus, RoundStatus, TrusteeStatus, advice, noise::Privacy};

use super::warnings;
use crate::{
    peers::Trustees, round::attendance::Attendance, rounds::RoundManager, storage::RoundRecord,
};

fn trustee_status(trustees: &Trustees, trustee: &aggregator::TrusteeStatus) -> TrusteeStatus {
    let (state, is_needed) = match trustee.state {
        TrusteeState::Binding => ("binding", true),
        TrusteeState::Checking => ("checking", true),
        TrusteeState::Answering => ("answering", true),
        TrusteeState::Answered => ("answered", false),
        _ => ("dismissed", false),
    };
    let client = trustees.find(&trustee.key);
    let unknown =
        || Some(format!("restart with `serve --trustee {}@ADDR`", hex::encode(trustee.key)));
    TrusteeStatus {
        key: trustee.key,
        address: client.map(|client| client.trustee.address.clone()),
        state: state.to_owned(),
        unchecked: trustee.unchecked,
        refused: trustee.refused,
        error: client.map_or_else(unknown, |client| client.fault()).filter(|_| is_needed),
    }
}

fn trustee_warning(trustee: &TrusteeStatus) -> Option<String> {
    let address = trustee.address.as_deref().unwrap_or("an unknown address");
    trustee
        .error
        .as_ref()
        .map(|error| format!("the round waits for the trustee at {address}: {error}"))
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
    counts: Counts,
    /// While the round runs, only if names were asked for: an operator who follows a million clients
    /// must not hold them up.
    attendance: Option<Attendance>,
    trustees: Vec<aggregator::TrusteeStatus>,
    output_client: Option<ClientId>,
    total_weight: Option<u64>,
    time_left: Option<Duration>,
}

impl Snapshot {
    pub fn new(round: &Round, now: Duration, names: Names) -> Self {
        let has_attendance = names == Names::Listed || round.phase().is_over();
        Self {
            announcement: round.announcement().clone(),
            plan: round.plan().clone(),
            phase: round.phase(),
            counts: round.counts(),
            attendance: has_attendance.then(|| Attendance::of(round)),
            trustees: round.trustees(),
            output_client: round.spec().output_client,
            total_weight: round.total_weight(),
            time_left: round.deadline().map(|end| end.saturating_sub(now)),
        }
    }

    pub fn report(
        &self,
        manager: &RoundManager,
        record: &RoundRecord,
        names: Names,
    ) -> RoundStatus {
        let Self { announcement, plan, total_weight, counts, attendance, .. } = self;
        let RoundManager { context, peers, table, .. } = manager;
        let number = announcement.round();
        let status = attendance.as_ref().map(|attendance| &attendance.status);
        let absent =
            attendance.as_ref().map(|attendance| attendance.absent(&peers.registry, record));
        let absent = absent.unwrap_or_default();
        let name = |id| peers.registry.name(id);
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
        let trustees: Vec<_> =
            self.trustees.iter().map(|t| trustee_status(&peers.trustees, t)).collect();
        let counted = status.iter().flat_map(|status| &status.clients).filter(|c| c.on_roster);
        let filled = plan.for_roster(counted.count());
        let bound =
            |weight| filled.sum_error_bound(weight) / if record.sum { 1.0 } else { weight as f64 };
        let mut warnings = Vec::new();
        if !self.phase.is_over() {
            warnings.extend(context.health.problem().map(|fault| fault.to_string()));
            warnings.extend(warnings::crowding(peers, plan));
            warnings.extend(trustees.iter().filter_map(trustee_warning));
        }
        warnings.extend(advice::privacy(plan, record.invited, record.follows_abort));
        if number == table.newest() {
            warnings.extend(warnings::fleet(manager, number));
        }
        let roster = total_weight.unwrap_or(plan.clients().into());
        let privacy = Privacy::new(plan, record.dp_delta, 1, roster);
        RoundStatus {
            round: number,
            phase: self.phase,
            abort: status.and_then(|status| advice::abort(announcement, status, &absent, &name)),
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
            deleted: table.is_result_deleted(number),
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
