//! A limit on sockets that have proved nothing. Anyone can open one, so at the limit the one that is
//! most overdue is evicted for a newcomer.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};

use crate::sync::lock;

/// How often a newcomer at the limit looks for a permit to evict.
const LOOK_AGAIN: Duration = Duration::from_millis(20);

/// Hands out a bounded number of [`Permit`]s.
pub struct HandshakeLimiter {
    permits: Arc<Semaphore>,
    grace: Duration,
    queue: Mutex<EvictionQueue>,
}

#[derive(Default)]
struct EvictionQueue {
    last_serial: u64,
    /// How to tell each permit that it is evicted, the most overdue first.
    evictable: BTreeMap<Expiry, Arc<Notify>>,
}

/// When a permit's grace ends.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Expiry {
    at: Instant,
    /// Tells it from others of the same instant.
    serial: u64,
}

impl HandshakeLimiter {
    /// Room for `size` sockets, each of which is safe for `grace` after it comes.
    pub fn new(size: usize, grace: Duration) -> Arc<Self> {
        Arc::new(Self { permits: Arc::new(Semaphore::new(size)), grace, queue: Mutex::default() })
    }

    /// Waits for a permit, and evicts an overdue one if none is free.
    pub async fn acquire(self: &Arc<Self>) -> Permit {
        loop {
            if let Some(permit) = self.try_acquire() {
                return permit;
            }
            if let Some(first) = lock(&self.queue).evictable.first_entry()
                && first.key().at <= Instant::now()
            {
                first.remove().notify_one();
            }
            if let Ok(Ok(slot)) = timeout(LOOK_AGAIN, self.permits.clone().acquire_owned()).await {
                return self.permit(slot);
            }
        }
    }

    /// Takes a permit if one is free.
    pub fn try_acquire(self: &Arc<Self>) -> Option<Permit> {
        let slot = self.permits.clone().try_acquire_owned().ok()?;
        Some(self.permit(slot))
    }

    fn permit(self: &Arc<Self>, slot: OwnedSemaphorePermit) -> Permit {
        let permit = Permit {
            limiter: self.clone(),
            expiry: Mutex::new(None),
            eviction: Arc::default(),
            _slot: slot,
        };
        permit.extend(self.grace);
        permit
    }
}

/// One socket's room under a [`HandshakeLimiter`], until it is dropped.
pub struct Permit {
    limiter: Arc<HandshakeLimiter>,
    /// `None` once it is exempt.
    expiry: Mutex<Option<Expiry>>,
    eviction: Arc<Notify>,
    _slot: OwnedSemaphorePermit,
}

impl Permit {
    /// Keeps it safe for `grace` from now, as when its socket has come a step nearer to its proof.
    pub fn extend(&self, grace: Duration) {
        self.exempt();
        let mut queue = lock(&self.limiter.queue);
        queue.last_serial += 1;
        let expiry = Expiry { at: Instant::now() + grace, serial: queue.last_serial };
        queue.evictable.insert(expiry, self.eviction.clone());
        drop(queue);
        *lock(&self.expiry) = Some(expiry);
    }

    /// Keeps it safe for good.
    pub fn exempt(&self) {
        if let Some(expiry) = lock(&self.expiry).take() {
            lock(&self.limiter.queue).evictable.remove(&expiry);
        }
    }

    /// Resolves once it is evicted. Its socket is then to be closed, and it dropped.
    pub async fn evicted(&self) {
        while !self.is_evicted() {
            self.eviction.notified().await;
        }
    }

    fn is_evicted(&self) -> bool {
        let expiry = lock(&self.expiry);
        expiry.is_some_and(|expiry| !lock(&self.limiter.queue).evictable.contains_key(&expiry))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.exempt();
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    #[tokio::test]
    async fn only_the_overdue_are_evicted_and_the_oldest_first() {
        let limiter = HandshakeLimiter::new(4, Duration::ZERO);
        let [exempt, extended, older, newer] = [(); 4].map(|()| limiter.try_acquire().unwrap());
        exempt.exempt();
        extended.extend(Duration::from_secs(3600));
        assert!(limiter.try_acquire().is_none());
        for overdue in [older, newer] {
            let (newcomer, ()) =
                tokio::join!(limiter.acquire(), async move { overdue.evicted().await });
            newcomer.exempt();
            std::mem::forget(newcomer);
        }
        tokio::select! {
            _ = limiter.acquire() => panic!("there is no room"),
            () = exempt.evicted() => panic!("it is exempt"),
            () = extended.evicted() => panic!("its grace has not ended"),
            () = sleep(5 * LOOK_AGAIN) => {}
        }
    }
}
