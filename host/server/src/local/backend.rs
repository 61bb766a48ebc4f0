//! Rounds in a state directory.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use ringsum_aggregator::{self as aggregator, Area, Phase, Round, Spec, internals::Replica};
use ringsum_service::secret;
use tokio::task::spawn_blocking;
use tracing::warn;

use super::{
    database::Database,
    files::{self, RoundFiles, WrapFiles},
};
use crate::{
    base::{Context, Error, blocking, cores, error::NotFound},
    peers::Peers,
    round::{DurableRound, revocations},
    rounds::{Backend, RoundTable, Work},
    storage::{RoundRecord, RoundStorage},
};

/// The pause before a sum that met a failing disk is tried again.
const SUM_AGAIN: Duration = Duration::from_secs(1);

pub struct LocalBackend {
    pub context: Arc<Context>,
    pub peers: Arc<Peers>,
    pub table: Arc<RoundTable>,
    pub database: Arc<Database>,
    /// Where the rounds' files are.
    pub dir: PathBuf,
    pub wrap_files: WrapFiles,
}

impl LocalBackend {
    fn create_round(&self, spec: Spec, record: RoundRecord) -> Result<DurableRound, Error> {
        let number = spec.number;
        let uploads_len = spec.staged_bytes(Area::Uploads);
        let result_len = spec.staged_bytes(Area::Result);
        let storage =
            (self.wrap_files)(RoundFiles::create(&self.dir, number, uploads_len, result_len)?);
        let opened = Round::open(spec, *secret::fresh(), Duration::ZERO, &storage);
        let mut round = opened.map_err(|error| storage.explain(error))?;
        storage.sync()?;
        self.database.begin(number, &record, &round.take_journal())?;
        Ok(DurableRound::new(Replica::alone(round), record, storage, self.context.clone()))
    }
}

#[async_trait]
impl Backend for LocalBackend {
    fn open_round(&self, spec: Spec, record: RoundRecord) -> Result<DurableRound, Error> {
        let number = spec.number;
        self.database.reserve(number)?;
        let created = self.create_round(spec, record);
        if created.is_err() {
            files::remove(&self.dir, number)?;
        }
        created
    }

    fn restore_round(&self, number: u64, record: RoundRecord) -> Result<DurableRound, Error> {
        let storage = (self.wrap_files)(RoundFiles::open(&self.dir, number)?);
        let round = restore(&self.context, &self.database, number, record, storage)?;
        // Only the newest may go on.
        if number == self.table.newest() {
            revocations::catch_up(&round, &self.peers.registry);
        } else {
            let _committed_below = round.update(|round, _| round.abort())?;
        }
        commit(&self.database, &round)?;
        Ok(round)
    }

    fn prune(&self) -> Result<(), Error> {
        self.table.prune(self.context.limits.keep_rounds, |round| files::remove(&self.dir, round))
    }

    fn clean_up(&self) -> Result<(), Error> {
        self.prune()?;
        let Self { table, dir, .. } = self;
        for round in self.database.unopened()? {
            if table.record(round).is_err() {
                files::remove(dir, round)?;
            }
        }
        for file in files::list(dir)? {
            let Ok(record) = table.record(file.round) else {
                warn!(file = ?file.path(dir), "no round that is kept has this file; it stays");
                continue;
            };
            if record.deleted {
                files::remove(dir, file.round)?;
            } else if file.area == Area::Uploads && table.loaded(file.round).is_none() {
                // A round that has ended deletes its uploads as it is restored.
                self.restore_round(file.round, record)?;
            }
        }
        Ok(())
    }

    async fn in_turn(&self, work: Work) -> Result<(), Error> {
        Ok(spawn_blocking(work).await?)
    }

    async fn commit(&self, round: &Arc<DurableRound>) -> Result<Phase, Error> {
        round.committed_phase()?;
        self.context.metrics.commits.add(1);
        let database = self.database.clone();
        let round = round.clone();
        blocking(move || commit(&database, &round)).await
    }

    async fn commit_due(&self, round: &DurableRound, _: Phase) {
        self.context.clock.alarm(round.deadline()).await;
    }

    async fn sum(&self, round: &Arc<DurableRound>) -> Result<Option<Instant>, Error> {
        let Some(tally) = round.read(|round, _| round.tally())? else { return Ok(None) };
        let summed = spawn_blocking({
            let round = round.clone();
            move || tally.run(&round.storage, cores())
        });
        match summed.await? {
            Ok(tallied) => round.update(|round, now| round.tallied(tallied, now)).map(|_| None),
            Err(error) => {
                self.context.report_fault(round.storage.explain(error.into()));
                Ok(Some(self.context.clock.now() + SUM_AGAIN))
            }
        }
    }
}

/// Takes a round up where the disk has it. [`commit`] it before it is used.
pub fn restore(
    context: &Arc<Context>,
    database: &Database,
    number: u64,
    record: RoundRecord,
    storage: Box<dyn RoundStorage>,
) -> Result<DurableRound, Error> {
    storage.drop_cache();
    match Round::restore(database.journal(number)?, Duration::ZERO, &storage) {
        Ok(round) => Ok(DurableRound::new(Replica::alone(round), record, storage, context.clone())),
        Err(error @ aggregator::Error::Journal(_)) => {
            Err(NotFound::UnreadableJournal { round: number, cause: error.to_string() }.into())
        }
        Err(error) => Err(storage.explain(error)),
    }
}

/// Makes a round's journal durable, after the files that it speaks of, and returns the phase then.
pub fn commit(database: &Database, round: &DurableRound) -> Result<Phase, Error> {
    let batch = round.take_batch()?;
    if !batch.entries.is_empty() {
        round.storage.sync()?;
        database.append(round.number, batch.first, &batch.entries, batch.cohort.as_deref())?;
    }
    round.delete_spent(batch.phase)?;
    round.publish(&batch);
    Ok(batch.phase)
}
