//! Tensors between Python's buffers and the host crates.

use std::sync::{Arc, Mutex};

use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use pyo3::types::PyByteArray;
use ringsum_tensors::files::{self, Layout, zeroed};

use crate::errors::invalid;
use crate::keywords::json;
use crate::waiting::lock;

/// Tensors on their way in or out. Using them takes them, so that no copy is made.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Tensors {
    /// What messages call them.
    pub name: String,
    held: Mutex<Option<Arc<files::Tensors>>>,
}

impl Tensors {
    pub fn of(tensors: impl Into<Arc<files::Tensors>>) -> Self {
        Self { name: String::new(), held: Mutex::new(Some(tensors.into())) }
    }

    pub fn take(&self) -> PyResult<files::Tensors> {
        self.take_shared().map(Arc::unwrap_or_clone)
    }

    /// Refuses NaN and infinity.
    pub fn take_finite(&self) -> PyResult<files::Tensors> {
        let tensors = self.take()?;
        tensors.check_finite().map_err(|problem| invalid(problem.in_file(&self.name)))?;
        Ok(tensors)
    }

    fn take_shared(&self) -> PyResult<Arc<files::Tensors>> {
        let held = lock(&self.held).take();
        held.ok_or_else(|| invalid("these tensors have been used"))
    }
}

#[pymethods]
impl Tensors {
    /// Copies the values, so that the caller cannot change them in mid-upload.
    #[new]
    fn new(
        py: Python<'_>,
        name: String,
        layout: &str,
        values: Vec<PyBuffer<u8>>,
    ) -> PyResult<Self> {
        let layout = serde_json::from_str(layout).and_then(serde_json::from_value::<Layout>);
        let layout = layout.map_err(|why| invalid(format!("{name}: {why}")))?;
        let mut data = zeroed(layout.bytes()).map_err(|why| PyMemoryError::new_err(why.0))?;
        let mut rest = &mut data[..];
        let mut places: Vec<_> =
            layout.tensors().iter().filter_map(|info| rest.split_off_mut(..info.bytes())).collect();
        for (buffer, index) in values.iter().zip(layout.order()) {
            buffer.copy_to_slice(py, places[index])?;
        }
        Ok(Self { name, ..Self::of(files::Tensors::new(layout, data).map_err(invalid)?) })
    }

    /// The layout as JSON, and each tensor's bytes in its order. Values come in the order of these
    /// `labels`, if they are the tensors' own.
    fn unpack<'py>(
        &self,
        py: Python<'py>,
        labels: Option<String>,
    ) -> PyResult<(String, Vec<Bound<'py, PyByteArray>>)> {
        let mut tensors = self.take_shared()?;
        if let Some(labels) = labels {
            let wanted = tensors.layout().clone().with_labels(labels);
            // Other labels are refused in the update that has them, where the round allows a refusal.
            if tensors.layout().check_match(&wanted, "the caller's").is_ok() {
                Arc::make_mut(&mut tensors).conform(&wanted, "the caller's").map_err(invalid)?;
            }
        }
        let values = tensors.in_order().map(|tensor| PyByteArray::new(py, tensor.data));
        Ok((json(tensors.layout()), values.collect()))
    }
}
