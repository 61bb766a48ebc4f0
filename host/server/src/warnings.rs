//! What the server's connections show that stands in a round's way.

use ringsum_aggregator::Plan;
use ringsum_operator::advice::some_names;

use super::Hub;

/// What to do if a round needs more clients at once than can connect. A trustee round needs none.
pub(super) fn crowding(hub: &Hub, plan: &Plan) -> Option<String> {
    hub.gate.crowding(plan.clients() as usize).filter(|_| plan.trustees() == 0)
}

/// What stands in the way of the newest round's clients.
pub(super) fn fleet(hub: &Hub, number: u64) -> impl Iterator<Item = String> {
    let cloned: Vec<_> = hub.gate.cloned().into_iter().collect();
    let cloned = (!cloned.is_empty()).then(|| {
        format!(
            "a credential is in use on two hosts, and only one of them can take part ({}); \
             `ringsum enroll` issues one for each",
            some_names(&cloned, &|id| hub.registry.name(id))
        )
    });
    let ahead = hub.furthest_client().filter(|&(seen, _)| seen >= number).map(|(seen, client)| {
        format!(
            "{} has seen round {seen}, and joins only later ones; if the state directory was \
             restored, open the next round with --number {}",
            hub.registry.name(client),
            seen + 1
        )
    });
    cloned.into_iter().chain(ahead)
}
