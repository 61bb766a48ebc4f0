//! Where a worker's updates come from, and where its results go.

use std::path::{Path, PathBuf};

use ringsum_client::Announcement;
use ringsum_tensors::update::{Aggregate, Schema, Update};

/// Takes each warning as it arises, so one about an update comes before any of it leaves.
pub type Warn = Box<dyn FnMut(&str) + Send>;

/// What is asked of every update before it leaves, whoever supplies it.
#[derive(Clone, Debug, Default)]
pub struct Guards {
    /// Whether to leave a round sooner than send an update that was sent before.
    pub no_repeats: bool,
    /// A file with the model that the update belongs to. A round with any other model is declined.
    pub trained_on: Option<PathBuf>,
}

/// The user's side of each round. The calls come in the order below, and none may block for long.
pub trait Supplier: Send {
    /// Whether to encrypt ahead while an update is being made.
    fn precompute(&self) -> bool {
        false
    }

    /// Whether to wait for the result of a trustee round, in which nothing is owed after the upload.
    fn awaits_result(&self) -> bool {
        true
    }

    /// Called once. `state` with any other extension names a file that is this client's own.
    /// `needs_noise` says that the credential joins only rounds with noise.
    fn start(&mut self, _state: &Path, _needs_noise: bool, _warn: &mut Warn) -> anyhow::Result<()> {
        Ok(())
    }

    /// A fresh, [pending](Update::pending) update for a round.
    fn update(&mut self) -> Update;

    /// Gives the update its tensors, if they exist already, so that a round which they do not fit is
    /// declined before it counts on this client. It is not called in a round with noise, where
    /// nothing about the update may decide whether the client takes part.
    fn preload(&mut self, _update: &mut Update) -> anyhow::Result<()> {
        Ok(())
    }

    /// An error declines the round.
    fn check(
        &mut self,
        _schema: &Schema,
        _round: &Announcement,
        _warn: &mut Warn,
    ) -> anyhow::Result<()> {
        Ok(())
    }

    /// Why the update may not come from this round's model, if the supplier can tell. It is not asked
    /// if [`Guards::trained_on`] has shown that it does.
    fn doubt(&self, _schema: &Schema, _round: &Announcement) -> Option<String> {
        None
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
