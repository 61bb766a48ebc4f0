//! The sum, cut into jobs that any node may lease.
//!
//! A job gives the same bytes wherever it runs, and only the first output counts. So a lease that runs
//! out costs time, and nothing else. The last job adds up the others.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use ringsum_aggregator::{Area, Tallied, Tally};

use super::{Node, Spool};
use crate::{Error, Hub, blocking, session::Session};

/// What the sum is cut for. Every node must cut alike, so this changes only with the schema.
const WORKERS: usize = 12;
/// How soon a node with no job looks again.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// Does the jobs that are free, and says when to look for more.
pub(crate) async fn sum(
    hub: &Arc<Hub>,
    node: &Arc<Node>,
    session: &Arc<Session>,
) -> Result<Option<Instant>, Error> {
    let (Some(tally), ticket) = session.with(|round, _| round.tally())? else { return Ok(None) };
    session.durable(ticket).await?;
    let tally = Arc::new(tally);
    loop {
        let work = (hub.clone(), node.clone(), session.clone(), tally.clone());
        let ending = session.clone();
        let outcome = match blocking(move || work_on(&work.0, &work.1, &work.2, &work.3)).await {
            Ok(Some(tallied)) => {
                let end = move || ending.with(|round, now| round.tallied(tallied, now)).map(drop);
                node.in_turn(end).await
            }
            other => other.map(drop),
        };
        // Once another node has finished, the uploads are gone and this one's errors mean nothing.
        let is_current = node.refresh().await.is_ok();
        if session.stored_phase()? != ringsum_aggregator::Phase::Sum {
            return Ok(Some(Instant::now()));
        } else if let (Err(error), true) = (outcome, is_current) {
            hub.note_fault(error);
        }
        tokio::select! { () = tokio::time::sleep(LOOK_AGAIN) => {}, () = hub.stopping() => return Ok(None) }
    }
}

/// The round's outcome, if it fell to this node to find it.
fn work_on(
    hub: &Hub,
    node: &Node,
    session: &Session,
    tally: &Tally,
) -> Result<Option<Tallied>, Error> {
    let Some(spool): Option<&Spool> = session.files.spool() else { return Ok(None) };
    let (log, round, cut) = (node.log(), session.number, tally.cut(WORKERS));
    let (jobs, threads) =
        (cut.jobs() as u32, thread::available_parallelism().map_or(1, Into::into));
    let failed = |error: io::Error| Error::io("use", &spool.names().0, &error);
    let worker = || {
        while let Some(job) = log.lease(round, 0..jobs)? {
            let attempt = || tally.job(&cut, job as usize, spool).map_err(failed);
            let mut outcome = attempt()?;
            if outcome.is_err() {
                spool.distrust_cache();
                outcome = attempt()?;
            }
            match outcome {
                Ok(partial) => {
                    log.deliver(round, job, spool.put(Area::Uploads, partial).map_err(failed)?)?
                }
                Err(abort) => return Ok(Some(abort)),
            }
            hub.metrics.jobs.add(1);
        }
        Ok(None)
    };
    let ends: Vec<Result<_, Error>> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(worker)).collect();
        let join = |worker: thread::ScopedJoinHandle<_>| {
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        workers.into_iter().map(join).collect()
    });
    if let Some(end) = ends.into_iter().find(|end| !matches!(end, Ok(None))) {
        return end;
    }

    let outputs = log.outputs(round)?;
    if outputs.len() < jobs as usize || log.lease(round, jobs..jobs + 1)?.is_none() {
        return Ok(None);
    }
    let partial = |job: usize| spool.get(Area::Uploads, outputs[job]);
    match tally.finish(&cut, partial, spool, threads) {
        Ok(tallied) => Ok(Some(tallied)),
        Err(error) => log.reset(round).and(Err(failed(error))),
    }
}
