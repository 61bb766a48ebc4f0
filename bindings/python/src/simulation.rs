//! `simulate` and `plan`.

use std::collections::BTreeMap;

use pyo3::prelude::*;
use ringsum_operator::weakness;
use ringsum_simulation::{Input, Request, Simulation};
use serde::Deserialize;

use crate::errors::{invalid, no_result, of_any, of_server};
use crate::keywords::{Keywords, json};
use crate::tensors::Tensors;
use crate::waiting;

/// How the clients of a simulation behave.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Fleet {
    weights: Vec<u32>,
    public_weights: Vec<u32>,
    metrics: Vec<BTreeMap<String, f64>>,
    output_client: Option<usize>,
    drop: Vec<String>,
    precompute: bool,
}

/// Runs a round. Returns its result, its report and the warnings.
#[pyfunction]
pub fn simulate(
    py: Python<'_>,
    updates: Vec<Py<Tensors>>,
    model: Option<Py<Tensors>>,
    keywords: &str,
) -> PyResult<(Tensors, String, Vec<String>)> {
    let mut keywords = Keywords::parse(keywords)?;
    let Fleet { weights, public_weights, metrics, output_client, drop, precompute } =
        keywords.take()?;
    let dropouts =
        drop.iter().map(|text| text.parse().map_err(|why| invalid(format!("drop: {why}"))));
    let (dropouts, options) = (dropouts.collect::<PyResult<_>>()?, keywords.rest()?);
    let request =
        Request { options, weights, public_weights, metrics, output_client, dropouts, precompute };
    let input = |tensors: &Py<Tensors>| {
        Input::new(&tensors.get().name, tensors.get().take()?).map_err(invalid)
    };
    waiting::run(py, move |stop| {
        let inputs = updates.iter().map(input).collect::<PyResult<_>>()?;
        let simulation = Simulation::new(request, inputs, model.as_ref().map(input).transpose()?)
            .map_err(invalid)?;
        let mut warnings = simulation.warnings().to_vec();
        let ended = tokio::runtime::Runtime::new()?.block_on(simulation.run(stop.due(), |_| {}));
        let ended = ended.map_err(|error| of_any(error, no_result))?;
        warnings.extend(ended.warnings);
        let mean = ended.result.into_tensors().map_err(no_result)?;
        Ok((Tensors::of(mean), json(&ended.report), warnings))
    })
}

/// Plans a round. Returns its costs, and the warnings.
#[pyfunction]
pub fn plan(
    py: Python<'_>,
    keywords: &str,
    rounds: std::num::NonZeroU32,
) -> PyResult<(String, Vec<String>)> {
    let request = Keywords::parse(keywords)?.request()?;
    waiting::run(py, move |_| {
        let planned = request.plan(request.clients.unwrap_or(0)).map_err(of_server)?;
        Ok((
            json(&planned.costs(rounds.get().into())),
            weakness::warning(&planned.plan).into_iter().collect(),
        ))
    })
}
