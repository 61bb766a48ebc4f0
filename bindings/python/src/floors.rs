//! What a client asks of a round.

use pyo3::prelude::*;
use ringsum_client::Settings;
use ringsum_operator::options;

use crate::errors::invalid;
use crate::keywords::Keywords;

/// A client's settings, with the floors that its keywords ask for.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Floors(Settings);

impl Floors {
    pub fn of(keywords: Keywords) -> PyResult<Self> {
        let floors: options::Floors = keywords.rest()?;
        floors.apply(ringsum_host_client::settings()).map(Self).map_err(invalid)
    }

    pub fn settings(&self) -> Settings {
        self.0
    }
}

#[pymethods]
impl Floors {
    #[new]
    fn new(keywords: &str) -> PyResult<Self> {
        Self::of(Keywords::parse(keywords)?)
    }
}
