//! A clock that stands still until it is moved.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use tokio::sync::watch;

use crate::base::Clock;

pub struct FakeClock {
    origin: Instant,
    elapsed: watch::Sender<Duration>,
}

impl FakeClock {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { origin: Instant::now(), elapsed: watch::Sender::default() })
    }

    pub fn advance(&self, time: Duration) {
        self.elapsed.send_modify(|elapsed| *elapsed += time);
    }

    /// Lets time pass until `future` resolves, for one that waits for a poll or a retry. How much passes
    /// is a matter of chance, so the round's deadlines must be far off.
    pub async fn run_until<T>(&self, future: impl Future<Output = T>) -> T {
        let tick = async {
            for _ in 0..60_000 {
                tokio::time::sleep(Duration::from_millis(1)).await;
                self.advance(Duration::from_millis(50));
            }
        };
        tokio::select! {
            biased;
            value = future => value,
            () = tick => panic!("it never happened"),
        }
    }
}

#[async_trait]
impl Clock for FakeClock {
    fn now(&self) -> Instant {
        self.origin + *self.elapsed.borrow()
    }

    fn unix_time(&self) -> Duration {
        Duration::from_secs(1_800_000_000) + *self.elapsed.borrow()
    }

    async fn sleep_until(&self, instant: Instant) {
        let mut elapsed = self.elapsed.subscribe();
        let _ = elapsed.wait_for(|&elapsed| self.origin + elapsed >= instant).await;
    }
}
