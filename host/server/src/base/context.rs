//! The surroundings of one running server.

use std::sync::Arc;

use ringsum_service::sync::Shutdown;

use super::{clock::Clock, error::Error, health::Health, limits::Limits, metrics::Metrics};

/// What any part of a server may consult or report to. It knows of no client and no round.
pub struct Context {
    pub clock: Arc<dyn Clock>,
    pub limits: Limits,
    pub metrics: Metrics,
    pub health: Health,
    pub shutdown: Shutdown,
}

impl Context {
    pub fn new(limits: Limits, clock: Arc<dyn Clock>) -> Arc<Self> {
        Arc::new(Self {
            health: Health::new(clock.clone()),
            clock,
            limits,
            metrics: Metrics::default(),
            shutdown: Shutdown::default(),
        })
    }

    /// Counts and reports a failure of storage.
    pub fn report_fault(&self, error: Error) {
        self.metrics.storage_errors.add(1);
        self.health.report_fault(error);
    }
}
