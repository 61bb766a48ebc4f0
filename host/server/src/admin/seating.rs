//! Choosing a round's clients, by name or by lot.

use std::collections::BTreeSet;

use rand::seq::IndexedRandom;
use ringsum_aggregator::ClientId;
use ringsum_operator::policy::{RoundPolicy, Seats};

use crate::{
    base::{Error, error::Conflict},
    rounds::RoundManager,
};

/// The clients that a round is for, if the request narrows them with `only` or `sample`.
pub(super) fn choose(
    policy: &RoundPolicy,
    manager: &RoundManager,
) -> Result<Option<BTreeSet<ClientId>>, Error> {
    let registry = &manager.peers.registry;
    let (Seats::FirstCome { only, .. } | Seats::Drawn { only, .. }) = policy.seats();
    let named = only.map(|names| registry.ids(names)).transpose()?;
    let named = named.map(BTreeSet::from_iter);
    let Seats::Drawn { count: seats, .. } = policy.seats() else { return Ok(named) };

    // Nobody else can finish the round, so an output client has its seat without the draw.
    let output = policy.output_client().map(|name| registry.id(name)).transpose()?;
    let by_message = takes_messages(policy, manager);
    let mut candidates: Vec<_> = match by_message {
        true => (1..=registry.last()).collect(),
        false => manager.online()?.into_iter().map(|online| online.client).collect(),
    };
    registry.retain_enrolled(&mut candidates);
    candidates.retain(|id| Some(*id) != output && named.as_ref().is_none_or(|n| n.contains(id)));
    let fixed = usize::from(output.is_some());
    let found = candidates.len() + fixed;
    if found < seats as usize {
        return Err(match by_message {
            true => Conflict::TooFewToDraw { seats, enrolled: found }.into(),
            false => Conflict::TooFewOnline { seats, online: found }.into(),
        });
    }
    let drawn = candidates.sample(&mut rand::rng(), (seats as usize).saturating_sub(fixed));
    Ok(Some(drawn.copied().chain(output).collect()))
}

/// Whether devices can take part in this round by message. Such a device is never online.
pub(super) fn takes_messages(policy: &RoundPolicy, manager: &RoundManager) -> bool {
    manager.context.serves_messages && policy.has_trustees()
}
