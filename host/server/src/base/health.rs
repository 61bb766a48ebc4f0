//! Whether the server's storage works.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use ringsum_service::sync::lock;
use tracing::{error, info};

use super::{clock::Clock, error::Error};

/// How long a failure of storage is reported, and stops the deadlines. Clients retry sooner.
pub const FAULT_LASTS: Duration = Duration::from_secs(15);

/// Logs each new failure once, and says what is failing now.
pub struct Health {
    clock: Arc<dyn Clock>,
    /// A fault is one failed read or write. Nothing says when it is over, so it expires.
    last_fault: Mutex<Option<Fault>>,
    /// An outage is of a database that is polled, and lasts until that answers again.
    outage: Mutex<Option<Error>>,
}

#[derive(Clone)]
struct Fault {
    error: Error,
    at: Instant,
}

impl Health {
    pub(super) fn new(clock: Arc<dyn Clock>) -> Self {
        Self { clock, last_fault: Mutex::new(None), outage: Mutex::new(None) }
    }

    /// The recent fault, or else the outage.
    pub fn problem(&self) -> Option<Error> {
        let fault = lock(&self.last_fault).clone();
        let recent = fault.filter(|fault| self.clock.since(fault.at) < FAULT_LASTS);
        recent.map(|fault| fault.error).or_else(|| self.outage())
    }

    /// Why the database cannot be used, if it cannot.
    pub fn outage(&self) -> Option<Error> {
        lock(&self.outage).clone()
    }

    pub(super) fn report_fault(&self, error: Error) {
        if is_new(&error, self.problem()) {
            error!(%error, "the round waits for the disk");
        }
        *lock(&self.last_fault) = Some(Fault { error, at: self.clock.now() });
    }

    /// Takes the outcome of the latest use of the database.
    pub fn report_database(&self, outcome: &Result<(), Error>) {
        let before = std::mem::replace(&mut *lock(&self.outage), outcome.clone().err());
        match outcome {
            Ok(()) if before.is_some() => info!("the database answers again"),
            Err(error) if is_new(error, before) => {
                error!(%error, "the node waits for the database")
            }
            _ => {}
        }
    }

    /// Begins an outage that is no news, as when the server stops.
    pub fn disconnect_database(&self, why: Error) {
        *lock(&self.outage) = Some(why);
    }
}

fn is_new(error: &Error, before: Option<Error>) -> bool {
    before.is_none_or(|before| before.to_string() != error.to_string())
}
