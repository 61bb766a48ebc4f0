//! What an operator can ask of a running server. The HTTP API is these calls, in JSON.
//!
//! Each change runs to its end on a blocking thread, even if its caller stops waiting.

use std::{sync::Arc, time::SystemTime};

use ringsum_aggregator::{Area, Phase, internals::Replica};
use ringsum_client::credential::Credential;
use ringsum_service::metrics::Exposition;
use tracing::{info, warn};

use super::{
    Error, Hub, Member, RoundRequest, RoundStatus, attendance, blocking,
    hub::HIGHEST_NUMBER,
    session::Session,
    status::{Names, Snapshot},
    store::Record,
    warnings,
};
use ringsum_operator::{
    PHASES, advice,
    credentials::new_credential,
    options::Policy,
    outcome::{Lend, collect},
};
use ringsum_tensors::update::Aggregate;

impl Hub {
    /// The public key that every credential names.
    pub fn public_key(&self) -> [u8; 32] {
        self.directory.public_key()
    }

    /// Every client, in the order of enrolment.
    pub fn members(&self) -> Vec<Member> {
        self.registry.members()
    }

    /// Enrolls clients by their public keys: all of them, or none.
    pub async fn enroll(self: &Arc<Self>, members: Vec<Member>) -> Result<(), Error> {
        let (hub, count) = (self.clone(), members.len());
        blocking(move || {
            let _exclusive = hub.exclusive()?;
            hub.registry.enroll(members)?;
            info!(count, "enrolled");
            hub.reconcile(&[]);
            Ok(())
        })
        .await
    }

    /// Enrolls a client for each name, and returns their credentials.
    pub async fn issue(self: &Arc<Self>, names: &[String]) -> Result<Vec<Credential>, Error> {
        let key = self.directory.public_key();
        let (credentials, members) = names.iter().map(|name| new_credential(name, key)).unzip();
        self.enroll(members).await.map(|()| credentials)
    }

    /// Withdraws credentials, closes their connections, and stops waiting for them.
    pub async fn revoke(self: &Arc<Self>, names: Vec<String>) -> Result<(), Error> {
        let hub = self.clone();
        blocking(move || {
            let _exclusive = hub.exclusive()?;
            let revoked = hub.registry.revoke(&names)?;
            for &client in &revoked {
                info!(client = hub.registry.name(client), "revoked");
                hub.gate.dismiss(client);
            }
            hub.reconcile(&revoked);
            Ok(())
        })
        .await?;
        // A node's round hears of it first thing in a turn. Failing this one, it does in the next.
        self.in_turn(|| Ok(())).await.or(Ok(()))
    }

    /// Opens the next round. `model` is empty, or the values' bytes for the request's layout.
    pub async fn open(
        self: &Arc<Self>,
        mut request: RoundRequest,
        model: Vec<u8>,
    ) -> Result<RoundStatus, Error> {
        if request.options.policy == Some(Policy::Trustee) {
            request.options.trustees = Some(self.trustees.count(request.options.trustees)?);
        }
        let hub = self.clone();
        let number = blocking(move || hub.open_now(&request, model)).await?;
        self.status(number).await
    }

    fn open_now(self: &Arc<Self>, request: &RoundRequest, model: Vec<u8>) -> Result<u64, Error> {
        let _exclusive = self.exclusive()?;
        if let Some(last) = self.answering(None)
            && !last.stored_phase()?.is_over()
        {
            return Err(Error::Conflict(format!(
                "round {} is still running; wait for it with `ringsum round status --wait`, or \
                 end it with `ringsum round abort`",
                last.number
            )));
        }
        let number = self.next_number(request.number)?;
        let (mut spec, in_model) = crate::request::spec(request, self, number, model)?;
        let listed = attendance::listed(&spec);
        let is_invited = |id| listed.as_ref().is_none_or(|ids| ids.binary_search(&id).is_ok());
        let sleepers = self.whereabouts()?.into_iter().filter(|&(id, _)| is_invited(id));
        let asleep_for = sleepers.map(|(_, wait)| wait).max().unwrap_or_default();
        request.deadlines.wait_for_sleepers(&mut spec, asleep_for);
        let staged = spec.staged_bytes(Area::Uploads) + spec.staged_bytes(Area::Result);
        if staged > self.limits.max_staged_bytes {
            return Err(Error::TooLarge(format!(
                "this round would stage {staged} bytes, and the limit is {}; use --finish key, \
                 fewer --bits or fewer clients, or raise `serve --max-staged-bytes`",
                self.limits.max_staged_bytes
            )));
        }
        let plan = spec.plan.clone();
        let (seats, values) = (plan.clients(), plan.values());
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let record = Record {
            opened_at: now.as_secs(),
            opened_millis: now.subsec_millis(),
            sum: request.options.sum,
            last_client: self.registry.last(),
            invited: listed.map_or(self.registry.enrolled(), |listed| listed.len()),
            follows_abort: self.last_exposure()?,
            dp_delta: request.options.dp_delta,
            deleted: false,
        };
        let mut session = self.open_session(spec, record)?;
        session.noted.model = in_model;
        info!(round = number, seats, values, staged, "round opened");
        warnings::crowding(self, &plan).inspect(|advice| warn!(round = number, "{advice}"));
        for warning in advice::privacy(&plan, session.record.invited, session.record.follows_abort)
        {
            warn!(round = number, "{warning}");
        }
        self.launch(session);
        if let Err(error) = self.prune() {
            warn!(%error, "old rounds stay for now");
        }
        Ok(number)
    }

    /// The round after which clients must train again, unless one has been done since.
    fn last_exposure(&self) -> Result<Option<u64>, Error> {
        // Of a round whose journal is lost, the worst must be assumed.
        let Some(last) = self.answering(Some(self.newest())) else {
            return Ok(self.numbers().last().copied());
        };
        let aborted = |round: &mut Replica, _| {
            (round.phase() == Phase::Aborted).then(|| round.status().train_again)
        };
        Ok(match last.with(aborted)?.0 {
            Some(true) => Some(last.number),
            Some(false) => last.record.follows_abort,
            None => None,
        })
    }

    /// The number for a new round: the one `wanted`, or the next.
    fn next_number(&self, wanted: Option<u64>) -> Result<u64, Error> {
        match (wanted, self.newest() + 1) {
            (None, next) => Ok(next),
            (Some(wanted), next) if (next..=HIGHEST_NUMBER).contains(&wanted) => Ok(wanted),
            (Some(wanted), next) => Err(Error::Invalid(format!(
                "round numbers only rise: --number is from {next} to {HIGHEST_NUMBER}, not {wanted}"
            ))),
        }
    }

    /// A round as the disk has it.
    pub async fn status(self: &Arc<Self>, round: u64) -> Result<RoundStatus, Error> {
        self.report(self.session(round).await?, Names::Listed).await
    }

    /// The same, with its lists of names left empty.
    pub async fn summary(self: &Arc<Self>, round: u64) -> Result<RoundStatus, Error> {
        self.report(self.session(round).await?, Names::Counted).await
    }

    /// The names of the clients that are connected, or asleep and not overdue, in the order of
    /// enrolment.
    pub fn online(&self) -> Result<Vec<String>, Error> {
        Ok(self.whereabouts()?.into_iter().map(|(id, _)| self.registry.name(id)).collect())
    }

    /// Deletes a round's result. Its status stays.
    pub async fn delete(self: &Arc<Self>, round: u64) -> Result<RoundStatus, Error> {
        let (hub, session) = (self.clone(), self.session(round).await?);
        if !session.stored_phase()?.is_over() {
            return Err(Error::Conflict(format!(
                "round {round} is still running; `ringsum round abort` ends it without a result"
            )));
        }
        blocking(move || hub.discard(&session)).await?;
        info!(round, "result deleted");
        self.status(round).await
    }

    /// Waits for a round to end, either way.
    pub async fn wait(self: &Arc<Self>, round: u64) -> Result<RoundStatus, Error> {
        let mut changes = self.changes.subscribe();
        loop {
            if self.summary(round).await?.phase.is_over() || changes.changed().await.is_err() {
                return self.status(round).await;
            }
        }
    }

    /// Ends a round without a result, unless it is done.
    pub async fn abort(self: &Arc<Self>, round: u64) -> Result<RoundStatus, Error> {
        match self.change(round, |round, _| round.abort()).await? {
            status if status.phase == Phase::Done => Err(Error::Conflict(format!(
                "round {round} is done already; `ringsum round result` fetches it"
            ))),
            status => Ok(status),
        }
    }

    /// Stops taking uploads in a trustee round, which then finishes with those that are whole.
    pub async fn close(self: &Arc<Self>, round: u64) -> Result<RoundStatus, Error> {
        match self.change(round, |round, now| round.close(now)).await? {
            status if status.trustees.is_empty() => Err(Error::Conflict(format!(
                "only a trustee round can be closed; in round {round}, `ringsum round expel` stops \
                 the wait for a client"
            ))),
            status => Ok(status),
        }
    }

    /// Stops waiting for clients that are known to be gone. What they sent whole still counts.
    pub async fn expel(
        self: &Arc<Self>,
        round: u64,
        names: &[String],
    ) -> Result<RoundStatus, Error> {
        let clients = self.registry.ids(names)?;
        self.change(round, move |round, now| clients.iter().for_each(|&id| round.expel(id, now)))
            .await
    }

    async fn change(
        self: &Arc<Self>,
        number: u64,
        change: impl FnOnce(&mut Replica, std::time::Duration) + Send + 'static,
    ) -> Result<RoundStatus, Error> {
        let session = self.session(number).await?;
        let changing = session.clone();
        self.in_turn(move || changing.with(change).map(drop)).await?;
        self.report(session, Names::Listed).await
    }

    async fn report(
        self: &Arc<Self>,
        session: Arc<Session>,
        names: Names,
    ) -> Result<RoundStatus, Error> {
        let snapshot = session.settle(|round, now| Snapshot::new(round, now, names)).await?;
        let hub = self.clone();
        blocking(move || {
            let mut status = snapshot.report(&hub, &session.record, names);
            session.noted.complete(&*session, &mut status);
            Ok(status)
        })
        .await
    }

    /// A round's total weight and its weighted sums of plaintexts.
    pub async fn sums(self: &Arc<Self>, round: u64) -> Result<(u64, Vec<i128>), Error> {
        let (session, total_weight) = self.done(round).await?;
        blocking(move || {
            let mut sums = vec![0; session.with(|round, _| round.plan().values())?.0];
            session.lend(|round, files| round.read_sums(files, 0, &mut sums))?;
            Ok((total_weight, sums))
        })
        .await
    }

    /// A round's mean or sum, with the names, shapes and types of its layout, and the most that
    /// any of its values is off.
    pub async fn result(self: &Arc<Self>, round: u64) -> Result<(Aggregate, f64), Error> {
        let (session, _) = self.done(round).await?;
        blocking(move || collect(&*session)).await
    }

    /// A round whose result the server can read, and its total weight.
    async fn done(self: &Arc<Self>, number: u64) -> Result<(Arc<Session>, u64), Error> {
        let session = self.session(number).await?;
        if self.is_deleted(number) {
            return Err(Error::NotFound(format!("the result of round {number} was deleted")));
        }
        let read =
            |round: &mut Replica, _| (round.phase(), round.status().abort, round.total_weight());
        Err(Error::Conflict(match session.settle(read).await? {
            (.., Some(total_weight)) => return Ok((session, total_weight)),
            (_, Some(reason), _) => format!("round {number} was aborted: {reason}"),
            (Phase::Done, ..) => format!(
                "round {number} has an output client, so only its clients can read the result; \
                 `ringsum client --out` saves it"
            ),
            (phase, ..) => format!(
                "round {number} is still in its {phase} phase; `ringsum round result` waits for it"
            ),
        }))
    }

    /// The Prometheus text form.
    pub(super) fn exposition(&self) -> String {
        let mut text = Exposition::default();
        let phase = self.answering(None).and_then(|session| session.stored_phase().ok());
        for (name, help, value) in [
            ("round", "The newest round's number.", self.newest() as usize),
            ("enrolled_clients", "Clients enrolled and not revoked.", self.registry.enrolled()),
            ("online_clients", "Clients connected, or asleep.", self.gate.online().len()),
            ("connections", "Clients connected.", self.gate.connections()),
            ("connection_limit", "The most clients connected at once.", self.gate.capacity()),
            (
                "trustees_failing",
                "Trustees that did not answer their last question.",
                self.trustees.0.iter().filter_map(|line| line.fault()).count(),
            ),
            ("storage_failing", "1 if the disk failed lately.", self.fault().is_some().into()),
        ] {
            text.single(name, help, value as u64);
        }
        let phases = PHASES.map(|other| (other.name(), u64::from(Some(other) == phase)));
        text.labelled("round_phase", "1 for the newest round's phase.", "phase", phases);
        self.metrics.write(&mut text);
        text.0
    }
}
