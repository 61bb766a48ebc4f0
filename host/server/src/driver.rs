//! The task that carries a round to its end: it commits, keeps the deadlines and sums.

use std::{
    future,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use ringsum_aggregator::Phase;
use tokio::{task::spawn_blocking, time::sleep_until};
use tracing::{info, warn};

use super::{
    Error, Hub,
    backend::Backend,
    blocking, cluster,
    hub::lock,
    liaison,
    session::Session,
    status::{Names, Snapshot},
};

/// The pause before the disk is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// Runs until the round is over or the server stops.
///
/// After a failed sync nobody knows which writes survived, and a second sync would not tell. So the
/// round is restored from the disk, as after a crash. That loses only what nobody was told of.
pub(super) async fn drive(hub: Arc<Hub>, mut session: Arc<Session>) {
    hub.metrics.begin_round();
    while let Err(error) = run(&hub, &session).await {
        session.fail(error.clone());
        hub.note_fault(error);
        session = loop {
            tokio::select! {
                () = tokio::time::sleep(RETRY) => {}
                () = hub.stopping() => return,
            }
            let (restoring, failed) = (hub.clone(), session.clone());
            let restore = move || {
                failed.files.claims.drain();
                let _opening = lock(&restoring.opening);
                restoring.restore(failed.number)
            };
            match blocking(restore).await {
                Ok(restored) => break restored,
                // It was deleted while this node was away.
                Err(Error::NotFound(_)) if hub.node().is_some() => return,
                Err(error) => hub.note_fault(error),
            }
        };
    }
}

async fn run(hub: &Arc<Hub>, session: &Arc<Session>) -> Result<(), Error> {
    let (mut announced, mut liaisons) = (None, liaison::spawn(hub, session)?);
    let mut commits = session.commits();
    loop {
        commits.mark_unchanged();
        let phase = commit(hub, session).await?;
        if announced.is_none_or(|(last, _)| last != phase) {
            if let Some((last, since)) = announced.replace((phase, Instant::now())) {
                hub.metrics.spend(last, since.elapsed());
            }
            report(hub, session)?;
            hub.changes.send_replace(Instant::now());
        }
        let wake = match (phase, hub.node()) {
            _ if phase.is_over() => return Ok(()),
            (Phase::Sum, None) => sum(hub, session).await?,
            (Phase::Sum, Some(node)) => cluster::sum(hub, node, session).await?,
            (_, None) => session.deadline(),
            (_, Some(_)) => None,
        };
        let due = async {
            match wake {
                Some(wake) => sleep_until(wake.into()).await,
                None => future::pending().await,
            }
        };
        tokio::select! {
            biased;
            () = hub.stopping() => {
                session.fail(Error::Storage("the server is stopping".to_owned()));
                let files = session.files.clone();
                let _ = spawn_blocking(move || files.claims.drain()).await;
                return Ok(());
            }
            () = session.work.notified() => {}
            _ = commits.changed(), if hub.node().is_some() => {}
            () = due => {}
            Some(ended) = liaisons.join_next() => {
                return Err(ended.unwrap_or_else(|e| Error::Storage(format!("internal error: {e}"))));
            }
        }
    }
}

/// Makes the journal durable, and returns the phase that is. A node commits, and keeps the deadlines,
/// in its turns.
async fn commit(hub: &Hub, session: &Arc<Session>) -> Result<Phase, Error> {
    let session = session.clone();
    match (&hub.backend, session.stored_phase()?) {
        (Backend::Directory(store), _) => {
            hub.metrics.commits.add(1);
            let store = store.clone();
            blocking(move || session.commit(&store)).await
        }
        (Backend::Cluster(_), phase) if phase.is_over() => {
            // Nobody should wait for the result while the uploads are deleted.
            spawn_blocking(move || session.drop_spent(phase));
            Ok(phase)
        }
        (Backend::Cluster(_), phase) => Ok(phase),
    }
}

/// Adds up the staged uploads on every core. If the disk fails, says when to try again.
async fn sum(hub: &Hub, session: &Arc<Session>) -> Result<Option<Instant>, Error> {
    let (Some(tally), _) = session.with(|round, _| round.tally())? else { return Ok(None) };
    let (staging, threads) =
        (session.clone(), thread::available_parallelism().map_or(1, Into::into));
    match blocking(move || Ok(tally.run(&*staging.files, threads))).await? {
        Ok(tallied) => session.with(|round, now| round.tallied(tallied, now)).map(|_| None),
        Err(error) => {
            hub.note_fault(session.files.blame(error.into()));
            Ok(Some(Instant::now() + RETRY))
        }
    }
}

/// Logs and counts the phase that the disk has just come to hold.
fn report(hub: &Hub, session: &Session) -> Result<(), Error> {
    let (round, phase) = (session.number, session.stored_phase()?);
    let (snapshot, _) = session.with(|round, now| Snapshot::new(round, now, Names::Counted))?;
    let lost = snapshot.counts.lost;
    let Some(status) = snapshot.status().filter(|_| phase.is_over()) else {
        info!(round, lost, %phase, "phase begun");
        return Ok(());
    };
    status.clients.iter().filter(|c| c.lost.is_some()).for_each(|c| hub.metrics.lose(c.phase));
    hub.metrics.absent.add(snapshot.absent(hub, &session.record).len());
    match status.abort {
        Some(reason) => {
            hub.metrics.rounds_aborted.add(1);
            warn!(round, lost, %reason, "round aborted");
        }
        None => {
            hub.metrics.rounds_done.add(1);
            let roster = status.clients.iter().filter(|client| client.on_roster).count();
            info!(round, lost, roster, "round done");
        }
    }
    Ok(())
}
