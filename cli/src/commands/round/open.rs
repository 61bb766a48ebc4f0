//! `ringsum round open`.

use std::path::PathBuf;

use super::follow::{follow, save, warn};
use super::seats::Seats;
use super::training::{TrainingArgs, train};
use crate::commands::options::RoundArgs;
use crate::commands::target::Target;
use crate::files::{Layout, Output, TensorInfo, Tensors};
use crate::operator::{DeadlineSeconds, RoundRequest, RoundStatus, training::Training};

const EXAMPLES: &str = "\
Examples:
  ringsum round open --like update.npy --out mean.npy    open a round, follow it, save the mean
  ringsum round open --model global.safetensors --max-weight 5000
  ringsum round open --model start.safetensors --out trained.safetensors --rounds 20 --deltas \\
      --max-weight 5000 --config lr=0.05 --metrics loss";

/// Announce the next round
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Open {
    #[command(flatten)]
    shapes: Shapes,
    /// Follow the round to its end, and fail if it is aborted
    #[arg(long)]
    wait: bool,
    /// Follow the round, and save its result here
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
    /// The round's number, to pass those that clients saw before a backup was restored
    #[arg(long, value_name = "N")]
    number: Option<u64>,
    #[command(flatten)]
    training: TrainingArgs,
    #[command(flatten)]
    seats: Seats,
    #[command(flatten)]
    options: RoundArgs,
    #[command(flatten)]
    deadlines: DeadlineSeconds,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Shapes {
    /// Hand out this model to train. Updates have its names and shapes
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Updates have this file's names and shapes. Its values are not sent
    #[arg(long, value_name = "FILE")]
    like: Option<PathBuf>,
    /// An update is one vector of this many floats
    #[arg(long, value_name = "M")]
    values: Option<usize>,
}

impl Open {
    /// Gives the status to print, unless it has printed a training's.
    pub fn run(self, target: &Target, json: bool) -> anyhow::Result<Option<RoundStatus>> {
        let Shapes { model, like, values } = &self.shapes;
        let file = model.as_ref().or(like.as_ref());
        let output = self.out.as_ref().map(|out| Output::new(out, file.as_slice())).transpose()?;
        let mut tensors = model.as_ref().map(Tensors::read).transpose()?;
        if let Some((tensors, file)) = tensors.as_ref().zip(model.as_ref()) {
            tensors.check_finite().map_err(|problem| problem.in_file(file))?;
        }
        let layout = match (&tensors, like) {
            (Some(tensors), _) => tensors.layout().clone(),
            (None, Some(like)) => Layout::read(like)?,
            (None, None) => Layout::new(vec![TensorInfo::vector(values.unwrap_or_default())])?,
        };
        if let Some(output) = &output {
            output.check(&layout)?;
        }
        let Self { options, deadlines, number, .. } = self;
        let options = options.options()?;
        let mut request = RoundRequest { options, deadlines, number, ..RoundRequest::new(layout) };
        self.seats.fill(&mut request)?;
        self.training.fill(&mut request)?;
        if let Some(rounds) = self.training.rounds
            && let Some(model) = tensors.take()
        {
            train(Training { request, model, rounds, out: output }, target, json)?;
            return Ok(None);
        }
        let opened =
            target.remote()?.open(&request, tensors.as_ref().map_or(&[], Tensors::data))?;
        drop(tensors);
        warn(&opened);
        Ok(Some(match output {
            Some(output) => save(target, Some(opened.round), &output)?,
            None if self.wait => follow(target, Some(opened.round))?,
            None => opened,
        }))
    }
}
