//! The time. All that it decides, from deadlines to who counts as online, comes from a [`Clock`] that
//! is passed in. Only the timeouts of sockets run on the runtime's own timers.

use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;

/// A source of time.
#[async_trait]
pub trait Clock: Send + Sync {
    /// The monotonic time.
    fn now(&self) -> Instant;

    /// The time since 1970. It can jump.
    fn unix_time(&self) -> Duration;

    /// Resolves once [`Self::now`] has reached `instant`.
    async fn sleep_until(&self, instant: Instant);

    /// The time that has passed since `instant`.
    fn since(&self, instant: Instant) -> Duration {
        self.now().saturating_duration_since(instant)
    }

    /// Resolves after `pause`.
    async fn sleep(&self, pause: Duration) {
        self.sleep_until(self.now() + pause).await;
    }

    /// Resolves at `instant`, or never if there is none.
    async fn alarm(&self, instant: Option<Instant>) {
        match instant {
            Some(instant) => self.sleep_until(instant).await,
            None => std::future::pending().await,
        }
    }
}

/// The machine's time.
pub struct SystemClock;

#[async_trait]
impl Clock for SystemClock {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn unix_time(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    async fn sleep_until(&self, instant: Instant) {
        tokio::time::sleep_until(instant.into()).await;
    }
}
