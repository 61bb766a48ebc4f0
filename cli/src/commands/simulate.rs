//! `ringsum simulate`.

use std::fmt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ringsum_aggregator::Phase;
use ringsum_simulation::{Clients, Ended, Input, Progress, Request, Simulation};
use serde::Serialize;

use super::options::RoundArgs;
use super::plan::{describe, noise, print, upload};
use super::signals::StopSignals;
use crate::files::Output;

const EXAMPLES: &str = "\
Examples:
  ringsum simulate client-*.npy --out mean.npy
  ringsum simulate client-*.safetensors --out mean.safetensors --drop 2@upload,5@finish
  ringsum simulate a.csv b.csv c.csv --out mean.csv --weights 120,80,400 --clip 100
  ringsum simulate a.npz b.npz c.npz --model global.npz --deltas --clip 0.1 --out next.npz
  ringsum simulate client-*.npz --out sum.npz --sum --bits 16 --finish key --json";

/// Run a real round over loopback TCP, one client per file
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Each client's update: .npy, .npz, .safetensors, or a table in CSV, TSV or plain text
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,

    /// Where the result goes, in the format of its extension
    #[arg(long, short, value_name = "OUT")]
    out: PathBuf,

    /// The model that the updates were trained from. The result has its form, and --deltas needs it
    #[arg(long, value_name = "FILE")]
    model: Option<PathBuf>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    clients: Clients,

    #[command(flatten)]
    round: RoundArgs,
}

/// A bar on a terminal, and nothing elsewhere. It goes when it is dropped.
fn progress(length: u64, counter: &str) -> ProgressBar {
    let template = format!("{{msg:8}} {{wide_bar}} {counter} {{elapsed}}");
    let style = ProgressStyle::with_template(&template).expect("the template is well formed");
    ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear)
}

#[derive(Debug, Serialize)]
struct Report {
    #[serde(flatten)]
    round: ringsum_simulation::Report,
    seconds: f64,
    out: String,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { round, seconds, out } = self;
        describe(&round.parameters, f)?;
        writeln!(f, "upload       {}", upload(&round.parameters, round.upload_bytes))?;
        writeln!(f, "error bound  {:.2e}, clipping aside", round.error_bound)?;
        if let Some(privacy) = &round.privacy {
            noise(privacy, 1, f)?;
        }
        let what = if round.sum { "sum" } else { "mean" };
        let clients = round.roster.len();
        writeln!(f, "result       {out}: the {what} of {clients} clients, in {seconds:.2} s")
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let request = Request { options: args.round.options()?, clients: args.clients };
    request.clients.check(args.files.len())?;
    let output = Output::new(&args.out, &args.files.iter().chain(&args.model).collect::<Vec<_>>())?;
    let model = args.model.as_ref().map(Input::read).transpose()?;
    let simulation = Simulation::new(request, read(&args.files)?, model)?;
    output.check(simulation.layout())?;
    warn(simulation.warnings());

    let start = Instant::now();
    let Ended { mut result, report, warnings } = play(simulation)?;
    let seconds = start.elapsed().as_secs_f64();
    warn(&warnings);
    result.write(&output).context("the round is done, but its result was not written")?;
    Ok(print(&Report { round: report, seconds, out: args.out.display().to_string() }, args.json)?)
}

fn read(files: &[PathBuf]) -> anyhow::Result<Vec<Input>> {
    let bar = progress(files.len() as u64, "{pos}/{len} files").with_message("reading");
    Ok(bar.wrap_iter(files.iter()).map(Input::read).collect::<Result<_, _>>()?)
}

fn play(simulation: Simulation) -> anyhow::Result<Ended> {
    let plan = simulation.plan();
    let bar = progress(plan.upload_bytes() * u64::from(plan.clients()), "{bytes} sent");
    let show = |Progress { phase, sent }| {
        bar.set_position(sent);
        bar.set_message(if phase == Phase::Done { "result" } else { phase.name() });
    };
    tokio::runtime::Runtime::new()?.block_on(async {
        // A signal returns, so that the staged uploads are deleted.
        let mut stop = StopSignals::new()?;
        simulation.run(stop.next(), show).await
    })
}

fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
}
