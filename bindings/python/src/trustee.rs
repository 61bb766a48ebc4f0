//! A trustee on threads of its own, and the keys and credentials of its fleet.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use ringsum_operator::{Pins, credentials::numbered};
use ringsum_server::Access;
use ringsum_service::members;
use ringsum_trustee::{Config, Delta, Options, Service};
use serde::Deserialize;
use tokio::runtime::Runtime;

use crate::errors::{invalid, of_access, of_any, of_server};
use crate::keywords::Keywords;
use crate::waiting::{self, lock};
use crate::warnings::warn;

/// The options of `ringsum trustee serve` that are neither rules nor limits.
#[derive(Deserialize)]
struct Setup {
    server_key: String,
    members: PathBuf,
    listen: Option<SocketAddr>,
    api: Option<SocketAddr>,
}

impl Setup {
    fn config(&self, state: &Path, options: &Options) -> PyResult<Config> {
        let mut config = Config::loopback(state, &self.members, key(&self.server_key)?);
        config.listen = self.listen.unwrap_or(config.listen);
        config.api = self.api.unwrap_or(config.api);
        config.rules = options.rules().map_err(invalid)?;
        config.limits = options.limits();
        Ok(config)
    }
}

/// What the trustee also writes to its log, which Python does not show.
fn budget_warning(config: &Config) -> Option<String> {
    // A pipe gives its lines only once. A list that cannot be read fails the start.
    if config.rules.budget.is_none() || !config.members.is_file() {
        return None;
    }
    members::budget_warning(&members::read(&config.members).ok()?)
}

fn key(word: &str) -> PyResult<[u8; 32]> {
    members::parse_key(word).map_err(invalid)
}

fn failed(error: anyhow::Error) -> PyErr {
    of_any(error, PyRuntimeError::new_err)
}

/// A running trustee.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Trustee {
    #[pyo3(get)]
    address: String,
    #[pyo3(get)]
    api: String,
    state: PathBuf,
    members: PathBuf,
    delta: Delta,
    running: Mutex<Option<(Service, Runtime)>>,
}

#[pymethods]
impl Trustee {
    #[new]
    fn new(py: Python<'_>, state: PathBuf, keywords: &str) -> PyResult<Self> {
        let mut keywords = Keywords::parse(keywords)?;
        let setup: Setup = keywords.take()?;
        let options: Options = keywords.rest()?;
        let config = setup.config(&state, &options)?;
        if let Some(warning) = py.detach(|| budget_warning(&config)) {
            warn(py, &warning)?;
        }
        waiting::run(py, move |_| {
            let runtime = Runtime::new()?;
            let service = runtime.block_on(Service::start(config)).map_err(failed)?;
            Ok(Self {
                address: service.address().to_string(),
                api: service.api().to_string(),
                state,
                members: setup.members,
                delta: options.dp_delta,
                running: Mutex::new(Some((service, runtime))),
            })
        })
    }

    /// The ε that each listed device has spent, by its name.
    fn spending(&self, py: Python<'_>) -> PyResult<BTreeMap<String, f64>> {
        py.detach(|| {
            let spent =
                BTreeMap::from_iter(ringsum_trustee::spending(&self.state).map_err(failed)?);
            let epsilon =
                |key| spent.get(&key).copied().unwrap_or_default().epsilon(self.delta.get());
            let listed = members::read(&self.members).map_err(invalid)?;
            Ok(listed.into_iter().map(|member| (member.name, epsilon(member.key))).collect())
        })
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Some((service, runtime)) = lock(&self.running).take() else { return Ok(()) };
        waiting::run(py, move |_| {
            runtime.block_on(service.stop());
            drop(runtime);
            Ok(())
        })
    }
}

/// A trustee's public key. It creates the state if need be.
#[pyfunction]
pub fn trustee_key(py: Python<'_>, state: PathBuf) -> PyResult<Vec<u8>> {
    waiting::run(py, move |_| ringsum_trustee::key(&state).map(Vec::from).map_err(failed))
}

/// The same for a server.
#[pyfunction]
pub fn server_key(py: Python<'_>, state: PathBuf) -> PyResult<Vec<u8>> {
    waiting::run(py, |_| {
        let registry =
            Access { state, api: None, token_file: None }.registry(true).map_err(of_server)?;
        registry.server_key().map(Vec::from).map_err(of_access)
    })
}

/// Writes credentials that pin trustees, and the list of their public keys.
#[pyfunction]
pub fn provision(
    py: Python<'_>,
    names: Vec<String>,
    count: Option<u32>,
    server_key: &str,
    trustees: Vec<String>,
    min_noise: Option<f64>,
    dir: PathBuf,
) -> PyResult<Vec<PathBuf>> {
    let trustees = trustees.iter().map(|word| key(word)).collect::<PyResult<_>>()?;
    let pins = Pins { server: key(server_key)?, trustees, min_noise };
    let names = numbered(&names, count).map_err(invalid)?;
    // It comes first: where warnings are errors, nothing is written.
    if let Some(warning) = pins.warning() {
        warn(py, warning)?;
    }
    waiting::run(py, move |_| {
        let new = ringsum_operator::unprovisioned(&names, &pins, &dir).map_err(of_server)?;
        ringsum_operator::provision(&new, &pins, &dir).map_err(of_server)?;
        Ok(names
            .iter()
            .map(|name| ringsum_operator::credentials::credential_path(&dir, name))
            .collect())
    })
}
