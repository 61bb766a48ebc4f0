//! What the clients' port and the operator's API share: the registry and the rounds.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use ringsum_aggregator::{self as aggregator, Area, Phase};
use tokio::{
    sync::{Semaphore, watch},
    task::JoinSet,
};
use tracing::{error, info, warn};

use super::{
    Cluster, Directory, Error, Limits, Registry, attendance,
    backend::Backend,
    blocking,
    driver::drive,
    gate::Gate,
    metrics::Metrics,
    session::Session,
    staging,
    store::Record,
    trustees::{TrusteeAddress, Trustees},
};

/// The newest rounds go on answering their clients, so that a slow one still gets its result.
const ANSWERING: usize = 4;
/// Frames that may wait for the disk at once.
const DISK_TURNS: usize = 16;
/// How long a failure of the disk is reported, and stops the deadlines. Clients retry sooner.
const FAULT_LASTS: Duration = Duration::from_secs(15);

/// The highest number that an operator may give a round. Clients never go back, so room must stay.
pub(super) const HIGHEST_NUMBER: u64 = 1_000_000_000_000_000;

/// A running server, as its operator and its connections see it.
pub struct Hub {
    pub(super) limits: Limits,
    pub(super) is_disposable: bool,
    pub(super) backend: Backend,
    pub(super) registry: Registry,
    pub(super) gate: Gate,
    pub(super) trustees: Trustees,
    pub(super) metrics: Metrics,
    /// Signals each new round and each new phase, once it is durable, and holds when that was.
    pub(super) changes: watch::Sender<Instant>,
    /// Held while a round is opened or restored, or its record changed.
    pub(super) opening: Mutex<()>,
    /// Turns for frames that may wait for the disk, each on a thread of its own.
    pub(super) disk: Arc<Semaphore>,
    rounds: Mutex<Rounds>,
    drivers: Mutex<JoinSet<()>>,
    /// The highest round that a client has claimed to have seen before it was opened, and who.
    furthest: Mutex<Option<(u64, u64)>>,
    fault: Mutex<Option<(Error, Instant)>>,
    stop: watch::Sender<bool>,
    /// Last, so that its lock outlives the open database.
    pub(super) directory: Directory,
}

struct Rounds {
    kept: BTreeMap<u64, Record>,
    answering: BTreeMap<u64, Arc<Session>>,
}

impl Rounds {
    /// Makes a round the newest. One that has not ended by now never will, so its clients are let go.
    fn supersede(&mut self, number: u64, record: Record) {
        self.kept.insert(number, record);
        self.answering.retain(|_, session| session.stored_phase().is_ok_and(Phase::is_over));
    }
}

impl Hub {
    /// Opens the database, and takes up the newest round if it had not ended.
    pub(super) fn load(
        directory: Directory,
        limits: Limits,
        trustees: Vec<TrusteeAddress>,
        cluster: Option<Cluster>,
        is_disposable: bool,
    ) -> Result<Arc<Self>, Error> {
        let backend = Backend::open(&directory, cluster)?;
        let kept = backend.ledger().records()?.into_iter().collect();
        let hub = Arc::new(Self {
            registry: Registry::load(backend.ledger())?,
            gate: Gate::new(&limits)?,
            trustees: Trustees::new(trustees, &directory.public_key())?,
            limits,
            is_disposable,
            backend,
            metrics: Metrics::default(),
            changes: watch::Sender::new(Instant::now()),
            opening: Mutex::new(()),
            rounds: Mutex::new(Rounds { kept, answering: BTreeMap::new() }),
            disk: Arc::new(Semaphore::new(DISK_TURNS)),
            drivers: Mutex::default(),
            furthest: Mutex::new(None),
            fault: Mutex::new(None),
            stop: watch::Sender::new(false),
            directory,
        });
        let mut running = None;
        for &round in hub.numbers().iter().rev().take(ANSWERING) {
            match hub.restore(round) {
                Ok(session) if session.stored_phase()?.is_over() => {}
                Ok(session) if round == hub.newest() => running = Some(session),
                // A node that could not read it opened the next.
                Ok(_) => drop(lock(&hub.rounds).answering.remove(&round)),
                // Its journal is beyond reading, so it has no result. New rounds can still open.
                Err(error @ Error::NotFound(_)) => error!(round, %error, "round lost"),
                // A directory's database is damaged as a whole, and a cluster's by the row.
                Err(error @ Error::Damaged(_)) if hub.node().is_some() => {
                    error!(round, %error, "round lost")
                }
                Err(error) => return Err(error),
            }
        }
        if let Err(error) = hub.tidy() {
            error!(%error, "old files stay for now");
        }
        if let Some(session) = running {
            info!(round = session.number, "round resumed");
            hub.spawn_driver(session);
        }
        if let Some(node) = hub.node() {
            lock(&hub.drivers).spawn(node.clone().run(hub.clone()));
        }
        Ok(hub)
    }

    /// A client that is ahead of the server shows that the state directory is an old copy.
    pub(super) fn note_last_round(&self, client: u64, round: u64) {
        if (self.newest() + 1..HIGHEST_NUMBER).contains(&round) {
            let mut furthest = lock(&self.furthest);
            *furthest = furthest.max(Some((round, client)));
        }
    }

    /// The highest round that a client has seen and this server had not opened, and that client.
    pub(super) fn furthest_client(&self) -> Option<(u64, u64)> {
        *lock(&self.furthest)
    }

    /// Notes that a round's staging has failed, and stops its deadlines meanwhile.
    pub(super) fn wait_for_disk(&self, session: &Session, error: aggregator::Error) {
        session.pause(FAULT_LASTS);
        self.note_fault(session.files.blame(error));
    }

    /// The numbers of the rounds that are kept, oldest first.
    pub fn numbers(&self) -> Vec<u64> {
        lock(&self.rounds).kept.keys().copied().collect()
    }

    /// The newest round's number; 0 before the first.
    pub(super) fn newest(&self) -> u64 {
        lock(&self.rounds).kept.last_key_value().map_or(0, |(&number, _)| number)
    }

    /// That round, or the newest, if it is in memory.
    pub(super) fn answering(&self, number: Option<u64>) -> Option<Arc<Session>> {
        let answering = &lock(&self.rounds).answering;
        number.map_or_else(|| answering.values().next_back(), |n| answering.get(&n)).cloned()
    }

    /// Any round that is kept.
    pub(super) async fn session(self: &Arc<Self>, number: u64) -> Result<Arc<Session>, Error> {
        match (self.answering(Some(number)), self.clone()) {
            (Some(session), _) => Ok(session),
            (None, hub) => blocking(move || hub.read(number).map(Arc::new)).await,
        }
    }

    /// Reads a round from the disk, and lets it answer clients.
    pub(super) fn restore(&self, number: u64) -> Result<Arc<Session>, Error> {
        let session = Arc::new(self.read(number)?);
        lock(&self.rounds).answering.insert(number, session.clone());
        Ok(session)
    }

    fn read(&self, number: u64) -> Result<Session, Error> {
        let newest = self.newest();
        let record = lock(&self.rounds).kept.get(&number).cloned();
        let record = record.ok_or_else(|| {
            Error::NotFound(match newest {
                0 => "no round has been opened; `ringsum round open` opens one".to_owned(),
                _ if number == 0 || number > newest => {
                    format!("there is no round {number}; the newest is {newest}")
                }
                _ => format!(
                    "round {number} was deleted, or never opened; `serve --keep-rounds` keeps more"
                ),
            })
        })?;
        self.restore_session(number, record)
    }

    /// Whether the operator has deleted a round's result.
    pub(super) fn is_deleted(&self, number: u64) -> bool {
        lock(&self.rounds).kept.get(&number).is_some_and(|record| record.deleted)
    }

    /// Deletes the result of a round that has ended: first the word of it, and then the file.
    pub(super) fn discard(self: &Arc<Self>, session: &Session) -> Result<(), Error> {
        let exclusive = self.exclusive()?;
        let record = Record { deleted: true, ..session.record.clone() };
        if lock(&self.rounds).kept.contains_key(&session.number) {
            self.backend.ledger().put_record(session.number, &record)?;
            self.keep(session.number, record);
        }
        drop(exclusive);
        session.files.delete(Area::Result)
    }

    /// Replaces the record of a round that is kept. A result that was deleted stays so.
    pub(super) fn keep(&self, number: u64, record: Record) {
        if let Some(kept) = lock(&self.rounds).kept.get_mut(&number).filter(|kept| !kept.deleted) {
            *kept = record;
        }
    }

    /// Forgets rounds that were deleted.
    pub(super) fn forget(&self, numbers: &[u64]) {
        let mut rounds = lock(&self.rounds);
        for number in numbers {
            rounds.kept.remove(number);
            if let Some(session) = rounds.answering.remove(number) {
                session.fail(Error::NotFound(format!("round {number} was deleted")));
            }
        }
    }

    /// Notes a new round whose journal cannot be read, so that its number is never used again.
    pub(super) fn note_lost(&self, number: u64, record: Record) {
        lock(&self.rounds).supersede(number, record);
    }

    /// Announces a round that is on disk.
    pub(super) fn launch(self: &Arc<Self>, session: Session) {
        self.catch_up(&session);
        let (session, mut rounds) = (Arc::new(session), lock(&self.rounds));
        rounds.supersede(session.number, session.record.clone());
        rounds.answering.insert(session.number, session.clone());
        while rounds.answering.len() > ANSWERING.min(self.limits.keep_rounds as usize) {
            rounds.answering.pop_first();
        }
        drop(rounds);
        self.spawn_driver(session);
    }

    /// Deletes the rounds past `--keep-rounds`: their files first, so that none is left unaccounted for.
    pub(super) fn prune(&self) -> Result<(), Error> {
        let numbers = self.numbers();
        // A node that was started without the others' setting must not cost them their results.
        let elsewhere = self.node().map_or(Ok(1), |node| node.kept_elsewhere())?;
        let keep = self.limits.keep_rounds.max(elsewhere).max(1) as usize;
        let old @ [_, ..] = &numbers[..numbers.len().saturating_sub(keep)] else { return Ok(()) };
        old.iter().try_for_each(|&round| self.remove_bulk(round))?;
        self.backend.ledger().forget(old).map(|()| self.forget(old))
    }

    /// Deletes what a crash left behind, where the database says that it is spent, and nothing else.
    fn tidy(&self) -> Result<(), Error> {
        let Backend::Directory(store) = &self.backend else {
            let ended: Vec<_> = lock(&self.rounds).answering.values().cloned().collect();
            return ended.iter().try_for_each(|session| {
                session.drop_spent(session.stored_phase()?)?;
                if session.record.deleted { session.files.delete(Area::Result) } else { Ok(()) }
            });
        };
        self.prune()?;
        let (dir, kept) = (self.directory.rounds(), self.numbers());
        let is_kept = |round| kept.binary_search(&round).is_ok();
        for round in store.unopened()?.into_iter().filter(|&round| !is_kept(round)) {
            staging::remove(&dir, round)?;
        }
        for file in staging::list(&dir)? {
            if !is_kept(file.round) {
                warn!(file = ?file.path(&dir), "no round that is kept has this file; it stays");
            } else if self.is_deleted(file.round) {
                staging::remove(&dir, file.round)?;
            } else if file.area == Area::Uploads && self.answering(Some(file.round)).is_none() {
                // A round that has ended drops its uploads as it is read.
                self.read(file.round)?;
            }
        }
        Ok(())
    }

    /// Tells the newest round who is enrolled now, so that it waits for no more clients and no fewer.
    pub(super) fn reconcile(&self, just_revoked: &[u64]) {
        self.answering(None).inspect(|session| self.tell(session, just_revoked));
    }

    /// Tells a round that was just opened or restored of every revocation that concerns it.
    pub(super) fn catch_up(&self, session: &Session) {
        let known = session.with(|round, _| match round.phase() {
            phase if phase.is_over() => Vec::new(),
            phase => {
                let heard = round.status().clients.into_iter().map(|status| status.client);
                let listed = attendance::listed(round.spec()).filter(|_| phase <= Phase::Upload);
                heard.chain(listed.unwrap_or_default()).collect()
            }
        });
        let mut known = known.map_or(Vec::new(), |(known, _)| known);
        known.retain(|&id| self.registry.is_revoked(id));
        self.tell(session, &known);
    }

    fn tell(&self, session: &Session, news: &[u64]) {
        let mut revoked = lock(&session.revoked);
        revoked.extend(news);
        // The round counts a revoked client as having answered, so here it counts as enrolled.
        let enrolled = (self.registry.enrolled() + revoked.len()) as u32;
        // If this is lost, so is the round in memory, and the one that is restored catches up.
        let _ = session.with(|round, now| {
            round.set_enrolled(enrolled.max(round.plan().clients()));
            round.revoke(news, now);
        });
    }

    fn spawn_driver(self: &Arc<Self>, session: Arc<Session>) {
        let mut drivers = lock(&self.drivers);
        while drivers.try_join_next().is_some() {}
        drivers.spawn(drive(self.clone(), session));
    }

    /// Records a failure of the disk, and logs it unless it is the one before again.
    pub(super) fn note_fault(&self, error: Error) {
        self.metrics.storage_errors.add(1);
        let is_new = self.fault().is_none_or(|last| last.to_string() != error.to_string());
        *lock(&self.fault) = Some((error.clone(), Instant::now()));
        if is_new {
            error!(%error, "the round waits for the disk");
        }
    }

    /// How the disk last failed, if that was lately.
    pub(super) fn fault(&self) -> Option<Error> {
        let fault = lock(&self.fault).clone();
        fault
            .filter(|(_, at)| at.elapsed() < FAULT_LASTS)
            .map(|(error, _)| error)
            .or_else(|| self.node()?.fault())
    }

    /// Resolves once the server is asked to stop.
    pub(super) async fn stopping(&self) {
        let _ = self.stop.subscribe().wait_for(|&stop| stop).await;
    }

    /// Asks every task to end.
    pub(super) fn signal_stop(&self) {
        self.stop.send_replace(true);
    }

    /// Waits for a commit or a sum that is under way.
    pub(super) async fn join_drivers(&self) {
        let mut drivers = std::mem::take(&mut *lock(&self.drivers));
        while drivers.join_next().await.is_some() {}
    }
}

/// None of these locks guards anything that a panic could leave half changed.
pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
