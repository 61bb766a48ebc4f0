//! The operator's request for a round, and its way to a [`Spec`].

use std::collections::BTreeMap;

use ringsum_aggregator::Spec;
use serde::{Deserialize, Serialize};

use crate::deadlines::DeadlineSeconds;
use crate::error::Error;
use crate::options::RoundOptions;
use crate::planning::{Planned, Subject};
use ringsum_tensors::{
    files::{Layout, Tensors},
    update::{Description, MAX_DESCRIPTION, RangeCheck, Schema, TrainerConfig},
};

/// A round to open: the JSON of `POST /v1/rounds`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RoundRequest {
    /// The tensors of an update.
    pub layout: Layout,
    /// The options that `simulate` has too.
    #[serde(default)]
    pub options: RoundOptions,
    /// Settings for the trainers.
    #[serde(default, skip_serializing_if = "TrainerConfig::is_empty")]
    pub config: TrainerConfig,
    /// The names of numbers that each client reports, to be averaged in private.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub metrics: Vec<String>,
    /// The seats. The default is one for each client that may join.
    pub clients: Option<u32>,
    /// Seats for this many clients, drawn at random from those online.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample: Option<u32>,
    /// The names of the only clients that may join, or be drawn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only: Option<Vec<String>>,
    /// The largest weight. The default is 1, or the largest public weight.
    pub max_weight: Option<u32>,
    /// Each client's public weight, by name. If there are any, only these clients may join.
    #[serde(default)]
    pub public_weights: BTreeMap<String, u32>,
    /// The client that finishes, so that the server does not see the result.
    pub output_client: Option<String>,
    /// Whether the round founds a standing cohort, or is one of its later rounds.
    pub standing: Option<StandingRole>,
    /// How long each phase may last.
    #[serde(default)]
    pub deadlines: DeadlineSeconds,
    /// Its number, above the newest. The default is the next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<u64>,
}

/// A round's part in a standing cohort.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StandingRole {
    /// Exchange keys, and keep them for later rounds
    Found,
    /// Exchange no keys: use those of the cohort that was founded last
    Resume,
}

impl RoundRequest {
    /// A round with the defaults.
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            options: RoundOptions::default(),
            config: TrainerConfig::new(),
            metrics: Vec::new(),
            clients: None,
            sample: None,
            only: None,
            max_weight: None,
            public_weights: BTreeMap::new(),
            output_client: None,
            standing: None,
            deadlines: DeadlineSeconds::default(),
            number: None,
        }
    }

    /// Refuses infinities and NaN. JSON writes them as `null`, which a server reads as the default.
    pub(super) fn check_finite(&self) -> Result<(), Error> {
        let RoundOptions { clip, corrupt, lost, error, ref clips, .. } = self.options;
        let options =
            [("--clip", clip), ("--corrupt", corrupt), ("--lost", lost), ("--error", error)];
        let RoundOptions { dp_clip, dp_noise, dp_delta, .. } = self.options;
        let noise = [("--dp-clip", dp_clip), ("--dp-noise", dp_noise), ("--dp-delta", dp_delta)];
        let clips = clips.iter().map(|own| ("--clip", Some(own.clip)));
        for (option, number) in
            options.into_iter().chain(noise).chain(clips).chain(self.deadlines.given())
        {
            if let Some(number) = number.filter(|number| !number.is_finite()) {
                return Err(invalid(format!("{option} must be a finite number, not {number}")));
            }
        }
        match serde_json::to_value(self).and_then(serde_json::from_value::<Self>) {
            Ok(carried) if carried == *self => Ok(()),
            _ => Err(invalid("every number among the round's options must be finite")),
        }
    }

    /// Plans the round for this many seats.
    pub fn plan(&self, seats: u32) -> Result<Planned, Error> {
        let mut options = self.options.for_planner(seats, self.layout.values());
        options.public_weights = !self.public_weights.is_empty();
        options.hidden_output = self.output_client.is_some();
        let heaviest = self.public_weights.values().max().copied();
        options.max_weight = self.max_weight.or(heaviest).unwrap_or(1);
        let subject = Subject {
            tensors: self.layout.tensors(),
            metrics: &self.metrics,
            config: &self.config,
        };
        Planned::new(&self.options, options, subject)
    }

    /// What each value of the planned round means, if it has a model or has none.
    pub fn schema(
        &self,
        Planned { plan, clauses, .. }: &Planned,
        has_model: bool,
    ) -> Result<Schema, Error> {
        let RoundOptions { sum, keep_types, error, deltas, .. } = self.options;
        if deltas && !has_model {
            return Err(invalid(
                "--deltas averages differences from a model; give one with --model",
            ));
        }
        if self.options.dp_noise.is_some() && !deltas {
            return Err(invalid(
                "noise covers each client's change from a model; add --model and --deltas",
            ));
        }
        let keep_types = keep_types || has_model;
        let description = Description { layout: self.layout.clone(), sum, keep_types, error };
        Schema::new(description, plan.encoding(), plan.values(), clauses).map_err(invalid)
    }

    /// The round without the parts that name clients, and what its model shows of its ranges. `model`
    /// is empty, or the values' bytes for the layout.
    pub fn bare_spec(
        &self,
        number: u64,
        seats: u32,
        mut model: Vec<u8>,
    ) -> Result<(Spec, Vec<String>), Error> {
        let planned = self.plan(seats)?;
        let (schema, mut warnings) = (self.schema(&planned, !model.is_empty())?, Vec::new());
        if !model.is_empty() {
            let in_model = |problem| invalid(format!("in the model, {problem}"));
            let tensors = Tensors::new(self.layout.clone(), model).map_err(in_model)?;
            if schema.deltas() {
                tensors.check_finite().map_err(in_model)?;
            }
            warnings = RangeCheck::of_model(&schema, &tensors);
            model = tensors.into_parts().1;
        }
        let has_trainers = !model.is_empty() || !self.metrics.is_empty();
        if planned.plan.trustees() > 0
            && !schema.noise()
            && has_trainers
            && self.max_weight.is_none()
        {
            let clamped =
                "under trustee a client's weight is clamped to 1 without a word to the server";
            warnings
                .push(format!("{clamped}; give --max-weight, or --max-weight 1 if that is meant"));
        }
        let mut spec = Spec::new(number, planned.plan, self.layout.digest());
        planned.clauses.iter().try_for_each(|clause| spec.add_clause(clause)).map_err(invalid)?;
        spec.layout = schema.description().to_bytes();
        if spec.layout.len() > MAX_DESCRIPTION {
            let len = spec.layout.len();
            return Err(Error::TooLarge(format!(
                "the names, labels and metadata take {len} bytes, and the limit is {MAX_DESCRIPTION}"
            )));
        }
        spec.model = model;
        spec.deadlines = self.deadlines.resolve(&spec.plan)?;
        Ok((spec, warnings))
    }
}

fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}
