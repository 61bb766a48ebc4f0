//! What a round's model and sums show, as its status tells it.

use std::sync::{Arc, Mutex, OnceLock};

use ringsum_operator::{
    RoundStatus,
    outcome::{ReadRound, ResultSummary, summarise},
};
use ringsum_service::sync::lock;
use ringsum_tensors::files::Tensors;

/// Each part is worked out once, and kept with the round while that is in memory.
#[derive(Default)]
pub struct SummaryCache {
    /// What the model showed when the round was opened.
    pub model_warnings: Vec<String>,
    /// The model to compare the result with, until that is done or the next round opens.
    reference: Mutex<Option<Arc<Tensors>>>,
    result: OnceLock<ResultSummary>,
}

impl SummaryCache {
    /// Keeps a model to compare the result with, in place of any other.
    pub fn set_reference(&self, model: Option<Arc<Tensors>>) {
        *lock(&self.reference) = model;
    }

    /// Adds to a round's status. This may read all of its sums.
    pub fn add_to(&self, status: &mut RoundStatus, round: &impl ReadRound) {
        status.warnings.extend_from_slice(&self.model_warnings);
        if status.total_weight.is_some() && !status.deleted && self.result.get().is_none() {
            let reference = lock(&self.reference).clone();
            match summarise(round, reference) {
                Ok(summary) => {
                    self.result.get_or_init(|| summary);
                    self.set_reference(None);
                }
                Err(error) => status.warnings.push(format!("the result cannot be read: {error}")),
            }
        }
        if let Some(ResultSummary { summary, error_bound }) = self.result.get() {
            status.metrics.clone_from(&summary.metrics);
            status.clipped.clone_from(&summary.clipped);
            status.warnings.extend_from_slice(&summary.warnings);
            status.error_bound = Some(*error_bound).filter(|bound| bound.is_finite());
        }
    }
}
