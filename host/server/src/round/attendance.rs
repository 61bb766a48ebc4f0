//! Who was invited to a round, and which of them never answered.

use ringsum_aggregator::{ClientId, Round, Spec, Standing, Status};

use crate::{peers::Registry, storage::RoundRecord};

/// The clients that a round is for, in order, if it is not for all.
pub fn listed(spec: &Spec) -> Option<Vec<ClientId>> {
    let cohort = match &spec.standing {
        Standing::Resume(cohort) => Some(cohort.members().collect()),
        _ => None,
    };
    let weighted = spec.public_weights.keys().copied().collect::<Vec<_>>();
    let only = spec.only.as_ref().map(|only| only.iter().copied().collect());
    let lists = [cohort, Some(weighted).filter(|ids| !ids.is_empty()), only];
    lists.into_iter().flatten().reduce(|mut all, others| {
        all.retain(|id| others.binary_search(id).is_ok());
        all
    })
}

/// Every client that a round has heard from, and those that it names. It can be long.
pub struct Attendance {
    pub status: Status,
    listed: Option<Vec<ClientId>>,
}

impl Attendance {
    pub fn of(round: &Round) -> Self {
        Self { status: round.status(), listed: listed(round.spec()) }
    }

    /// Those of the invited that neither joined nor declined, in order. The revoked are left out.
    pub fn absent(&self, registry: &Registry, record: &RoundRecord) -> Vec<ClientId> {
        let mut invited = self.listed.clone().unwrap_or_else(|| (1..=record.last_client).collect());
        let mut heard = self.status.clients.iter().map(|status| status.client).peekable();
        invited.retain(|&id| {
            while heard.next_if(|&other| other < id).is_some() {}
            heard.peek() != Some(&id)
        });
        registry.retain_enrolled(&mut invited);
        invited
    }
}
