//! The update of `ringsum client`: a file that is read anew in each round, perhaps after training.

use std::{
    fs, io,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, bail};
use ringsum_client::{Announcement, Application, Attachment};
use rustix::process::{Pid, Signal, kill_process_group};

use ringsum_tensors::{
    files::{Output, Tensors},
    update::{Description, MAX_DESCRIPTION, Update},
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
    /// Records the round for which `train` has run. Training again after a restart would give
    /// another update, with which a half-sent upload cannot go on (rule 1).
    pub trained: PathBuf,
    /// Whether the client has storage for pads.
    pub precompute: bool,
}

/// A [`Recipe`] as the protocol's [`Application`].
pub struct Source {
    recipe: Recipe,
    description: Vec<u8>,
    /// While `training`, zeros in the round's shapes: they take the model and never leave.
    update: Option<Update>,
    training: bool,
    trainer: Option<Trainer>,
    failure: Option<anyhow::Error>,
}

/// A training command, which ends with the round. It leads a process group, so that what it started
/// ends too, and cannot overwrite a later round's update.
struct Trainer(Child);

impl Drop for Trainer {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            let _ = self.0.wait();
        }
    }
}

impl Source {
    /// Refuses at once a file that no round could take, unless training is yet to write it.
    pub fn new(recipe: Recipe) -> anyhow::Result<Self> {
        if recipe.train.is_none() {
            let update = Update::read(&recipe.file)?;
            update.tensors().warning().inspect(|warning| eprintln!("warning: {warning}"));
        }
        let description = Vec::new();
        Ok(Self {
            recipe,
            description,
            update: None,
            training: false,
            trainer: None,
            failure: None,
        })
    }

    /// Whether a file could not be read or written. The round then cannot go on.
    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Ends the round: gives its update, or why there was none.
    pub fn finish(&mut self) -> anyhow::Result<Option<Update>> {
        let update = self.update.take();
        (self.trainer, self.description) = (None, Vec::new());
        self.failure.take().map_or(Ok(update), Err)
    }

    /// Has `update` agree to the round.
    fn adopt(&mut self, mut update: Update, round: &Announcement) -> anyhow::Result<()> {
        let Recipe { weight, model, result, precompute, train, .. } = &self.recipe;
        (update.weight, update.precompute) = (*weight, *precompute && train.is_none());
        (update.keep_model, update.keep_result) = (model.is_some(), result.is_some());
        update.receive(Attachment::Layout, 0, &self.description);
        update.accept(round);
        if let Some(refusal) = update.refusal() {
            return Err(refusal.clone().into());
        }
        if model.is_some() && round.model_len() == 0 {
            eprintln!("warning: round {} has no model to save", round.round());
        }
        for (output, description) in
            model.iter().chain(result).zip(update.description().iter().cycle())
        {
            output.check(&description.layout)?;
        }
        self.update = Some(update);
        Ok(())
    }

    fn try_accept(&mut self, round: &Announcement) -> anyhow::Result<()> {
        (self.update, self.trainer, self.training) = (None, None, self.recipe.train.is_some());
        let update = if self.training {
            let Description { layout, .. } = Description::from_bytes(&self.description)?;
            let zeros = vec![0; layout.bytes()];
            Update::new(Tensors::new(layout, zeros)?, &self.recipe.file)?
        } else {
            Update::read(&self.recipe.file)?
        };
        self.adopt(update, round)
    }

    fn try_prepare(&mut self, round: &Announcement) -> anyhow::Result<bool> {
        if let (Some(update), Some(output)) = (&mut self.update, &self.recipe.model) {
            update.write_model(output)?;
        }
        if self.training && self.train(round.round())? {
            self.adopt(Update::read(&self.recipe.file)?, round)?;
            let trained = &self.recipe.trained;
            fs::write(trained, round.round().to_string())
                .with_context(|| format!("cannot write {trained:?}"))?;
            self.training = false;
        }
        Ok(!self.training && self.update.as_mut().is_some_and(|update| update.prepare(round)))
    }

    /// Starts the training or looks in on it. Returns whether it has succeeded for this round.
    fn train(&mut self, round: u64) -> anyhow::Result<bool> {
        let (Recipe { train, trained, .. }, round) = (&self.recipe, round.to_string());
        let Some(Trainer(child)) = &mut self.trainer else {
            if fs::read_to_string(trained).is_ok_and(|last| last == round) {
                return Ok(true);
            }
            let mut command = Command::new("sh");
            command.arg("-c").args(train).env("RINGSUM_ROUND", round).process_group(0);
            let child = command.stdin(Stdio::null()).stdout(io::stderr()).spawn();
            self.trainer = Some(Trainer(child.context("cannot start the --train command")?));
            return Ok(false);
        };
        match child.try_wait()? {
            None => Ok(false),
            Some(status) if status.success() => Ok(true),
            Some(status) => bail!("the --train command failed ({status})"),
        }
    }

    fn prepared(&self) -> &Update {
        let update = self.update.as_ref().filter(|_| !self.training);
        update.expect("values are read only once `prepare` has returned true")
    }
}

impl Application for Source {
    fn accept(&mut self, round: &Announcement) -> bool {
        self.failure = self.try_accept(round).err();
        self.failure.is_none()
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
            && self.try_prepare(round).map_err(|error| self.failure = Some(error)) == Ok(true)
    }

    fn weight(&self) -> u32 {
        self.recipe.weight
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
        aggregate.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        self.failure = aggregate.write(output).err().map(Into::into);
        self.failure.is_none()
    }
}
