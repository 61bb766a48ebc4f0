//! The task that carries a round to its end: it commits, keeps the deadlines and sums.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use ringsum_aggregator::Phase;
use tokio::task::{JoinSet, spawn_blocking};
use tracing::{info, warn};

use super::{manager::RoundManager, trustee_task};
use crate::{
    base::{Error, blocking, error::Unavailable},
    round::{DurableRound, attendance},
};

/// The pause before a round that has failed is restored.
const RESTORE_AFTER: Duration = Duration::from_secs(1);

/// Runs the backend, and a driver for each round that starts, until the server stops. Then waits for a
/// commit or a sum that is under way.
pub async fn run(manager: Arc<RoundManager>) {
    let drivers = async {
        let mut drivers = JoinSet::new();
        loop {
            let round = tokio::select! {
                biased;
                round = manager.table.next_undriven() => round,
                () = manager.context.shutdown.requested() => break,
            };
            while drivers.try_join_next().is_some() {}
            drivers.spawn(drive(manager.clone(), round));
        }
        while drivers.join_next().await.is_some() {}
    };
    tokio::join!(manager.backend.run(), drivers);
}

/// Runs until the round is over or the server stops.
///
/// After a failed sync nobody knows which writes survived, and a second sync would not tell. So the
/// round is restored from storage, as after a crash. That loses only what nobody was told of.
async fn drive(manager: Arc<RoundManager>, mut round: Arc<DurableRound>) {
    manager.context.metrics.begin_round();
    while let Err(error) = drive_until_failure(&manager, &round).await {
        round.fail(error.clone());
        manager.context.report_fault(error);
        match restore(&manager, &round).await {
            Some(restored) => round = restored,
            None => return,
        }
    }
}

/// Tries until the round is restored. Gives `None` if it was deleted meanwhile, or the server stops.
async fn restore(
    manager: &Arc<RoundManager>,
    failed: &Arc<DurableRound>,
) -> Option<Arc<DurableRound>> {
    let context = &manager.context;
    loop {
        tokio::select! {
            () = context.clock.sleep(RESTORE_AFTER) => {}
            () = context.shutdown.requested() => return None,
        }
        let manager = manager.clone();
        let failed = failed.clone();
        let restored = blocking(move || {
            failed.wait_for_writes();
            let _changes = manager.table.lock_changes();
            manager.restore(failed.number)
        });
        match restored.await {
            Ok(restored) => return Some(restored),
            Err(error) if error.is_round_gone() => return None,
            Err(error) => context.report_fault(error),
        }
    }
}

/// A phase, and when the driver first saw it.
struct CurrentPhase {
    phase: Phase,
    since: Instant,
}

async fn drive_until_failure(
    manager: &Arc<RoundManager>,
    round: &Arc<DurableRound>,
) -> Result<(), Error> {
    let RoundManager { context, backend, .. } = &**manager;
    let mut trustee_tasks = trustee_task::spawn(manager, round)?;
    let mut current: Option<CurrentPhase> = None;
    loop {
        let phase = backend.commit(round).await?;
        if current.as_ref().is_none_or(|current| current.phase != phase) {
            if let Some(last) = current.replace(CurrentPhase { phase, since: context.clock.now() })
            {
                context.metrics.add_phase_time(last.phase, context.clock.since(last.since));
            }
            report(manager, round)?;
            manager.signal_new_phase();
        }
        if phase.is_over() {
            return Ok(());
        }
        let sum_again = if phase == Phase::Sum { backend.sum(round).await? } else { None };
        tokio::select! {
            biased;
            () = context.shutdown.requested() => {
                round.fail(Unavailable::Stopping.into());
                let round = round.clone();
                let _ = spawn_blocking(move || round.wait_for_writes()).await;
                return Ok(());
            }
            () = round.needs_commit() => {}
            () = backend.commit_due(round, phase) => {}
            () = context.clock.alarm(sum_again) => {}
            Some(ended) = trustee_tasks.join_next() => return Err(ended?),
        }
    }
}

/// Logs and counts the phase that has just become durable.
fn report(manager: &RoundManager, round: &DurableRound) -> Result<(), Error> {
    let metrics = &manager.context.metrics;
    let phase = round.committed_phase()?;
    let lost = round.read(|round, _| round.counts().lost)?;
    if !phase.is_over() {
        info!(round = round.number, lost, %phase, "phase begun");
        return Ok(());
    }
    let attendance = round.read(|round, _| attendance::Attendance::of(round))?;
    let status = &attendance.status;
    for client in status.clients.iter().filter(|client| client.lost.is_some()) {
        metrics.count_loss(client.phase);
    }
    metrics.absent.add(attendance.absent(&manager.peers.registry, &round.record).len());
    match status.abort {
        Some(reason) => {
            metrics.rounds_aborted.add(1);
            warn!(round = round.number, lost, %reason, "round aborted");
        }
        None => {
            metrics.rounds_done.add(1);
            let roster = status.clients.iter().filter(|client| client.on_roster).count();
            info!(round = round.number, lost, roster, "round done");
        }
    }
    Ok(())
}
