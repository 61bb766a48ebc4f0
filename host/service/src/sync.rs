//! Locks, and the signal that stops a service.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

/// Locks a mutex that guards nothing which a panic could leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tells the tasks of a service to end.
#[derive(Default)]
pub struct Shutdown(watch::Sender<bool>);

impl Shutdown {
    /// Asks every task to end.
    pub fn request(&self) {
        self.0.send_replace(true);
    }

    /// Resolves once that was asked, or `self` was dropped.
    pub fn requested(&self) -> impl Future<Output = ()> + use<> {
        let mut is_requested = self.0.subscribe();
        async move {
            let _ = is_requested.wait_for(|&is_requested| is_requested).await;
        }
    }
}
