//! From a round's options and tensors to its plan and its clauses.

use std::ops::Range;

use ringsum_aggregator::{self as aggregator, Options, Plan};
use ringsum_client::{Clause, Encoding};
use ringsum_tensors::{
    files::TensorInfo,
    update::{Clauses, Schema, TrainerConfig},
};
use serde::Serialize;

use crate::{
    error::Error,
    noise::{self, Privacy},
    options::{Finish, Policy, RoundOptions, Scheme},
};

/// The most settings, and the most metrics.
const MAX_NAMES: usize = 256;
/// The bits that `--error` leaves for integers, as a round has by default.
const INTEGER_BITS: u32 = 22;

/// What a round averages, and what it tells its trainers.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    /// The tensors, in the order of their values.
    pub tensors: &'a [TensorInfo],
    /// The names of the metrics.
    pub metrics: &'a [String],
    /// The settings.
    pub config: &'a TrainerConfig,
}

/// A round's plan, with the clauses that it needs: none, if wire version 1 can carry it.
#[derive(Clone, Debug)]
pub struct Planned {
    /// Its values include those that the clauses add.
    pub plan: Plan,
    /// The clauses.
    pub clauses: Clauses,
    /// The planner's options, as they were given.
    pub options: Options,
    /// What the plan's bound on a mean is multiplied by, for the tensor with the largest clip.
    coarseness: f64,
    sum: bool,
    delta: Option<f64>,
}

impl Planned {
    /// `options` come from [`RoundOptions::for_planner`], with whatever the caller knows beside.
    pub fn new(round: &RoundOptions, options: Options, subject: Subject) -> Result<Self, Error> {
        noise::check(round, subject.metrics)?;
        check(round, subject)?;
        let floats = floats(round, options.clip, subject.tensors)?;
        let largest = floats.iter().map(|(_, clip)| *clip).reduce(f64::max);
        let coarseness = largest.map_or(1.0, |largest| largest / options.clip);
        let plan_for = |values| {
            let mut options = options;
            options.values = values;
            let Some(error) = round.error else { return Plan::new(&options).map_err(unplannable) };
            if options.preset.is_none() && options.noise.is_none() {
                options.bits = options.bits.or_else(|| integer_bits(subject.tensors));
            }
            let weight = if round.sum { total_weight(&options) as f64 } else { 1.0 };
            Plan::for_error(&options, error / coarseness / weight).map_err(unplannable)
        };

        let mut plan = plan_for(options.values)?;
        let mut clauses = Clauses::default();
        let has_clips = floats.iter().any(|(_, clip)| *clip != options.clip);
        if options.noise.is_some() {
            // A count of what was clipped would depend on the data, outside the bound.
            (clauses, _) = write(round, subject, &[], plan.encoding(), options.values);
            clauses.add(Clause::Noise);
        } else if round.deltas
            || has_clips
            || !subject.metrics.is_empty()
            || !subject.config.is_empty()
        {
            // Digits are values too, so the plan is made again, until its own digits are no smaller.
            loop {
                let (encoding, values) = (plan.encoding(), options.values);
                let end;
                (clauses, end) = write(round, subject, &floats, encoding, values);
                plan = plan_for(end)?;
                if room(plan.encoding()) >= room(encoding) {
                    break;
                }
            }
        }
        Ok(Self { plan, clauses, options, coarseness, sum: round.sum, delta: round.dp_delta })
    }

    /// What this many such rounds give and cost, with `roster` updates in each, if they have noise.
    pub fn privacy(&self, rounds: u64, roster: u64) -> Option<Privacy> {
        Privacy::new(&self.plan, self.delta, rounds, roster)
    }

    /// The parameters, to show.
    pub fn parameters(&self) -> Parameters {
        let plan = &self.plan;
        Parameters {
            clients: plan.clients(),
            values: self.options.values,
            scheme: if plan.scheme() == aggregator::Scheme::Bfv {
                Scheme::Bfv
            } else {
                Scheme::Ckks
            },
            n: plan.n(),
            q_bits: plan.q_bits(),
            primes: plan.primes().into(),
            bits: plan.bits(),
            clip: self.options.clip,
            policy: match plan.policy() {
                aggregator::Policy::Strict => Policy::Strict,
                aggregator::Policy::Trustee => Policy::Trustee,
                _ => Policy::Resilient,
            },
            finish: if plan.finish() == aggregator::Finish::Share {
                Finish::Share
            } else {
                Finish::Key
            },
            neighbours: plan.neighbours(),
            threshold: plan.threshold(),
            colluders: plan.colluders(),
            trustees: plan.trustees(),
        }
    }

    /// What the round would cost and how precise it would be, and the privacy of this many.
    pub fn costs(&self, rounds: u64) -> Costs {
        let plan = &self.plan;
        let bound = if self.sum {
            plan.sum_error_bound(total_weight(&self.options))
        } else {
            plan.error_bound()
        };
        Costs {
            parameters: self.parameters(),
            noise_bound: plan.noise_bound(),
            error_bound: bound * self.coarseness,
            upload_bytes: plan.upload_bytes(),
            device_workspace_bytes: plan.device_workspace_bytes(),
            min_frame_bytes: plan.min_frame(),
            privacy: self.privacy(rounds, plan.clients().into()),
        }
    }
}

fn check(round: &RoundOptions, Subject { metrics, config, .. }: Subject) -> Result<(), Error> {
    if round.trustees.is_some() && round.policy != Some(Policy::Trustee) {
        return Err(invalid("--trustees needs --policy trustee"));
    }
    if round.deltas && round.sum {
        return Err(invalid("--deltas adds a mean to the model; leave out --sum"));
    }
    if let Some(error) = round.error.filter(|error| !(error.is_finite() && *error > 0.0)) {
        return Err(unplannable(aggregator::PlanError::ErrorBound(error)));
    }
    if metrics.len().max(config.len()) > MAX_NAMES {
        return Err(invalid(format!(
            "a round has at most {MAX_NAMES} metrics, and as many settings"
        )));
    }
    let is_bad = |name: &&String| name.is_empty() || name.contains(char::is_control);
    if let Some(name) = metrics.iter().chain(config.keys()).find(is_bad) {
        return Err(invalid(format!("a metric or a setting needs a printable name, not {name:?}")));
    }
    match metrics.iter().enumerate().find(|(index, name)| metrics[..*index].contains(name)) {
        Some((_, name)) => Err(invalid(format!("--metrics names {name:?} twice"))),
        None => Ok(()),
    }
}

/// The values of each tensor of floats that has any, with its clip.
fn floats(
    round: &RoundOptions,
    plain: f64,
    tensors: &[TensorInfo],
) -> Result<Vec<(Range<usize>, f64)>, Error> {
    if round.clips.len() > MAX_NAMES * 4 {
        return Err(invalid(format!(
            "a round has at most {} clips; a * matches any text",
            MAX_NAMES * 4
        )));
    }
    for own in &round.clips {
        let (name, clip) = (&own.tensors, own.clip);
        if !(1e-100..=1e100).contains(&clip) {
            let range = "a positive number from 1e-100 to 1e100";
            return Err(invalid(format!("the --clip of {name:?} must be {range}, not {clip:e}")));
        }
        if !tensors.iter().any(|info| info.dtype.is_float() && own.matches(&info.name)) {
            let hint = match tensors.iter().find(|info| info.dtype.is_float()) {
                _ if tensors.iter().any(|info| own.matches(&info.name)) => {
                    "integers are never clipped".into()
                }
                Some(info) if !info.name.is_empty() => {
                    format!("give a whole name such as {:?}, or use *", info.name)
                }
                _ => "there is none with a name, so use a plain --clip X".into(),
            };
            return Err(invalid(format!("--clip {name:?} matches no tensor of floats; {hint}")));
        }
    }
    let (mut floats, mut end) = (Vec::new(), 0_usize);
    for info in tensors {
        let values = end..end.saturating_add(info.values());
        end = values.end;
        if info.dtype.is_float() && !values.is_empty() {
            let own = round.clips.iter().rfind(|own| own.matches(&info.name));
            floats.push((values, own.map_or(plain, |own| own.clip)));
        }
    }
    Ok(floats)
}

/// The clauses of a round of wire version 2 whose tensors have this many values, and where the values
/// that they add end. It counts what is clipped of `floats`.
fn write(
    round: &RoundOptions,
    subject: Subject,
    floats: &[(Range<usize>, f64)],
    encoding: Encoding,
    values: usize,
) -> (Clauses, usize) {
    let (mut clauses, mut end) = (Clauses::default(), values);
    let mut digits = |bits| {
        end += encoding.digits(bits);
        end - encoding.digits(bits)..end
    };
    if round.deltas {
        clauses.add(Clause::Deltas);
    }
    subject.config.iter().for_each(|(key, value)| clauses.set(key, value));
    for name in subject.metrics {
        clauses.add(Clause::Metric { name, digits: digits(Encoding::METRIC_BITS) });
    }
    for (values, clip) in floats.iter().cloned() {
        if clip != encoding.clip() {
            clauses.add(Clause::Clip { values: values.clone(), clip });
        }
        if !round.no_clip_counts {
            clauses.add(Clause::ClipCount {
                digits: digits(Schema::count_bits(values.len())),
                values,
            });
        }
    }
    (clauses, end)
}

/// The bits that these tensors' integers may need, or their differences, if there are any.
fn integer_bits(tensors: &[TensorInfo]) -> Option<u32> {
    let integers = tensors.iter().filter(|info| !info.dtype.is_float());
    integers.map(|info| INTEGER_BITS.min(8 * info.dtype.width() as u32 + 1)).max()
}

/// The largest integer that a value holds.
fn room(encoding: Encoding) -> i128 {
    encoding.limit() / encoding.unit()
}

fn total_weight(options: &Options) -> u64 {
    u64::from(options.clients) * u64::from(options.max_weight)
}

fn unplannable(error: aggregator::PlanError) -> Error {
    invalid(crate::spelling::with_flags(&error))
}

fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}

/// A round's parameters, as `plan` and `simulate` report them.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "docs/commands.md explains each")]
pub struct Parameters {
    pub clients: u32,
    pub values: usize,
    pub scheme: Scheme,
    pub n: usize,
    pub q_bits: u32,
    pub primes: Vec<u32>,
    pub bits: u32,
    pub clip: f64,
    pub policy: Policy,
    pub finish: Finish,
    pub neighbours: u32,
    pub threshold: u32,
    pub colluders: u32,
    pub trustees: usize,
}

/// What `plan` reports.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "docs/commands.md explains each")]
pub struct Costs {
    #[serde(flatten)]
    pub parameters: Parameters,
    pub noise_bound: u32,
    pub error_bound: f64,
    pub upload_bytes: u64,
    pub device_workspace_bytes: usize,
    pub min_frame_bytes: usize,
    #[serde(flatten)]
    pub privacy: Option<Privacy>,
}
