//! A [`Supplier`] as the protocol's application, with the checks that every update must pass.

use std::{collections::BTreeMap, path::Path};

use anyhow::anyhow;
use ringsum_client::{Announcement, Application, Attachment, Clause, Reason};
use ringsum_tensors::update::Update;

use crate::{
    history::{Fingerprint, History},
    model,
    supplier::{Guards, Supplier, Warn},
};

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
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
enum Stage {
    Announced,
    Joined,
    /// The supplier has done its part.
    Supplied,
    /// It is in the history, and may leave.
    Noted,
}

/// What the user and the credential ask of a source.
#[derive(Default)]
pub(crate) struct Rules {
    pub guards: Guards,
    /// Whether to clamp a weight or an integer beyond the round's limit.
    pub clamp: bool,
    /// Whether the credential joins only rounds with noise.
    pub needs_noise: bool,
}

pub(crate) struct Source {
    supplier: Box<dyn Supplier>,
    rules: Rules,
    /// Whether the round in hand has this client's upload, and only its result is wanted.
    pub has_uploaded: bool,
    history: History,
    warn: Warn,
    /// The number of the round that was announced last.
    round: u64,
    update: Update,
    stage: Stage,
    failure: Option<Failure>,
    /// In a round whose result the server cannot see, its metrics.
    hidden: Option<BTreeMap<String, f64>>,
}

impl Source {
    /// `state` is as [`Supplier::start`] takes it.
    pub fn new(
        mut supplier: Box<dyn Supplier>,
        rules: Rules,
        state: &Path,
        mut history: History,
        mut warn: Warn,
    ) -> anyhow::Result<Self> {
        supplier.start(state, rules.needs_noise, &mut warn)?;
        match history.load() {
            Err(error) if rules.guards.no_repeats => {
                return Err(anyhow!("{error:#}; train again, and then delete it"));
            }
            Err(error) => warn(&format!("{error:#}; a repeat of those will go unnoticed")),
            Ok(()) => {}
        }
        Ok(Self {
            supplier,
            rules,
            has_uploaded: false,
            history,
            warn,
            round: 0,
            update: Update::pending(""),
            stage: Stage::Announced,
            failure: None,
            hidden: None,
        })
    }

    /// Why the round in hand cannot go on, if it cannot.
    pub fn failure(&self) -> Option<&Failure> {
        self.failure.as_ref()
    }

    /// Whether the client has come as far as making its update.
    pub fn has_joined(&self) -> bool {
        self.stage >= Stage::Joined
    }

    /// Whether this run has made an update that may leave.
    pub fn has_update(&self) -> bool {
        self.stage == Stage::Noted
    }

    /// The number of the round that was announced last.
    pub fn round(&self) -> u64 {
        self.round
    }

    /// Whether it has accepted a round only for the sake of its result.
    pub fn takes_result(&self) -> bool {
        self.has_uploaded && self.stage == Stage::Joined
    }

    /// How many values of the update were beyond the clip.
    pub fn clipped(&self) -> u64 {
        self.update.clipped()
    }

    /// The last result's metrics, if the server could not see them.
    pub fn hidden_metrics(&self) -> Option<&BTreeMap<String, f64>> {
        self.hidden.as_ref()
    }

    /// Gives the user a warning.
    pub fn warn(&mut self, warning: &str) {
        (self.warn)(warning);
    }

    /// Ends the round: gives how many values it clipped, or why it failed.
    pub fn finish(&mut self) -> anyhow::Result<u64> {
        let clipped = self.update.clipped();
        self.update = Update::pending("");
        self.stage = Stage::Announced;
        self.supplier.end();
        self.failure.take().map_or(Ok(clipped), |failure| Err(failure.cause))
    }

    fn check_refusal(&self) -> Result<(), Failure> {
        let refusal = self.update.refusal().cloned().map_or(Ok(()), Err);
        refusal.map_err(Failure::because(Reason::Declined))
    }

    fn try_accept(&mut self, round: &Announcement) -> Result<(), Failure> {
        self.update.accept(round);
        self.check_refusal()?;
        if let Some(schema) = self.update.schema() {
            let checked = self.supplier.check(schema, round, &mut self.warn);
            checked.map_err(Failure::because(Reason::Declined))?;
        }
        if !self.has_uploaded {
            self.check_model(round)?;
        }
        // It is kinder to the round to decline now than to be lost once it counts on us.
        if self.rules.guards.no_repeats && !self.history.has(round.into()) {
            self.check_repeat(round)?;
        }
        self.stage = Stage::Joined;
        Ok(())
    }

    /// Declines a round whose model the update was not trained on, or warns if that may be so.
    fn check_model(&mut self, round: &Announcement) -> Result<(), Failure> {
        let Some(schema) = self.update.schema() else { return Ok(()) };
        if let Some(file) = &self.rules.guards.trained_on {
            let checked = model::check(file, schema, round);
            return checked.map_err(Failure::because(Reason::OtherModel));
        }
        if let Some(doubt) = self.supplier.doubt(schema, round) {
            (self.warn)(&doubt);
        }
        Ok(())
    }

    fn try_prepare(&mut self, round: &Announcement) -> Result<bool, Failure> {
        if self.stage == Stage::Joined {
            if !self.supplier.poll(&mut self.update, round, &mut self.warn)? {
                return Ok(false);
            }
            self.stage = Stage::Supplied;
        }
        if !self.update.prepare(round) {
            return self.check_refusal().map(|()| false);
        }
        // With a weight of 0 nothing is sent.
        if self.stage == Stage::Supplied
            && self.update.weight() > 0
            && let Some(fingerprint) = self.check_repeat(round)?
        {
            self.history.record(round.into(), fingerprint)?;
        }
        Ok(true)
    }

    /// Gives the update's fingerprint, if it has its tensors.
    fn check_repeat(&mut self, round: &Announcement) -> Result<Option<Fingerprint>, Failure> {
        let Some(tensors) = self.update.tensors() else { return Ok(None) };
        let fingerprint = self.history.fingerprint(tensors);
        let Some(earlier) = self.history.repeated(round.into(), fingerprint) else {
            return Ok(Some(fingerprint));
        };
        let sent = format!("the update in {:?} was sent in round {earlier}", self.update.name());
        if self.rules.guards.no_repeats {
            return Err(Failure::because(Reason::Repeat)(anyhow!("{sent}; train again")));
        }
        (self.warn)(&format!(
            "{sent} already; two sums of the same updates that differ by one client give that \
             client away, so train again for each round, or decline with --no-repeats"
        ));
        Ok(Some(fingerprint))
    }

    fn prepared(&self) -> &Update {
        assert!(
            self.stage == Stage::Noted,
            "values are read only once `prepare` has returned true"
        );
        &self.update
    }
}

impl Application for Source {
    fn begin(&mut self, round: &Announcement) {
        drop(self.finish());
        self.round = round.round();
        self.hidden = round.terms().output.map(|_| BTreeMap::new());
        self.update = self.supplier.update();
        self.update.clamp |= self.rules.clamp;
        // Rule 19: the file may be what training made of the last round's model.
        if !round.terms().is_noisy() {
            self.failure = self.supplier.preload(&mut self.update).err().map(Failure::from);
        }
    }

    fn clause(&mut self, clause: Clause<'_>) -> bool {
        self.update.clause(clause)
    }

    fn accept(&mut self, round: &Announcement) -> bool {
        if self.failure.is_none() {
            self.failure = self.try_accept(round).err();
        }
        self.failure.is_none()
    }

    fn why_declined(&self) -> Reason {
        self.failure.as_ref().and_then(|failure| failure.reason).unwrap_or(Reason::Declined)
    }

    fn wants(&self, attachment: Attachment) -> bool {
        self.update.wants(attachment)
    }

    fn receive(&mut self, attachment: Attachment, offset: usize, bytes: &[u8]) {
        self.update.receive(attachment, offset, bytes);
    }

    fn prepare(&mut self, round: &Announcement) -> bool {
        if self.failure.is_some() || self.stage == Stage::Noted {
            return self.failure.is_none();
        }
        match self.try_prepare(round) {
            Ok(true) => {}
            Ok(false) => return false,
            // Rule 19: from here on, all goes as it does after a training that has succeeded.
            Err(failure) if self.update.give_up(format_args!("{:#}", failure.cause)) => {}
            Err(failure) => {
                self.failure = Some(failure);
                return false;
            }
        }
        self.update.warnings().iter().for_each(|warning| (self.warn)(warning));
        self.stage = Stage::Noted;
        true
    }

    fn weight(&self) -> u32 {
        self.update.weight()
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        self.prepared().values(start, out);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        self.prepared().wide_values(start, out);
    }

    fn sums(&mut self, round: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        self.update.sums(round, total_weight, start, sums);
    }

    fn save(&mut self) -> bool {
        if !self.update.keep_result {
            return true;
        }
        let result = match self.update.take_result() {
            Ok(result) => result,
            // Fetching it again would not help, and would keep the client from the next round.
            Err(problem) => {
                self.failure = Some(problem.into());
                return true;
            }
        };
        result.warnings().iter().for_each(|warning| (self.warn)(warning));
        // What the operator would have been told.
        if let Some(metrics) = &mut self.hidden {
            metrics.clone_from(&result.summary().metrics);
            result.summary().warnings.iter().for_each(|warning| (self.warn)(warning));
        }
        self.failure =
            self.supplier.save(result).err().map(|cause| Failure { reason: None, cause });
        self.failure.is_none()
    }
}
