//! The aggregator's port.

use std::{sync::Arc, time::Duration};

use ringsum_service::{
    channel::trustee::{Error as ChannelError, TrusteeChannel},
    limiter::{HandshakeLimiter, Permit},
    listen::{self, Incoming},
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tracing::{debug, warn};
use zeroize::Zeroizing;

use crate::{
    actor::Handle,
    limits::Limits,
    monitor::{CloseReason, Monitor},
};

/// The most connections that have proved nothing.
const HANDSHAKES: usize = 128;
/// How long one of them is safe from eviction before its hello.
const GRACE_FOR_HELLO: Duration = Duration::from_millis(250);
/// How long it is safe from then until its first request.
const GRACE_FOR_REQUEST: Duration = Duration::from_secs(5);

pub(crate) struct Port {
    secret: Zeroizing<[u8; 32]>,
    aggregator: [u8; 32],
    request_limit: u64,
    limits: Limits,
    connections: Semaphore,
    actor: Handle,
    monitor: Arc<Monitor>,
}

/// Why a connection is over.
enum End {
    /// The caller left.
    HungUp,
    /// The caller has this key, which is not the aggregator's.
    Stranger([u8; 32]),
    Closed(CloseReason),
}

impl From<CloseReason> for End {
    fn from(reason: CloseReason) -> Self {
        Self::Closed(reason)
    }
}

impl From<ChannelError> for End {
    fn from(error: ChannelError) -> Self {
        match error {
            ChannelError::Stranger(key) => Self::Stranger(key),
            ChannelError::Unauthentic => CloseReason::Unauthentic.into(),
            ChannelError::Oversized(_) => CloseReason::Oversized.into(),
            ChannelError::Timeout => CloseReason::Timeout.into(),
            ChannelError::Io(_) | ChannelError::Unanswered | ChannelError::Refused => Self::HungUp,
        }
    }
}

impl Port {
    pub fn new(
        secret: Zeroizing<[u8; 32]>,
        aggregator: [u8; 32],
        request_limit: usize,
        limits: Limits,
        actor: Handle,
        monitor: Arc<Monitor>,
    ) -> Arc<Self> {
        Arc::new(Self {
            secret,
            aggregator,
            request_limit: request_limit as u64,
            limits,
            connections: Semaphore::new(limits.max_connections),
            actor,
            monitor,
        })
    }

    /// Serves until `stop`, and then closes every connection.
    pub async fn listen(self: Arc<Self>, listener: TcpListener, stop: impl Future<Output = ()>) {
        let limiter = HandshakeLimiter::new(HANDSHAKES, GRACE_FOR_HELLO);
        let serve = |incoming| self.clone().serve(incoming);
        listen::accept(&listener, &limiter, stop, serve).await.shutdown().await;
    }

    async fn serve(self: Arc<Self>, Incoming { stream, peer, permit }: Incoming) {
        let (reason, key) = match self.answer_requests(stream, permit).await {
            Ok(()) | Err(End::HungUp) => return,
            Err(End::Stranger(key)) => (CloseReason::Stranger, Some(hex::encode(key))),
            Err(End::Closed(reason)) => (reason, None),
        };
        let count = self.monitor.closed(reason);
        if listen::deserves_warning(count) {
            warn!(%peer, reason = reason.name(), key, count, "closed a connection");
        } else {
            debug!(%peer, reason = reason.name(), key, count, "closed a connection");
        }
    }

    async fn answer_requests(&self, stream: TcpStream, permit: Permit) -> Result<(), End> {
        let Limits { timeout, idle_timeout, .. } = self.limits;
        // Anyone can replay a hello. Only the first request proves that the aggregator is there.
        let proof = async {
            let mut channel =
                TrusteeChannel::accept(stream, &self.secret, &self.aggregator, timeout).await?;
            permit.extend(GRACE_FOR_REQUEST);
            let request = channel.receive(timeout, self.request_limit).await?;
            Ok::<_, ChannelError>((channel, request))
        };
        let (mut channel, mut request) = tokio::select! {
            proved = proof => proved?,
            () = permit.evicted() => return Err(CloseReason::Timeout.into()),
        };
        drop(permit);
        let _slot = self.connections.try_acquire().map_err(|_| CloseReason::Busy)?;
        loop {
            let reply = self.actor.ask(request).await.ok_or(CloseReason::Storage)?;
            channel.send(&reply).await?;
            request = match channel.receive(idle_timeout, self.request_limit).await {
                // Between rounds the aggregator has nothing to say.
                Err(ChannelError::Timeout) => return Ok(()),
                received => received?,
            };
        }
    }
}
