//! What moves a client's messages. It holds no key, and is not trusted.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;

use crate::link::LinkError;

/// A way to the aggregator, for one exchange at a time. Any call may be cancelled.
#[async_trait]
pub(crate) trait Carrier: Send {
    /// Where it leads, for the user to read. That shows no password.
    fn server(&self) -> String;

    /// Sends an upload, which may be empty, and then a request. It fails if nothing moves for
    /// `patience`, now or while the answer is read.
    async fn exchange(
        &mut self,
        upload: Bytes,
        request: Bytes,
        patience: Duration,
    ) -> Result<Box<dyn Answer>, LinkError>;
}

/// An answer on its way. To drop it is to give up the rest.
#[async_trait]
pub(crate) trait Answer: Send {
    /// Its next bytes; `None` at its end.
    async fn next_piece(&mut self) -> Result<Option<Bytes>, LinkError>;
}
