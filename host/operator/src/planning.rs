//! From a round's policy and tensors to its plan and its clauses.

use std::ops::Range;

use ringsum_aggregator::{self as aggregator, Options, Plan};
use ringsum_client::{Clause, Encoding};
use ringsum_tensors::{
    files::{Layout, TensorInfo},
    update::{Clauses, Schema},
};
use serde::Serialize;

use crate::{
    deadlines::DeadlineSeconds,
    error::Error,
    noise::Privacy,
    options::{Finish, Name, OptionError, Policy, RoundOptions, Scheme},
    policy::{Clips, Mode, Noisy, Plain, Precision, Protocol, RoundPolicy, Statistic},
    request::RoundRequest,
    traffic::Traffic,
};

/// The bits that `--error` leaves for integers, as a round has by default.
const INTEGER_BITS: u32 = 22;

/// A round's plan, with the clauses that it needs: none, if wire version 1 can carry it.
#[derive(Clone, Debug)]
pub struct Planned {
    /// Its values include those that the clauses add.
    pub plan: Plan,
    /// The clauses.
    pub clauses: Clauses,
    /// The planner's options, with the tensors' values alone.
    options: Options,
    /// What the plan's bound on a mean is multiplied by, for the tensor with the largest clip.
    coarseness: f64,
    statistic: Statistic,
    delta: Option<f64>,
    /// Only an [estimate](RoundRequest::estimate) has it.
    traffic: Option<Traffic>,
}

/// The values of a tensor of floats, and their clip.
struct ClippedRange {
    values: Range<usize>,
    clip: f64,
}

impl RoundOptions {
    /// The plan that a round of these tensors would have. They may have more values than a file can.
    pub fn estimate(
        self,
        clients: u32,
        max_weight: u32,
        tensors: &[TensorInfo],
    ) -> Result<Planned, Error> {
        let unused = Layout::new(vec![TensorInfo::vector(1)]).map_err(Error::invalid)?;
        let request = RoundRequest {
            options: self,
            clients: Some(clients),
            max_weight: Some(max_weight),
            ..RoundRequest::new(unused)
        };
        request.estimate(tensors)
    }
}

impl RoundRequest {
    /// The plan that this round would have with these tensors. It needs no model, and passes over the
    /// options that no plan depends on.
    pub fn estimate(&self, tensors: &[TensorInfo]) -> Result<Planned, Error> {
        let planned = self.plan_alone(tensors)?;
        Ok(Planned { traffic: Some(self.traffic(&planned, tensors)), ..planned })
    }

    /// An [estimate](Self::estimate) without its traffic.
    pub(crate) fn plan_alone(&self, tensors: &[TensorInfo]) -> Result<Planned, Error> {
        let mut request = Self {
            sample: None,
            only: None,
            standing: None,
            deadlines: DeadlineSeconds::default(),
            ..self.clone()
        };
        request.options.deltas |= request.options.dp_noise.is_some();
        request.parse()?.plan_tensors(self.clients.unwrap_or(0), tensors)
    }
}

impl RoundPolicy<'_> {
    /// Plans the round for this many seats.
    pub fn plan(&self, seats: u32) -> Result<Planned, Error> {
        self.plan_tensors(seats, self.layout.tensors())
    }

    fn plan_tensors(&self, seats: u32, tensors: &[TensorInfo]) -> Result<Planned, Error> {
        let mut options = Options::new(seats, tensors.iter().map(TensorInfo::values).sum());
        options.min_roster = self.min_roster;
        options.bits = self.precision.bits;
        options.scheme = self.precision.scheme.map(Into::into);
        set_protocol(&mut options, self.protocol());
        match &self.mode {
            Mode::Plain(plain) => self.plan_plain(plain, options, tensors),
            Mode::Noisy(noisy) => self.plan_noisy(noisy, options),
        }
    }

    fn plan_plain(
        &self,
        plain: &Plain,
        mut options: Options,
        tensors: &[TensorInfo],
    ) -> Result<Planned, Error> {
        let heaviest = self.public_weights().and_then(|weights| weights.values().max().copied());
        options.max_weight = plain.max_weight.or(heaviest).unwrap_or(1);
        options.clip = plain.clips.default;
        options.preset = plain.preset.map(Into::into);
        if self.precision.error.is_some() && plain.preset.is_none() {
            options.bits = options.bits.or_else(|| integer_bits(tensors));
        }

        let floats = clipped_ranges(&plain.clips, tensors)?;
        let largest = floats.iter().map(|range| range.clip).reduce(f64::max);
        let coarseness = largest.map_or(1.0, |largest| largest / options.clip);
        let weight = match plain.statistic {
            Statistic::Sum => total_weight(&options) as f64,
            Statistic::Mean | Statistic::Deltas => 1.0,
        };
        let error = self.precision.error.map(|error| error / coarseness / weight);

        let precision = Precision { error, ..self.precision };
        let integers = integer_ranges(tensors);
        let plan_for = |values| {
            let digits = options.values..values;
            cheapest(options, values, precision, &[&integers[..], &[digits]].concat())
        };

        let mut plan = plan_for(options.values)?;
        let mut clauses = self.common_clauses();
        let needs_clauses = plain.statistic == Statistic::Deltas
            || !self.config.is_empty()
            || !plain.metrics.is_empty()
            || floats.iter().any(|range| range.clip != options.clip);
        if needs_clauses {
            // Digits are values too, so the plan is made again, until its own digits are no smaller.
            loop {
                let encoding = plan.encoding();
                let values =
                    add_plain_clauses(&mut clauses, plain, &floats, encoding, options.values);
                plan = plan_for(values)?;
                if room(plan.encoding()) >= room(encoding) {
                    break;
                }
                clauses = self.common_clauses();
            }
        }
        Ok(Planned {
            plan,
            clauses,
            options,
            coarseness,
            statistic: plain.statistic,
            delta: None,
            traffic: None,
        })
    }

    /// Such a round counts nothing that was clipped: that would depend on the data, outside the bound.
    fn plan_noisy(&self, noisy: &Noisy, mut options: Options) -> Result<Planned, Error> {
        options.clip = noisy.clip;
        options.noise = Some(noisy.multiplier);
        let mut clauses = self.common_clauses();
        clauses.add(Clause::Noise);
        Ok(Planned {
            plan: cheapest(options, options.values, self.precision, &[])?,
            clauses,
            options,
            coarseness: 1.0,
            statistic: Statistic::Deltas,
            delta: Some(noisy.delta),
            traffic: None,
        })
    }

    /// The clauses that a round can have with DP noise or without.
    fn common_clauses(&self) -> Clauses {
        let mut clauses = Clauses::default();
        if self.statistic() == Statistic::Deltas {
            clauses.add(Clause::Deltas);
        }
        for (key, value) in self.config {
            clauses.set(key, value);
        }
        clauses
    }
}

fn set_protocol(options: &mut Options, protocol: Protocol) {
    match protocol {
        Protocol::Strict { finish, output_client, .. } => {
            options.policy = aggregator::Policy::Strict;
            options.finish = finish.into();
            options.hidden_output = output_client.is_some();
        }
        Protocol::PublicWeights { output_client, .. } => {
            options.policy = aggregator::Policy::Strict;
            options.finish = aggregator::Finish::Share;
            options.public_weights = true;
            options.hidden_output = output_client.is_some();
        }
        Protocol::Resilient { finish, corrupt, lost, output_client } => {
            options.policy = aggregator::Policy::Resilient;
            options.finish = finish.into();
            options.corrupt = corrupt;
            options.lost = lost;
            options.hidden_output = output_client.is_some();
        }
        Protocol::Trustee(trustees) => {
            options.policy = aggregator::Policy::Trustee;
            options.trustees = trustees.count;
        }
    }
}

/// The cheapest plan for this many values, within a bound on the mean's error if there is one. The sums
/// of the `exact` ones lose no bits.
fn cheapest(
    mut options: Options,
    values: usize,
    precision: Precision,
    exact: &[Range<usize>],
) -> Result<Plan, Error> {
    options.values = values;
    let plan = match precision.error {
        error if precision.compress => Plan::compressed(&options, error, exact),
        Some(error) => Plan::for_error(&options, error),
        None => Plan::new(&options),
    };
    plan.map_err(Error::invalid)
}

/// Each tensor of floats that has any values, with its clip.
fn clipped_ranges(clips: &Clips, tensors: &[TensorInfo]) -> Result<Vec<ClippedRange>, OptionError> {
    use Name::Clip;

    for own in clips.by_tensor {
        if tensors.iter().any(|info| info.dtype.is_float() && own.matches(&info.name)) {
            continue;
        }
        let hint = match tensors.iter().find(|info| info.dtype.is_float()) {
            _ if tensors.iter().any(|info| own.matches(&info.name)) => {
                "integers are never clipped".into()
            }
            Some(info) if !info.name.is_empty() => {
                format!("give a whole name such as {:?}, or use *", info.name)
            }
            _ => format!("there is none with a name, so use a plain {Clip} X"),
        };
        let name = &own.tensors;
        return Err(Clip.refused(format!("{Clip} {name:?} matches no tensor of floats; {hint}")));
    }
    let mut ranges = Vec::new();
    let mut end = 0_usize;
    for info in tensors {
        let values = end..end.saturating_add(info.values());
        end = values.end;
        if info.dtype.is_float() && !values.is_empty() {
            let own = clips.by_tensor.iter().rfind(|own| own.matches(&info.name));
            ranges.push(ClippedRange { values, clip: own.map_or(clips.default, |own| own.clip) });
        }
    }
    Ok(ranges)
}

/// The values of each tensor of integers.
fn integer_ranges(tensors: &[TensorInfo]) -> Vec<Range<usize>> {
    let mut ranges = Vec::new();
    let mut end = 0_usize;
    for info in tensors {
        let values = end..end.saturating_add(info.values());
        end = values.end;
        if !info.dtype.is_float() {
            ranges.push(values);
        }
    }
    ranges
}

/// Adds the clauses for metrics and clips. Their digits follow the tensors' `values`. Returns the
/// number of values with those digits.
fn add_plain_clauses(
    clauses: &mut Clauses,
    plain: &Plain,
    floats: &[ClippedRange],
    encoding: Encoding,
    values: usize,
) -> usize {
    let mut end = values;
    let mut reserve = |bits| {
        let start = end;
        end += encoding.digits(bits);
        start..end
    };
    for name in plain.metrics {
        clauses.add(Clause::Metric { name, digits: reserve(Encoding::METRIC_BITS) });
    }
    for ClippedRange { values, clip } in floats {
        if *clip != encoding.clip() {
            clauses.add(Clause::Clip { values: values.clone(), clip: *clip });
        }
        if plain.clips.are_counted {
            let digits = reserve(Schema::count_bits(values.len()));
            clauses.add(Clause::ClipCount { digits, values: values.clone() });
        }
    }
    end
}

impl Planned {
    /// What this many such rounds give and cost, with `roster` updates in each, if they have noise.
    pub fn privacy(&self, rounds: u64, roster: u64) -> Option<Privacy> {
        Privacy::new(&self.plan, self.delta, rounds, roster)
    }

    /// The planner's own bound on the summed RLWE error, where a preset takes the worst case.
    pub fn tail_bound(&self) -> Result<u32, Error> {
        let mut options = self.options;
        options.preset = None;
        options.bits = Some(2);
        options.noise = None;
        Ok(Plan::new(&options).map_err(Error::invalid)?.noise_bound())
    }

    /// The bits of the largest weighted sum.
    pub fn sum_bits(&self) -> u32 {
        self.plan.bits() + total_weight(&self.options).next_power_of_two().ilog2()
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
            sent_bits: plan.sent_bits(),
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
        let bound = if self.statistic == Statistic::Sum {
            plan.sum_error_bound(total_weight(&self.options))
        } else {
            plan.error_bound()
        };
        Costs {
            parameters: self.parameters(),
            noise_bound: plan.noise_bound(),
            error_bound: bound * self.coarseness,
            upload_bytes: plan.upload_bytes(),
            traffic: self.traffic.clone(),
            device_workspace_bytes: plan.device_workspace_bytes(),
            min_frame_bytes: plan.min_frame(),
            privacy: self.privacy(rounds, plan.clients().into()),
        }
    }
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

/// A round's parameters, as `plan` and `simulate` report them.
#[derive(Clone, Debug, Serialize)]
#[allow(missing_docs, reason = "docs/commands.md explains each")]
pub struct Parameters {
    pub clients: u32,
    pub values: usize,
    pub scheme: Scheme,
    pub n: usize,
    pub q_bits: u32,
    pub sent_bits: u32,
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
    #[serde(flatten)]
    pub traffic: Option<Traffic>,
    pub device_workspace_bytes: usize,
    pub min_frame_bytes: usize,
    #[serde(flatten)]
    pub privacy: Option<Privacy>,
}
