//! Work that does not belong on the threads that serve sockets.

use std::thread;

use tokio::task::spawn_blocking;

use super::error::Error;

/// Runs work that waits for storage, or computes for long. It runs to its end even if the caller
/// stops waiting.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    spawn_blocking(work).await?
}

/// How many threads a sum may use.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, Into::into)
}
