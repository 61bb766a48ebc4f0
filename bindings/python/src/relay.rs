//! The server's end of a round whose parcels Flower carries.

use std::collections::BTreeMap;

use pyo3::prelude::*;
use ringsum_aggregator::{ClientId, Loss};
use ringsum_client::Reason;
use ringsum_operator::{advice, outcome};
use ringsum_relay as relay;
use serde_json::json;

use crate::errors::{invalid, no_result, of_server};
use crate::keywords::Keywords;
use crate::tensors::Tensors;

/// The fewest nodes of a round with these keywords. Refuses keywords that no round has.
#[pyfunction]
pub fn min_roster(keywords: &str) -> PyResult<u32> {
    Ok(Keywords::parse(keywords)?.request()?.parse().map_err(invalid)?.min_roster())
}

/// The parcel that has a node erase this round.
#[pyfunction]
pub fn erase_parcel(round: u64) -> Vec<u8> {
    relay::erase_parcel(round)
}

/// The server's end, for one round.
#[pyclass(module = "ringsum._native")]
pub struct Relay {
    relay: Box<relay::Relay>,
    warnings: Vec<String>,
}

#[pymethods]
impl Relay {
    #[new]
    fn new(
        py: Python<'_>,
        keywords: &str,
        number: u64,
        nodes: Vec<ClientId>,
        model: Option<Py<Tensors>>,
    ) -> PyResult<Self> {
        let request = Keywords::parse(keywords)?.request()?;
        let seats = nodes.len() as u32;
        let model = model.map(|model| model.get().take()).transpose()?;
        py.detach(|| {
            let model = model.map(|model| model.into_parts().1).unwrap_or_default();
            let policy = request.parse().map_err(invalid)?;
            let (spec, mut warnings) = policy.spec(number, seats, model).map_err(of_server)?;
            warnings.extend(advice::weak_graph(&spec.plan));
            let relay = relay::Relay::open(spec, nodes.into_iter().collect()).map_err(invalid)?;
            Ok(Self { relay: Box::new(relay), warnings })
        })
    }

    #[getter]
    fn number(&self) -> u64 {
        self.relay.round().spec().number
    }

    #[getter]
    fn phase(&self) -> &'static str {
        self.relay.round().phase().name()
    }

    fn pending(&self) -> Vec<ClientId> {
        self.relay.pending()
    }

    fn parcel(&mut self, py: Python<'_>, node: ClientId) -> PyResult<Vec<u8>> {
        py.detach(|| self.relay.parcel(node)).map_err(no_result)
    }

    fn take(&mut self, py: Python<'_>, node: ClientId, parcel: &[u8]) -> PyResult<()> {
        py.detach(|| self.relay.take(node, parcel)).map_err(invalid)
    }

    fn advance(&mut self, py: Python<'_>) -> PyResult<()> {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        py.detach(|| self.relay.advance(threads)).map_err(no_result)
    }

    /// Why each node that joined or declined is out, if it is.
    fn losses(&self) -> BTreeMap<ClientId, String> {
        let round = self.relay.round();
        let max_weight = round.announcement().max_weight();
        // A node gives a fixed reason and no more, since the rest would tell of its data.
        let explain = |loss: Loss| match loss {
            Loss::Left(Reason::Declined) => format!(
                "{loss}. Its own log has the cause: usually more examples than \
                 max_weight={max_weight}, a metric that is not finite, or other arrays than it was \
                 sent, which need like="
            ),
            Loss::Left(Reason::Failed) => format!(
                "{loss}. Its own log has the cause: usually an exception in its app, or arrays that \
                 are not finite"
            ),
            _ => loss.to_string(),
        };
        let clients = round.status().clients;
        clients.iter().filter_map(|node| Some((node.client, explain(node.lost?)))).collect()
    }

    /// The roster, once it is fixed. From then on its sum may be open, even if the round aborts.
    fn roster(&self) -> Vec<ClientId> {
        let clients = self.relay.round().status().clients;
        clients.iter().filter(|node| node.on_roster).map(|node| node.client).collect()
    }

    /// The mean, and a report. Each of `wider` names a tensor, and a type that it has at least.
    fn result(&self, py: Python<'_>, wider: Vec<(String, String)>) -> PyResult<(Tensors, String)> {
        let round = self.relay.round();
        if let Some(abort) = round.status().abort {
            return Err(no_result(format!("the round was aborted: {abort}")));
        }
        py.detach(|| {
            let source = (round, self.relay.staging());
            let mut collector = outcome::collector(&source, None).map_err(no_result)?;
            for (name, dtype) in wider {
                collector
                    .widen_floats(&name, serde_json::from_value(dtype.into()).map_err(invalid)?);
            }
            let mean = outcome::collect_with(&source, collector).map_err(no_result)?;
            let warnings = [&self.warnings[..], &mean.summary().warnings, mean.warnings()].concat();
            let report = json!({
                "total_weight": mean.total_weight(),
                "metrics": mean.summary().metrics,
                "warnings": warnings,
            });
            Ok((Tensors::of(mean.into_tensors().map_err(no_result)?), report.to_string()))
        })
    }
}
