//! A trustee on threads of its own, and the keys and credentials of its fleet.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use ringsum_aggregator::Rho;
use ringsum_operator::{Pins, credentials::numbered};
use ringsum_server::Access;
use ringsum_service::members;
use ringsum_trustee::{Config, Service};
use serde::Deserialize;
use tokio::runtime::Runtime;

use crate::errors::{invalid, of_access, of_any, of_server};
use crate::keywords::Keywords;
use crate::waiting::{self, lock};
use crate::warnings::warn;

/// The options of `ringsum trustee serve`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    server_key: String,
    members: PathBuf,
    dp_delta: f64,
    listen: Option<SocketAddr>,
    api: Option<SocketAddr>,
    min_roster: Option<u32>,
    max_epsilon: Option<f64>,
    max_values: Option<u32>,
    max_connections: Option<NonZeroU16>,
    timeout: Option<NonZeroU32>,
    idle_timeout: Option<NonZeroU32>,
}

impl Options {
    fn config(&self, state: &Path) -> PyResult<Config> {
        let mut config = Config::loopback(state, &self.members, key(&self.server_key)?);
        let Config { listen, api, rules, limits, .. } = &mut config;
        let (least, delta) = (rules.min_roster, self.dp_delta);
        if !(delta > 0.0 && delta < 1.0) {
            return Err(invalid("dp_delta is a number between 0 and 1, such as 1e-6"));
        } else if self.min_roster.is_some_and(|floor| floor < least) {
            return Err(invalid(format!("min_roster is at least {least}")));
        }
        let budget = |epsilon| {
            Rho::budget(epsilon, delta)
                .ok_or_else(|| invalid("max_epsilon must be a positive number"))
        };
        let seconds = |seconds: NonZeroU32| Duration::from_secs(seconds.get().into());
        (*listen, *api) = (self.listen.unwrap_or(*listen), self.api.unwrap_or(*api));
        rules.min_roster = self.min_roster.unwrap_or(least);
        rules.max_values = self.max_values.unwrap_or(rules.max_values);
        rules.budget = self.max_epsilon.map(budget).transpose()?;
        limits.max_connections =
            self.max_connections.map_or(limits.max_connections, |most| most.get().into());
        limits.timeout = self.timeout.map_or(limits.timeout, seconds);
        limits.idle_timeout = self.idle_timeout.map_or(limits.idle_timeout, seconds);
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
    options: Options,
    running: Mutex<Option<(Service, Runtime)>>,
}

#[pymethods]
impl Trustee {
    #[new]
    fn new(py: Python<'_>, state: PathBuf, keywords: &str) -> PyResult<Self> {
        let options: Options = Keywords::parse(keywords)?.rest()?;
        let config = options.config(&state)?;
        if let Some(warning) = py.detach(|| budget_warning(&config)) {
            warn(py, &warning)?;
        }
        waiting::run(py, |_| {
            let runtime = Runtime::new()?;
            let service = runtime.block_on(Service::start(config)).map_err(failed)?;
            let (address, api) = (service.address().to_string(), service.api().to_string());
            Ok(Self { address, api, state, options, running: Mutex::new(Some((service, runtime))) })
        })
    }

    /// The ε that each listed device has spent, by its name.
    fn spending(&self, py: Python<'_>) -> PyResult<BTreeMap<String, f64>> {
        py.detach(|| {
            let spent =
                BTreeMap::from_iter(ringsum_trustee::spending(&self.state).map_err(failed)?);
            let epsilon =
                |key| spent.get(&key).copied().unwrap_or_default().epsilon(self.options.dp_delta);
            let listed = members::read(&self.options.members).map_err(invalid)?;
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
