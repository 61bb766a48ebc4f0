//! Where a worker's updates come from, and where its results go.

use std::path::Path;

use ringsum_client::Announcement;
use ringsum_tensors::update::{Aggregate, Terms, Update};

/// Takes each warning as it arises, so one about an update comes before any of it leaves.
pub type Warn = Box<dyn FnMut(&str) + Send>;

/// The user's side of each round. The calls come in the order below, and none may block for long.
pub trait Supplier: Send {
    /// Whether to encrypt ahead while an update is being made.
    fn precompute(&self) -> bool {
        false
    }

    /// Whether to leave a round sooner than send an update that was sent before.
    fn no_repeats(&self) -> bool {
        false
    }

    /// Whether to wait for the result of a trustee round, in which nothing is owed after the upload.
    fn awaits_result(&self) -> bool {
        true
    }

    /// Called once. `state` with any other extension names a file that is this client's own.
    fn start(&mut self, _state: &Path, _warn: &mut Warn) -> anyhow::Result<()> {
        Ok(())
    }

    /// A fresh update for a round: with its tensors, or [pending](Update::pending).
    fn update(&mut self) -> anyhow::Result<Update>;

    /// An error declines the round.
    fn check(
        &mut self,
        _terms: &Terms,
        _round: &Announcement,
        _warn: &mut Warn,
    ) -> anyhow::Result<()> {
        Ok(())
    }

    /// Called once any model is there, and again until it returns true. By then `update` has its
    /// tensors, weight and metrics. After a restart in mid-round they should be the same again.
    fn poll(
        &mut self,
        update: &mut Update,
        round: &Announcement,
        warn: &mut Warn,
    ) -> anyhow::Result<bool>;

    /// Takes the result, if the update was to [keep](Update::keep_result) it. After an error the round
    /// is kept, for a next run to fetch it again.
    fn save(&mut self, result: Aggregate) -> anyhow::Result<()>;

    /// The round is over, however that came about.
    fn end(&mut self) {}
}
