//! All that the operator decides about one round.

use crate::phase::Phase;
use crate::plan::Plan;
use crate::staging::{self, Area};
use ringsum_client::internals::announcement::{CohortId, Keying, Terms};
use ringsum_client::internals::keys::{hash, model_digest};
use ringsum_client::internals::wire::{Malformed, Reader};
use ringsum_client::{Announcement, Policy};
use std::collections::BTreeMap;
use std::time::Duration;

/// Names a client that the transport has authenticated. The numbers are the caller's.
pub type ClientId = u64;

/// How long each phase may last. A phase ends early once everyone has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deadlines {
    /// For sending public keys.
    pub join: Duration,
    /// For sending sealed shares.
    pub cohort: Duration,
    /// For fetching the model, training and uploading; also for an output client to seal the result.
    pub upload: Duration,
    /// For sending `h_i` or the key seed.
    pub finish: Duration,
    /// For opening shares of silent clients.
    pub recover: Duration,
}

impl Deadlines {
    /// The same time for every phase.
    pub fn each(time: Duration) -> Self {
        Self { join: time, cohort: time, upload: time, finish: time, recover: time }
    }

    pub(crate) fn of(&self, phase: Phase) -> Option<Duration> {
        match phase {
            Phase::Join => Some(self.join),
            Phase::Cohort => Some(self.cohort),
            Phase::Upload | Phase::Seal => Some(self.upload),
            Phase::Finish => Some(self.finish),
            Phase::Recover => Some(self.recover),
            Phase::Sum | Phase::Done | Phase::Aborted => None,
        }
    }
}

/// The roster of a founding round, whose clients have kept their pair secrets. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cohort {
    pub(crate) id: CohortId,
    pub(crate) seats: u32,
    pub(crate) members: BTreeMap<ClientId, u32>,
}

impl Cohort {
    /// The number of seats, which each of its rounds must be planned for.
    pub fn seats(&self) -> u32 {
        self.seats
    }

    /// Its clients.
    pub fn members(&self) -> impl Iterator<Item = ClientId> {
        self.members.keys().copied()
    }

    /// The bytes to store.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = [&[1][..], &self.id, &self.seats.to_le_bytes()].concat();
        emit_map(&self.members, &mut bytes);
        bytes
    }

    /// Reads what [`Self::to_bytes`] gave.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut r = Reader(bytes);
        match r.u8()? {
            1 => {}
            version => return Err(Malformed::Version(version)),
        }
        let cohort = Self { id: *r.array()?, seats: r.u32()?, members: parse_map(&mut r)? };
        r.end()?;
        let seated = cohort.members.values().all(|&seat| seat < cohort.seats);
        if seated { Ok(cohort) } else { Err(Malformed::Field) }
    }
}

pub(crate) fn emit_map(map: &BTreeMap<ClientId, u32>, out: &mut Vec<u8>) {
    out.extend((map.len() as u32).to_le_bytes());
    for (client, value) in map {
        out.extend(client.to_le_bytes());
        out.extend(value.to_le_bytes());
    }
}

pub(crate) fn parse_map(r: &mut Reader<'_>) -> Result<BTreeMap<ClientId, u32>, Malformed> {
    (0..r.u32()?).map(|_| Ok((r.u64()?, r.u32()?))).collect()
}

/// Whether a round belongs to a standing cohort, the paper's one-time setup. `strict` only.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// Keys are exchanged in this round, for this round.
    #[default]
    No,
    /// Keys are exchanged in this round and kept. See [`Round::cohort`](crate::Round::cohort).
    Found,
    /// No keys are exchanged. Only this cohort's clients may join.
    Resume(Cohort),
}

/// A round to open. Start from [`Spec::new`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Spec {
    /// Above that of every earlier round of this fleet, aborted ones too. Clients refuse any other.
    pub number: u64,
    /// The parameters.
    pub plan: Plan,
    /// The [digest](ringsum_client::Shape::digest) of the update's tensors.
    pub shapes: [u8; 32],
    /// A description of the tensors for clients that ask. It is passed on unread.
    pub layout: Vec<u8>,
    /// The model to train, or nothing.
    pub model: Vec<u8>,
    /// The default is a minute for each phase.
    pub deadlines: Deadlines,
    /// How many clients could join. Joining ends early once all have joined or declined, or the seats
    /// are full. The default is the number of seats.
    pub enrolled: u32,
    /// If the plan has public weights: each client's `λ_i`. Only these clients may join.
    pub public_weights: BTreeMap<ClientId, u32>,
    /// If the plan hides the output: the client that finishes.
    pub output_client: Option<ClientId>,
    /// The default is no standing cohort.
    pub standing: Standing,
}

/// Why a round cannot be opened as specified.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum SpecError {
    #[error("round numbers start at 1")]
    Number,
    #[error("the model and the layout must each be under 4 GiB")]
    TooLarge,
    #[error("public weights must be planned for and given, both or neither")]
    WeightsUnplanned,
    #[error("the public weight {weight} is above the largest planned, {most}")]
    WeightTooLarge { weight: u32, most: u32 },
    #[error(
        "the public weight {weight} has no inverse modulo q, being a multiple of its prime {prime}; choose another, or leave that client out"
    )]
    WeightNotInvertible { weight: u32, prime: u32 },
    #[error("a hidden output must be planned for and given an output client, both or neither")]
    OutputUnplanned,
    #[error("the output client must be one of the clients that may join")]
    OutputNotInvited,
    #[error(
        "a round with an output client carries no model: it would show the aggregator the last result"
    )]
    ModelInClear,
    #[error(
        "a standing cohort needs --policy strict: recovery would give away its standing secrets"
    )]
    StandingNotStrict,
    #[error("the standing cohort has {cohort} seats, but the round is planned for {planned}")]
    CohortSize { cohort: u32, planned: u32 },
}

impl Spec {
    /// A round with the defaults.
    pub fn new(number: u64, plan: Plan, shapes: [u8; 32]) -> Self {
        Self {
            number,
            enrolled: plan.clients(),
            plan,
            shapes,
            layout: Vec::new(),
            model: Vec::new(),
            deadlines: Deadlines::each(Duration::from_secs(60)),
            public_weights: BTreeMap::new(),
            output_client: None,
            standing: Standing::No,
        }
    }

    /// The most bytes that the round will stage in an area.
    pub fn staged_bytes(&self, area: Area) -> u64 {
        let model_len = self.model.len().try_into().unwrap_or(u32::MAX);
        staging::capacity(&Terms { model_len, ..self.plan.terms }, area)
    }

    /// The seats that are fixed beforehand.
    pub(crate) fn members(&self) -> Option<&BTreeMap<ClientId, u32>> {
        match &self.standing {
            Standing::Resume(cohort) => Some(&cohort.members),
            _ => None,
        }
    }

    pub(crate) fn invites(&self, client: ClientId) -> bool {
        (self.public_weights.is_empty() || self.public_weights.contains_key(&client))
            && self.members().is_none_or(|members| members.contains_key(&client))
    }

    /// How many clients the round may hear from.
    pub(crate) fn invited(&self) -> usize {
        match (self.members(), self.public_weights.len()) {
            (Some(members), _) => members.keys().filter(|&&client| self.invites(client)).count(),
            (None, 0) => self.enrolled as usize,
            (None, weighted) => weighted,
        }
    }

    /// Checks that the parts go together.
    pub fn check(&self) -> Result<(), SpecError> {
        let terms = &self.plan.terms;
        for &weight in self.public_weights.values() {
            if let Some(&prime) = terms.params.primes().iter().find(|&&p| weight.is_multiple_of(p))
            {
                return Err(SpecError::WeightNotInvertible { weight, prime });
            } else if weight > terms.max_weight {
                return Err(SpecError::WeightTooLarge { weight, most: terms.max_weight });
            }
        }
        Err(match &self.standing {
            _ if self.number == 0 => SpecError::Number,
            _ if self.model.len().max(self.layout.len()) > u32::MAX as usize => SpecError::TooLarge,
            _ if terms.public_weights == self.public_weights.is_empty() => {
                SpecError::WeightsUnplanned
            }
            _ if terms.output.is_some() != self.output_client.is_some() => {
                SpecError::OutputUnplanned
            }
            _ if self.output_client.is_some_and(|id| !self.invites(id)) => {
                SpecError::OutputNotInvited
            }
            _ if self.output_client.is_some() && !self.model.is_empty() => SpecError::ModelInClear,
            Standing::Found | Standing::Resume(_) if terms.policy != Policy::Strict => {
                SpecError::StandingNotStrict
            }
            Standing::Resume(cohort) if cohort.seats != terms.graph.seats => {
                SpecError::CohortSize { cohort: cohort.seats, planned: terms.graph.seats }
            }
            _ => return Ok(()),
        })
    }

    pub(crate) fn announce(&self, seed: &[u8; 32]) -> Result<Announcement, crate::Error> {
        self.check()?;
        // The seats form a circle in a random order, so the output client may as well have the first.
        let seat = |client| self.members().and_then(|members| members.get(&client).copied());
        let terms = Terms {
            round: self.number,
            seed: hash("round seed", &[seed]),
            shapes: self.shapes,
            layout_len: self.layout.len() as u32,
            model_len: self.model.len() as u32,
            model: model_digest(&self.model),
            output: self.output_client.map(|client| seat(client).unwrap_or(0)),
            keying: match &self.standing {
                Standing::No => Keying::Fresh,
                Standing::Found => Keying::Found,
                Standing::Resume(cohort) => Keying::Resume(cohort.id),
            },
            ..self.plan.terms
        };
        Ok(Announcement::parse(&terms.emit())?)
    }
}
