//! The operator's calls.

use std::{sync::Arc, time::Duration};

use ringsum_aggregator::{Phase, internals::Replica};
use ringsum_client::credential::Credential;
use ringsum_operator::{
    RoundRequest, RoundStatus, api::Member, credentials::new_credential, outcome::collect,
};
use ringsum_tensors::update::Aggregate;
use tracing::info;

use super::{
    exposition, open,
    status::{Names, Snapshot},
};
use crate::{
    base::{
        Error, blocking,
        error::{Conflict, NotFound},
    },
    round::DurableRound,
    rounds::RoundManager,
    storage::Directory,
};

/// A running server, as its operator sees it. The state directory stays locked while one is held.
///
/// Each change runs to its end on a blocking thread, even if its caller stops waiting.
pub struct Admin {
    pub(crate) manager: Arc<RoundManager>,
    pub(crate) directory: Arc<Directory>,
}

/// The clients.
impl Admin {
    /// The public key that every credential names.
    pub fn public_key(&self) -> [u8; 32] {
        self.directory.public_key()
    }

    /// Every client, in the order of enrolment.
    pub fn members(&self) -> Vec<Member> {
        self.manager.peers.registry.members()
    }

    /// How many are enrolled and not revoked.
    pub fn enrolled(&self) -> usize {
        self.manager.peers.registry.enrolled()
    }

    /// The names of the clients that are connected, or asleep and not overdue, in the order of
    /// enrolment. This may block.
    pub fn online(&self) -> Result<Vec<String>, Error> {
        let registry = &self.manager.peers.registry;
        Ok(self.manager.online()?.into_iter().map(|online| registry.name(online.client)).collect())
    }

    /// Enrolls clients by their public keys: all of them, or none.
    pub async fn enroll(&self, members: Vec<Member>) -> Result<(), Error> {
        let manager = self.manager.clone();
        blocking(move || {
            let _exclusive = manager.exclusive()?;
            let count = members.len();
            manager.peers.registry.enroll(members)?;
            info!(count, "enrolled");
            manager.reconcile(&[]);
            Ok(())
        })
        .await
    }

    /// Enrolls a client for each name, and returns their credentials.
    pub async fn issue(&self, names: &[String]) -> Result<Vec<Credential>, Error> {
        let key = self.public_key();
        let (credentials, members) = names.iter().map(|name| new_credential(name, key)).unzip();
        self.enroll(members).await?;
        Ok(credentials)
    }

    /// Withdraws credentials, closes their connections, and stops waiting for them.
    pub async fn revoke(&self, names: Vec<String>) -> Result<(), Error> {
        let manager = self.manager.clone();
        blocking(move || {
            let _exclusive = manager.exclusive()?;
            let revoked = manager.peers.registry.revoke(&names)?;
            for &client in &revoked {
                info!(client = manager.peers.registry.name(client), "revoked");
                manager.peers.connections.revoke(client);
            }
            manager.reconcile(&revoked);
            Ok(())
        })
        .await?;
        // A node's round hears of it first thing in a turn. Failing this one, it does in the next.
        let _ = self.manager.in_turn(|| Ok(())).await;
        Ok(())
    }
}

/// Changing rounds.
impl Admin {
    /// Opens the next round. `model` is empty, or the values' bytes for the request's layout.
    pub async fn open(&self, request: RoundRequest, model: Vec<u8>) -> Result<RoundStatus, Error> {
        let manager = self.manager.clone();
        let number = blocking(move || open::open(&manager, request, model)).await?;
        self.status(number).await
    }

    /// Ends a round without a result, unless it is done.
    pub async fn abort(&self, round: u64) -> Result<RoundStatus, Error> {
        let status = self.change(round, |round, _| round.abort()).await?;
        if status.phase == Phase::Done {
            return Err(Conflict::AbortWhenDone { round }.into());
        }
        Ok(status)
    }

    /// Stops taking uploads in a trustee round, which then finishes with those that are whole.
    pub async fn close(&self, round: u64) -> Result<RoundStatus, Error> {
        let status = self.change(round, |round, now| round.close(now)).await?;
        if status.trustees.is_empty() {
            return Err(Conflict::CloseWithoutTrustees { round }.into());
        }
        Ok(status)
    }

    /// Stops waiting for clients that are known to be gone. What they sent whole still counts.
    pub async fn expel(&self, round: u64, names: &[String]) -> Result<RoundStatus, Error> {
        let clients = self.manager.peers.registry.ids(names)?;
        let expel_all = move |round: &mut Replica, now| {
            for client in clients {
                round.expel(client, now);
            }
        };
        self.change(round, expel_all).await
    }

    /// Deletes a round's result. Its status stays.
    pub async fn delete(&self, round: u64) -> Result<RoundStatus, Error> {
        let ended = self.manager.round(round).await?;
        if !ended.committed_phase()?.is_over() {
            return Err(Conflict::DeleteWhileRunning { round }.into());
        }
        let manager = self.manager.clone();
        blocking(move || manager.delete_result(&ended)).await?;
        info!(round, "result deleted");
        self.status(round).await
    }

    async fn change(
        &self,
        number: u64,
        change: impl FnOnce(&mut Replica, Duration) + Send + 'static,
    ) -> Result<RoundStatus, Error> {
        let round = self.manager.round(number).await?;
        let changing = round.clone();
        self.manager.in_turn(move || changing.update(change).map(drop)).await?;
        self.report(round, Names::Listed).await
    }
}

/// Reading rounds. Only what is durable is told.
impl Admin {
    /// The numbers of the rounds that are kept, oldest first.
    pub fn numbers(&self) -> Vec<u64> {
        self.manager.table.numbers()
    }

    /// A round's status.
    pub async fn status(&self, round: u64) -> Result<RoundStatus, Error> {
        self.report(self.manager.round(round).await?, Names::Listed).await
    }

    /// The same, with its lists of names left empty.
    pub async fn summary(&self, round: u64) -> Result<RoundStatus, Error> {
        self.report(self.manager.round(round).await?, Names::Counted).await
    }

    /// Waits for a round to end, either way.
    pub async fn wait(&self, round: u64) -> Result<RoundStatus, Error> {
        let mut changes = self.manager.phase_changes();
        loop {
            if self.summary(round).await?.phase.is_over() || changes.changed().await.is_err() {
                return self.status(round).await;
            }
        }
    }

    async fn report(&self, round: Arc<DurableRound>, names: Names) -> Result<RoundStatus, Error> {
        let snapshot = round.read_durable(|round, now| Snapshot::new(round, now, names)).await?;
        let manager = self.manager.clone();
        blocking(move || {
            let mut status = snapshot.report(&manager, &round.record, names);
            round.summary.add_to(&mut status, &&*round);
            Ok(status)
        })
        .await
    }

    /// A round's total weight and its weighted sums of plaintexts.
    pub async fn sums(&self, round: u64) -> Result<(u64, Vec<i128>), Error> {
        let (round, total_weight) = self.done(round).await?;
        blocking(move || {
            let mut sums = vec![0; round.read(|round, _| round.plan().values())?];
            round.read_documents(|round, io| round.read_sums(io, 0, &mut sums))?;
            Ok((total_weight, sums))
        })
        .await
    }

    /// A round's mean or sum, with the names, shapes and types of its layout, and the most that
    /// any of its values is off.
    pub async fn result(&self, round: u64) -> Result<(Aggregate, f64), Error> {
        let (round, _) = self.done(round).await?;
        blocking(move || Ok(collect(&&*round)?)).await
    }

    /// A round whose result the server can read, and its total weight.
    async fn done(&self, number: u64) -> Result<(Arc<DurableRound>, u64), Error> {
        let round = self.manager.round(number).await?;
        if self.manager.table.is_result_deleted(number) {
            return Err(NotFound::ResultDeleted { round: number }.into());
        }
        let total_weight = round.read_durable(|round, _| {
            round.total_weight().ok_or_else(|| match (round.status().abort, round.phase()) {
                (Some(reason), _) => Conflict::Aborted { round: number, reason },
                (None, Phase::Done) => Conflict::ResultHidden { round: number },
                (None, phase) => Conflict::ResultPending { round: number, phase },
            })
        });
        let total_weight = total_weight.await??;
        Ok((round, total_weight))
    }

    /// The metrics, in the text form of Prometheus.
    pub(crate) fn exposition(&self) -> String {
        exposition::render(&self.manager)
    }
}
