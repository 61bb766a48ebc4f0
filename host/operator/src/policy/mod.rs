//! A round's options once they are parsed.
//!
//! [`RoundRequest::parse`](crate::RoundRequest::parse) is the only way to a [`RoundPolicy`], and every
//! front end goes through it. An option has a field only in the modes that it goes with, so nothing
//! later checks a combination. What depends on the numbers of clients and values is left to the planner.

mod parse;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use ringsum_tensors::{files::Layout, update::TrainerConfig};

use crate::{
    deadlines::DeadlineSeconds,
    options::{Finish, Preset, Scheme, SendAs, TensorClip},
    request::StandingRole,
};

/// A request whose options go together, with their defaults filled in.
#[derive(Clone, Debug)]
pub struct RoundPolicy<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) seats: Seats<'a>,
    pub(crate) min_roster: u32,
    pub(crate) precision: Precision,
    pub(crate) mode: Mode<'a>,
    pub(crate) keep_types: bool,
    /// Only in a round of differences.
    pub(crate) send_as: Option<SendAs>,
    pub(crate) config: &'a TrainerConfig,
    pub(crate) deadlines: DeadlineSeconds,
}

/// How the round's clients are chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seats<'a> {
    /// The first to arrive take the seats.
    FirstCome {
        /// How many seats, unless there is one for each client that may join.
        count: Option<u32>,
        /// The only clients that may join.
        only: Option<&'a [String]>,
    },
    /// They are drawn at random from the clients that are online.
    Drawn {
        /// How many.
        count: u32,
        /// The only clients that may be drawn.
        only: Option<&'a [String]>,
    },
}

/// How finely values are encoded. What is `None` is the planner's choice.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Precision {
    pub bits: Option<u32>,
    pub scheme: Option<Scheme>,
    /// The largest error bound that will do.
    pub error: Option<f64>,
    /// Whether uploads leave out the bits that this bound does not need.
    pub compress: bool,
}

/// Whether the round has differential privacy, which decides most of what else it can have.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Mode<'a> {
    Plain(Plain<'a>),
    Noisy(Noisy),
}

/// A round without DP noise.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Plain<'a> {
    pub protocol: Protocol<'a>,
    pub statistic: Statistic,
    pub clips: Clips<'a>,
    pub preset: Option<Preset>,
    /// `None` if the operator gave none.
    pub max_weight: Option<u32>,
    pub metrics: &'a [String],
}

/// A round with DP noise: always a trustee round, and the unweighted mean of changes from a model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Noisy {
    pub trustees: Trustees,
    /// The bound on the L2 norm of each change.
    pub clip: f64,
    /// Each trustee's noise, as a multiple of `clip`.
    pub multiplier: f64,
    /// The `δ` at which `ε` is reported.
    pub delta: f64,
}

/// How the round is keyed.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Protocol<'a> {
    Strict {
        finish: Finish,
        standing: Option<StandingRole>,
        output_client: Option<&'a str>,
    },
    /// A strict round that finishes with shares, in which the server applies the weights.
    PublicWeights {
        weights: &'a BTreeMap<String, u32>,
        standing: Option<StandingRole>,
        output_client: Option<&'a str>,
    },
    Resilient {
        finish: Finish,
        corrupt: f64,
        lost: f64,
        output_client: Option<&'a str>,
    },
    Trustee(Trustees),
}

/// What is asked of the trustees, with or without DP noise.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Trustees {
    pub count: u8,
}

/// What the result is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Statistic {
    Mean,
    Sum,
    /// The model, plus the mean of the changes from it.
    Deltas,
}

/// The range of each float.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Clips<'a> {
    pub default: f64,
    /// Of those that match a tensor, the last counts.
    pub by_tensor: &'a [TensorClip],
    /// Whether clients count what they clip.
    pub are_counted: bool,
}

impl<'a> RoundPolicy<'a> {
    /// The tensors of an update.
    pub fn layout(&self) -> &'a Layout {
        self.layout
    }

    /// How its clients are chosen.
    pub fn seats(&self) -> Seats<'a> {
        self.seats
    }

    /// The fewest updates that its sum may have.
    pub fn min_roster(&self) -> u32 {
        self.min_roster
    }

    /// Whether it is a trustee round.
    pub fn has_trustees(&self) -> bool {
        matches!(self.protocol(), Protocol::Trustee(_))
    }

    /// Each client's weight by its name, if the server applies them.
    pub fn public_weights(&self) -> Option<&'a BTreeMap<String, u32>> {
        match self.protocol() {
            Protocol::PublicWeights { weights, .. } => Some(weights),
            _ => None,
        }
    }

    /// Its part in a standing cohort.
    pub fn standing(&self) -> Option<StandingRole> {
        match self.protocol() {
            Protocol::Strict { standing, .. } | Protocol::PublicWeights { standing, .. } => {
                standing
            }
            Protocol::Resilient { .. } | Protocol::Trustee(_) => None,
        }
    }

    /// The client that finishes, if the server is not to see the result.
    pub fn output_client(&self) -> Option<&'a str> {
        match self.protocol() {
            Protocol::Strict { output_client, .. }
            | Protocol::PublicWeights { output_client, .. }
            | Protocol::Resilient { output_client, .. } => output_client,
            Protocol::Trustee(_) => None,
        }
    }

    pub(crate) fn protocol(&self) -> Protocol<'a> {
        match self.mode {
            Mode::Plain(plain) => plain.protocol,
            Mode::Noisy(noisy) => Protocol::Trustee(noisy.trustees),
        }
    }

    pub(crate) fn statistic(&self) -> Statistic {
        match self.mode {
            Mode::Plain(plain) => plain.statistic,
            Mode::Noisy(_) => Statistic::Deltas,
        }
    }
}
