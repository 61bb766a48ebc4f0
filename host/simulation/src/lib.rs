//! A real round in one process: the server and a client for each update, over loopback TCP.
//!
//! [`Simulation::new`] checks the updates and plans the round, and [`Simulation::run`] runs it.
//! Nothing is printed. This crate serves the `ringsum` command, and is not a stable interface.

mod fleet;
mod request;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use ringsum_aggregator::{Phase, Plan, PlanError};
use ringsum_host_client::Traffic;
use ringsum_server::weakness;
use ringsum_tensors::{
    files::{FileError, Layout, Problem, Tensors},
    update::{Aggregate, Update, check_integers, count_clipped, widest_integer},
};

pub use request::{Dropout, Request};

/// One client's update.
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
        self.update.tensors()
    }
}

/// How far a round has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The phase that a client last worked for; [`Phase::Done`] is fetching the result.
    pub phase: Phase,
    /// The bytes that all clients have sent.
    pub sent: u64,
}

/// A round that ended with a result.
#[derive(Debug)]
pub struct Ended {
    /// The mean or the sum, with its own warnings.
    pub result: Aggregate,
    /// The clients whose updates are in it.
    pub roster: Vec<usize>,
    /// How many of their values were clipped.
    pub clipped: u64,
    /// The most that one client sent, and the most that one received.
    pub most: Traffic,
}

/// The error of a round that its caller stopped.
#[derive(Debug)]
pub struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("interrupted")
    }
}

impl std::error::Error for Interrupted {}

/// A round that is checked and planned.
pub struct Simulation {
    request: Request,
    inputs: Vec<Input>,
    layout: Layout,
    plan: Plan,
    clip: f64,
    /// How many values of each input lie beyond the clip.
    clipped: Vec<u64>,
    warnings: Vec<String>,
}

impl Simulation {
    /// Refuses inputs that do not match each other or the request.
    pub fn new(request: Request, inputs: Vec<Input>) -> anyhow::Result<Self> {
        request.check(inputs.len())?;
        let layout = shared_layout(&inputs)?;

        let seats = (0..inputs.len()).filter(|&client| request.has_seat(client)).count();
        let mut options = request.options.for_planner(seats as u32, layout.values());
        ensure!(seats > 0, PlanError::NoWeight);
        ensure!(
            seats == inputs.len() || seats >= options.min_roster as usize,
            "a sum needs {} clients, and only {seats} of these have a weight above 0",
            options.min_roster
        );
        options.max_weight = request.max_weight();
        options.public_weights = !request.public_weights.is_empty();
        options.hidden_output = request.output_client.is_some();
        let (plan, clip) = (Plan::new(&options)?, options.clip);

        // From the last input back, so that a tie names the first.
        let width = |input: &&Input| widest_integer(input.tensors()).map(|widest| widest.0);
        if let Some(input) = inputs.iter().rev().max_by_key(width) {
            check_integers(input.tensors(), plan.bits()).map_err(|p| p.in_file(&input.name))?;
        }
        let (mut clipped, mut warnings) = (Vec::new(), Vec::from_iter(weakness::warning(&plan)));
        for input in &inputs {
            let count = count_clipped(input.tensors(), clip);
            let beyond = format!("{count} value(s) clipped to ±{clip}; a larger --clip keeps them");
            let found =
                input.tensors().warning().into_iter().chain((count > 0).then_some(&*beyond));
            warnings
                .extend(found.map(|text| Problem(text.into()).in_file(&input.name).to_string()));
            clipped.push(count);
        }
        Ok(Self { request, inputs, layout, plan, clip, clipped, warnings })
    }

    /// The tensors that the inputs share.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// The round's parameters.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The bound that floats are clipped to.
    pub fn clip(&self) -> f64 {
        self.clip
    }

    /// What the user should be told before the round.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Runs the round on the current tokio runtime, and calls `progress` from this task ten times a
    /// second. If `stop` is ready first, the error is [`Interrupted`], and nothing is left on disk.
    pub async fn run(
        self,
        stop: impl Future<Output = ()>,
        progress: impl FnMut(Progress),
    ) -> anyhow::Result<Ended> {
        fleet::run(self, stop, progress).await
    }
}

fn shared_layout(inputs: &[Input]) -> Result<Layout, FileError> {
    let (first, name) = (inputs[0].tensors().layout(), inputs[0].name.display().to_string());
    let mut shared = first.clone();
    for input in inputs {
        let layout = input.tensors().layout();
        layout
            .check_match(first, &name)
            .and_then(|()| layout.check_match(&shared, "an earlier file"))
            .map_err(|problem| problem.in_file(&input.name))?;
        shared.merge(layout);
    }
    Ok(shared)
}
