//! A node's end of a round whose parcels Flower carries.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use ringsum_client::{Client, FileFlash, Participant, Reason};
use ringsum_relay::{self as relay, Playback};
use ringsum_service::disk;
use ringsum_tensors::files;
use ringsum_tensors::update::Update;
use serde_json::json;

use crate::errors::invalid;
use crate::floors::Floors;
use crate::repeats::RepeatGuard;
use crate::tensors::Tensors;
use crate::waiting::lock;

/// A node during one exchange.
struct FlowerNode {
    client: Client<FileFlash, Vec<u32>, Update>,
    playback: Playback,
    repeats: RepeatGuard,
}

impl FlowerNode {
    fn play(&mut self) -> PyResult<bool> {
        self.playback.play(&mut self.client).map_err(of_relay)
    }

    fn withdraw(&mut self, reason: Reason) -> PyResult<()> {
        self.playback.retract_upload();
        self.client.withdraw(reason);
        self.play().map(drop)
    }

    fn upload(&mut self, tensors: files::Tensors) -> PyResult<Vec<String>> {
        self.client.app_mut().supply(tensors).map_err(invalid)?;
        self.play()?;
        let update = self.client.app();
        if let Some(refusal) = update.refusal().map(invalid) {
            self.withdraw(Reason::Declined)?;
            return Err(refusal);
        }
        let mut warnings = update.warnings();
        // Only now is it certain that the update would leave. It does so once the exchange is finished.
        if let Some(tensors) = update.tensors().filter(|_| self.playback.has_upload()) {
            match self.repeats.admit(self.playback.round(), tensors) {
                Ok(more) => warnings.extend(more),
                Err(refusal) => {
                    self.withdraw(refusal.reason)?;
                    return Err(invalid(refusal.message));
                }
            }
        }
        Ok(warnings)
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

/// A node's end, for one exchange. It holds the lock of the state's file until it is finished.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Exchange(Mutex<Option<Box<FlowerNode>>>);

impl Exchange {
    fn with<T: Send>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(&mut FlowerNode) -> PyResult<T> + Send,
    ) -> PyResult<T> {
        py.detach(|| match &mut *lock(&self.0) {
            Some(node) => work(node),
            None => Err(invalid("the exchange is finished")),
        })
    }
}

#[pymethods]
impl Exchange {
    #[new]
    fn new(
        py: Python<'_>,
        directory: PathBuf,
        run: u64,
        node: u64,
        parcel: &[u8],
        floors: &Floors,
        no_repeats: bool,
    ) -> PyResult<Self> {
        let settings = floors.settings();
        py.detach(|| {
            let playback = Playback::new(parcel.into()).map_err(of_relay)?;
            let state = directory.join(format!("{run}-{node}.state"));
            let flash =
                disk::create_directory(&directory).and_then(|()| FileFlash::open(&state, 2));
            let flash = flash.map_err(|error| {
                io::Error::new(error.kind(), format!("cannot keep the state in {state:?}: {error}"))
            })?;
            let mut update = Update::pending("the reply");
            update.clamp = settings.clamp;
            let client = Client::new(flash, ringsum_host_client::workspace(), update, settings);
            let client = client.map_err(|error| of_relay(error.into()))?;
            let repeats = RepeatGuard::new(&directory, run, node, no_repeats);
            Ok(Self(Mutex::new(Some(Box::new(FlowerNode { client, playback, repeats })))))
        })
    }

    /// Goes as far as it can, and says whether it needs the update.
    fn play(&self, py: Python<'_>) -> PyResult<bool> {
        self.with(py, FlowerNode::play)
    }

    /// The round's layout, and the names of its metrics.
    fn schema(&self, py: Python<'_>) -> PyResult<String> {
        self.with(py, |node| {
            let schema = node.client.app().schema().ok_or_else(|| invalid("there is no round"))?;
            let metrics: Vec<_> = schema.metrics().collect();
            Ok(json!({ "layout": schema.layout(), "metrics": metrics }).to_string())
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
        self.with(py, |node| {
            let update = node.client.app_mut();
            update.weight = weight;
            update.metrics = metrics;
            node.upload(tensors.take()?)
        })
    }

    /// Whether the parcel for the server has any of the update.
    fn has_uploaded(&self, py: Python<'_>) -> PyResult<bool> {
        self.with(py, |node| Ok(node.playback.has_upload()))
    }

    /// Leaves the round for want of an update. Nothing of one stays in the parcel.
    fn withdraw(&self, py: Python<'_>) -> PyResult<()> {
        self.with(py, |node| node.withdraw(Reason::Failed))
    }

    /// The parcel for the server, and why the node left the round if it did.
    fn finish(&self) -> PyResult<(Vec<u8>, Option<String>)> {
        let node = lock(&self.0).take().ok_or_else(|| invalid("the exchange is finished"))?;
        let refusal = node.client.app().refusal().map(ToString::to_string);
        let answer = node.playback.finish();
        let left = answer.left.map(|reason| refusal.unwrap_or_else(|| reason.to_string()));
        Ok((answer.parcel, left))
    }
}
