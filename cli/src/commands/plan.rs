//! `ringsum plan`.

use std::fmt;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::options::RoundArgs;
use crate::compare::{Case, Comparison};
use crate::files::{Layout, TensorInfo, write_atomically};
use crate::operator::advice;
use crate::operator::noise::Privacy;
use crate::operator::planning::{Costs, Parameters};
use crate::operator::traffic::{RoundTrips, Traffic};

const EXAMPLES: &str = "\
Examples:
  ringsum plan --clients 32 --values 1000000 --bits 16 --finish key
  ringsum plan --clients 32 --values 1000000 --error 1.5e-4 --finish key
  ringsum plan --clients 1000 --values 50000 --policy trustee --dp-clip 1 --dp-noise 2 --rounds 20
  ringsum plan --clients 32 --values 10000 --policy trustee --compress --error 1e-4 --deltas --send-as f16
  ringsum plan --clients 10000 --like model.safetensors --json
  ringsum plan --clients 32 --values 16384000 --compare --svg regions.svg";

/// Show the parameters, bytes, device RAM and error bound that a round would have
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How many clients the round is for
    #[arg(long, value_name = "N")]
    clients: u32,

    /// How many values an update has
    #[arg(long, value_name = "M", required_unless_present = "like")]
    values: Option<usize>,

    /// Take the number of values, and the tensors, from this file
    #[arg(long, value_name = "FILE", conflicts_with = "values")]
    like: Option<PathBuf>,

    /// The largest weight that a client may have
    #[arg(long, value_name = "W", default_value_t = 1)]
    max_weight: u32,

    /// With --dp-noise, give the ε of this many rounds
    #[arg(long, value_name = "R", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,

    /// Add the paper's analysis: BFV and CKKS, under this protocol and the multiparty baseline
    #[arg(long)]
    compare: bool,

    /// With --compare, draw the region where CKKS needs the smaller modulus
    #[arg(long, value_name = "FILE.svg", requires = "compare")]
    svg: Option<PathBuf>,

    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    round: RoundArgs,
}

/// A client's `bytes`, with how many that is for each value.
pub(super) fn upload(parameters: &Parameters, bytes: u64) -> String {
    let each = bytes as f64 / parameters.values.max(1) as f64;
    format!("{} a client, {each:.2} bytes a value", HumanBytes(bytes))
}

/// The lines that `plan` and `simulate` begin with.
pub(super) fn describe(parameters: &Parameters, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let Parameters { clients, scheme, n, q_bits, bits, clip, neighbours, threshold, .. } =
        parameters;
    let values = HumanCount(parameters.values as u64);
    let limbs = parameters.primes.len();
    let plural = if limbs == 1 { "" } else { "s" };
    let protocol =
        format!("{:?}, {:?} finish", parameters.policy, parameters.finish).to_lowercase();
    let clip = if (1e-6..1e9).contains(clip) { clip.to_string() } else { format!("{clip:e}") };
    writeln!(f, "round        {clients} clients, {values} values of {bits} bits, clip ±{clip}")?;
    write!(f, "parameters   {scheme}, n = {n}, q of {q_bits} bits in {limbs} limb{plural}")?;
    if parameters.sent_bits < *q_bits {
        write!(f, ", compressed to {} bits", parameters.sent_bits)?;
    }
    writeln!(f)?;
    let Parameters { colluders, trustees, .. } = parameters;
    if *trustees > 0 {
        writeln!(f, "protocol     trustee, one upload and a ticket for {trustees} trustee(s)")?;
        return writeln!(
            f,
            "privacy      it takes the server and every trustee, or the server and {colluders} \
             clients, to read an update"
        );
    }
    writeln!(f, "protocol     {protocol}, {neighbours} neighbours, threshold {threshold}")?;
    writeln!(f, "privacy      it takes the server and {colluders} clients to read an update")
}

/// The lines about the download and the round trips.
fn download(traffic: &Traffic, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let (download, result) = (HumanBytes(traffic.download_bytes), HumanBytes(traffic.result_bytes));
    writeln!(f, "download     {download} with the model, and {result} more to fetch the result")?;
    let RoundTrips { message, tcp, serial } = traffic.round_trips;
    write!(f, "round trips  ")?;
    if let Some(exchanges) = message {
        write!(f, "{exchanges} by message, ")?;
    }
    writeln!(f, "{tcp} on TCP, {} on a serial line in frames of 1 KiB", HumanCount(serial))
}

/// The line about noise.
pub(super) fn noise(privacy: &Privacy, rounds: u64, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let Privacy { epsilon, delta, noise_deviation, .. } = privacy;
    writeln!(
        f,
        "noise        σ = {noise_deviation:.2e} on the mean, beside that bound; ε = {epsilon:.3} at \
         δ = {delta:e} for {rounds} round(s)"
    )
}

#[derive(Debug, Serialize)]
struct Report {
    #[serde(flatten)]
    costs: Costs,
    #[serde(skip)]
    rounds: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    comparison: Option<Comparison>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { costs, rounds, comparison } = self;
        describe(&costs.parameters, f)?;
        writeln!(f, "upload       {}", upload(&costs.parameters, costs.upload_bytes))?;
        if let Some(traffic) = &costs.traffic {
            download(traffic, f)?;
        }
        writeln!(
            f,
            "device RAM   {} of workspace, besides stack and frames of {} bytes or more",
            HumanBytes(costs.device_workspace_bytes as u64),
            costs.min_frame_bytes
        )?;
        writeln!(
            f,
            "error bound  {:.2e}, clipping and the output's type aside",
            costs.error_bound
        )?;
        if let Some(privacy) = &costs.privacy {
            noise(privacy, *rounds, f)?;
        }
        for suggestion in costs.traffic.iter().flat_map(|traffic| &traffic.suggestions) {
            writeln!(f, "suggestion   {suggestion}")?;
        }
        if let Some(comparison) = comparison {
            write!(f, "\n{comparison}")?;
        }
        Ok(())
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let round = args.round.options()?;
    let tensors = match &args.like {
        Some(like) => Layout::read(like)?.tensors().to_vec(),
        None => vec![TensorInfo::vector(args.values.unwrap_or_default())],
    };
    let planned = round.estimate(args.clients, args.max_weight, &tensors)?;
    if let Some(warning) = advice::weak_graph(&planned.plan) {
        eprintln!("warning: {warning}");
    }

    let costs = planned.costs(args.rounds);
    let mut comparison = None;
    if args.compare {
        comparison = Some(Comparison::new(Case {
            clients: args.clients,
            values: costs.parameters.values as u64,
            precision_bits: planned.sum_bits(),
            noise: planned.tail_bound()?.into(),
        }));
    }
    if let (Some(comparison), Some(path)) = (&comparison, &args.svg) {
        let is_svg =
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
        ensure!(is_svg, "{}: the chart is an SVG; end its name in .svg", path.display());
        write_atomically(path, |file| Ok(file.write_all(comparison.chart().as_bytes())?))?;
    }

    Ok(print(&Report { costs, rounds: args.rounds, comparison }, args.json)?)
}

/// Prints a report for people, or as one JSON object.
pub(super) fn print(report: &(impl fmt::Display + Serialize), json: bool) -> io::Result<()> {
    if json {
        writeln!(io::stdout(), "{}", serde_json::to_string(report)?)
    } else {
        write!(io::stdout(), "{report}")
    }
}
