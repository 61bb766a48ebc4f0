//! `ringsum plan`.

use std::fmt;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::ensure;
use indicatif::{HumanBytes, HumanCount};
use ringsum_aggregator::{self as aggregator, Plan};
use serde::Serialize;

use crate::compare::{Case, Comparison};
use crate::files::{Tensors, write_atomically};
use crate::options::{Finish, Policy, RoundOptions, Scheme};
use crate::server::weakness;

const EXAMPLES: &str = "\
Examples:
  ringsum plan --clients 32 --values 1000000 --bits 16 --finish key
  ringsum plan --clients 10000 --like model.safetensors --json
  ringsum plan --clients 32 --values 16384000 --compare --svg regions.svg";

/// Show the parameters, bytes, device RAM and error bound that a round would have
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// How many clients the round has seats for
    #[arg(long, value_name = "N")]
    clients: u32,

    /// How many values an update has
    #[arg(long, value_name = "M", required_unless_present = "like")]
    values: Option<usize>,

    /// Count the values of this file
    #[arg(long, value_name = "FILE", conflicts_with = "values")]
    like: Option<PathBuf>,

    /// The largest weight that a client may have
    #[arg(long, value_name = "W", default_value_t = 1)]
    max_weight: u32,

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
    round: RoundOptions,
}

/// A plan's parameters, as `plan` and `simulate` show them.
#[derive(Debug, Serialize)]
pub(super) struct Parameters {
    clients: u32,
    values: usize,
    scheme: Scheme,
    n: usize,
    q_bits: u32,
    primes: Vec<u32>,
    bits: u32,
    clip: f64,
    policy: Policy,
    finish: Finish,
    neighbours: u32,
    threshold: u32,
    colluders: u32,
}

impl Parameters {
    pub fn new(plan: &Plan, clip: f64) -> Self {
        Self {
            clients: plan.clients(),
            values: plan.values(),
            scheme: if plan.scheme() == aggregator::Scheme::Bfv {
                Scheme::Bfv
            } else {
                Scheme::Ckks
            },
            n: plan.n(),
            q_bits: plan.q_bits(),
            primes: plan.primes().into(),
            bits: plan.bits(),
            clip,
            policy: if plan.policy() == aggregator::Policy::Strict {
                Policy::Strict
            } else {
                Policy::Resilient
            },
            finish: if plan.finish() == aggregator::Finish::Share {
                Finish::Share
            } else {
                Finish::Key
            },
            neighbours: plan.neighbours(),
            threshold: plan.threshold(),
            colluders: plan.colluders(),
        }
    }

    /// A client's `bytes`, with how many that is for each value.
    pub fn upload(&self, bytes: u64) -> String {
        let each = bytes as f64 / self.values.max(1) as f64;
        format!("{} a client, {each:.2} bytes a value", HumanBytes(bytes))
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { clients, scheme, n, q_bits, bits, clip, neighbours, threshold, .. } = self;
        let (values, limbs) = (HumanCount(self.values as u64), self.primes.len());
        let plural = if limbs == 1 { "" } else { "s" };
        let protocol = format!("{:?}, {:?} finish", self.policy, self.finish).to_lowercase();
        writeln!(
            f,
            "round        {clients} clients, {values} values of {bits} bits, clip ±{clip}"
        )?;
        writeln!(f, "parameters   {scheme}, n = {n}, q of {q_bits} bits in {limbs} limb{plural}")?;
        writeln!(f, "protocol     {protocol}, {neighbours} neighbours, threshold {threshold}")?;
        writeln!(
            f,
            "privacy      it takes the server and {} clients to read an update",
            self.colluders
        )
    }
}

#[derive(Debug, Serialize)]
struct Report {
    #[serde(flatten)]
    parameters: Parameters,
    noise_bound: u32,
    error_bound: f64,
    upload_bytes: u64,
    device_workspace_bytes: usize,
    min_frame_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    comparison: Option<Comparison>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.parameters)?;
        writeln!(f, "upload       {}", self.parameters.upload(self.upload_bytes))?;
        writeln!(
            f,
            "device RAM   {} of workspace, besides stack and frames of {} bytes or more",
            HumanBytes(self.device_workspace_bytes as u64),
            self.min_frame_bytes
        )?;
        writeln!(f, "error bound  {:.2e}, clipping and the output's type aside", self.error_bound)?;
        self.comparison.iter().try_for_each(|comparison| write!(f, "\n{comparison}"))
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let counted = args.like.as_ref().map(Tensors::read).transpose()?;
    let values = counted.map(|like| like.layout().values()).or(args.values).unwrap_or_default();
    let mut options = args.round.for_planner(args.clients, values);
    options.max_weight = args.max_weight;
    let plan = Plan::new(&options)?;
    weakness::warning(&plan).inspect(|warning| eprintln!("warning: {warning}"));

    let total_weight = u64::from(args.clients) * u64::from(args.max_weight);
    let comparison = args.compare.then(|| {
        // A preset takes the worst case for its noise, so our own bound comes from the planner's set.
        (options.preset, options.bits) = (None, Some(2));
        Plan::new(&options).map(|planned| {
            Comparison::new(Case {
                clients: args.clients,
                values: values as u64,
                precision_bits: plan.bits() + total_weight.next_power_of_two().ilog2(),
                noise: planned.noise_bound().into(),
            })
        })
    });
    let comparison = comparison.transpose()?;
    if let (Some(comparison), Some(path)) = (&comparison, &args.svg) {
        let is_svg =
            path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
        ensure!(is_svg, "{}: the chart is an SVG; end its name in .svg", path.display());
        write_atomically(path, |file| Ok(file.write_all(comparison.chart().as_bytes())?))?;
    }

    let report = Report {
        parameters: Parameters::new(&plan, options.clip),
        noise_bound: plan.noise_bound(),
        error_bound: if args.round.sum {
            plan.sum_error_bound(total_weight)
        } else {
            plan.error_bound()
        },
        upload_bytes: plan.upload_bytes(),
        device_workspace_bytes: plan.device_workspace_bytes(),
        min_frame_bytes: plan.min_frame(),
        comparison,
    };
    Ok(print(&report, args.json)?)
}

/// Prints a report for people, or as one JSON object.
pub(super) fn print(report: &(impl fmt::Display + Serialize), json: bool) -> io::Result<()> {
    if json {
        writeln!(io::stdout(), "{}", serde_json::to_string(report)?)
    } else {
        write!(io::stdout(), "{report}")
    }
}
