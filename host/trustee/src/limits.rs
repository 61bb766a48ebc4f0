//! The limits on connections.

use std::time::Duration;

/// What a trustee allows a connection.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The aggregator's connections at once.
    pub max_connections: usize,
    /// How long a caller may stall in its handshake or within a message.
    pub timeout: Duration,
    /// How long the aggregator may stay connected without a word.
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            max_connections: 32,
            timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(600),
        }
    }
}
