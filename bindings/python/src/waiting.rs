//! Waiting without the GIL, and with an ear for Ctrl-C.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::sync::watch;

/// How often Python may handle its signals.
const GLANCE: Duration = Duration::from_millis(50);
/// How long work that is told to stop may take to tidy up, before it is left to do so alone.
pub const GRACE: Duration = Duration::from_secs(2);

/// Tells work that nobody waits for it any more.
pub struct Cancellation(watch::Receiver<()>);

impl Cancellation {
    /// A stop that is due once the first of the pair is dropped.
    pub fn new() -> (watch::Sender<()>, Self) {
        let (sender, receiver) = watch::channel(());
        (sender, Self(receiver))
    }

    pub fn is_due(&self) -> bool {
        self.0.has_changed().is_err()
    }

    pub async fn due(mut self) {
        let _dropped = self.0.changed().await;
    }
}

/// Calls `look`, which may block for the time that it is given, until it has an answer or a signal's
/// handler raises.
pub fn until<T: Send>(
    py: Python<'_>,
    mut look: impl FnMut(Duration) -> Option<T> + Send,
) -> PyResult<T> {
    loop {
        if let Some(answer) = py.detach(|| look(GLANCE)) {
            return Ok(answer);
        }
        py.check_signals()?;
    }
}

/// A thread's answer, if it comes within this time. One that is gone without a word has panicked.
pub fn receive<T>(answers: &mpsc::Receiver<PyResult<T>>, time: Duration) -> Option<PyResult<T>> {
    match answers.recv_timeout(time) {
        Err(RecvTimeoutError::Timeout) => None,
        answer => Some(answer.unwrap_or_else(|_| Err(PyRuntimeError::new_err("Ringsum panicked")))),
    }
}

/// Does `work` on a thread of its own.
pub fn run<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce(Cancellation) -> PyResult<T> + Send + 'static,
) -> PyResult<T> {
    let (waiting, stop) = Cancellation::new();
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().name("ringsum".into()).spawn(move || drop(sender.send(work(stop))))?;
    let receiver = Mutex::new(receiver);
    let answer = until(py, |time| receive(&lock(&receiver), time));
    drop(waiting);
    answer.inspect_err(|_| py.detach(|| drop(lock(&receiver).recv_timeout(GRACE))))?
}

/// Locks what a panic cannot have left half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
