//! Keeping a round in step with the registry, so that it waits for no more clients and no fewer.

use ringsum_aggregator::Phase;
use ringsum_service::sync::lock;

use super::{attendance, durable::DurableRound};
use crate::peers::Registry;

/// Tells a round that was just opened or restored of every revocation that concerns it.
pub fn catch_up(round: &DurableRound, registry: &Registry) {
    let concerned = round.read(|round, _| match round.phase() {
        phase if phase.is_over() => Vec::new(),
        phase => {
            let heard = round.status().clients.into_iter().map(|status| status.client);
            let listed = attendance::listed(round.spec()).filter(|_| phase <= Phase::Upload);
            heard.chain(listed.unwrap_or_default()).collect()
        }
    });
    let mut revoked = concerned.unwrap_or_default();
    revoked.retain(|&client| registry.is_revoked(client));
    reconcile(round, registry, &revoked);
}

/// Tells a round how many are enrolled now, and who was just revoked.
pub fn reconcile(round: &DurableRound, registry: &Registry, just_revoked: &[u64]) {
    let mut revoked = lock(&round.revoked);
    revoked.extend(just_revoked);
    // The round counts a revoked client as having answered, so here it counts as enrolled.
    let enrolled = (registry.enrolled() + revoked.len()) as u32;
    // If this is lost, so is the round in memory, and the one that is restored catches up.
    let _ = round.update(|round, now| {
        round.set_enrolled(enrolled.max(round.plan().clients()));
        round.revoke(just_revoked, now);
    });
}
