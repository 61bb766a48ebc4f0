//! The aggregator, on threads of its own.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Mutex;

use pyo3::prelude::*;
use ringsum_server::{self as server, Config};
use serde::Deserialize;
use tokio::runtime::Runtime;

use crate::errors::{invalid, of_server};
use crate::keywords::Keywords;
use crate::waiting::{self, lock};

/// The options of `ringsum serve` that are no limits.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Ports {
    listen: Option<SocketAddr>,
    api: Option<SocketAddr>,
    http: Option<SocketAddr>,
    trustees: Vec<String>,
}

/// A running server.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Server {
    #[pyo3(get)]
    address: String,
    #[pyo3(get)]
    api: String,
    #[pyo3(get)]
    http: Option<String>,
    running: Mutex<Option<(server::Server, Runtime)>>,
}

#[pymethods]
impl Server {
    #[new]
    fn new(py: Python<'_>, state: PathBuf, keywords: &str) -> PyResult<Self> {
        let (mut keywords, mut config) = (Keywords::parse(keywords)?, Config::loopback(state));
        let Ports { listen, api, http, trustees } = keywords.take()?;
        config.endpoints.listen = listen.unwrap_or(config.endpoints.listen);
        config.endpoints.api = api.unwrap_or(config.endpoints.api);
        config.http = http;
        config.trustees =
            trustees.iter().map(|text| text.parse().map_err(invalid)).collect::<PyResult<_>>()?;
        config.limits = keywords.rest()?;
        waiting::run(py, |_| {
            let runtime = Runtime::new()?;
            let started = runtime.block_on(server::Server::start(config));
            let server = started.map_err(|error| of_server(error.into()))?;
            let (address, api) = (server.address().to_string(), server.api().to_string());
            let http = server.http().map(|address| address.to_string());
            Ok(Self { address, api, http, running: Mutex::new(Some((server, runtime))) })
        })
    }

    /// Closes every connection, waits for the disk, and releases the state directory.
    fn close(&self, py: Python<'_>) -> PyResult<()> {
        let Some((server, runtime)) = lock(&self.running).take() else { return Ok(()) };
        waiting::run(py, move |_| {
            runtime.block_on(server.stop());
            drop(runtime);
            Ok(())
        })
    }
}
