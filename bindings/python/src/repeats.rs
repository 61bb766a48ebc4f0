//! Which updates a Flower node has sent. A server can have it train on one model in two rounds, and
//! two sums of the same updates that differ by one node give that node away.

use std::path::{Path, PathBuf};

use anyhow::Context;
use ringsum_client::Reason;
use ringsum_host_client::{History, RoundId};
use ringsum_service::disk;
use ringsum_tensors::files::Tensors;

/// A node's record of its updates, over all its runs.
pub struct RepeatGuard {
    history: PathBuf,
    run: u64,
    no_repeats: bool,
}

/// Why an update must not leave: for the server, and for the node's owner.
pub struct Withheld {
    pub reason: Reason,
    pub message: String,
}

impl RepeatGuard {
    pub fn new(directory: &Path, run: u64, node: u64, no_repeats: bool) -> Self {
        Self { history: directory.join(format!("{node}.sent")), run, no_repeats }
    }

    /// Records an update that is about to leave in this round, and returns any warning.
    pub fn admit(&self, round: u64, update: &Tensors) -> Result<Option<String>, Withheld> {
        // A round of evaluation has only numbers, which may well be the same twice.
        if update.layout().values() == 0 {
            return Ok(None);
        }
        let refuse = |reason, message| Err(Withheld { reason, message });
        match (self.record(round, update), self.no_repeats) {
            (Ok(None), _) => Ok(None),
            (Ok(Some(earlier)), true) => {
                refuse(Reason::Repeat, format!("the same arrays were sent in round {earlier}"))
            }
            (Ok(Some(earlier)), false) => Ok(Some(format!(
                "the same arrays were sent in round {earlier}; two sums of the same updates that \
                 differ by one node give that node away, so make training random, or decline with \
                 no_repeats=True"
            ))),
            (Err(error), true) => refuse(Reason::Failed, format!("{error:#}")),
            (Err(error), false) => Ok(Some(format!("{error:#}; a repeat will go unnoticed"))),
        }
    }

    /// Returns any other round in which the update was sent. One that is refused is not recorded.
    fn record(&self, round: u64, update: &Tensors) -> anyhow::Result<Option<u64>> {
        // A node may be in several runs at once.
        let path = self.history.with_extension("lock");
        let _lock = disk::open_private(&path)
            .and_then(|file| file.lock().map(|()| file))
            .with_context(|| format!("cannot lock {path:?}"))?;
        // A node has no credential to key the record with. Only its owner can read the file.
        let mut history = History::new(self.history.clone(), &[]);
        history.load()?;
        // Each run has a state of its own, and so would join the very same announcement again.
        let round = RoundId::new(round, u128::from(self.run).to_le_bytes());
        let fingerprint = history.fingerprint(update);
        let earlier = history.repeated(round, fingerprint);
        if earlier.is_none() || !self.no_repeats {
            history.record(round, fingerprint)?;
        }
        Ok(earlier)
    }
}
