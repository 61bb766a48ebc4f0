//! What a round that is done gives its operator: the result, and what its sums say beside it.

use std::sync::Arc;

use ringsum_aggregator::{self as aggregator, Round, Staging};
use ringsum_client::Clause;
use ringsum_tensors::{
    files::{Problem, Tensors, zeroed},
    update::{Aggregate, Clauses, Collector, Description, Schema, Summariser, Summary},
};

use crate::error::Error;

/// Sums read at a time, under the round's lock.
const CHUNK: usize = 1 << 14;

/// A round that is done, with its staging. A server lets it be read under a lock, a little at a time.
pub trait ReadRound {
    /// The round's staging.
    type Staging: Staging;

    /// Lets `work` read the round. It may be called again, after a wait for the disk.
    fn with_round<T>(
        &self,
        work: impl FnMut(&Round, &Self::Staging) -> Result<T, aggregator::Error>,
    ) -> Result<T, Error>;
}

impl<S: Staging> ReadRound for (&Round, &S) {
    type Staging = S;

    fn with_round<T>(
        &self,
        mut work: impl FnMut(&Round, &S) -> Result<T, aggregator::Error>,
    ) -> Result<T, Error> {
        work(self.0, self.1).map_err(|error| Error::Conflict(error.to_string()))
    }
}

/// What each of a round's values means.
pub fn schema(spec: &aggregator::Spec) -> Result<Schema, Problem> {
    let mut clauses = Clauses::default();
    if !spec.clauses().all(|clause| clauses.add(clause)) {
        return Err(Problem("the round has a clause of a later release; use that".into()));
    }
    if spec.plan.cost().is_some() {
        clauses.add(Clause::Noise);
    }
    Schema::new(
        Description::from_bytes(&spec.layout)?,
        spec.plan.encoding(),
        spec.plan.values(),
        &clauses,
    )
}

/// A round's result, and the most that any of its values is off.
pub fn collect(round: &impl ReadRound) -> Result<(Aggregate, f64), Error> {
    let aggregate = collect_with(round, collector(round, None)?)?;
    let error_bound =
        round.with_round(|round, _| Ok(aggregate.error_bound(&roster_plan(round))))?;
    Ok((aggregate, error_bound))
}

/// A copy of a round's model, if its types may round the round's changes away. Without differences
/// the round itself drops its model before there is a result to compare.
pub fn reference_model(spec: &aggregator::Spec) -> Option<Arc<Tensors>> {
    let schema = schema(spec).ok().filter(|schema| schema.has_half_floats() && !schema.deltas())?;
    Tensors::new(schema.layout().clone(), spec.model.clone()).ok().map(Arc::new)
}

/// What takes a round's sums, and compares them with any [`reference_model`].
pub fn collector(
    round: &impl ReadRound,
    reference: Option<Arc<Tensors>>,
) -> Result<Collector, Error> {
    let (schema, total_weight) = open(round)?;
    let model = schema.deltas().then(|| {
        let mut data =
            zeroed(schema.layout().bytes()).map_err(|problem| Error::TooLarge(problem.0))?;
        round.with_round(|round, staging| round.read_model(staging, &mut data))?;
        Tensors::new(schema.layout().clone(), data).map(Arc::new).map_err(conflict)
    });
    Collector::new(schema, total_weight, model.transpose()?.or(reference)).map_err(conflict)
}

/// A round's result, as its [`collector`] makes it.
pub fn collect_with(round: &impl ReadRound, mut collector: Collector) -> Result<Aggregate, Error> {
    read(round, |sums| collector.push(sums))?;
    collector.finish().map_err(conflict)
}

/// What the operator should know of a round's result, without the result.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ResultSummary {
    /// The metrics, the counts, and every warning.
    pub summary: Summary,
    /// The most that a float is off, clipping and the rounding to its type aside.
    pub error_bound: f64,
}

/// Goes through a round's sums once, and compares them with any [`reference_model`].
pub fn summarise(
    round: &impl ReadRound,
    reference: Option<Arc<Tensors>>,
) -> Result<ResultSummary, Error> {
    let (schema, total_weight) = open(round)?;
    let mut summary = if schema.types_matter() || reference.is_some() {
        let aggregate = collect_with(round, collector(round, reference)?)?;
        let mut summary = aggregate.summary().clone();
        summary.warnings.extend_from_slice(aggregate.warnings());
        summary
    } else {
        let mut summariser = Summariser::new(schema.clone(), total_weight);
        read(round, |sums| summariser.push(sums))?;
        let mut summary = summariser.finish().map_err(conflict)?;
        summary.warnings.extend(schema.note_on_types());
        summary
    };
    let (error_bound, capped) = round.with_round(|round, _| {
        Ok((
            schema.error_bound(&roster_plan(round), total_weight),
            capped_weights(round, total_weight),
        ))
    })?;
    summary.warnings.extend(schema.missed_error(error_bound).into_iter().chain(capped));
    Ok(ResultSummary { summary, error_bound })
}

fn roster_size(round: &Round) -> usize {
    round.status().clients.iter().filter(|client| client.on_roster).count()
}

/// The plan whose error bounds are those of the round's roster. Only compression makes them differ.
fn roster_plan(round: &Round) -> aggregator::Plan {
    let plan = round.plan();
    if plan.is_compressed() { plan.for_roster(roster_size(round)) } else { plan.clone() }
}

/// Under trustee a weight that is too large is clamped, which shows only if all of them were.
fn capped_weights(round: &Round, total_weight: u64) -> Option<String> {
    let most = round.announcement().max_weight();
    let roster = || roster_size(round) as u64;
    let is_capped =
        round.plan().trustees() > 0 && most > 1 && total_weight == roster() * u64::from(most);
    is_capped.then(|| {
        format!("every weight is {most}, the limit, so some were probably clamped; a larger --max-weight keeps them")
    })
}

fn open(round: &impl ReadRound) -> Result<(Arc<Schema>, u64), Error> {
    let (schema, total_weight) = round.with_round(|round, _| {
        Ok((schema(round.spec()), round.total_weight().ok_or(aggregator::Error::NoSums)?))
    })?;
    Ok((Arc::new(schema.map_err(|problem| Error::Storage(problem.0))?), total_weight))
}

fn read(round: &impl ReadRound, mut take: impl FnMut(&[i128])) -> Result<(), Error> {
    let values = round.with_round(|round, _| Ok(round.plan().values()))?;
    let mut sums = vec![0; CHUNK];
    for start in (0..values).step_by(CHUNK) {
        let sums = &mut sums[..CHUNK.min(values - start)];
        round.with_round(|round, staging| round.read_sums(staging, start, sums))?;
        take(sums);
    }
    Ok(())
}

fn conflict(problem: Problem) -> Error {
    Error::Conflict(problem.0)
}
