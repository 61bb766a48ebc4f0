//! From the operator's request to a [`Spec`], with what only the server knows.

use ringsum_aggregator::{Cohort, Spec, Standing};
use ringsum_operator::{RoundRequest, StandingRole, api::check_model};
use tokio::runtime::Handle;

use super::{Error, Hub, seating};

/// The round, and what its model shows of its ranges.
pub(super) fn spec(
    request: &RoundRequest,
    hub: &Hub,
    number: u64,
    model: Vec<u8>,
) -> Result<(Spec, Vec<String>), Error> {
    check_sizes(request, hub, model.len())?;
    let weight = |(name, &weight): (&String, _)| Ok((hub.registry.id(name)?, weight));
    let public_weights = request.public_weights.iter().map(weight).collect::<Result<_, _>>()?;
    let (standing, enrolled) = (standing(request, hub)?, hub.registry.enrolled() as u32);
    let only = seating::choose(request, hub)?;
    let seats = request.clients.unwrap_or(match (&standing, request.public_weights.len()) {
        (Standing::Resume(cohort), _) => cohort.seats(),
        (_, 0) => only.as_ref().map_or(enrolled, |only| only.len() as u32),
        (_, weighted) => weighted as u32,
    });

    let options = request.options.for_planner(seats, 0);
    if seats < options.min_roster && request.clients.is_none() && seats == enrolled {
        return Err(Error::Invalid(format!(
            "a round needs {} clients, and {enrolled} are enrolled; `ringsum enroll` adds more",
            options.min_roster
        )));
    }
    let (mut spec, warnings) = request.bare_spec(number, seats, model)?;
    if spec.plan.min_frame() > hub.limits.max_frame {
        let least = spec.plan.min_frame();
        return Err(Error::TooLarge(format!("this round needs `serve --max-frame {least}`")));
    }

    spec.enrolled = enrolled.max(seats);
    spec.public_weights = public_weights;
    spec.output_client = request.output_client.as_ref().map(|n| hub.registry.id(n)).transpose()?;
    spec.standing = standing;
    spec.only = only;
    if spec.plan.trustees() > 0 {
        spec.trustees = Handle::current().block_on(hub.trustees.offers(hub.directory.secret()))?;
    }
    spec.check().map_err(invalid)?;
    Ok((spec, warnings))
}

fn check_sizes(request: &RoundRequest, hub: &Hub, model: usize) -> Result<(), Error> {
    let (values, most) = (request.layout.values(), hub.limits.max_values);
    if values > most {
        return Err(Error::TooLarge(format!(
            "an update would have {values} values, and the limit is {most}; average it in \
                 parts, or raise `serve --max-values`"
        )));
    }
    if model != 0 && model != request.layout.bytes() {
        let needed = request.layout.bytes();
        return Err(invalid(format!("the model has {model} bytes, but its layout {needed}")));
    }
    check_model(model, hub.limits.max_model_bytes)
}

fn standing(request: &RoundRequest, hub: &Hub) -> Result<Standing, Error> {
    Ok(match request.standing {
        None => Standing::No,
        Some(StandingRole::Found) => Standing::Found,
        Some(StandingRole::Resume) => {
            let stored = hub.backend.ledger().cohort()?.ok_or_else(|| {
                invalid("there is no standing cohort; finish a round with `--standing found`")
            })?;
            Standing::Resume(Cohort::from_bytes(&stored).map_err(|error| {
                Error::Damaged(format!("the standing cohort is damaged ({error}); found another"))
            })?)
        }
    })
}

fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}
