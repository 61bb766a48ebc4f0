//! The page that Prometheus reads.

use ringsum_operator::PHASES;
use ringsum_service::metrics::Exposition;

use crate::{peers::Peers, rounds::RoundManager};

/// The gauges, which are read off the server's state, and then the counters.
pub(super) fn render(manager: &RoundManager) -> String {
    let RoundManager { context, table, .. } = manager;
    let Peers { registry, connections, trustees } = &*manager.peers;
    let is_failing = context.health.problem().is_some();
    let mut text = Exposition::default();
    text.single("round", "The newest round's number.", table.newest());
    text.single("enrolled_clients", "Clients enrolled and not revoked.", registry.enrolled());
    text.single("online_clients", "Clients connected, or asleep.", connections.online().len());
    text.single("connections", "Clients connected.", connections.count());
    text.single("connection_limit", "The most clients connected at once.", connections.capacity());
    let help = "Trustees that did not answer their last question.";
    text.single("trustees_failing", help, trustees.failing());
    text.single("storage_failing", "1 if the disk failed lately.", u8::from(is_failing));

    let current = table.latest().and_then(|round| round.committed_phase().ok());
    let phases = PHASES.map(|phase| (phase.name(), u8::from(Some(phase) == current)));
    text.labelled("round_phase", "1 for the newest round's phase.", "phase", phases);
    context.metrics.write(&mut text);
    text.0
}
