//! Applying the log. A row may come twice, or after a read that had it already, and then changes nothing.

use std::{sync::Arc, time::Instant};

use ringsum_aggregator::Area;
use tracing::{error, info};

use super::{News, Node, Row, ledger::Fact};
use crate::{Error, Hub, hub::lock};

impl Node {
    /// The caller holds the hub's `opening`. After an error the same news comes again.
    pub(super) fn absorb(
        &self,
        hub: &Arc<Hub>,
        News { rows, after, end, clock }: News,
    ) -> Result<(), Error> {
        let seen = lock(&self.view).seen;
        if end.len < seen.len || after.is_some_and(|token| token != seen.token) {
            let _ = self.forked.set(Error::Damaged(
                "the database has lost commits: it was restored, or failed over to a copy that was \
                 behind. Restart every node, abort the running round, and have the clients train again"
                    .to_owned(),
            ));
        }
        self.forked.get().cloned().map_or(Ok(()), Err)?;
        lock(&self.view).clock = clock;
        rows.iter().try_for_each(|row| self.apply(hub, row))?;
        let mut view = lock(&self.view);
        (view.seen, view.heard) = (end, Instant::now());
        Ok(())
    }

    fn apply(&self, hub: &Arc<Hub>, row: &Row) -> Result<(), Error> {
        let session = hub.answering(Some(row.round));
        let spool = session.as_ref().and_then(|session| session.files.spool());
        match Fact::parse(row)? {
            Fact::Members(members) => {
                let revoked: Vec<_> =
                    members.iter().filter(|(_, m)| m.revoked).map(|(id, _)| *id).collect();
                hub.registry.absorb(members)?;
                revoked.iter().for_each(|&client| hub.gate.dismiss(client));
                lock(&self.view).revoked.extend(revoked);
            }
            Fact::Record(record) if row.round > hub.newest() => {
                match self.follow(row.round, record.clone()) {
                    // It was pruned while this node was away, and the word of that follows.
                    Err(Error::NotFound(_)) => return Ok(()),
                    Err(error @ Error::Damaged(_)) => {
                        error!(round = row.round, %error, "round lost");
                        hub.note_lost(row.round, record);
                    }
                    followed => hub.launch(followed?),
                }
                lock(&self.view).revoked.clear();
                info!(round = row.round, "round opened elsewhere");
            }
            Fact::Record(record) => {
                spool.filter(|_| record.deleted).inspect(|spool| spool.forget(Area::Result));
                hub.keep(row.round, record);
            }
            Fact::Extents(extents) => drop(spool.inspect(|spool| spool.learn(&extents))),
            Fact::Journal(first, entries) => {
                // A copy that has failed is made anew, from a later point than this.
                if let Some(session) = session.filter(|session| session.stored_phase().is_ok())
                    && let Err(error) = session.replay(first, &entries, row.at)
                {
                    session.fail(error);
                }
            }
            Fact::Forget(rounds) => hub.forget(&rounds),
            Fact::Marked | Fact::Cohort(_) => {}
        }
        Ok(())
    }
}
