//! `ringsum round open`.

use std::path::PathBuf;

use super::follow::{follow, save, warn};
use super::seats::Seats;
use crate::commands::target::Target;
use crate::files::{Dtype, Layout, Output, TensorInfo, Tensors};
use crate::options::RoundOptions;
use crate::server::{DeadlineSeconds, RoundRequest, RoundStatus};

const EXAMPLES: &str = "\
Examples:
  ringsum round open --like update.npy --out mean.npy    open a round, follow it, save the mean
  ringsum round open --model global.safetensors --max-weight 5000";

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
    out: Option<PathBuf>,
    /// The round's number, to pass those that clients saw before a backup was restored
    #[arg(long, value_name = "N")]
    number: Option<u64>,
    #[command(flatten)]
    seats: Seats,
    #[command(flatten)]
    options: RoundOptions,
    #[command(flatten)]
    deadlines: DeadlineSeconds,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Shapes {
    /// Hand out this model to train; updates have its names and shapes
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,
    /// Updates have this file's names and shapes; its values are not sent
    #[arg(long, value_name = "FILE")]
    like: Option<PathBuf>,
    /// An update is one vector of this many floats
    #[arg(long, value_name = "M")]
    values: Option<usize>,
}

impl Open {
    pub fn run(self, target: &Target) -> anyhow::Result<RoundStatus> {
        let Shapes { model, like, values } = &self.shapes;
        let file = model.as_ref().or(like.as_ref());
        let output = self.out.as_ref().map(|out| Output::new(out, file.as_slice())).transpose()?;
        let tensors = model.as_ref().map(Tensors::read).transpose()?;
        if let Some((tensors, file)) = tensors.as_ref().zip(model.as_ref()) {
            tensors.check_finite().map_err(|problem| problem.in_file(file))?;
        }
        let layout = match (&tensors, like) {
            (Some(tensors), _) => tensors.layout().clone(),
            (None, Some(like)) => Layout::read(like)?,
            (None, None) => {
                let shape = values.iter().copied().collect();
                Layout::new(vec![TensorInfo { name: String::new(), dtype: Dtype::F32, shape }])?
            }
        };
        if let Some(output) = &output {
            output.check(&layout)?;
        }
        let Self { options, deadlines, number, .. } = self;
        let mut request = RoundRequest { options, deadlines, number, ..RoundRequest::new(layout) };
        self.seats.fill(&mut request)?;
        let opened =
            target.remote()?.open(&request, tensors.as_ref().map_or(&[], Tensors::data))?;
        drop(tensors);
        warn(&opened);
        match output {
            Some(output) => save(target, Some(opened.round), &output),
            None if self.wait => follow(target, Some(opened.round)),
            None => Ok(opened),
        }
    }
}
