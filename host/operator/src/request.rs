//! The operator's request for a round, as it is written.

use std::collections::BTreeMap;

use ringsum_tensors::{files::Layout, update::TrainerConfig};
use serde::{Deserialize, Serialize};

use crate::{
    deadlines::DeadlineSeconds,
    error::Error,
    options::{Name, RoundOptions},
};

/// A round to open: the JSON of `POST /v1/rounds`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RoundRequest {
    /// The tensors of an update.
    pub layout: Layout,
    /// The options that `simulate` has too.
    #[serde(default)]
    pub options: RoundOptions,
    /// Settings for the trainers.
    #[serde(default, skip_serializing_if = "TrainerConfig::is_empty")]
    pub config: TrainerConfig,
    /// The names of numbers that each client reports, to be averaged in private.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub metrics: Vec<String>,
    /// The seats. The default is one for each client that may join.
    pub clients: Option<u32>,
    /// Seats for this many clients, drawn at random from those online.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample: Option<u32>,
    /// The names of the only clients that may join, or be drawn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only: Option<Vec<String>>,
    /// The largest weight. The default is 1, or the largest public weight.
    pub max_weight: Option<u32>,
    /// Each client's public weight, by name. If there are any, only these clients may join.
    #[serde(default)]
    pub public_weights: BTreeMap<String, u32>,
    /// The client that finishes, so that the server does not see the result.
    pub output_client: Option<String>,
    /// Whether the round founds a standing cohort, or is one of its later rounds.
    pub standing: Option<StandingRole>,
    /// How long each phase may last.
    #[serde(default)]
    pub deadlines: DeadlineSeconds,
    /// Its number, above the newest. The default is the next.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<u64>,
}

/// A round's part in a standing cohort.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum StandingRole {
    /// Exchange keys, and keep them for later rounds
    Found,
    /// Exchange no keys: use those of the cohort that was founded last
    Resume,
}

impl RoundRequest {
    /// A round with the defaults.
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            options: RoundOptions::default(),
            config: TrainerConfig::new(),
            metrics: Vec::new(),
            clients: None,
            sample: None,
            only: None,
            max_weight: None,
            public_weights: BTreeMap::new(),
            output_client: None,
            standing: None,
            deadlines: DeadlineSeconds::default(),
            number: None,
        }
    }

    /// Refuses infinities and NaN. JSON writes them as `null`, which a server reads as the default.
    pub(crate) fn check_finite(&self) -> Result<(), Error> {
        let options = &self.options;
        let numbers = [
            (Name::Clip, options.clip),
            (Name::Corrupt, options.corrupt),
            (Name::Lost, options.lost),
            (Name::Error, options.error),
            (Name::DpClip, options.dp_clip),
            (Name::DpNoise, options.dp_noise),
            (Name::DpDelta, options.dp_delta),
        ];
        let clips = options.clips.iter().map(|own| (Name::Clip, Some(own.clip)));
        for (option, number) in numbers.into_iter().chain(clips).chain(self.deadlines.given()) {
            if let Some(number) = number.filter(|number| !number.is_finite()) {
                return Err(option.must_be("a finite number", number).into());
            }
        }
        // This catches a number that is not listed above, without its name.
        match serde_json::to_value(self).and_then(serde_json::from_value::<Self>) {
            Ok(carried) if carried == *self => Ok(()),
            _ => Err(Error::invalid("every number among the round's options must be finite")),
        }
    }
}
