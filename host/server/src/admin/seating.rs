//! Choosing a round's clients, by name or by lot.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use ringsum_aggregator::ClientId;
use ringsum_operator::{RoundRequest, StandingRole};

use crate::{
    base::{
        Error,
        error::{Conflict, Invalid},
    },
    rounds::RoundManager,
};

/// The clients that a round is for, if the request narrows them with `only` or `sample`.
pub(super) fn choose(
    request: &RoundRequest,
    manager: &RoundManager,
) -> Result<Option<BTreeSet<ClientId>>, Error> {
    check_options(request)?;
    let registry = &manager.peers.registry;
    let named = request.only.as_deref().map(|names| registry.ids(names)).transpose()?;
    let named = named.map(BTreeSet::from_iter);
    let Some(seats) = request.sample else { return Ok(named) };

    // Nobody else can finish the round, so an output client has its seat without the draw.
    let output = request.output_client.as_ref().map(|name| registry.id(name)).transpose()?;
    let mut candidates: Vec<_> =
        manager.online()?.into_iter().map(|online| online.client).collect();
    registry.retain_enrolled(&mut candidates);
    candidates.retain(|id| Some(*id) != output && named.as_ref().is_none_or(|n| n.contains(id)));
    let fixed = usize::from(output.is_some());
    let online = candidates.len() + fixed;
    if online < seats as usize {
        return Err(Conflict::TooFewOnline { seats, online }.into());
    }
    let drawn = candidates.sample(&mut rand::rng(), (seats as usize).saturating_sub(fixed));
    Ok(Some(drawn.copied().chain(output).collect()))
}

fn check_options(request: &RoundRequest) -> Result<(), Invalid> {
    let is_sampled = request.sample.is_some();
    if (is_sampled || request.only.is_some()) && !request.public_weights.is_empty() {
        Err(Invalid::NarrowedPublicWeights)
    } else if is_sampled && request.clients.is_some() {
        Err(Invalid::SampleWithSeats)
    } else if is_sampled && request.standing == Some(StandingRole::Resume) {
        Err(Invalid::SampleOfStandingCohort)
    } else {
        Ok(())
    }
}
