//! The operator's side, over the HTTP API. Statuses come back as JSON.

use std::collections::HashMap;
use std::io::Read;
use std::ops::ControlFlow;
use std::path::PathBuf;

use pyo3::exceptions::PyConnectionError;
use pyo3::prelude::*;
use ringsum_operator::{
    credentials::{credential_path, is_credential, numbered},
    follow::follow,
};
use ringsum_server::{Access, RegistryHandle, Remote, RemoteError};
use ringsum_service::members;
use ringsum_tensors::files::{self, Format, Layout, MAX_VALUES};
use serde::Serialize;

use crate::errors::{invalid, of_access, of_remote, of_server, with_keywords};
use crate::keywords::{Keywords, json};
use crate::tensors::Tensors;
use crate::waiting;

/// Where a server is. Each call looks for it anew, since a restart can move it.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Operator(pub Access);

/// Finds the server, for a caller that will ask again if it is away.
pub fn connect(access: &Access) -> Result<Remote, RemoteError> {
    access.remote().map_err(|error| RemoteError::Unavailable(error.to_string()))
}

impl Operator {
    fn with<T: Send + 'static>(
        &self,
        py: Python<'_>,
        work: impl FnOnce(Remote) -> PyResult<T> + Send + 'static,
    ) -> PyResult<T> {
        let access = self.0.clone();
        waiting::run(py, move |_| {
            work(access.remote().map_err(|error| match error {
                ringsum_operator::Error::NotFound(why) => {
                    PyConnectionError::new_err(with_keywords(&why))
                }
                other => of_server(other),
            })?)
        })
    }

    fn ask<T: Serialize>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(Remote) -> Result<T, RemoteError> + Send + 'static,
    ) -> PyResult<String> {
        self.with(py, |remote| call(remote).map(|answer| json(&answer)).map_err(of_remote))
    }
}

#[pymethods]
impl Operator {
    #[new]
    fn new(state: PathBuf, api: Option<String>, token_file: Option<PathBuf>) -> Self {
        Self(Access { state, api, token_file })
    }

    fn key(&self, py: Python<'_>) -> PyResult<Vec<u8>> {
        self.with(py, |remote| remote.key().map(Vec::from).map_err(of_remote))
    }

    /// Returns each name's credential: a new one, or the one that an earlier call wrote.
    fn enroll(
        &self,
        py: Python<'_>,
        names: Vec<String>,
        count: Option<u32>,
        dir: PathBuf,
    ) -> PyResult<Vec<PathBuf>> {
        let names = numbered(&names, count).map_err(invalid)?;
        let paths: Vec<_> = names.iter().map(|name| credential_path(&dir, name)).collect();
        self.with(py, move |remote| {
            let server_key = remote.key().map_err(of_remote)?;
            let members = remote.members().map_err(of_remote)?;
            let enrolled: HashMap<_, _> =
                members.iter().filter(|m| !m.revoked).map(|m| (&m.name, m.key)).collect();
            let mut new_names = Vec::new();
            let mut new_paths = Vec::new();
            for (name, path) in names.iter().zip(&paths) {
                match enrolled.get(name) {
                    Some(&key) if is_credential(path, key, server_key) => {}
                    Some(_) => {
                        return Err(invalid(format!(
                            "{name} is enrolled already, and {path:?} is not its credential; put \
                             that back, or choose another name"
                        )));
                    }
                    None => {
                        new_names.push(name.clone());
                        new_paths.push(path.clone());
                    }
                }
            }
            if !new_names.is_empty() {
                RegistryHandle::Served(remote).issue(&new_names, &new_paths).map_err(of_access)?;
            }
            Ok(paths)
        })
    }

    /// Enrolls a list of members, and returns those on it that stay revoked.
    fn admit(&self, py: Python<'_>, list: PathBuf) -> PyResult<Vec<String>> {
        self.with(py, move |remote| {
            let admitted =
                RegistryHandle::Served(remote).admit(members::read(&list).map_err(invalid)?);
            admitted.map(|admitted| admitted.revoked).map_err(of_access)
        })
    }

    fn members(&self, py: Python<'_>) -> PyResult<String> {
        self.ask(py, |remote| remote.members())
    }

    fn online(&self, py: Python<'_>) -> PyResult<String> {
        self.ask(py, |remote| remote.online())
    }

    fn revoke(&self, py: Python<'_>, names: Vec<String>) -> PyResult<String> {
        self.ask(py, |remote| remote.revoke(names))
    }

    fn open(&self, py: Python<'_>, keywords: &str, model: Option<&Tensors>) -> PyResult<String> {
        let (request, model) =
            (Keywords::parse(keywords)?.request()?, model.map(Tensors::take_finite));
        let model = model.transpose()?;
        self.ask(py, move |remote| {
            remote.open(&request, model.as_ref().map_or(&[], files::Tensors::data))
        })
    }

    fn status(&self, py: Python<'_>, round: Option<u64>) -> PyResult<String> {
        self.ask(py, move |remote| remote.status(round, true))
    }

    fn abort(&self, py: Python<'_>, round: Option<u64>) -> PyResult<String> {
        self.ask(py, move |remote| remote.abort(round))
    }

    fn close(&self, py: Python<'_>, round: Option<u64>) -> PyResult<String> {
        self.ask(py, move |remote| remote.close(round))
    }

    fn expel(&self, py: Python<'_>, round: Option<u64>, names: Vec<String>) -> PyResult<String> {
        self.ask(py, move |remote| remote.expel(round, names))
    }

    fn delete(&self, py: Python<'_>, round: u64) -> PyResult<String> {
        self.ask(py, move |remote| remote.delete(round))
    }

    /// Waits for a round to end, either way.
    fn wait(&self, py: Python<'_>, round: Option<u64>) -> PyResult<String> {
        let access = self.0.clone();
        waiting::run(py, move |stop| {
            let goes_on =
                || if stop.is_due() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) };
            follow(&|| connect(&access), round, |_| goes_on())
                .map(|status| json(&status))
                .map_err(of_remote)
        })
    }

    /// A round's result and its error bound. With the round's layout, a lone tensor stays unnamed.
    fn result(
        &self,
        py: Python<'_>,
        round: u64,
        layout: Option<&str>,
    ) -> PyResult<(Tensors, Option<f64>)> {
        let layout: Option<Layout> =
            layout.map(serde_json::from_str).transpose().map_err(invalid)?;
        let (tensors, error_bound) = self.with(py, move |remote| {
            let Some(layout) = layout else {
                let (mut file, error_bound) =
                    remote.result(round, Format::Safetensors).map_err(of_remote)?;
                let mut bytes = Vec::new();
                file.read_to_end(&mut bytes)?;
                return Ok((
                    files::Tensors::from_bytes(&bytes, None, MAX_VALUES).map_err(invalid)?,
                    error_bound,
                ));
            };
            remote.tensors(round, &layout).map_err(of_remote)
        })?;
        Ok((Tensors::of(tensors), error_bound))
    }
}
