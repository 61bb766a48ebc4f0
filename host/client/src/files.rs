//! The updates of `ringsum client`: a file that is read anew in each round, perhaps after training.

use std::{
    fs, io,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, ensure};
use ringsum_client::{Announcement, Application, Policy};
use ringsum_service::disk;
use ringsum_tensors::{
    files::{Output, Tensors},
    update::{Aggregate, Schema, Update},
};

use crate::{
    model, report,
    supplier::{Supplier, Warn},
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
}

/// A [`Recipe`] at work.
pub struct Files {
    recipe: Recipe,
    /// Records the round for which `train` has run. Training again after a restart would give
    /// another update, with which a half-sent upload cannot go on (rule 1).
    trained: PathBuf,
    /// Where `train` may leave a weight and metrics. It stays as long as the record does.
    report: PathBuf,
    /// The command, and what the file looked like before it began.
    training: Option<(Trainer, Stamp)>,
}

impl Files {
    /// Nothing is read before a worker takes it.
    pub fn new(recipe: Recipe) -> Self {
        Self { recipe, trained: PathBuf::new(), report: PathBuf::new(), training: None }
    }

    /// Starts the training or looks in on it. Returns whether it has succeeded for this round.
    fn train(
        &mut self,
        script: &str,
        update: &Update,
        announcement: &Announcement,
        warn: &mut Warn,
    ) -> anyhow::Result<bool> {
        let (file, round) = (&self.recipe.file, announcement.round().to_string());
        let has_trustees = announcement.terms().policy == Policy::Trustee;
        let Some((trainer, before)) = &mut self.training else {
            // The first release recorded the number alone, and had no trustee rounds.
            let is_this =
                |last: String| last == mark(announcement) || (last == round && !has_trustees);
            // Rule 19: only a success is on record, so a round with noise that is shown again would
            // get its answer at once from just those whose training has succeeded.
            let may_skip = !announcement.terms().is_noisy();
            if may_skip && fs::read_to_string(&self.trained).is_ok_and(is_this) {
                return Ok(true);
            }
            // The file is about to stop being that of the round on record.
            self.record("")?;
            match fs::remove_file(&self.report) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                removed => removed.with_context(|| format!("cannot delete {:?}", self.report))?,
            }
            let config = update.schema().map(Schema::config).cloned().unwrap_or_default();
            let (before, mut command) = (Stamp::of(file), Trainer::shell(script));
            command.env("RINGSUM_ROUND", round).env("RINGSUM_REPORT", &self.report);
            command.env("RINGSUM_CONFIG", serde_json::to_string(&config)?);
            self.training = Some((Trainer::start(&mut command)?, before));
            return Ok(false);
        };
        let succeeded = trainer.has_succeeded()?;
        if succeeded && file.exists() && Stamp::of(file) == *before {
            // Rule 14.
            ensure!(
                !has_trustees,
                "the --train command did not write {file:?}, and the old file is not from this \
                 round's model"
            );
            warn(&format!(
                "the --train command did not write {file:?}, so round {round} gets the old file"
            ));
        }
        Ok(succeeded)
    }

    fn record(&self, mark: &str) -> anyhow::Result<()> {
        disk::replace(&self.trained, mark.as_bytes())
            .with_context(|| format!("cannot write {:?}", self.trained))
    }
}

/// Names a round by its announcement. By the number alone, an aggregator could have an update
/// trained from one model and sent in a round with another (rule 14).
fn mark(round: &Announcement) -> String {
    format!("{} {}", round.round(), hex::encode(round.context().0))
}

impl Supplier for Files {
    fn precompute(&self) -> bool {
        self.recipe.precompute
    }

    fn awaits_result(&self) -> bool {
        self.recipe.result.is_some()
    }

    /// Refuses at once a file that no round could take, unless training is yet to write it.
    fn start(&mut self, state: &Path, needs_noise: bool, warn: &mut Warn) -> anyhow::Result<()> {
        self.trained = state.with_extension("trained");
        // The command may change its directory.
        self.report = path::absolute(state.with_extension("report"))?;
        let mut update = self.update();
        match self.preload(&mut update) {
            // Rule 19: staying away would tell the server what training made of its last model.
            Err(cause) if needs_noise => {
                warn(&format!("{cause:#}; unless that is mended first, the round gets zeros"));
            }
            loaded => loaded?,
        }
        if let Some(warning) = update.tensors().and_then(Tensors::warning) {
            warn(warning);
        }
        Ok(())
    }

    fn update(&mut self) -> Update {
        let Recipe { file, weight, model, result, train, precompute } = &self.recipe;
        let mut update = Update::pending(file);
        update.weight = *weight;
        update.precompute = *precompute && train.is_none();
        update.keep_model = model.is_some();
        update.keep_result = result.is_some();
        update
    }

    fn preload(&mut self, update: &mut Update) -> anyhow::Result<()> {
        if self.recipe.train.is_none() && update.tensors().is_none() {
            update.supply(Tensors::read(&self.recipe.file)?)?;
        }
        Ok(())
    }

    fn check(
        &mut self,
        schema: &Schema,
        round: &Announcement,
        warn: &mut Warn,
    ) -> anyhow::Result<()> {
        let Recipe { model, result, .. } = &self.recipe;
        model.iter().chain(result).try_for_each(|output| output.check(schema.layout()))?;
        if model.is_some() && round.model_len() == 0 {
            warn(&format!("round {} has no model to save", round.round()));
        }
        Ok(())
    }

    fn doubt(&self, schema: &Schema, round: &Announcement) -> Option<String> {
        let Recipe { file, model, result, train, .. } = &self.recipe;
        let (number, has_model) = (round.round(), round.model_len() > 0);
        match (train, model) {
            // Rule 14. Nothing vouches for a result, so each client could have been shown another.
            (Some(_), None) if round.terms().policy == Policy::Trustee => {
                (has_model || result.is_some()).then(|| {
                    format!(
                        "without --model, the --train command does not get a model from round \
                         {number}; if it trains from an earlier result, a server that cheats can \
                         show this client a model of its own"
                    )
                })
            }
            (None, Some(saved)) if has_model => {
                let saved = saved.path();
                let is_other = model::holds(saved, schema, round).is_ok_and(|same| !same);
                is_other.then(|| {
                    format!(
                        "round {number} has another model than the one in {saved:?}, and {file:?} \
                         was made before it came, so it may spoil the mean; --trained-on declines \
                         such a round"
                    )
                })
            }
            _ => None,
        }
    }

    fn poll(
        &mut self,
        update: &mut Update,
        round: &Announcement,
        warn: &mut Warn,
    ) -> anyhow::Result<bool> {
        if let Some(output) = &self.recipe.model {
            update.write_model(output)?;
        }
        let Some(script) = self.recipe.train.clone() else {
            return self.preload(update).map(|()| true);
        };
        if !self.train(&script, update, round, warn)? {
            return Ok(false);
        }
        let tensors = Tensors::read(&self.recipe.file)?;
        if let Some(warning) = tensors.warning() {
            warn(warning);
        }
        report::apply(&self.report, update)?;
        update.supply(tensors)?;
        // What a round refuses is not recorded, so that a next run trains again.
        if update.prepare(round) && !round.terms().is_noisy() {
            self.record(&mark(round))?;
        }
        Ok(true)
    }

    fn save(&mut self, mut result: Aggregate) -> anyhow::Result<()> {
        Ok(self.recipe.result.iter().try_for_each(|output| result.write(output))?)
    }

    fn end(&mut self) {
        self.training = None;
    }
}
