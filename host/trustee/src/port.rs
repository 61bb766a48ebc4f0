//! The aggregator's port.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use ringsum_service::{
    lobby::{Guest, Lobby},
    peer::{self, Peer},
};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    task::JoinSet,
};
use tracing::{debug, warn};
use zeroize::Zeroizing;

use crate::{
    Limits,
    keeper::Desk,
    monitor::{Closed, Monitor},
};

/// Connections that have proved nothing.
const UNPROVED: usize = 128;
/// How long one is safe from a newcomer before its hello, and after.
const GRACE: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(5)];

pub(crate) struct Port {
    secret: Zeroizing<[u8; 32]>,
    aggregator: [u8; 32],
    longest: u64,
    limits: Limits,
    places: Semaphore,
    desk: Desk,
    monitor: Arc<Monitor>,
}

/// Why a connection is over: `None` if the caller left, and for a stranger its key.
struct End(Option<Closed>, Option<[u8; 32]>);

impl From<Closed> for End {
    fn from(why: Closed) -> Self {
        Self(Some(why), None)
    }
}

impl From<peer::Error> for End {
    fn from(error: peer::Error) -> Self {
        match error {
            peer::Error::Stranger(key) => Self(Some(Closed::Stranger), Some(key)),
            peer::Error::Unauthentic => Closed::Unauthentic.into(),
            peer::Error::Oversized(_) => Closed::Oversized.into(),
            peer::Error::Timeout => Closed::Timeout.into(),
            _ => Self(None, None),
        }
    }
}

impl Port {
    pub fn new(
        secret: Zeroizing<[u8; 32]>,
        aggregator: [u8; 32],
        longest: usize,
        limits: Limits,
        desk: Desk,
        monitor: Arc<Monitor>,
    ) -> Arc<Self> {
        let (longest, places) = (longest as u64, Semaphore::new(limits.max_connections));
        Arc::new(Self { secret, aggregator, longest, limits, places, desk, monitor })
    }

    /// Serves until `stop`, and then closes every connection.
    pub async fn listen(self: Arc<Self>, listener: TcpListener, stop: impl Future<Output = ()>) {
        let (lobby, mut connections) = (Lobby::new(UNPROVED, GRACE[0]), JoinSet::new());
        let accept = async {
            loop {
                let (stream, peer, guest) = lobby.admit(&listener).await;
                while connections.try_join_next().is_some() {}
                connections.spawn(self.clone().attend(stream, peer, guest));
            }
        };
        tokio::select! { () = accept => {}, () = stop => {} }
        connections.shutdown().await;
    }

    async fn attend(self: Arc<Self>, stream: TcpStream, peer: SocketAddr, guest: Guest) {
        let Err(End(Some(why), key)) = self.converse(stream, guest).await else { return };
        let (count, reason, key) = (self.monitor.closed(why), why.name(), key.map(hex::encode));
        // Anyone can cause these, so a flood must not fill the log.
        if count <= 16 || count.is_power_of_two() {
            warn!(%peer, reason, key, count, "closed a connection");
        } else {
            debug!(%peer, reason, key, count, "closed a connection");
        }
    }

    async fn converse(&self, stream: TcpStream, guest: Guest) -> Result<(), End> {
        let Limits { timeout, idle_timeout, .. } = self.limits;
        // Anyone can replay a hello. Only the first request proves that the aggregator is there.
        let proof = async {
            let mut peer = Peer::accept(stream, &self.secret, &self.aggregator, timeout).await?;
            guest.extend(GRACE[1]);
            peer.receive(timeout, self.longest).await.map(|request| (peer, request))
        };
        let (mut peer, mut request) = tokio::select! {
            proved = proof => proved?,
            () = guest.turned_out() => return Err(Closed::Timeout.into()),
        };
        drop(guest);
        let _place = self.places.try_acquire().map_err(|_| Closed::Busy)?;
        loop {
            peer.send(&self.desk.ask(request).await.ok_or(Closed::Storage)?).await?;
            request = match peer.receive(idle_timeout, self.longest).await {
                // Between rounds the aggregator has nothing to say.
                Err(peer::Error::Timeout) => return Ok(()),
                received => received?,
            };
        }
    }
}
