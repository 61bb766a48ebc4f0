//! The clients' port: admission, the Noise responder, and each connection's exchange of frames.
//!
//! A connection that waits holds no buffer larger than the poll that it waits on.

use std::{io, net::SocketAddr, ops::RangeInclusive, sync::Arc, time::Duration};

use ringsum_client::{
    channel::{HELLO_LEN, PROLOGUE, PROTOCOL, TAG_LEN, WELCOME_LEN},
    internals::wire::{Request, Say},
};
use ringsum_service::{
    line::{self, Line},
    lobby::Guest,
};
use snow::HandshakeState;
use tokio::{
    io::AsyncReadExt,
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::timeout,
};
use tracing::{debug, warn};
use zeroize::Zeroizing;

use super::{
    Hub,
    answer::Reply,
    gate::{Fate, NoPlace, Presence},
    metrics::Refusal,
};

/// How long a client has from its hello to its first frame, before it may have to give way. A
/// Cortex-M0 computes for half of it.
const GREETING: Duration = Duration::from_secs(3);
/// How long a connection that was displaced has to show that it is still in use.
const PROBATION: Duration = Duration::from_secs(3);

const ACCEPTED: u8 = 0;
const NOT_ENROLLED: u8 = 1;
const BUSY: u8 = 2;
const IN_USE: u8 = 3;

/// Serves clients until the server stops, then closes every connection.
pub(super) async fn listen(listener: TcpListener, hub: Arc<Hub>) {
    let mut connections = JoinSet::new();
    let accept = async {
        loop {
            let (stream, peer, guest) = hub.gate.lobby.admit(&listener).await;
            while connections.try_join_next().is_some() {}
            connections.spawn(attend(hub.clone(), stream, peer, guest));
        }
    };
    tokio::select! { () = accept => {}, () = hub.stopping() => {} }
    connections.shutdown().await;
}

/// Why a connection is over.
enum End {
    /// The peer left, or had its turn.
    Closed,
    Refused(Refusal),
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl From<Refusal> for End {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<NoPlace> for End {
    fn from(why: NoPlace) -> Self {
        Self::Refused(match why {
            NoPlace::Full => Refusal::Busy,
            NoPlace::InUse => Refusal::Cloned,
        })
    }
}

async fn attend(hub: Arc<Hub>, stream: TcpStream, peer: SocketAddr, guest: Guest) {
    let mut connection = Connection { hub: &hub, stream, client: None };
    if let Err(End::Refused(refusal)) = connection.run(guest).await {
        let client = connection.client.map(|id| hub.registry.name(id));
        let (count, reason) = (hub.metrics.refused(refusal), refusal.name());
        // Anyone can cause these, so a flood must not fill the log.
        if count <= 16 || count.is_power_of_two() {
            warn!(%peer, client, reason, count, "closed a connection");
        } else {
            debug!(%peer, client, reason, count, "closed a connection");
        }
    }
}

struct Connection<'a> {
    hub: &'a Arc<Hub>,
    stream: TcpStream,
    client: Option<u64>,
}

impl Connection<'_> {
    async fn run(&mut self, guest: Guest) -> Result<(), End> {
        let hub = self.hub;
        let (client, mut line, first) = tokio::select! {
            biased;
            // The handshake's state is large, and a client that waits should not carry it.
            greeted = Box::pin(self.greet(&guest)) => greeted?,
            () = guest.turned_out() => return Err(Refusal::Unproved.into()),
        };
        let presence = hub.gate.enter(client)?;
        drop(guest);
        if hub.registry.is_revoked(client) {
            return Err(Refusal::Stranger.into());
        }
        let over = async {
            if presence.lost().await == Fate::Displaced
                && let Some(guest) = hub.gate.lobby.try_enter()
            {
                let _ = timeout(PROBATION, guest.turned_out()).await;
            }
        };
        tokio::select! {
            biased;
            () = over => Ok(()),
            end = self.exchange(&mut line, &presence, first) => end,
        }
    }

    /// The handshake and the first frame. Anyone can replay a hello, so only that frame proves that
    /// the client is there, and only then does it get a place.
    async fn greet(&mut self, guest: &Guest) -> Result<(u64, Line, Vec<u8>), End> {
        let (hub, stall) = (self.hub, self.hub.limits.timeout);
        self.stream.set_nodelay(true)?;
        let hello = self.receive(stall, HELLO_LEN..=HELLO_LEN, Refusal::Handshake).await?;
        let mut handshake = respond(hub, &hello).map_err(|_| Refusal::Handshake)?;
        // What this client was told by another node, this one must know too.
        guest.extend(GREETING);
        hub.refresh().await.map_err(|_| Refusal::Storage)?;
        self.client = handshake.get_remote_static().and_then(|key| hub.registry.admit(key));
        let Some(client) = self.client else {
            self.welcome(&mut handshake, NOT_ENROLLED).await?;
            return Err(Refusal::Stranger.into());
        };
        if let Err(why) = hub.gate.has_place(client) {
            let verdict = if matches!(why, NoPlace::Full) { BUSY } else { IN_USE };
            self.welcome(&mut handshake, verdict).await?;
            return Err(why.into());
        }
        guest.extend(GREETING);
        self.welcome(&mut handshake, ACCEPTED).await?;
        let [receiving, sending] =
            <[_; 2]>::from(handshake.dangerously_get_raw_split()).map(Zeroizing::new);
        let mut line = Line::new(sending, receiving);
        let first = self.frame(&mut line, stall).await?;
        Ok((client, line, first))
    }

    async fn exchange(
        &mut self,
        line: &mut Line,
        presence: &Presence<'_>,
        mut frame: Vec<u8>,
    ) -> Result<(), End> {
        let (hub, client) = (self.hub, presence.client);
        loop {
            presence.hear();
            let round = Request::parse(&frame).map_or(0, |request| request.round);
            let reply = tokio::select! {
                biased;
                _ = presence.lost() => return self.probe(line, client, round).await,
                reply = hub.answer(client, frame, !hub.gate.is_full()) => reply?,
                // A client that waits for its answer sends nothing, so this is its hang-up.
                Ok(0) | Err(_) = async { self.stream.peek(&mut [0]).await } => return Ok(()),
            };
            let idle = reply.idle;
            self.send(line, reply.frame).await?;
            hub.metrics.frames.add(1);
            if idle && hub.gate.is_full() {
                // It has nothing to do, and another client may need its place.
                hub.gate.expect(client, Duration::ZERO);
                return Ok(());
            }
            frame = self.frame(line, hub.limits.idle_timeout).await?;
        }
    }

    /// Answers a displaced connection's frame with "nothing yet". A client that has connected anew
    /// never reads that, so a further frame proves that the credential has two holders.
    async fn probe(&mut self, line: &mut Line, client: u64, round: u64) -> Result<(), End> {
        self.send(line, Reply::bare(round, Say::Wait).frame).await?;
        self.frame(line, self.hub.limits.timeout).await?;
        self.hub.gate.note_clone(client);
        warn!(
            client = self.hub.registry.name(client),
            "one credential is in use on two hosts; enroll one for each"
        );
        Err(Refusal::Cloned.into())
    }

    async fn welcome(&mut self, handshake: &mut HandshakeState, verdict: u8) -> Result<(), End> {
        let mut message = [0; WELCOME_LEN];
        handshake.write_message(&[verdict], &mut message).map_err(|_| Refusal::Handshake)?;
        let sent = within(self.hub.limits.timeout, line::write(&mut self.stream, &message, &[]));
        self.hub.metrics.sent_bytes.add(sent.await?);
        Ok(())
    }

    async fn frame(&mut self, line: &mut Line, wait: Duration) -> Result<Vec<u8>, End> {
        let lengths = 0..=self.hub.limits.max_frame + TAG_LEN;
        let mut message = self.receive(wait, lengths, Refusal::Oversized).await?;
        if line.open(&mut message) { Ok(message) } else { Err(Refusal::Unauthentic.into()) }
    }

    /// Waits up to `wait` for a message to begin, and up to the stall timeout for the rest.
    async fn receive(
        &mut self,
        wait: Duration,
        lengths: RangeInclusive<usize>,
        otherwise: Refusal,
    ) -> Result<Vec<u8>, End> {
        let len = usize::from(within(wait, self.stream.read_u16()).await?);
        if !lengths.contains(&len) {
            return Err(otherwise.into());
        }
        let mut message = Vec::new();
        within(self.hub.limits.timeout, line::read(&mut self.stream, len, &mut message)).await?;
        self.hub.metrics.received_bytes.add(2 + len);
        Ok(message)
    }

    async fn send(&mut self, line: &mut Line, mut frame: Vec<u8>) -> Result<(), End> {
        let sent = within(self.hub.limits.timeout, line.send(&mut self.stream, &mut frame));
        self.hub.metrics.sent_bytes.add(sent.await?);
        Ok(())
    }
}

fn respond(hub: &Hub, hello: &[u8]) -> Result<HandshakeState, snow::Error> {
    let builder = snow::Builder::new(PROTOCOL.parse()?).prologue(PROLOGUE)?;
    let mut handshake = builder.local_private_key(hub.directory.secret())?.build_responder()?;
    handshake.read_message(hello, &mut [])?;
    Ok(handshake)
}

async fn within<T>(limit: Duration, io: impl Future<Output = io::Result<T>>) -> Result<T, End> {
    Ok(timeout(limit, io).await.map_err(|_| Refusal::Timeout)??)
}
