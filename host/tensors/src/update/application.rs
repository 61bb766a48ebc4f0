//! One client's tensors in a round.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::mem;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ringsum_client::{Announcement, Application, Attachment, Clause, Policy};

use super::aggregate::Aggregate;
use super::clauses::Clauses;
use super::collector::Collector;
use super::description::{Description, MAX_DESCRIPTION};
use super::model::IncomingModel;
use super::plaintext::{Plaintext, PlaintextInt};
use super::range_check::RangeCheck;
use super::schema::Schema;
use crate::files::problem::refuse;
use crate::files::{FileError, Output, Problem, Tensors};

/// The round that an update has agreed to.
struct Accepted {
    schema: Arc<Schema>,
    max_weight: u32,
    clamp: bool,
    model: IncomingModel,
    model_written: bool,
    /// Whether [`Update::precompute`] has held the update back.
    held_back: bool,
    ready: Option<Prepared>,
    result: Option<Result<Collector, Problem>>,
}

/// An update that is ready to be read.
struct Prepared {
    /// Without one, it sends zeros.
    plaintext: Option<Plaintext>,
    check: RangeCheck,
}

impl Accepted {
    fn give_up(&mut self, cause: impl Display) -> bool {
        if self.schema.noise {
            let mut check = RangeCheck::default();
            check.warn(format!("a round with noise is never left, so it gets zeros: {cause}"));
            self.ready = Some(Prepared { plaintext: None, check });
        }
        self.schema.noise
    }
}

/// One client's tensors, as the protocol's [`Application`].
///
/// If it cannot take part, [`Application::accept`] or [`Application::prepare`] returns false, and
/// [`refusal`](Self::refusal) says why. Set its fields before it has both its tensors and a round.
pub struct Update {
    /// The client's private weight.
    pub weight: u32,
    /// Numbers to average beside the tensors. Those that the round does not ask for stay here.
    pub metrics: BTreeMap<String, f64>,
    /// Whether a weight or an integer beyond the round's limits is clamped, with a warning.
    /// Otherwise the round is declined, which shows the server that one was. A trustee round always
    /// clamps.
    pub clamp: bool,
    /// Whether to fetch the round's model, for [`model`](Self::model) or
    /// [`write_model`](Self::write_model).
    pub keep_model: bool,
    /// Whether to keep the result, for [`take_result`](Self::take_result).
    pub keep_result: bool,
    /// Whether to hold the update back once, so that a client with storage for pads precomputes.
    pub precompute: bool,
    /// The round's model, if that is at hand and not fetched. The result is compared with it, to warn
    /// of changes that its types round away. If the round sends a rounded copy, the mean is added to this.
    pub reference: Option<Arc<Tensors>>,
    name: PathBuf,
    tensors: Option<Arc<Tensors>>,
    /// The clauses and the layout attachment, until [`Application::accept`] reads them.
    clauses: Clauses,
    attachment: Vec<u8>,
    round: Option<Result<Accepted, FileError>>,
}

impl Update {
    /// An update with a weight of 1 that keeps nothing, and waits for its tensors: it joins a round
    /// and fetches the model, but is not prepared before [`supply`](Self::supply). Messages call it
    /// `name`.
    pub fn pending(name: impl AsRef<Path>) -> Self {
        Self {
            weight: 1,
            metrics: BTreeMap::new(),
            clamp: false,
            keep_model: false,
            keep_result: false,
            precompute: false,
            reference: None,
            name: name.as_ref().into(),
            tensors: None,
            clauses: Clauses::default(),
            attachment: Vec::new(),
            round: None,
        }
    }

    /// The same, with its tensors.
    pub fn new(tensors: Tensors, name: impl AsRef<Path>) -> Result<Self, FileError> {
        let mut update = Self::pending(name);
        update.supply(tensors).map(|()| update)
    }

    /// Reads a file.
    pub fn read(file: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::new(Tensors::read(&file)?, file)
    }

    /// Takes the tensors, and refuses NaN and infinity. Whether they fit a round that it has accepted
    /// shows when it is prepared.
    pub fn supply(&mut self, tensors: Tensors) -> Result<(), FileError> {
        tensors.check_finite().map_err(|problem| problem.in_file(&self.name))?;
        if let Some(Ok(round)) = &mut self.round {
            round.ready = None;
        }
        self.tensors = Some(Arc::new(tensors));
        Ok(())
    }

    /// Rule 19: a round with noise is never left once its model has come, since that would tell of the
    /// training. In such a round this puts zeros in the update's place, warns of the `cause`, and
    /// returns true. Call it before any value has been read.
    pub fn give_up(&mut self, cause: impl Display) -> bool {
        let Some(Ok(round)) = &mut self.round else { return false };
        round.give_up(cause)
    }

    /// What messages call it.
    pub fn name(&self) -> &Path {
        &self.name
    }

    /// The tensors, once it has them.
    pub fn tensors(&self) -> Option<&Tensors> {
        self.tensors.as_deref()
    }

    /// Why it cannot take part in the last round, if it cannot.
    pub fn refusal(&self) -> Option<&FileError> {
        self.round.as_ref()?.as_ref().err()
    }

    /// The accepted round's schema. Its tensors may differ from ours in form and width.
    pub fn schema(&self) -> Option<&Schema> {
        self.accepted().map(|round| &*round.schema)
    }

    /// How many floats the round clips, once the update is prepared.
    pub fn clipped(&self) -> u64 {
        self.range_check().map_or(0, RangeCheck::clipped)
    }

    /// What the round loses of the update, once that is prepared, for its owner alone.
    pub fn warnings(&self) -> Vec<String> {
        let found = self.range_check().map(RangeCheck::warnings).unwrap_or_default();
        found.iter().map(|text| Problem(text.clone()).in_file(&self.name).to_string()).collect()
    }

    /// What a round with this schema and this model would do to the tensors, if there are any.
    pub fn check_ranges(
        &mut self,
        schema: &Schema,
        model: Option<&Tensors>,
    ) -> Result<Option<RangeCheck>, FileError> {
        self.conform(schema).map_err(|problem| problem.in_file(&self.name))?;
        Ok(self
            .tensors()
            .map(|tensors| RangeCheck::new(schema, tensors, model.filter(|_| schema.deltas))))
    }

    /// The round's model, if one came. It is whole and checked once the client calls
    /// [`Application::prepare`].
    pub fn model(&mut self) -> Result<Option<Arc<Tensors>>, Problem> {
        let Some(Ok(round)) = &mut self.round else { return Ok(None) };
        round.model.hold(round.schema.description())
    }

    /// Writes that model, without holding it in memory. Returns false if none came, or if it has
    /// been written.
    pub fn write_model(&mut self, output: &Output) -> Result<bool, FileError> {
        let Some(Ok(round)) = &mut self.round else { return Ok(false) };
        let written =
            !round.model_written && round.model.write(round.schema.description(), output)?;
        round.model_written |= written;
        Ok(written)
    }

    /// The result of a round that was delivered, with the round's names, shapes and form.
    pub fn take_result(&mut self) -> Result<Aggregate, Problem> {
        match self.round.iter_mut().flatten().find_map(|round| round.result.take()) {
            Some(collector) => collector?.finish(),
            None => refuse!("no result has come"),
        }
    }

    fn accepted(&self) -> Option<&Accepted> {
        self.round.as_ref()?.as_ref().ok()
    }

    fn range_check(&self) -> Option<&RangeCheck> {
        self.accepted()?.ready.as_ref().map(|ready| &ready.check)
    }

    fn fill<T: PlaintextInt>(&self, start: usize, out: &mut [T]) {
        let ready = self.accepted().and_then(|round| round.ready.as_ref());
        match &ready.expect("values are read only once `prepare` has returned true").plaintext {
            Some(plaintext) => plaintext.fill(start, out),
            None => out.fill(T::from_wide(0)),
        }
    }

    fn conform(&mut self, schema: &Schema) -> Result<(), Problem> {
        let Some(tensors) = &mut self.tensors else { return Ok(()) };
        Arc::make_mut(tensors).conform(schema.layout(), "the round")
    }

    fn admit(&mut self, round: &Announcement) -> Result<Accepted, Problem> {
        let description = match (&mem::take(&mut self.attachment)[..], self.tensors()) {
            // An aggregator built on the library may describe its tensors by their digest alone.
            ([], Some(tensors)) => Description::new(tensors.layout().clone()),
            ([], None) => refuse!("the round does not describe its tensors; ask the operator"),
            (attachment, _) => Description::from_bytes(attachment)?,
        };
        let values = round.values();
        if description.layout.digest() != *round.shapes() {
            refuse!("its tensors are not the round's, of {values} values; ask the operator");
        }
        let schema =
            Schema::new(description, round.encoding(), values, &mem::take(&mut self.clauses))?;
        let has_model = round.model_len() > 0;
        let fits = round.model_len() == schema.description.sent_layout().bytes();
        if !fits && (schema.deltas || (has_model && self.keep_model)) {
            refuse!("the round's model does not fit the round's layout; ask the operator");
        }
        self.conform(&schema)?;
        let mut accepted = Accepted {
            schema: Arc::new(schema),
            max_weight: round.max_weight(),
            // Rule 15.
            clamp: self.clamp || round.terms().policy == Policy::Trustee,
            model: IncomingModel::Absent,
            model_written: false,
            held_back: false,
            ready: None,
            result: None,
        };
        // What can be refused now costs the round no seat.
        if !accepted.schema.deltas {
            accepted.ready = self.finish(&mut accepted)?;
        }
        Ok(accepted)
    }

    /// Makes the plaintext, if the tensors are there.
    fn finish(&mut self, round: &mut Accepted) -> Result<Option<Prepared>, Problem> {
        self.conform(&round.schema)?;
        let Some(tensors) = &self.tensors else { return Ok(None) };
        let schema = &round.schema;
        let model = schema.deltas.then(|| round.model.base(schema.description())).transpose()?;
        let mut check = RangeCheck::new(schema, tensors, model.as_deref());
        if round.clamp {
            check.clamp_integers();
        } else {
            check.check_integers()?;
        }
        match (self.weight, round.max_weight) {
            (0, _) if schema.noise => refuse!("its weight is 0"),
            (weight, _) if schema.noise && weight != 1 => {
                check.warn(format!("its weight of {weight} is not used: under noise, each counts once"));
            }
            (weight, most) if weight <= most => {}
            (weight, most) if round.clamp => check.warn(format!(
                "its weight of {weight} is clamped to {most}, the most that the round allows; a larger \
                 --max-weight keeps it"
            )),
            (weight, most) => refuse!(
                "its weight is {weight}, but the round allows at most {most}; lower it, or open the \
                 round with a larger --max-weight"
            ),
        }
        let extras = check.extras(schema, &self.metrics)?;
        let plaintext = Plaintext::new(schema.clone(), tensors.clone(), model, extras, check.norm);
        Ok(Some(Prepared { plaintext: Some(plaintext), check }))
    }
}

impl Application for Update {
    fn begin(&mut self, _: &Announcement) {
        self.clauses = Clauses::default();
        self.attachment = Vec::new();
        self.round = None;
    }

    fn clause(&mut self, clause: Clause<'_>) -> bool {
        self.clauses.add(clause)
    }

    fn accept(&mut self, round: &Announcement) -> bool {
        self.round = None;
        self.round = Some(self.admit(round).map_err(|problem| problem.in_file(&self.name)));
        self.accepted().is_some()
    }

    fn wants(&self, attachment: Attachment) -> bool {
        match attachment {
            Attachment::Model => self.keep_model || self.schema().is_some_and(Schema::deltas),
            other => other == Attachment::Layout,
        }
    }

    fn receive(&mut self, attachment: Attachment, offset: usize, bytes: &[u8]) {
        match (attachment, &mut self.round) {
            // One that is cut off here does not parse, and the round is declined.
            (Attachment::Layout, _) if offset < MAX_DESCRIPTION => {
                self.attachment.truncate(offset);
                self.attachment.extend(bytes);
            }
            (Attachment::Model, Some(Ok(round))) => round.model.receive(offset, bytes),
            _ => {}
        }
    }

    fn prepare(&mut self, _: &Announcement) -> bool {
        let Some(Ok(mut round)) = self.round.take_if(|round| round.is_ok()) else { return false };
        if round.ready.is_none() {
            match self.finish(&mut round) {
                Ok(ready) => round.ready = ready,
                Err(problem) if round.give_up(&problem) => {}
                Err(problem) => {
                    self.round = Some(Err(problem.in_file(&self.name)));
                    return false;
                }
            }
        }
        let hold_back = !mem::replace(&mut round.held_back, true) && self.precompute;
        let is_ready = round.ready.is_some() && !hold_back;
        self.round = Some(Ok(round));
        is_ready
    }

    fn weight(&self) -> u32 {
        if self.schema().is_some_and(Schema::noise) {
            return 1;
        }
        let most = self.accepted().filter(|round| round.clamp).map(|round| round.max_weight);
        self.weight.min(most.unwrap_or(u32::MAX))
    }

    fn values(&self, start: usize, out: &mut [i32]) {
        self.fill(start, out);
    }

    fn wide_values(&self, start: usize, out: &mut [i128]) {
        self.fill(start, out);
    }

    fn sums(&mut self, _: &Announcement, total_weight: u64, start: usize, sums: &[i128]) {
        let Some(Ok(Accepted { schema, model, result, .. })) = &mut self.round else { return };
        if start == 0 && self.keep_result {
            let model = if schema.description.sent_types.is_some() && self.reference.is_some() {
                Ok(self.reference.clone())
            } else if schema.deltas {
                model.base(schema.description()).map(Some)
            } else if schema.has_half_floats() {
                Ok(model
                    .hold(schema.description())
                    .ok()
                    .flatten()
                    .or_else(|| self.reference.clone()))
            } else {
                Ok(None)
            };
            *result =
                Some(model.and_then(|model| Collector::new(schema.clone(), total_weight, model)));
        }
        if let Some(Ok(collector)) = result {
            collector.push(sums);
        }
    }
}
