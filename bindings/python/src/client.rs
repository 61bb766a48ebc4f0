//! The host client, with Python as the supplier of its updates.
//!
//! Each round runs on a thread of its own, so that the client goes on answering, and can encrypt
//! ahead, while Python trains. The two meet at a [`Desk`].

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::bail;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use ringsum_client::{Announcement, Application};
use ringsum_host_client::{HostOptions, Setup, Supplier, Turn, Warn, Worker};
use ringsum_tensors::files;
use ringsum_tensors::update::{Aggregate, Update};
use serde::Deserialize;
use serde_json::json;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use crate::errors::{invalid, no_result, of_any};
use crate::floors::Floors;
use crate::keywords::Keywords;
use crate::tensors::Tensors;
use crate::waiting::{self, GRACE, Stop, lock};

/// The options of `ringsum client` that are not [`Floors`].
#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    state_dir: Option<PathBuf>,
    give_up: Option<f64>,
    frame: Option<u16>,
    precompute: bool,
    no_repeats: bool,
    keep_result: bool,
}

/// What Python makes of an invitation.
enum Answer {
    Update(Box<files::Tensors>, u32, BTreeMap<String, f64>),
    Leave,
}

/// What one side has left for the other, in the round in hand.
#[derive(Default)]
struct Papers {
    /// The round's terms as JSON, and its model.
    invitation: Option<(String, Option<Tensors>)>,
    answer: Option<Answer>,
    /// Why the answer was no good.
    refusal: Option<String>,
    result: Option<Aggregate>,
    turn: Option<anyhow::Result<Turn>>,
}

#[derive(Default)]
struct Desk {
    papers: Mutex<Papers>,
    changed: Condvar,
    warnings: Mutex<Vec<String>>,
}

impl Desk {
    fn leave(&self, change: impl FnOnce(&mut Papers)) {
        change(&mut lock(&self.papers));
        self.changed.notify_all();
    }

    fn wait(&self, time: Duration, is_ready: fn(&Papers) -> bool) -> bool {
        let waited =
            self.changed.wait_timeout_while(lock(&self.papers), time, |papers| !is_ready(papers));
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

/// The round's side of the desk.
struct Clerk {
    desk: Arc<Desk>,
    options: Options,
    has_invited: bool,
}

impl Supplier for Clerk {
    fn precompute(&self) -> bool {
        self.options.precompute
    }

    fn no_repeats(&self) -> bool {
        self.options.no_repeats
    }

    fn awaits_result(&self) -> bool {
        self.options.keep_result
    }

    fn update(&mut self) -> anyhow::Result<Update> {
        let mut update = Update::pending("the update");
        (update.keep_model, update.keep_result) = (true, self.options.keep_result);
        Ok(update)
    }

    fn poll(
        &mut self,
        update: &mut Update,
        round: &Announcement,
        _: &mut Warn,
    ) -> anyhow::Result<bool> {
        if !std::mem::replace(&mut self.has_invited, true) {
            let model = update.model()?.map(Tensors::of);
            let terms = json!({
                "number": round.round(),
                "max_weight": round.max_weight(),
                "noise": update.terms().map(|terms| terms.noise()),
                "config": update.terms().map(|terms| terms.config()),
                "metrics": update.terms().map(|terms| terms.metrics().collect::<Vec<_>>()),
            });
            self.desk.leave(|papers| papers.invitation = Some((terms.to_string(), model)));
        }
        let Some(answer) = lock(&self.desk.papers).answer.take() else { return Ok(false) };
        let Answer::Update(tensors, weight, metrics) = answer else {
            bail!("no update was submitted")
        };
        (update.weight, update.metrics) = (weight, metrics);
        let refusal = update.supply(*tensors).err().or_else(|| {
            update.prepare(round);
            update.refusal().cloned()
        });
        let Some(refusal) = refusal else { return Ok(true) };
        lock(&self.desk.papers).refusal = Some(refusal.to_string());
        Err(refusal.into())
    }

    fn save(&mut self, result: Aggregate) -> anyhow::Result<()> {
        lock(&self.desk.papers).result = Some(result);
        Ok(())
    }

    fn end(&mut self) {
        self.has_invited = false;
    }
}

enum State {
    Idle(Box<(Worker, Runtime)>),
    /// The thread gives the worker back when its round ends, or when the sender is dropped.
    Busy(JoinHandle<Box<(Worker, Runtime)>>, watch::Sender<()>),
    Closed,
}

/// A client. After Ctrl-C its round goes on, and the next call finds it where it is.
#[pyclass(frozen, module = "ringsum._native")]
pub struct Client {
    desk: Arc<Desk>,
    state: Mutex<State>,
}

impl Client {
    /// Takes the worker back from its thread, and leaves `next` in its place.
    fn recall(&self, py: Python<'_>, next: impl FnOnce(Box<(Worker, Runtime)>) -> State + Send) {
        py.detach(|| {
            let mut state = lock(&self.state);
            *state = match std::mem::replace(&mut *state, State::Closed) {
                State::Idle(worker) => next(worker),
                State::Busy(thread, waiting) => {
                    drop(waiting);
                    thread.join().map_or(State::Closed, next)
                }
                State::Closed => State::Closed,
            }
        });
    }

    fn wait(&self, py: Python<'_>, is_ready: fn(&Papers) -> bool) -> PyResult<()> {
        let answer = waiting::until(py, |time| {
            let runs =
                matches!(&*lock(&self.state), State::Busy(thread, _) if !thread.is_finished());
            let is_ready = self.desk.wait(time, is_ready);
            (is_ready || !runs).then_some(is_ready)
        });
        answer?.then_some(()).ok_or_else(|| PyRuntimeError::new_err("the client is closed"))
    }
}

#[pymethods]
impl Client {
    #[new]
    fn new(py: Python<'_>, server: String, credential: PathBuf, keywords: &str) -> PyResult<Self> {
        let mut keywords = Keywords::parse(keywords)?;
        let (mut own, mut options): (Options, _) = (keywords.take()?, HostOptions::default());
        let settings = Floors::of(keywords)?.settings();
        if let Some(seconds) = own.give_up {
            let time = Duration::try_from_secs_f64(seconds)
                .map_err(|why| invalid(format!("give_up: {why}")))?;
            options.give_up_after = Some(time).filter(|time| !time.is_zero());
        }
        options.frame = match own.frame.map_or(options.frame, usize::from) {
            frame @ 256..=65_519 => frame,
            frame => return Err(invalid(format!("frame is from 256 to 65519, not {frame}"))),
        };
        let state_dir = own.state_dir.take();
        let setup = Setup { server, credential, state_dir, settings, options, keep_seat: false };
        let desk = Arc::new(Desk::default());
        let (clerk, shared) =
            (Clerk { desk: desk.clone(), options: own, has_invited: false }, desk.clone());
        let warn = Box::new(move |warning: &str| lock(&shared.warnings).push(warning.into()));
        let worker = py
            .detach(|| Worker::open(setup, clerk, warn))
            .map_err(|error| of_any(error, invalid))?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self { desk, state: Mutex::new(State::Idle(Box::new((worker, runtime)))) })
    }

    /// Waits for a round to want an update, and returns its terms and model; or nothing, if the round
    /// has ended for this client first.
    fn join(&self, py: Python<'_>) -> PyResult<Option<(String, Option<Tensors>)>> {
        py.detach(|| {
            let mut state = lock(&self.state);
            *state = match std::mem::replace(&mut *state, State::Closed) {
                State::Idle(mut idle) => {
                    let (desk, (waiting, stop)) = (self.desk.clone(), Stop::new());
                    let thread = thread::spawn(move || {
                        let (worker, runtime) = &mut *idle;
                        runtime.block_on(async {
                            tokio::select! {
                                turn = worker.round(|_| {}) => desk.leave(|papers| papers.turn = Some(turn)),
                                () = stop.due() => {}
                            }
                        });
                        idle
                    });
                    State::Busy(thread, waiting)
                }
                other => other,
            }
        });
        self.wait(py, |papers| papers.invitation.is_some() || papers.turn.is_some())?;
        let mut papers = lock(&self.desk.papers);
        Ok(papers.invitation.take().filter(|_| papers.turn.is_none()))
    }

    /// Hands in the update that was asked for.
    fn submit(
        &self,
        tensors: &Tensors,
        weight: u32,
        metrics: BTreeMap<String, f64>,
    ) -> PyResult<()> {
        let answer = Answer::Update(Box::new(tensors.take()?), weight, metrics);
        self.desk.leave(|papers| papers.answer = Some(answer));
        Ok(())
    }

    /// Says that no update will come, and waits a moment for the server to be told.
    fn leave(&self, py: Python<'_>) {
        self.desk.leave(|papers| papers.answer = Some(Answer::Leave));
        py.detach(|| self.desk.wait(3 * GRACE, |papers| papers.turn.is_some()));
    }

    /// Waits for the round to end. Returns a report, and any result.
    fn finish(&self, py: Python<'_>) -> PyResult<(String, Option<Tensors>)> {
        self.wait(py, |papers| papers.turn.is_some())?;
        self.recall(py, State::Idle);
        let Papers { refusal, result, turn, .. } = std::mem::take(&mut *lock(&self.desk.papers));
        let turn =
            turn.ok_or_else(|| PyRuntimeError::new_err("another thread uses this client"))?;
        let report = match (turn.map_err(|error| of_any(error, PyRuntimeError::new_err))?, refusal)
        {
            // Under noise it has been sent as zeros, with a warning.
            (Turn::Missed { .. }, Some(refusal)) => return Err(invalid(refusal)),
            (Turn::Delivered { round, clipped }, _) => json!({
                "round": round,
                "clipped": clipped,
                "total_weight": result.as_ref().map(Aggregate::total_weight),
                "metrics": result.as_ref().map(|result| &result.summary().metrics),
            }),
            (Turn::Late { .. }, _) => json!({ "late": true }),
            (Turn::Missed { why, .. }, _) => json!({ "missed": why }),
            _ => json!({}),
        };
        let mean =
            py.detach(|| result.map(Aggregate::into_tensors).transpose()).map_err(no_result)?;
        Ok((report.to_string(), mean.map(Tensors::of)))
    }

    /// The warnings since the last call.
    fn warnings(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.desk.warnings))
    }

    /// Stops at once, and releases the state.
    fn close(&self, py: Python<'_>) {
        self.recall(py, |_| State::Closed);
    }
}
