//! What a client asks of a round.

use pyo3::prelude::*;
use ringsum_client::Settings;
use serde::Deserialize;

use crate::errors::invalid;
use crate::keywords::Keywords;

/// The options of `ringsum client` that are the protocol's own.
#[pyclass(frozen, module = "ringsum._native")]
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Floors {
    min_roster: Option<u32>,
    min_neighbours: Option<u16>,
    min_corrupt: f64,
    strict_only: bool,
    hidden_only: bool,
    clamp: bool,
}

impl Floors {
    pub fn of(keywords: Keywords) -> PyResult<Self> {
        match keywords.rest()? {
            floors @ Self { min_corrupt: 0.0..1.0, .. } => Ok(floors),
            _ => Err(invalid("min_corrupt is a fraction, from 0 to below 1")),
        }
    }

    pub fn settings(&self) -> Settings {
        let mut settings = ringsum_host_client::settings();
        settings.min_roster = self.min_roster.unwrap_or(settings.min_roster);
        settings.min_neighbours = self.min_neighbours.unwrap_or(settings.min_neighbours);
        // Up to whole thousandths, but not for the last bit of a decimal.
        settings.min_corrupt = (self.min_corrupt * 1000.0 - 1e-9).ceil() as u16;
        settings.strict_only = self.strict_only;
        settings.hidden_only = self.hidden_only;
        settings.clamp = self.clamp;
        settings
    }
}

#[pymethods]
impl Floors {
    #[new]
    fn new(keywords: &str) -> PyResult<Self> {
        Self::of(Keywords::parse(keywords)?)
    }
}
