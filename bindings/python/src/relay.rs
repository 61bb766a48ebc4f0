//! Both ends of a round whose parcels Flower carries.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use ringsum_aggregator::ClientId;
use ringsum_client::{Client, FileFlash, Participant, Reason};
use ringsum_operator::{outcome, weakness};
use ringsum_relay::{self as relay, Playback};
use ringsum_tensors::update::Update;
use serde_json::json;

use crate::errors::{invalid, no_result, of_server};
use crate::floors::Floors;
use crate::keywords::Keywords;
use crate::tensors::Tensors;
use crate::waiting::lock;

/// The fewest nodes of a round with these keywords. Refuses keywords that no round has.
#[pyfunction]
pub fn min_roster(keywords: &str) -> PyResult<u32> {
    Ok(Keywords::parse(keywords)?.request()?.options.for_planner(0, 0).min_roster)
}

/// The parcel that has a node erase this round.
#[pyfunction]
pub fn farewell(round: u64) -> Vec<u8> {
    relay::farewell(round)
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
            let (spec, mut warnings) =
                request.bare_spec(number, seats, model).map_err(of_server)?;
            warnings.extend(weakness::warning(&spec.plan));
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

    fn owing(&self) -> Vec<ClientId> {
        self.relay.owing()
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
        let clients = self.relay.round().status().clients;
        clients.iter().filter_map(|node| Some((node.client, node.lost?.to_string()))).collect()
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
            let mut collector = outcome::collector(&source).map_err(no_result)?;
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

type Node = Client<FileFlash, Vec<u32>, Update>;

/// A node's end, for one exchange. It holds the lock of the state's file until it is finished.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Exchange(Mutex<Option<(Box<Node>, Playback)>>);

impl Exchange {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut Node, &mut Playback) -> PyResult<T> + Send,
    ) -> PyResult<T> {
        py.detach(|| match &mut *lock(&self.0) {
            Some((client, playback)) => work(client, playback),
            None => Err(invalid("the exchange is finished")),
        })
    }
}

fn of_relay(error: relay::Error) -> PyErr {
    match error {
        relay::Error::Client(ringsum_client::Error::Flash) => {
            PyOSError::new_err("the round's state cannot be read or written")
        }
        other => invalid(other),
    }
}

#[pymethods]
impl Exchange {
    #[new]
    fn new(py: Python<'_>, state: PathBuf, parcel: &[u8], floors: &Floors) -> PyResult<Self> {
        let settings = floors.settings();
        py.detach(|| {
            let playback = Playback::new(parcel.into()).map_err(of_relay)?;
            let flash = state.parent().map_or(Ok(()), ringsum_service::disk::create_directory);
            let flash = flash.and_then(|()| FileFlash::open(&state, 2)).map_err(|error| {
                std::io::Error::new(
                    error.kind(),
                    format!("cannot keep the state in {state:?}: {error}"),
                )
            })?;
            let mut update = Update::pending("the reply");
            update.clamp = settings.clamp;
            let client = Client::new(flash, ringsum_host_client::workspace(), update, settings);
            Ok(Self(Mutex::new(Some((
                Box::new(client.map_err(|e| of_relay(e.into()))?),
                playback,
            )))))
        })
    }

    /// Goes as far as it can, and says whether it needs the update.
    fn play(&self, py: Python<'_>) -> PyResult<bool> {
        self.with(py, |client, playback| playback.play(client).map_err(of_relay))
    }

    /// The round's layout, and the names of its metrics.
    fn terms(&self, py: Python<'_>) -> PyResult<String> {
        self.with(py, |client, _| {
            let terms = client.app().terms().ok_or_else(|| invalid("there is no round"))?;
            let metrics: Vec<_> = terms.metrics().collect();
            Ok(json!({ "layout": terms.layout(), "metrics": metrics }).to_string())
        })
    }

    /// Encrypts the update. Returns what the node's owner should know.
    fn upload(
        &self,
        py: Python<'_>,
        tensors: &Tensors,
        weight: u32,
        metrics: BTreeMap<String, f64>,
    ) -> PyResult<Vec<String>> {
        self.with(py, |client, playback| {
            let update = client.app_mut();
            (update.weight, update.metrics) = (weight, metrics);
            update.supply(tensors.take()?).map_err(invalid)?;
            playback.play(client).map_err(of_relay)?;
            let Some(refusal) = client.app().refusal().map(invalid) else {
                return Ok(client.app().warnings());
            };
            client.withdraw(Reason::Declined);
            playback.play(client).map_err(of_relay)?;
            Err(refusal)
        })
    }

    /// Leaves the round for want of an update.
    fn withdraw(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, |client, playback| {
            client.withdraw(Reason::Failed);
            playback.play(client).map(drop).map_err(of_relay)
        })
    }

    /// The parcel for the server, and why the node left the round if it did.
    fn finish(&self) -> PyResult<(Vec<u8>, Option<String>)> {
        let (client, playback) =
            lock(&self.0).take().ok_or_else(|| invalid("the exchange is finished"))?;
        let (answered, refusal) = (playback.finish(), client.app().refusal());
        let why = |reason: Reason| refusal.map_or(reason.to_string(), ToString::to_string);
        Ok((answered.parcel, answered.left.map(why)))
    }
}
