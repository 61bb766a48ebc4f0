//! The surroundings of one running server.

use std::sync::Arc;

use ringsum_service::sync::Shutdown;

use super::{clock::Clock, error::Error, health::Health, limits::Limits, metrics::Metrics};

/// What any part of a server may consult or report to. It knows of no client and no round.
pub struct Context {
    pub clock: Arc<dyn Clock>,
    pub limits: Limits,
    /// Whether devices can take part by message.
    pub serves_messages: bool,
    pub metrics: Metrics,
    pub health: Health,
    pub shutdown: Shutdown,
}

impl Context {
    /// That of a server that takes no messages.
    pub fn new(limits: Limits, clock: Arc<dyn Clock>) -> Arc<Self> {
        Self::with_messages(limits, clock, false)
    }

    pub fn with_messages(
        limits: Limits,
        clock: Arc<dyn Clock>,
        serves_messages: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            health: Health::new(clock.clone()),
            clock,
            limits,
            serves_messages,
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
