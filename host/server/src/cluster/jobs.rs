//! The sum, cut into jobs that any node may lease.
//!
//! A job gives the same bytes wherever it runs, and only the first output counts. So a lease that runs
//! out costs time, and nothing else. The last job adds up the others.

use std::{
    io, panic,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use ringsum_aggregator::{Area, Phase, Tallied, Tally, internals::Cut};

use super::{node::Node, round_objects::RoundObjects, turns::Turns};
use crate::{
    base::{Error, blocking, cores, error::Unavailable},
    round::DurableRound,
    rounds::with_result,
    storage::RoundStorage,
};

/// What the sum is cut for. Every node must cut alike, so this changes only with the schema.
const WORKERS: usize = 12;
/// How soon a node with no job looks again.
const LOOK_AGAIN: Duration = Duration::from_millis(100);

/// Does the jobs that are free until the round has left the phase, and says when to look at it again.
pub async fn sum(
    node: &Arc<Node>,
    turns: &Turns,
    round: &Arc<DurableRound>,
) -> Result<Option<Instant>, Error> {
    let context = &node.context;
    let Some(tally) = round.read_durable(|round, _| round.tally()).await? else { return Ok(None) };
    let jobs = Arc::new(Jobs { node: node.clone(), round: round.clone(), tally });
    loop {
        let outcome = work_and_finish(&jobs, turns).await;
        // Once another node has finished, the uploads are gone and this one's errors mean nothing.
        let is_current = turns.refresh().await.is_ok();
        if round.committed_phase()? != Phase::Sum {
            return Ok(Some(context.clock.now()));
        }
        if is_current && let Err(error) = outcome {
            context.report_fault(error);
        }
        tokio::select! {
            () = context.clock.sleep(LOOK_AGAIN) => {}
            () = context.shutdown.requested() => return Ok(None),
        }
    }
}

async fn work_and_finish(jobs: &Arc<Jobs>, turns: &Turns) -> Result<(), Error> {
    let working = jobs.clone();
    let Some(tallied) = blocking(move || working.work()).await? else { return Ok(()) };
    let round = jobs.round.clone();
    let (work, finished) =
        with_result(move || round.update(|round, now| round.tallied(tallied, now)));
    turns.in_turn(work).await?;
    finished.await.map_err(|_| Unavailable::Stopping)?.map(drop)
}

/// One round's sum, on one node.
struct Jobs {
    node: Arc<Node>,
    round: Arc<DurableRound>,
    tally: Tally,
}

impl Jobs {
    /// The round's outcome, if it fell to this node to find it.
    fn work(&self) -> Result<Option<Tallied>, Error> {
        let cut = self.tally.cut(WORKERS);
        let ends: Vec<_> = thread::scope(|scope| {
            let workers: Vec<_> =
                (0..cores()).map(|_| scope.spawn(|| self.do_free_jobs(&cut))).collect();
            let joined = workers.into_iter().map(|worker| worker.join());
            joined.map(|end| end.unwrap_or_else(|panic| panic::resume_unwind(panic))).collect()
        });
        for end in ends {
            if let Some(abort) = end? {
                return Ok(Some(abort));
            }
        }
        self.do_last_job(&cut)
    }

    /// Gives an outcome only if a job shows that the round must be aborted.
    fn do_free_jobs(&self, cut: &Cut) -> Result<Option<Tallied>, Error> {
        let log = self.node.log();
        let objects = RoundObjects::of(&self.round);
        while let Some(job) = log.lease_job(self.round.number, 0..cut.jobs() as u32)? {
            let attempt = || self.tally.job(cut, job as usize, objects).map_err(|e| self.failed(e));
            let mut outcome = attempt()?;
            if outcome.is_err() {
                // The damage may be only in this node's cache.
                objects.drop_cache();
                outcome = attempt()?;
            }
            let partial = match outcome {
                Ok(partial) => partial,
                Err(abort) => return Ok(Some(abort)),
            };
            let object = objects.put(Area::Uploads, partial).map_err(|e| self.failed(e))?;
            log.complete_job(self.round.number, job, object)?;
            self.node.context.metrics.jobs.add(1);
        }
        Ok(None)
    }

    /// Adds up the other jobs, if all are done and no other node is at it.
    fn do_last_job(&self, cut: &Cut) -> Result<Option<Tallied>, Error> {
        let log = self.node.log();
        let number = self.round.number;
        let last = cut.jobs() as u32;
        let outputs = log.job_outputs(number)?;
        if outputs.len() < cut.jobs() || log.lease_job(number, last..last + 1)?.is_none() {
            return Ok(None);
        }
        let objects = RoundObjects::of(&self.round);
        let partial = |job: usize| objects.get(Area::Uploads, outputs[job]);
        match self.tally.finish(cut, partial, objects, cores()) {
            Ok(tallied) => Ok(Some(tallied)),
            Err(error) => {
                log.reset_jobs(number)?;
                Err(self.failed(error))
            }
        }
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::io("use", &self.round.storage.location(), error)
    }
}
