//! All that the operator decides about one round.

use crate::base::trustee_message::Offer;
use crate::base::{ClientId, Phase};
use crate::plan::Plan;
use crate::staging::{self, Area, Location};
use ringsum_client::internals::announcement::{CohortId, Keying, Terms};
use ringsum_client::internals::clause::{Entry, MAX_CLAUSES};
use ringsum_client::internals::keys::{hash, model_digest};
use ringsum_client::internals::wire::{Malformed, Reader};
use ringsum_client::{Clause, Policy};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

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
    /// In a round of differences whose `model` is a rounded copy: the original, which no client gets.
    /// It is kept with the result. Not part of the stable interface.
    #[doc(hidden)]
    pub full_model: Vec<u8>,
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
    /// If given, only these clients may join. Draw them at random when there are fewer seats than
    /// clients: else the first to arrive take the seats, and those may all be corrupt.
    pub only: Option<BTreeSet<ClientId>>,
    /// Under `trustee`, a fresh offer from each trustee. An open round has them in the order of their keys.
    pub trustees: Vec<Offer>,
    /// The clauses for the application, each as it travels.
    pub(crate) clauses: Vec<Vec<u8>>,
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
        "a standing cohort needs `policy` strict: recovery would give away its standing secrets"
    )]
    StandingNotStrict,
    #[error("the standing cohort has {cohort} seats, but the round is planned for {planned}")]
    CohortSize { cohort: u32, planned: u32 },
    #[error(
        "a clause is too long, or does not fit the round's values; a setting has at most 236 bytes, and a metric's name 229"
    )]
    Clause,
    #[error("a round has at most 262,000 clauses; use fewer settings, metrics or clips")]
    TooManyClauses,
    #[error(
        "the round is planned for {planned} trustee(s), and has offers from {offers} distinct one(s)"
    )]
    Trustees { planned: usize, offers: usize },
    #[error("a trustee takes no round whose roster may be under {0}; use `min_roster` {0}")]
    TrusteeFloor(u32),
    #[error("a trustee keeps a privacy budget, and so takes only rounds with `noise`")]
    TrusteeNeedsNoise,
    #[error(
        "noise covers the update alone, so such a round can have no metrics, clip counts or clips for tensors"
    )]
    BesideNoise,
    #[error(
        "the digits of a metric or a clip count must be among a compressed plan's exact values"
    )]
    InexactDigits,
}

/// A clause as it travels, unless it is too long.
fn emit(entry: &Entry<'_>) -> Option<Vec<u8>> {
    entry.emit(&mut [0; _]).map(Vec::from)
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
            full_model: Vec::new(),
            deadlines: Deadlines::each(Duration::from_secs(60)),
            public_weights: BTreeMap::new(),
            output_client: None,
            standing: Standing::No,
            only: None,
            trustees: Vec::new(),
            clauses: Vec::new(),
        }
    }

    /// Adds a clause. The round is then of wire version 2, and clients that do not support the clause
    /// decline it. The plan's values must include any that clauses add.
    pub fn add_clause(&mut self, clause: Clause<'_>) -> Result<(), SpecError> {
        let is_valid = |bytes: &Vec<u8>| self.parse(bytes).is_some();
        let bytes = emit(&Entry::App(clause)).filter(is_valid).ok_or(SpecError::Clause)?;
        if self.clauses.len() >= MAX_CLAUSES as usize / 1000 * 1000 {
            return Err(SpecError::TooManyClauses);
        }
        self.clauses.push(bytes);
        Ok(())
    }

    /// The clauses that were added, in order.
    #[doc(hidden)]
    pub fn clauses(&self) -> impl Iterator<Item = Clause<'_>> {
        self.clauses.iter().filter_map(|bytes| self.parse(bytes))
    }

    fn parse<'a>(&self, bytes: &'a [u8]) -> Option<Clause<'a>> {
        match Entry::parse(&mut Reader(bytes), self.plan.terms.values) {
            Ok(Entry::App(clause)) => Some(clause),
            _ => None,
        }
    }

    /// The most bytes that the round will stage in an area.
    pub fn staged_bytes(&self, area: Area) -> u64 {
        let model_len = self.model.len().try_into().unwrap_or(u32::MAX);
        let models = u64::from(model_len) + self.full_model.len() as u64;
        let kept = if area == Area::Result && self.has_deltas() { models } else { 0 };
        staging::capacity(&Terms { model_len, ..self.plan.terms }, area) + kept
    }

    /// Whether the result is the model plus the mean. The model then stays as long as the sums.
    pub(crate) fn has_deltas(&self) -> bool {
        self.clauses().any(|clause| clause == Clause::Deltas)
    }

    /// Where the model is staged.
    pub(crate) fn model_location(&self) -> Location {
        if self.has_deltas() {
            let offset = staging::capacity(&self.plan.terms, Area::Result);
            Location { area: Area::Result, offset }
        } else {
            staging::MODEL
        }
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
            && self.only.as_ref().is_none_or(|only| only.contains(&client))
    }

    /// How many clients the round names, if it is not for all that are enrolled.
    pub(crate) fn invited(&self) -> Option<usize> {
        let weights = Some(&self.public_weights).filter(|weights| !weights.is_empty());
        let named: Vec<_> = match (&self.only, self.members().or(weights)) {
            (Some(only), _) => only.iter().collect(),
            (None, named) => named?.keys().collect(),
        };
        Some(named.into_iter().filter(|&&client| self.invites(client)).count())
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
        self.check_trustees()?;
        if self.number == 0 {
            Err(SpecError::Number)
        } else if self.model.len().max(self.layout.len()) > u32::MAX as usize {
            Err(SpecError::TooLarge)
        } else if self.clauses().count() != self.clauses.len() {
            Err(SpecError::Clause)
        } else if !self.clauses().all(|clause| self.is_exact(&clause)) {
            Err(SpecError::InexactDigits)
        } else if terms.public_weights == self.public_weights.is_empty() {
            Err(SpecError::WeightsUnplanned)
        } else {
            self.check_output()?;
            self.check_standing()
        }
    }

    /// Whether the sums of a clause's digits, if it has any, keep all their bits.
    fn is_exact(&self, clause: &Clause<'_>) -> bool {
        match clause {
            Clause::Metric { digits, .. } | Clause::ClipCount { digits, .. } => {
                self.plan.keeps_exact(digits)
            }
            _ => true,
        }
    }

    fn check_output(&self) -> Result<(), SpecError> {
        if self.plan.terms.output.is_some() != self.output_client.is_some() {
            return Err(SpecError::OutputUnplanned);
        }
        match self.output_client {
            Some(client) if !self.invites(client) => Err(SpecError::OutputNotInvited),
            Some(_) if !self.model.is_empty() => Err(SpecError::ModelInClear),
            _ => Ok(()),
        }
    }

    fn check_standing(&self) -> Result<(), SpecError> {
        let planned = self.plan.clients();
        match &self.standing {
            Standing::Found | Standing::Resume(_) if self.plan.policy() != Policy::Strict => {
                Err(SpecError::StandingNotStrict)
            }
            Standing::Resume(cohort) if cohort.seats != planned => {
                Err(SpecError::CohortSize { cohort: cohort.seats, planned })
            }
            _ => Ok(()),
        }
    }

    fn check_trustees(&self) -> Result<(), SpecError> {
        let terms = &self.plan.terms;
        let planned = self.plan.trustees();
        let offers = BTreeSet::from_iter(self.trustees.iter().map(Offer::key)).len();
        let floor = self.trustees.iter().map(|offer| offer.min_roster).max().unwrap_or(0);
        let is_covered = |clause| matches!(clause, Clause::Deltas | Clause::Setting { .. });
        if offers != planned || self.trustees.len() != planned {
            Err(SpecError::Trustees { planned, offers })
        } else if terms.min_roster < floor {
            Err(SpecError::TrusteeFloor(floor))
        } else if !terms.is_noisy() && self.trustees.iter().any(|offer| offer.needs_noise) {
            Err(SpecError::TrusteeNeedsNoise)
        } else if terms.is_noisy() && !self.clauses().all(is_covered) {
            Err(SpecError::BesideNoise)
        } else {
            Ok(())
        }
    }

    /// All the clauses of the announcement: none, if version 1 can carry the round.
    fn all_clauses(&self, salt: [u8; 32]) -> Vec<Vec<u8>> {
        if self.clauses.is_empty() && self.trustees.is_empty() && !self.plan.is_compressed() {
            return Vec::new();
        }
        let trustees = self.trustees.iter().map(|offer| offer.keys).collect();
        let own = self.plan.own_clauses(salt, model_digest(&self.layout), trustees);
        own.filter_map(|entry| emit(&entry)).chain(self.clauses.iter().cloned()).collect()
    }

    /// The terms and the clauses that announce a spec that has been [checked](Self::check).
    pub(crate) fn announce(&self, seed: &[u8; 32]) -> (Terms, Vec<Vec<u8>>) {
        let salt = hash("round seed", &[seed]);
        let clauses = self.all_clauses(salt);
        // The seats form a circle in a random order, so the output client may as well have the first.
        let seat = |client| self.members().and_then(|members| members.get(&client).copied());
        let terms = Terms {
            round: self.number,
            seed: if clauses.is_empty() { salt } else { model_digest(&clauses.concat()) },
            clauses: clauses.len() as u32,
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
        (terms, clauses)
    }
}
