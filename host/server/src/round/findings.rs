//! What a round's model and sums show, as its status tells it.

use std::sync::OnceLock;

use ringsum_operator::{
    RoundStatus,
    outcome::{Findings, Lend, survey},
};

/// Each finding is worked out once, and kept with the round while that is in memory.
#[derive(Default)]
pub struct FindingsCache {
    /// What the model showed when the round was opened.
    pub model_warnings: Vec<String>,
    result: OnceLock<Findings>,
}

impl FindingsCache {
    /// Adds to a round's status. This may read all of its sums.
    pub fn add_to(&self, status: &mut RoundStatus, round: &impl Lend) {
        status.warnings.extend_from_slice(&self.model_warnings);
        if status.total_weight.is_some() && !status.deleted && self.result.get().is_none() {
            match survey(round) {
                Ok(findings) => drop(self.result.set(findings)),
                Err(error) => status.warnings.push(format!("the result cannot be read: {error}")),
            }
        }
        if let Some(Findings { summary, error_bound }) = self.result.get() {
            status.metrics.clone_from(&summary.metrics);
            status.clipped.clone_from(&summary.clipped);
            status.warnings.extend_from_slice(&summary.warnings);
            status.error_bound = Some(*error_bound).filter(|bound| bound.is_finite());
        }
    }
}
