//! The update of `ringsum client`: a file that is read anew in each round, perhaps after training.

use std::{fs, path::PathBuf};

use anyhow::{Context, anyhow};
use ringsum_client::{Announcement, Application, Attachment, Reason};
use ringsum_service::disk;
use ringsum_tensors::{
    files::{Output, Tensors, zeroed},
    update::{Description, MAX_DESCRIPTION, Update},
};

use crate::{
    history::History,
    trainer::{Stamp, Trainer},
};

/// Where each round's update comes from, and what is kept of the round.
pub struct Recipe {
    /// The update's file.
    pub file: PathBuf,
    /// Its private weight.
    pub weight: u32,
    /// Where the round's model goes.
    pub model: Option<Output>,
    /// Where the result will go.
    pub result: Option<Output>,
    /// A shell command that writes `file` once the model is there.
    pub train: Option<String>,
    /// Whether to encrypt ahead while `train` runs.
    pub precompute: bool,
    /// Whether to leave a round sooner than send an update that was sent before.
    pub no_repeats: bool,
}

/// Takes each warning as it arises, so one about an update comes before any of it leaves.
pub type Warn = Box<dyn FnMut(&str) + Send>;

/// Why a round cannot go on.
pub(crate) struct Failure {
    /// What the aggregator is told, or `None` if the round must be kept: its result is not saved.
    pub reason: Option<Reason>,
    pub cause: anyhow::Error,
}

impl Failure {
    fn because<E: Into<anyhow::Error>>(reason: Reason) -> impl FnOnce(E) -> Self {
        move |cause| Self { reason: Some(reason), cause: cause.into() }
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(cause: E) -> Self {
        Self::because(Reason::Failed)(cause)
    }
}

/// How far the update of the round in hand has come.
enum Stage {
    /// The update is zeros in the round's shapes: they take the model, and never leave.
    Untrained,
    /// The same, and what the file looked like before the command began.
    Training(Stamp),
    Read,
    /// It is in the history, and may leave.
    Noted,
}

/// A [`Recipe`] as the protocol's [`Application`].
pub(crate) struct Source {
    recipe: Recipe,
    /// Records the round for which `train` has run. Training again after a restart would give
    /// another update, with which a half-sent upload cannot go on (rule 1).
    trained: PathBuf,
    history: History,
    warn: Warn,
    description: Vec<u8>,
    update: Option<Update>,
    stage: Stage,
    trainer: Option<Trainer>,
    failure: Option<Failure>,
}

impl Source {
    /// Refuses at once a file that no round could take, unless training is yet to write it.
    pub fn new(
        recipe: Recipe,
        trained: PathBuf,
        mut history: History,
        mut warn: Warn,
    ) -> anyhow::Result<Self> {
        if recipe.train.is_none() {
            Update::read(&recipe.file)?.tensors().warning().inspect(|warning| warn(warning));
        }
        match history.load() {
            Err(error) if recipe.no_repeats => {
                return Err(anyhow!("{error:#}; train again, and then delete it"));
            }
            Err(error) => warn(&format!("{error:#}; a repeat of those will go unnoticed")),
            Ok(()) => {}
        }
        Ok(Self {
            recipe,
            trained,
            history,
            warn,
            description: Vec::new(),
            update: None,
            stage: Stage::Untrained,
            trainer: None,
            failure: None,
        })
    }

    /// Why the round in hand cannot go on, if it cannot.
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// Whether the client has come as far as making its update.
    pub fn has_joined(&self) -> bool {
        self.update.is_some()
    }

    /// Ends the round: gives how many values it clipped, or why it failed.
    pub fn finish(&mut self) -> anyhow::Result<u64> {
        let clipped = self.update.take().map_or(0, |update| update.clipped());
        (self.trainer, self.description) = (None, Vec::new());
        self.failure.take().map_or(Ok(clipped), |failure| Err(failure.cause))
    }

    /// Has `update` agree to the round.
    fn adopt(&mut self, mut update: Update, round: &Announcement) -> Result<Update, Failure> {
        let Recipe { weight, model, result, precompute, train, .. } = &self.recipe;
        (update.weight, update.precompute) = (*weight, *precompute && train.is_none());
        (update.keep_model, update.keep_result) = (model.is_some(), result.is_some());
        update.receive(Attachment::Layout, 0, &self.description);
        update.accept(round);
        if let Some(refusal) = update.refusal() {
            return Err(Failure::because(Reason::Declined)(refusal.clone()));
        }
        for (output, description) in
            model.iter().chain(result).zip(update.description().iter().cycle())
        {
            output.check(&description.layout).map_err(Failure::because(Reason::Declined))?;
        }
        Ok(update)
    }

    fn try_accept(&mut self, round: &Announcement) -> Result<(), Failure> {
        (self.update, self.trainer) = (None, None);
        let update = if self.recipe.train.is_some() {
            let declined = Failure::because(Reason::Declined);
            let layout = Description::from_bytes(&self.description).map_err(declined)?.layout;
            let zeros = zeroed(layout.bytes()).map_err(Failure::because(Reason::TooLarge))?;
            self.stage = Stage::Untrained;
            self.adopt(Update::new(Tensors::new(layout, zeros)?, &self.recipe.file)?, round)?
        } else {
            self.stage = Stage::Read;
            let update = self.adopt(Update::read(&self.recipe.file)?, round)?;
            // It is kinder to the round to decline now than to be lost once it counts on us.
            if self.recipe.no_repeats && !self.history.has(round.round()) {
                self.check_repeat(round.round(), self.history.digest(update.tensors().data()))?;
            }
            update
        };
        if self.recipe.model.is_some() && round.model_len() == 0 {
            (self.warn)(&format!("round {} has no model to save", round.round()));
        }
        self.update = Some(update);
        Ok(())
    }

    fn try_prepare(&mut self, round: &Announcement) -> Result<bool, Failure> {
        if let (Some(update), Some(output)) = (&mut self.update, &self.recipe.model) {
            update.write_model(output)?;
        }
        if matches!(self.stage, Stage::Untrained | Stage::Training(_)) {
            if !self.train(round.round())? {
                return Ok(false);
            }
            let update = self.adopt(Update::read(&self.recipe.file)?, round)?;
            update.tensors().warning().inspect(|warning| (self.warn)(warning));
            disk::replace(&self.trained, round.round().to_string().as_bytes())
                .with_context(|| format!("cannot write {:?}", self.trained))?;
            (self.update, self.stage) = (Some(update), Stage::Read);
        }
        let Some(update) = &mut self.update else { return Ok(false) };
        if !update.prepare(round) {
            return Ok(false);
        }
        // With a weight of 0 nothing is sent.
        if matches!(self.stage, Stage::Read) && update.weight() > 0 {
            let digest = self.history.digest(update.tensors().data());
            self.check_repeat(round.round(), digest)?;
            self.history.record(round.round(), digest)?;
        }
        self.stage = Stage::Noted;
        Ok(true)
    }

    /// Starts the training or looks in on it. Returns whether it has succeeded for this round.
    fn train(&mut self, round: u64) -> anyhow::Result<bool> {
        let (Recipe { train, file, .. }, round) = (&self.recipe, round.to_string());
        let (Some(trainer), Stage::Training(before)) = (&mut self.trainer, &self.stage) else {
            if fs::read_to_string(&self.trained).is_ok_and(|last| last == round) {
                return Ok(true);
            }
            self.stage = Stage::Training(Stamp::of(file));
            let mut command = Trainer::shell(train.as_deref().unwrap_or_default());
            self.trainer = Some(Trainer::start(command.env("RINGSUM_ROUND", round))?);
            return Ok(false);
        };
        let succeeded = trainer.has_succeeded()?;
        if succeeded && file.exists() && Stamp::of(file) == *before {
            (self.warn)(&format!(
                "the --train command did not write {file:?}, so round {round} gets the old file"
            ));
        }
        Ok(succeeded)
    }

    fn check_repeat(&mut self, round: u64, digest: [u8; 16]) -> Result<(), Failure> {
        let Some(earlier) = self.history.repeated(round, digest) else { return Ok(()) };
        let sent = format!("the update in {:?} was sent in round {earlier}", self.recipe.file);
        if self.recipe.no_repeats {
            return Err(Failure::because(Reason::Repeat)(anyhow!("{sent}; train again")));
        }
        (self.warn)(&format!(
            "{sent} already; two sums of the same updates that differ by one client give that \
             client away, so train again for each round, or decline with --no-repeats"
        ));
        Ok(())
    }

    fn prepared(&self) -> &Update {
        let update = self.update.as_ref().filter(|_| matches!(self.stage, Stage::Noted));
        update.expect("values are read only once `prepare` has returned true")
    }
}

impl Application for Source {
    /// Any failure but a misfit is left to the worker, which withdraws with the true reason.
    fn accept(&mut self, round: &Announcement) -> bool {
        self.failure = self.try_accept(round).err();
        self.failure.as_ref().is_none_or(|failure| failure.reason != Some(Reason::Declined))
    }

    fn wants(&self, attachment: Attachment) -> bool {
        attachment == Attachment::Layout
            || self.update.as_ref().is_some_and(|u| u.wants(attachment))
    }

    fn receive(&mut self, attachment: Attachment, offset: usize, bytes: &[u8]) {
        match (attachment, &mut self.update) {
            (Attachment::Layout, _) if offset < MAX_DESCRIPTION => {
                self.description.truncate(offset);
                self.description.extend(bytes);
            }
            (Attachment::Model, Some(update)) => update.receive(attachment, offset, bytes),
            _ => {}
        }
    }

    fn prepare(&mut self, round: &Announcement) -> bool {
        self.failure.is_none()
            && self.try_prepare(round).map_err(|failure| self.failure = Some(failure)) == Ok(true)
    }

    fn weight(&self) -> u32 {
        self.update.as_ref().map_or(self.recipe.weight, Update::weight)
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        self.prepared().values(start, out);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        self.prepared().wide_values(start, out);
    }

    fn sums(&mut self, round: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        if let Some(update) = &mut self.update {
            update.sums(round, total_weight, start, sums);
        }
    }

    fn save(&mut self) -> bool {
        let (Some(update), Some(output)) = (&mut self.update, &self.recipe.result) else {
            return true;
        };
        let mut aggregate = match update.take_result() {
            Ok(aggregate) => aggregate,
            // Fetching it again would not help, and would keep the client from the next round.
            Err(problem) => {
                self.failure = Some(problem.into());
                return true;
            }
        };
        aggregate.warnings().iter().for_each(|warning| (self.warn)(warning));
        let unsaved = aggregate.write(output).err();
        self.failure = unsaved.map(|cause| Failure { reason: None, cause: cause.into() });
        self.failure.is_none()
    }
}
