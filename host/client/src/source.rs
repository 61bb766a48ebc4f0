//! A [`Supplier`] as the protocol's application, with the checks that every update must pass.

use std::{collections::BTreeMap, path::Path};

use anyhow::anyhow;
use ringsum_client::{Announcement, Application, Attachment, Clause, Reason};
use ringsum_tensors::update::Update;

use crate::{
    history::{Digest, History},
    supplier::{Supplier, Warn},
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

pub(crate) struct Source {
    supplier: Box<dyn Supplier>,
    /// Whether to clamp a weight or an integer beyond the round's limit.
    clamp: bool,
    history: History,
    warn: Warn,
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
        clamp: bool,
        state: &Path,
        mut history: History,
        mut warn: Warn,
    ) -> anyhow::Result<Self> {
        supplier.start(state, &mut warn)?;
        match history.load() {
            Err(error) if supplier.no_repeats() => {
                return Err(anyhow!("{error:#}; train again, and then delete it"));
            }
            Err(error) => warn(&format!("{error:#}; a repeat of those will go unnoticed")),
            Ok(()) => {}
        }
        let (update, stage) = (Update::pending(""), Stage::Announced);
        Ok(Self { supplier, clamp, history, warn, update, stage, failure: None, hidden: None })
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
        (self.update, self.stage) = (Update::pending(""), Stage::Announced);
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
        if let Some(terms) = self.update.terms() {
            let checked = self.supplier.check(terms, round, &mut self.warn);
            checked.map_err(Failure::because(Reason::Declined))?;
        }
        // It is kinder to the round to decline now than to be lost once it counts on us.
        if self.supplier.no_repeats() && !self.history.has(round.into()) {
            self.check_repeat(round)?;
        }
        self.stage = Stage::Joined;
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
            && let Some(digest) = self.check_repeat(round)?
        {
            self.history.record(round.into(), digest)?;
        }
        Ok(true)
    }

    /// Gives the update's digest, if it has its tensors.
    fn check_repeat(&mut self, round: &Announcement) -> Result<Option<Digest>, Failure> {
        let Some(tensors) = self.update.tensors() else { return Ok(None) };
        let digest = self.history.digest(tensors.data());
        let Some(earlier) = self.history.repeated(round.into(), digest) else {
            return Ok(Some(digest));
        };
        let sent = format!("the update in {:?} was sent in round {earlier}", self.update.name());
        if self.supplier.no_repeats() {
            return Err(Failure::because(Reason::Repeat)(anyhow!("{sent}; train again")));
        }
        (self.warn)(&format!(
            "{sent} already; two sums of the same updates that differ by one client give that \
             client away, so train again for each round, or decline with --no-repeats"
        ));
        Ok(Some(digest))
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
        self.hidden = round.terms().output.map(|_| BTreeMap::new());
        match self.supplier.update() {
            Ok(update) => self.update = update,
            Err(cause) => self.failure = Some(cause.into()),
        }
        self.update.clamp |= self.clamp;
    }

    fn clause(&mut self, clause: Clause<'_>) -> bool {
        self.update.clause(clause)
    }

    /// Any failure but a misfit is left to the worker, which withdraws with the true reason.
    fn accept(&mut self, round: &Announcement) -> bool {
        if self.failure.is_none() {
            self.failure = self.try_accept(round).err();
        }
        self.failure.as_ref().is_none_or(|failure| failure.reason != Some(Reason::Declined))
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
