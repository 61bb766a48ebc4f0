//! The host client, with Python as the supplier of its updates.
//!
//! Each round runs on a thread of its own, so that the client goes on answering, and can encrypt
//! ahead, while Python trains. The two talk through a [`Mailbox`].

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::bail;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use ringsum_client::{Announcement, Application};
use ringsum_host_client::{Guards, HostOptions, RoundReport, Setup, Supplier, Warn, Worker};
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
use crate::waiting::{self, Cancellation, GRACE, lock};

/// The options of `ringsum client` that are not [`Floors`].
#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    state_dir: Option<PathBuf>,
    give_up: Option<f64>,
    wait: Option<f64>,
    save_upload: Option<PathBuf>,
    frame: Option<u16>,
    precompute: bool,
    no_repeats: bool,
    trained_on: Option<PathBuf>,
    keep_result: bool,
}

/// What Python makes of an invitation.
enum Answer {
    Update(Box<files::Tensors>, u32, BTreeMap<String, f64>),
    Leave,
}

/// What one side has left for the other, in the round in hand.
#[derive(Default)]
struct Mail {
    /// The round's terms as JSON, and its model.
    invitation: Option<(String, Option<Tensors>)>,
    answer: Option<Answer>,
    /// Why the answer was no good.
    refusal: Option<String>,
    result: Option<Aggregate>,
    turn: Option<anyhow::Result<RoundReport>>,
}

#[derive(Default)]
struct Mailbox {
    mail: Mutex<Mail>,
    changed: Condvar,
    warnings: Mutex<Vec<String>>,
}

impl Mailbox {
    fn post(&self, change: impl FnOnce(&mut Mail)) {
        change(&mut lock(&self.mail));
        self.changed.notify_all();
    }

    fn wait(&self, time: Duration, is_ready: fn(&Mail) -> bool) -> bool {
        let waited =
            self.changed.wait_timeout_while(lock(&self.mail), time, |mail| !is_ready(mail));
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }
}

/// The round's side of the mailbox.
struct PythonSupplier {
    mailbox: Arc<Mailbox>,
    options: Options,
    has_invited: bool,
}

impl Supplier for PythonSupplier {
    fn precompute(&self) -> bool {
        self.options.precompute
    }

    fn awaits_result(&self) -> bool {
        self.options.keep_result
    }

    fn update(&mut self) -> Update {
        let mut update = Update::pending("the update");
        update.keep_model = true;
        update.keep_result = self.options.keep_result;
        update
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
                "noise": update.schema().map(|schema| schema.noise()),
                "config": update.schema().map(|schema| schema.config()),
                "metrics": update.schema().map(|schema| schema.metrics().collect::<Vec<_>>()),
            });
            self.mailbox.post(|mail| mail.invitation = Some((terms.to_string(), model)));
        }
        let Some(answer) = lock(&self.mailbox.mail).answer.take() else { return Ok(false) };
        let Answer::Update(tensors, weight, metrics) = answer else {
            bail!("no update was submitted")
        };
        update.weight = weight;
        update.metrics = metrics;
        let refusal = update.supply(*tensors).err().or_else(|| {
            update.prepare(round);
            update.refusal().cloned()
        });
        let Some(refusal) = refusal else { return Ok(true) };
        // Rule 19: under noise it is sent as zeros. An exception would end the caller's loop.
        if !round.terms().is_noisy() {
            lock(&self.mailbox.mail).refusal = Some(refusal.to_string());
        }
        Err(refusal.into())
    }

    fn save(&mut self, result: Aggregate) -> anyhow::Result<()> {
        lock(&self.mailbox.mail).result = Some(result);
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
    mailbox: Arc<Mailbox>,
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

    fn wait(&self, py: Python<'_>, is_ready: fn(&Mail) -> bool) -> PyResult<()> {
        let answer = waiting::until(py, |time| {
            let runs =
                matches!(&*lock(&self.state), State::Busy(thread, _) if !thread.is_finished());
            let is_ready = self.mailbox.wait(time, is_ready);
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
        let wait = own.wait.map(Duration::try_from_secs_f64).transpose();
        options.wait = wait.map_err(|why| invalid(format!("wait: {why}")))?;
        options.frame = match own.frame.map_or(options.frame, usize::from) {
            frame @ 256..=65_519 => frame,
            frame => return Err(invalid(format!("frame is from 256 to 65519, not {frame}"))),
        };
        let state_dir = own.state_dir.take();
        let guards = Guards { no_repeats: own.no_repeats, trained_on: own.trained_on.take() };
        let setup = Setup {
            server,
            credential,
            state_dir,
            settings,
            guards,
            options,
            keep_seat: false,
            save_upload: own.save_upload.take(),
        };
        let mailbox = Arc::new(Mailbox::default());
        let (supplier, shared) = (
            PythonSupplier { mailbox: mailbox.clone(), options: own, has_invited: false },
            mailbox.clone(),
        );
        let warn = Box::new(move |warning: &str| lock(&shared.warnings).push(warning.into()));
        let worker = py
            .detach(|| Worker::open(setup, supplier, warn))
            .map_err(|error| of_any(error, invalid))?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self { mailbox, state: Mutex::new(State::Idle(Box::new((worker, runtime)))) })
    }

    /// Waits for a round to want an update, and returns its terms and model; or nothing, if the round
    /// has ended for this client first.
    fn join(&self, py: Python<'_>) -> PyResult<Option<(String, Option<Tensors>)>> {
        py.detach(|| {
            let mut state = lock(&self.state);
            *state = match std::mem::replace(&mut *state, State::Closed) {
                State::Idle(mut idle) => {
                    let (mailbox, (waiting, stop)) = (self.mailbox.clone(), Cancellation::new());
                    let thread = thread::spawn(move || {
                        let (worker, runtime) = &mut *idle;
                        runtime.block_on(async {
                            tokio::select! {
                                turn = worker.round(|_| {}) => mailbox.post(|mail| mail.turn = Some(turn)),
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
        self.wait(py, |mail| mail.invitation.is_some() || mail.turn.is_some())?;
        let mut mail = lock(&self.mailbox.mail);
        Ok(mail.invitation.take().filter(|_| mail.turn.is_none()))
    }

    /// Hands in the update that was asked for.
    fn submit(
        &self,
        tensors: &Tensors,
        weight: u32,
        metrics: BTreeMap<String, f64>,
    ) -> PyResult<()> {
        let answer = Answer::Update(Box::new(tensors.take()?), weight, metrics);
        self.mailbox.post(|mail| mail.answer = Some(answer));
        Ok(())
    }

    /// Says that no update will come, and waits a moment for the server to be told.
    fn leave(&self, py: Python<'_>) {
        self.mailbox.post(|mail| mail.answer = Some(Answer::Leave));
        py.detach(|| self.mailbox.wait(3 * GRACE, |mail| mail.turn.is_some()));
    }

    /// Waits for the round to end. Returns a report, and any result.
    fn finish(&self, py: Python<'_>) -> PyResult<(String, Option<Tensors>)> {
        self.wait(py, |mail| mail.turn.is_some())?;
        self.recall(py, State::Idle);
        let Mail { refusal, result, turn, .. } = std::mem::take(&mut *lock(&self.mailbox.mail));
        let turn =
            turn.ok_or_else(|| PyRuntimeError::new_err("another thread uses this client"))?;
        let report = match (turn.map_err(|error| of_any(error, PyRuntimeError::new_err))?, refusal)
        {
            (RoundReport::Missed { .. }, Some(refusal)) => return Err(invalid(refusal)),
            (RoundReport::Delivered { round, clipped }, _) => json!({
                "round": round,
                "clipped": clipped,
                "total_weight": result.as_ref().map(Aggregate::total_weight),
                "metrics": result.as_ref().map(|result| &result.summary().metrics),
            }),
            (RoundReport::Late { .. }, _) => json!({ "late": true }),
            (RoundReport::Missed { why, .. }, _) => json!({ "missed": why }),
            _ => json!({}),
        };
        let mean =
            py.detach(|| result.map(Aggregate::into_tensors).transpose()).map_err(no_result)?;
        Ok((report.to_string(), mean.map(Tensors::of)))
    }

    /// The warnings since the last call.
    fn warnings(&self) -> Vec<String> {
        std::mem::take(&mut lock(&self.mailbox.warnings))
    }

    /// Stops at once, and releases the state.
    fn close(&self, py: Python<'_>) {
        self.recall(py, |_| State::Closed);
    }
}
