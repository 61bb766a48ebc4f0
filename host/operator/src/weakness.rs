//! What to tell whoever plans a round that few colluders break.

use ringsum_aggregator::Plan;

/// A graph is weak unless it withstands these thousandths of its seats: half the default.
const LEAST_CORRUPT: u16 = 50;

/// The warning for a weak graph, if this plan has one.
pub fn warning(plan: &Plan) -> Option<String> {
    (!plan.withstands(LEAST_CORRUPT)).then(|| {
        format!(
            "this round is weak: the server and {} of a client's {} neighbours can read its update, \
             and one corrupt client in twenty may be enough for that; raise --corrupt",
            plan.colluders(),
            plan.neighbours()
        )
    })
}
