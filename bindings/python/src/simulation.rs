//! `simulate` and `plan`.

use pyo3::prelude::*;
use ringsum_operator::advice;
use ringsum_simulation::{Input, Request, Simulation};

use crate::errors::{invalid, no_result, of_any, of_server};
use crate::keywords::{Keywords, json};
use crate::tensors::Tensors;
use crate::waiting;

/// Runs a round. Returns its result, its report and the warnings.
#[pyfunction]
pub fn simulate(
    py: Python<'_>,
    updates: Vec<Py<Tensors>>,
    model: Option<Py<Tensors>>,
    keywords: &str,
) -> PyResult<(Tensors, String, Vec<String>)> {
    let mut keywords = Keywords::parse(keywords)?;
    let clients = keywords.take()?;
    let request = Request { clients, options: keywords.rest()? };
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
        let planned = request.estimate(request.layout.tensors()).map_err(of_server)?;
        Ok((
            json(&planned.costs(rounds.get().into())),
            advice::weak_graph(&planned.plan).into_iter().collect(),
        ))
    })
}
