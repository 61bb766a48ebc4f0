//! From the operator's request to a [`Spec`], with what only the server knows.

use std::collections::BTreeMap;

use ringsum_aggregator::{Cohort, Spec, Standing};
use ringsum_operator::{
    StandingRole,
    api::check_model,
    policy::{RoundPolicy, Seats},
    spelling::with_flags,
};
use tokio::runtime::Handle;

use super::seating;
use crate::{
    base::{
        Error, Limits,
        error::{Damaged, Invalid, TooLarge},
    },
    rounds::{RoundManager, RoundTable},
};

/// The round, and what its model shows of its ranges. This blocks while it asks the trustees.
pub(super) fn build(
    policy: &RoundPolicy,
    manager: &RoundManager,
    number: u64,
    model: Vec<u8>,
) -> Result<(Spec, Vec<String>), Error> {
    let limits = &manager.context.limits;
    let registry = &manager.peers.registry;
    check_sizes(policy, limits, model.len())?;
    let weight = |(name, &weight): (&String, _)| Ok((registry.id(name)?, weight));
    let public_weights = policy.public_weights().into_iter().flatten().map(weight);
    let public_weights = public_weights.collect::<Result<BTreeMap<_, _>, Error>>()?;
    let standing = standing(policy.standing(), &manager.table)?;
    let enrolled = registry.enrolled() as u32;
    let only = seating::choose(policy, manager)?;
    let given = match policy.seats() {
        Seats::FirstCome { count, .. } => count,
        Seats::Drawn { .. } => None,
    };
    let seats = given.unwrap_or(match (&standing, public_weights.len()) {
        (Standing::Resume(cohort), _) => cohort.seats(),
        (_, 0) => only.as_ref().map_or(enrolled, |only| only.len() as u32),
        (_, weighted) => weighted as u32,
    });

    let needed = policy.min_roster();
    if seats < needed && given.is_none() && seats == enrolled {
        return Err(Invalid::TooFewEnrolled { needed, enrolled }.into());
    }
    let (mut spec, warnings) = policy.spec(number, seats, model)?;
    if spec.plan.min_frame() > limits.max_frame {
        return Err(TooLarge::Frame { needed: spec.plan.min_frame() }.into());
    }

    spec.enrolled = enrolled.max(seats);
    spec.public_weights = public_weights;
    spec.output_client = policy.output_client().map(|n| registry.id(n)).transpose()?;
    spec.standing = standing;
    spec.only = only;
    if spec.plan.trustees() > 0 {
        spec.trustees = Handle::current().block_on(manager.peers.trustees.offers())?;
    }
    spec.check().map_err(|error| Invalid::Round { cause: with_flags(&error) })?;
    Ok((spec, warnings))
}

fn check_sizes(policy: &RoundPolicy, limits: &Limits, model_len: usize) -> Result<(), Error> {
    let values = policy.layout().values();
    if values > limits.max_values {
        return Err(TooLarge::Values { values, most: limits.max_values }.into());
    }
    let needed = policy.layout().bytes();
    if model_len != 0 && model_len != needed {
        return Err(Invalid::ModelLength { given: model_len, needed }.into());
    }
    Ok(check_model(model_len, limits.max_model_bytes)?)
}

fn standing(role: Option<StandingRole>, table: &RoundTable) -> Result<Standing, Error> {
    Ok(match role {
        None => Standing::No,
        Some(StandingRole::Found) => Standing::Found,
        Some(StandingRole::Resume) => {
            let stored = table.standing_cohort()?.ok_or(Invalid::NoStandingCohort)?;
            let cohort = Cohort::from_bytes(&stored);
            Standing::Resume(cohort.map_err(|cause| Damaged::StandingCohort { cause })?)
        }
    })
}
