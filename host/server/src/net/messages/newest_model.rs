//! The model that an answer can bring while no round is open.

use std::sync::Arc;

use ringsum_aggregator::Phase;
use ringsum_client::internals::keys::model_digest;
use ringsum_messages::Model;
use ringsum_operator::{self as operator, outcome};
use tokio::sync::Mutex;
use tracing::warn;

use crate::{
    base::{Error, blocking},
    round::DurableRound,
    rounds::{RoundManager, RoundTable},
};

/// It is made when a device first asks for it, and kept until there is a newer one.
#[derive(Default)]
pub struct NewestModel(Mutex<Option<Cached>>);

struct Cached {
    round: u64,
    /// `None` if that round's result cannot be made into one.
    model: Option<Model>,
}

impl NewestModel {
    /// A failure only costs the model, since the rest of the answer does not depend on it.
    pub async fn get(&self, manager: &RoundManager) -> Option<Model> {
        let round = last_training(&manager.table)?;
        let number = round.number;
        let mut cache = self.0.lock().await;
        if let Some(cached) = cache.as_ref().filter(|cached| cached.round == number) {
            return cached.model.clone();
        }
        *cache = None;
        let made = blocking(move || make(&round)).await.map_err(operator::Error::from);
        if let Err(error) = &made {
            warn!(round = number, %error, "devices are not given the newest model");
        }
        if !matches!(made, Err(operator::Error::Storage(_))) {
            *cache = Some(Cached { round: number, model: made.clone().ok() });
        }
        made.ok()
    }
}

/// The newest round that handed out a model and has a mean to replace it, unless a round is open. Any
/// other result is for its roster alone.
fn last_training(table: &RoundTable) -> Option<Arc<DurableRound>> {
    let mut rounds = table.all_loaded();
    if !rounds.last()?.committed_phase().ok()?.is_over() {
        return None;
    }
    rounds.retain(|round| {
        let has_model = round.read(|round, _| round.announcement().terms().model_len > 0);
        matches!((round.committed_phase(), has_model), (Ok(Phase::Done), Ok(true)))
            && !round.record.sum
    });
    rounds.pop().filter(|round| !table.is_result_deleted(round.number))
}

/// A round's result, in the types of its layout.
fn make(round: &DurableRound) -> Result<Model, Error> {
    let unfit = |problem: ringsum_tensors::files::Problem| operator::Error::Conflict(problem.0);
    let schema = round.read(|round, _| outcome::schema(round.spec()))?.map_err(unfit)?;
    let (aggregate, _) = outcome::collect(&round)?;
    let model = aggregate.into_tensors().and_then(|result| result.cast(schema.layout()));
    let (_, bytes) = model.map_err(unfit)?.into_parts();
    Ok(Model { digest: model_digest(&bytes), bytes: bytes.into() })
}
