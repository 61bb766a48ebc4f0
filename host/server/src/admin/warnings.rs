//! What the server's connections show that stands in a round's way.

use ringsum_aggregator::Plan;
use ringsum_operator::advice::some_names;

use crate::{
    peers::Peers,
    rounds::{ClientAhead, RoundManager},
};

/// What to do if a round needs more clients at once than can connect. A trustee round needs none.
pub(super) fn crowding(peers: &Peers, plan: &Plan) -> Option<String> {
    peers.connections.crowding(plan.clients() as usize).filter(|_| plan.trustees() == 0)
}

/// What stands in the way of the newest round's clients.
pub(super) fn fleet(manager: &RoundManager, number: u64) -> impl Iterator<Item = String> {
    let Peers { registry, connections, .. } = &*manager.peers;
    let cloned: Vec<_> = connections.cloned().into_iter().collect();
    let cloned = (!cloned.is_empty()).then(|| {
        format!(
            "a credential is in use on two hosts, and only one of them can take part ({}); \
             `ringsum enroll` issues one for each",
            some_names(&cloned, &|id| registry.name(id))
        )
    });
    let ahead = manager.table.furthest_client().filter(|ahead| ahead.round >= number);
    let ahead = ahead.map(|ClientAhead { round: seen, client }| {
        format!(
            "{} has seen round {seen}, and joins only later ones; if the state directory was \
             restored, open the next round with --number {}",
            registry.name(client),
            seen + 1
        )
    });
    cloned.into_iter().chain(ahead)
}
