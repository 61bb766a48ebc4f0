//! Opening the next round.

use std::time::Duration;

use ringsum_aggregator::{Area, ClientId, Phase};
use ringsum_operator::{RoundRequest, advice, options::Policy, outcome};
use tracing::{info, warn};

use super::{seating, spec, warnings};
use crate::{
    base::{
        Error,
        error::{Conflict, Invalid, TooLarge},
    },
    round::{attendance, revocations},
    rounds::{HIGHEST_NUMBER, RoundManager, RoundTable},
    storage::RoundRecord,
};

/// Opens a round, blocks until that is durable, and gives its number.
pub(super) fn open(
    manager: &RoundManager,
    mut request: RoundRequest,
    model: Vec<u8>,
) -> Result<u64, Error> {
    let RoundManager { context, peers, table, backend, .. } = manager;
    if request.options.policy == Some(Policy::Trustee) {
        request.options.trustees = Some(peers.trustees.count(request.options.trustees)?);
    }
    let _exclusive = manager.exclusive()?;
    if let Some(last) = table.latest()
        && !last.committed_phase()?.is_over()
    {
        return Err(Conflict::OpenWhileRunning { round: last.number }.into());
    }
    let number = next_number(table, request.number)?;
    let policy = request.parse().map_err(ringsum_operator::Error::from)?;
    let (mut spec, model_warnings) = spec::build(&policy, manager, number, model)?;
    let listed = attendance::listed(&spec);
    let mut asleep_for = longest_sleep(manager, listed.as_deref())?;
    if seating::takes_messages(&policy, manager) {
        // Nothing is kept of a request, but no device is sent away for longer than this.
        asleep_for = asleep_for.max(manager.quiet_for().min(context.limits.sleep));
    }
    request.deadlines.wait_for_sleepers(&mut spec, asleep_for);
    let staged = spec.staged_bytes(Area::Uploads) + spec.staged_bytes(Area::Result);
    let most = context.limits.max_staged_bytes;
    if staged > most {
        return Err(TooLarge::StagedBytes { bytes: staged, most }.into());
    }

    let plan = spec.plan.clone();
    let now = context.clock.unix_time();
    let record = RoundRecord {
        opened_at: now.as_secs(),
        opened_millis: now.subsec_millis(),
        sum: request.options.sum,
        last_client: peers.registry.last(),
        invited: listed.map_or(peers.registry.enrolled(), |listed| listed.len()),
        follows_abort: last_exposure(table)?,
        dp_delta: request.options.dp_delta,
        deleted: false,
    };
    if let Some(last) = table.latest() {
        last.summary.set_reference(None);
    }
    let reference = outcome::reference_model(&spec);
    let mut round = backend.open_round(spec, record)?;
    round.summary.set_reference(reference);
    round.summary.model_warnings = model_warnings;
    info!(round = number, seats = plan.clients(), values = plan.values(), staged, "round opened");
    let privacy = advice::privacy(&plan, round.record.invited, round.record.follows_abort);
    for warning in warnings::crowding(peers, &plan).into_iter().chain(privacy) {
        warn!(round = number, "{warning}");
    }

    revocations::catch_up(&round, &peers.registry);
    table.announce(round);
    if let Err(error) = backend.prune() {
        warn!(%error, "old rounds stay for now");
    }
    Ok(number)
}

/// The number for a new round: the one `wanted`, or the next.
fn next_number(table: &RoundTable, wanted: Option<u64>) -> Result<u64, Invalid> {
    let next = table.newest() + 1;
    match wanted {
        None => Ok(next),
        Some(wanted) if (next..=HIGHEST_NUMBER).contains(&wanted) => Ok(wanted),
        Some(wanted) => Err(Invalid::RoundNumber { wanted, next, highest: HIGHEST_NUMBER }),
    }
}

/// The time until the last of the invited clients that are asleep is due.
fn longest_sleep(manager: &RoundManager, listed: Option<&[ClientId]>) -> Result<Duration, Error> {
    let is_invited = |client| listed.is_none_or(|listed| listed.binary_search(&client).is_ok());
    let invited = manager.online()?.into_iter().filter(|online| is_invited(online.client));
    Ok(invited.map(|online| online.asleep_for).max().unwrap_or_default())
}

/// The round after which clients must train again, unless one has been done since.
fn last_exposure(table: &RoundTable) -> Result<Option<u64>, Error> {
    // Of a round whose journal is lost, the worst must be assumed.
    let Some(last) = table.loaded(table.newest()) else {
        return Ok(table.numbers().last().copied());
    };
    last.read(|round, _| match round.phase() {
        Phase::Aborted if round.status().train_again => Some(last.number),
        Phase::Aborted => last.record.follows_abort,
        _ => None,
    })
}
