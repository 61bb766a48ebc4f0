//! The clients' TCP port: admission, the Noise handshake, and each connection's exchange of frames.
//!
//! A connection that waits holds no buffer larger than the poll that it waits on.

use std::{sync::Arc, time::Duration};

use ringsum_client::{
    channel::{HELLO_LEN, PROLOGUE, TAG_LEN},
    internals::wire::{Request, Say, window::Framing},
};
use ringsum_service::{
    channel::{self, ACCEPTED, Channel, Keys, Responder, Socket},
    limiter::Permit,
    listen::{self, Incoming},
};
use tokio::{
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tracing::{debug, warn};

use super::frames::{FrameHandler, Reply};
use crate::{
    base::{Context, Refusal},
    peers::{CloseReason, ConnectionGuard, Peers, Rejection},
    rounds::RoundManager,
    storage::Directory,
};

/// How long a client has from its hello to its first frame, before it may be evicted. A Cortex-M0
/// computes for half of it.
const GRACE_FOR_FRAME: Duration = Duration::from_secs(3);
/// How long a connection that was displaced has to show that it is still in use.
const PROBATION: Duration = Duration::from_secs(3);

// The verdicts of a welcome that refuses.
const NOT_ENROLLED: u8 = 1;
const BUSY: u8 = 2;
const IN_USE: u8 = 3;

/// What all connections share.
pub struct Port {
    pub manager: Arc<RoundManager>,
    pub frames: Arc<FrameHandler>,
    pub directory: Arc<Directory>,
}

/// Serves clients until the server stops, then closes every connection.
pub async fn listen(listener: TcpListener, port: Port) {
    let port = Arc::new(port);
    let limiter = &port.manager.peers.connections.handshakes;
    let stop = port.manager.context.shutdown.requested();
    let serve_one = |incoming| serve(port.clone(), incoming);
    listen::accept(&listener, limiter, stop, serve_one).await.shutdown().await;
}

/// Why a connection is over.
enum End {
    HungUp,
    Refused(Refusal),
}

impl From<Refusal> for End {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<channel::Error> for End {
    fn from(error: channel::Error) -> Self {
        match error {
            channel::Error::Io(_) => Self::HungUp,
            channel::Error::Timeout => Refusal::Timeout.into(),
            channel::Error::Length => Refusal::Oversized.into(),
            channel::Error::Unauthentic => Refusal::Unauthentic.into(),
        }
    }
}

impl From<Rejection> for End {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Full => Refusal::Busy.into(),
            Rejection::InUse => Refusal::Cloned.into(),
        }
    }
}

async fn serve(port: Arc<Port>, Incoming { stream, peer, permit }: Incoming) {
    let RoundManager { context, peers, .. } = &*port.manager;
    let mut connection = Connection { port: &port, context, peers, client: None };
    let Err(End::Refused(refusal)) = connection.run(stream, permit).await else { return };
    let client = connection.client.map(|id| peers.registry.name(id));
    let count = context.metrics.count_refusal(refusal);
    if listen::deserves_warning(count) {
        warn!(%peer, client, reason = refusal.name(), count, "closed a connection");
    } else {
        debug!(%peer, client, reason = refusal.name(), count, "closed a connection");
    }
}

struct Connection<'a> {
    port: &'a Port,
    context: &'a Context,
    peers: &'a Peers,
    /// Whose key the hello had, for the log.
    client: Option<u64>,
}

/// A client that has proved that it is there.
struct Authenticated {
    client: u64,
    channel: Channel,
    first_frame: Vec<u8>,
}

impl Connection<'_> {
    async fn run(&mut self, stream: TcpStream, permit: Permit) -> Result<(), End> {
        let Peers { registry, connections, .. } = self.peers;
        let Authenticated { client, mut channel, first_frame } = tokio::select! {
            biased;
            // The handshake's state is large, and a client that waits should not carry it.
            authenticated = Box::pin(self.authenticate(stream, &permit)) => authenticated?,
            () = permit.evicted() => return Err(Refusal::Unproved.into()),
        };
        let guard = connections.register(client)?;
        drop(permit);
        if registry.is_revoked(client) {
            return Err(Refusal::Stranger.into());
        }
        let closed = async {
            if guard.closed().await == CloseReason::Displaced
                && let Some(permit) = connections.handshakes.try_acquire()
            {
                let _ = timeout(PROBATION, permit.evicted()).await;
            }
        };
        tokio::select! {
            biased;
            () = closed => Ok(()),
            end = self.exchange_frames(&mut channel, &guard, first_frame) => end,
        }
    }

    /// The handshake and the first frame. Anyone can replay a hello, so only that frame proves that
    /// the client is there, and only then does it get a slot.
    async fn authenticate(
        &mut self,
        stream: TcpStream,
        permit: &Permit,
    ) -> Result<Authenticated, End> {
        let stall = self.context.limits.timeout;
        let mut socket = Socket::new(stream, stall);
        let mut hello = Vec::new();
        let read = match socket.read(stall, HELLO_LEN..=HELLO_LEN, &mut hello).await {
            Err(channel::Error::Length) => return Err(Refusal::Handshake.into()),
            read => read?,
        };
        self.context.metrics.received_bytes.add(read);
        let responder = Responder::new(PROLOGUE, self.port.directory.secret(), &hello)
            .map_err(|_| Refusal::Handshake)?;

        // What this client was told by another node, this one must know too.
        permit.extend(GRACE_FOR_FRAME);
        self.port.manager.backend.refresh().await.map_err(Refusal::from)?;
        self.client = self.peers.registry.with_key(&responder.caller());
        let Some(client) = self.client else {
            self.welcome(&mut socket, responder, NOT_ENROLLED).await?;
            return Err(Refusal::Stranger.into());
        };
        if let Err(rejection) = self.peers.connections.can_register(client) {
            let verdict = match rejection {
                Rejection::Full => BUSY,
                Rejection::InUse => IN_USE,
            };
            self.welcome(&mut socket, responder, verdict).await?;
            return Err(rejection.into());
        }

        permit.extend(GRACE_FOR_FRAME);
        let keys = self.welcome(&mut socket, responder, ACCEPTED).await?;
        let mut channel = Channel::new(socket, keys);
        let first_frame = self.receive(&mut channel, stall).await?;
        Ok(Authenticated { client, channel, first_frame })
    }

    async fn exchange_frames(
        &self,
        channel: &mut Channel,
        guard: &ConnectionGuard<'_>,
        mut frame: Vec<u8>,
    ) -> Result<(), End> {
        loop {
            let (framing, plain) = Framing::strip(&mut frame);
            frame.truncate(plain.end);
            frame.drain(..plain.start);
            if !self.serve_window(channel, guard, framing, frame).await? {
                return Ok(());
            }
            frame = self.receive(channel, self.context.limits.idle_timeout).await?;
        }
    }

    /// Answers a plain frame with as many replies as its framing asks for. Returns whether the
    /// connection goes on.
    async fn serve_window(
        &self,
        channel: &mut Channel,
        guard: &ConnectionGuard<'_>,
        framing: Framing,
        mut frame: Vec<u8>,
    ) -> Result<bool, End> {
        let connections = &self.peers.connections;
        let client = guard.client;
        let (round, size) =
            Request::parse(&frame).map_or((0, 0), |asked| (asked.round, asked.frame));
        loop {
            guard.note_frame();
            let mut reply = tokio::select! {
                biased;
                _ = guard.closed() => {
                    // Frames that follow a quiet one were sent before, and would prove nothing.
                    if framing != Framing::QuietPut {
                        self.probe(channel, client, round).await?;
                    }
                    return Ok(false);
                }
                reply = self.port.frames.answer(client, frame, !connections.is_full()) => reply?,
                true = channel.socket().has_hung_up() => return Ok(false),
            };
            let next = framing.next_request(round, size, &reply.frame);
            self.context.metrics.frames.add(1);
            if !framing.prepare_reply(&mut reply.frame) {
                return Ok(true);
            }
            self.send(channel, reply.frame).await?;
            if reply.idle && connections.is_full() {
                // It has nothing to do, and another client may need its slot.
                connections.expect(client, Duration::ZERO);
                return Ok(false);
            }
            let Some(next) = next else { return Ok(true) };
            frame = next.into();
        }
    }

    /// Answers a displaced connection's frame with "nothing yet". A client that has connected anew
    /// never reads that, so a further frame proves that the credential has two holders.
    async fn probe(&self, channel: &mut Channel, client: u64, round: u64) -> Result<(), End> {
        self.send(channel, Reply::bare(round, Say::Wait).frame).await?;
        self.receive(channel, self.context.limits.timeout).await?;
        self.peers.connections.note_clone(client);
        warn!(
            client = self.peers.registry.name(client),
            "one credential is in use on two hosts; enroll one for each"
        );
        Err(Refusal::Cloned.into())
    }

    async fn welcome(
        &self,
        socket: &mut Socket,
        responder: Responder,
        verdict: u8,
    ) -> Result<Keys, End> {
        let (welcome, keys) = responder.welcome(verdict).map_err(|_| Refusal::Handshake)?;
        let written = socket.write(&welcome).await?;
        self.context.metrics.sent_bytes.add(written);
        Ok(keys)
    }

    /// Waits up to `wait` for a frame to begin.
    async fn receive(&self, channel: &mut Channel, wait: Duration) -> Result<Vec<u8>, End> {
        let lengths = 0..=self.context.limits.max_frame + TAG_LEN;
        let mut frame = Vec::new();
        let read = channel.socket().read(wait, lengths, &mut frame).await?;
        self.context.metrics.received_bytes.add(read);
        channel.open(&mut frame)?;
        Ok(frame)
    }

    async fn send(&self, channel: &mut Channel, mut frame: Vec<u8>) -> Result<(), End> {
        let written = channel.send(&mut frame).await?;
        self.context.metrics.sent_bytes.add(written);
        Ok(())
    }
}
