//! Many rounds, each result being the next model, as an iterator.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::Mutex;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use pyo3::exceptions::PyOSError;
use pyo3::prelude::*;
use ringsum_operator::training::{self, Event, TrainingError};
use ringsum_tensors::files::Output;
use serde_json::json;

use crate::errors::{invalid, of_remote, with_keywords};
use crate::keywords::{Keywords, json};
use crate::operator::{Operator, connect};
use crate::tensors::Tensors;
use crate::waiting::{self, Cancellation, lock};
use crate::warnings::warn;

/// A round's status, and its result unless it was aborted; or nothing, after the last round.
type Ended = PyResult<Option<(String, Option<Tensors>)>>;

/// The loop, on a thread that opens each round only when its result is asked for.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Training {
    wanted: Sender<()>,
    ended: Mutex<Receiver<Ended>>,
    warnings: Mutex<Receiver<String>>,
    _waiting: tokio::sync::watch::Sender<()>,
}

#[pymethods]
impl Training {
    #[new]
    fn new(
        operator: &Operator,
        keywords: &str,
        model: &Tensors,
        rounds: u64,
        out: Option<PathBuf>,
    ) -> PyResult<Self> {
        let request = Keywords::parse(keywords)?.request()?;
        let model = model.take_finite()?;
        let out =
            out.map(|out| Output::new(out, &[] as &[PathBuf])).transpose().map_err(invalid)?;
        out.iter().try_for_each(|out| out.check(model.layout())).map_err(invalid)?;
        let training = training::Training { request, model, rounds, out };
        let access = operator.0.clone();
        let (wanted, wants) = mpsc::channel();
        let (ends, ended) = mpsc::channel();
        let (warns, warnings) = mpsc::channel();
        let (_waiting, stop) = Cancellation::new();
        thread::Builder::new().name("ringsum".into()).spawn(move || {
            wants.recv().ok()?;
            let outcome = training.run(&|| connect(&access), |event| {
                let goes_on = match event {
                    Event::Done { status, model, privacy, .. } => {
                        let mut status = json!(status);
                        if let Some(spent) = privacy {
                            status["total_epsilon"] = spent.epsilon.into();
                        }
                        let done = (status.to_string(), Some(Tensors::of(model.clone())));
                        ends.send(Ok(Some(done))).is_ok() && wants.recv().is_ok()
                    }
                    Event::Warning(warning) => warns.send(warning.to_owned()).is_ok(),
                    _ => !stop.is_due(),
                };
                if goes_on { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            });
            let last = match outcome {
                Ok(_) => Ok(None),
                Err(TrainingError::Aborted(status)) => Ok(Some((json(&status), None))),
                Err(TrainingError::Remote(error)) => Err(of_remote(error)),
                Err(TrainingError::File(error)) => {
                    Err(PyOSError::new_err(with_keywords(&error.to_string())))
                }
                Err(other) => Err(invalid(other)),
            };
            ends.send(last).ok()
        })?;
        Ok(Self { wanted, ended: Mutex::new(ended), warnings: Mutex::new(warnings), _waiting })
    }

    /// Runs the next round, if there is one.
    fn next(&self, py: Python<'_>) -> Ended {
        let _unless_ended = self.wanted.send(());
        let ended = waiting::until(py, |time| waiting::receive(&lock(&self.ended), time));
        let warnings: Vec<String> = lock(&self.warnings).try_iter().collect();
        for warning in warnings {
            warn(py, &warning)?;
        }
        ended?
    }
}
