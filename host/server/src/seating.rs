//! Choosing a round's clients, by name or by lot.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use ringsum_aggregator::ClientId;

use super::{Error, Hub, RoundRequest, StandingRole};

/// The clients that a round is for, if the request narrows them with `only` or `sample`.
pub(super) fn choose(
    request: &RoundRequest,
    hub: &Hub,
) -> Result<Option<BTreeSet<ClientId>>, Error> {
    let RoundRequest { only, sample, .. } = request;
    let clash = match (only, sample) {
        (None, None) => return Ok(None),
        _ if !request.public_weights.is_empty() => {
            Some("--public-weights names the clients, so it goes with neither --only nor --sample")
        }
        (_, Some(_)) if request.clients.is_some() => {
            Some("--sample sets the number of seats, so leave out --clients")
        }
        (_, Some(_)) if request.standing == Some(StandingRole::Resume) => {
            Some("a standing cohort has its seats, so they cannot be drawn with --sample")
        }
        _ => None,
    };
    if let Some(clash) = clash {
        return Err(Error::Invalid(clash.to_owned()));
    }
    let named = only.as_deref().map(|names| hub.registry.ids(names)).transpose()?;
    let named = named.map(BTreeSet::from_iter);
    let Some(seats) = *sample else { return Ok(named) };

    // Nobody else can finish the round, so an output client has its seat without the draw.
    let output = request.output_client.as_ref().map(|name| hub.registry.id(name)).transpose()?;
    let mut online: Vec<_> = hub.whereabouts()?.into_iter().map(|(client, _)| client).collect();
    hub.registry.retain_enrolled(&mut online);
    online.retain(|id| Some(*id) != output && named.as_ref().is_none_or(|n| n.contains(id)));
    let fixed = usize::from(output.is_some());
    if online.len() + fixed < seats as usize {
        return Err(Error::Conflict(format!(
            "--sample {seats} needs that many clients online, and {} are; wait for more, or draw \
             fewer. `ringsum enroll --online` lists them",
            online.len() + fixed
        )));
    }
    let drawn = online.sample(&mut rand::rng(), (seats as usize).saturating_sub(fixed));
    Ok(Some(drawn.copied().chain(output).collect()))
}
