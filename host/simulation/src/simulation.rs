//! A round that is checked and planned, and what comes of it.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::ensure;
use ringsum_aggregator::{Plan, PlanError};
use ringsum_operator::{
    RoundRequest, advice,
    noise::Privacy,
    planning::{Parameters, Planned},
    rounded_model,
};
use ringsum_tensors::{
    files::{FileError, Layout, Problem, Tensors},
    update::{Aggregate, RangeCheck, Schema, Update},
};
use serde::Serialize;

use crate::{
    client::Progress,
    fleet::{self, Fleet},
    request::Request,
};

/// One client's update, or the model.
pub struct Input {
    name: PathBuf,
    update: Update,
}

impl Input {
    /// Tensors in memory, which messages call `name`. Refuses NaN and infinity.
    pub fn new(name: impl AsRef<Path>, tensors: Tensors) -> Result<Self, FileError> {
        Ok(Self { update: Update::new(tensors, &name)?, name: name.as_ref().into() })
    }

    /// Reads a file.
    pub fn read(file: impl AsRef<Path>) -> Result<Self, FileError> {
        Self::new(&file, Tensors::read(&file)?)
    }

    fn tensors(&self) -> &Tensors {
        self.update.tensors().expect("it was made with them")
    }
}

/// A round that ended with a result.
#[derive(Debug)]
pub struct Ended {
    /// The mean or the sum.
    pub result: Aggregate,
    /// The round in numbers.
    pub report: Report,
    /// What the user should be told about the result.
    pub warnings: Vec<String>,
}

/// What `simulate` reports.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "docs/commands.md explains each")]
pub struct Report {
    #[serde(flatten)]
    pub parameters: Parameters,
    pub roster: Vec<usize>,
    pub total_weight: u64,
    pub sum: bool,
    pub error_bound: f64,
    pub error_bounds: BTreeMap<String, f64>,
    pub clipped: u64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub metrics: BTreeMap<String, f64>,
    #[serde(flatten)]
    pub privacy: Option<Privacy>,
    pub upload_bytes: u64,
    pub download_bytes: u64,
}

/// A round that is checked and planned.
pub struct Simulation {
    fleet: Fleet,
    planned: Planned,
    schema: Schema,
    /// How many values of each input lie beyond their clip.
    clipped: Vec<u64>,
    warnings: Vec<String>,
}

impl Simulation {
    /// Refuses inputs that do not match each other, the model or the request.
    pub fn new(
        request: Request,
        mut inputs: Vec<Input>,
        model: Option<Input>,
    ) -> anyhow::Result<Self> {
        let Request { options, clients } = request;
        clients.check(inputs.len())?;
        let seats = (0..inputs.len()).filter(|&client| clients.has_seat(client)).count() as u32;
        ensure!(seats > 0, PlanError::NoWeight);
        let name = |client: usize| client.to_string();
        let round = RoundRequest {
            options,
            metrics: clients.metric_names(),
            clients: Some(seats),
            max_weight: Some(clients.max_weight()),
            public_weights: (0..).map(name).zip(clients.public_weights.iter().copied()).collect(),
            output_client: clients.output_client.map(name),
            ..RoundRequest::new(shared_layout(&inputs, model.as_ref())?)
        };
        let policy = round.parse()?;
        let least = policy.min_roster();
        ensure!(
            seats as usize == inputs.len() || seats >= least,
            "a sum needs {least} clients, and only {seats} of these have a weight above 0"
        );
        let planned = policy.plan(seats)?;
        let schema = policy.schema(&planned, model.is_some())?;

        let model = model.as_ref().map(Input::tensors);
        // Clients take their differences from what they get. The result is the server's, of the full model.
        let copy = model.map(|model| rounded_model(&schema, model)).transpose()?.flatten();
        let reference =
            model.filter(|_| schema.has_half_floats() || copy.is_some()).cloned().map(Arc::new);
        let mut checks = Vec::new();
        for input in &mut inputs {
            input.update.reference.clone_from(&reference);
            checks.extend(input.update.check_ranges(&schema, copy.as_ref().or(model))?);
        }
        // From the last input back, so that a tie names the first.
        let widest = inputs.iter().zip(&checks).rev().max_by_key(|(_, check)| check.integer_bits());
        if let Some((input, check)) = widest {
            check.check_integers().map_err(|problem| problem.in_file(&input.name))?;
        }
        let mut warnings = Vec::from_iter(advice::weak_graph(&planned.plan));
        for (input, check) in inputs.iter().zip(&checks) {
            let found = check.warnings().iter().map(String::as_str).filter(|_| !schema.noise());
            let found = input.tensors().warning().into_iter().chain(found);
            warnings
                .extend(found.map(|text| Problem(text.into()).in_file(&input.name).to_string()));
        }
        // Under noise that is routine, and one line says it of all.
        let scaled = checks.iter().filter(|check| schema.noise() && check.clipped() > 0).count();
        if scaled > 0 {
            let all = checks.len();
            warnings.push(format!(
                "{scaled} of {all} changes are scaled down to the norm of --dp-clip"
            ));
        }
        let clipped = checks.iter().map(RangeCheck::clipped).collect();
        let updates = inputs.into_iter().map(|input| input.update).collect();
        let model = model.map(|model| model.data().into()).unwrap_or_default();
        Ok(Self {
            fleet: Fleet { clients, round, model, updates, trustees: planned.plan.trustees() },
            planned,
            schema,
            clipped,
            warnings,
        })
    }

    /// The tensors of the model, or those that the inputs share.
    pub fn layout(&self) -> &Layout {
        self.schema.layout()
    }

    /// The round's parameters.
    pub fn plan(&self) -> &Plan {
        &self.planned.plan
    }

    /// What the user should be told before the round.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Runs the round on the current tokio runtime, and calls `progress` from this task ten times a
    /// second. If `stop` is ready first, the error is [`Interrupted`](crate::Interrupted), and nothing
    /// is left on disk.
    pub async fn run(
        self,
        stop: impl Future<Output = ()>,
        progress: impl FnMut(Progress),
    ) -> anyhow::Result<Ended> {
        let Self { fleet, planned, schema, clipped, .. } = self;
        let fleet::Outcome { result, roster, most } = fleet::run(fleet, stop, progress).await?;
        let plan = &planned.plan.for_roster(roster.len());
        let total_weight = result.total_weight();
        let mut warnings = result.warnings().to_vec();
        warnings.extend(schema.missed_error(schema.error_bound(plan, total_weight)));
        let report = Report {
            parameters: planned.parameters(),
            total_weight,
            sum: schema.description().sum,
            error_bound: result.error_bound(plan),
            error_bounds: result
                .error_bounds(plan)
                .map(|(name, bound)| (name.into(), bound))
                .collect(),
            clipped: roster.iter().map(|&client| clipped[client]).sum(),
            metrics: result.summary().metrics.clone(),
            privacy: planned.privacy(1, total_weight),
            roster,
            upload_bytes: most.sent,
            download_bytes: most.received,
        };
        Ok(Ended { result, report, warnings })
    }
}

fn shared_layout(inputs: &[Input], model: Option<&Input>) -> Result<Layout, FileError> {
    let first = model.unwrap_or(&inputs[0]);
    let name = first.name.display().to_string();
    let first = first.tensors().layout();
    let mut shared = first.clone();
    for input in inputs {
        let layout = input.tensors().layout();
        layout
            .check_match(first, &name)
            .and_then(|()| layout.check_match(&shared, "an earlier file"))
            .map_err(|problem| problem.in_file(&input.name))?;
        if model.is_none() {
            shared.merge(layout);
        } else {
            shared.merge_labels(layout);
        }
    }
    Ok(shared)
}
