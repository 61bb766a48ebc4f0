//! The clients' port: admission, the Noise responder, and each connection's exchange of frames.
//!
//! A connection that waits holds no buffer larger than the poll that it waits on.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    ops::RangeInclusive,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use ringsum_client::channel::{HELLO_LEN, PROLOGUE, PROTOCOL, TAG_LEN, WELCOME_LEN};
use snow::{HandshakeState, TransportState};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Notify, OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::{sleep, timeout},
};
use tracing::{debug, warn};

use super::{Error, Hub, Limits, metrics::Refusal, open_files};

/// The most connections that have yet to prove who they are. The kernel queues the rest.
const HANDSHAKES: usize = 1024;
/// The fewest descriptors for clients with which the server starts.
const FEWEST_DESCRIPTORS: u64 = 8;

const ACCEPTED: u8 = 0;
const NOT_ENROLLED: u8 = 1;
const BUSY: u8 = 2;

/// The room for connections, and who is in it.
pub(super) struct Gate {
    handshakes: Arc<Semaphore>,
    places: Semaphore,
    capacity: usize,
    /// The limit on open files, if it is what bounds `capacity`.
    file_limit: Option<u64>,
    /// How to close each client's one connection.
    connected: Mutex<HashMap<u64, Arc<Notify>>>,
}

impl Gate {
    pub fn new(limits: &Limits) -> Result<Self, Error> {
        let wanted = descriptors(limits.max_connections);
        let limit = open_files::raise(wanted);
        let usable = limit.min(wanted).saturating_sub(open_files::SPARE);
        if usable < FEWEST_DESCRIPTORS {
            return Err(Error::TooLarge(open_files::advice(limit, wanted)));
        }
        let handshakes = HANDSHAKES.min(usable as usize / 4);
        let capacity = limits.max_connections.min(usable as usize - handshakes);
        Ok(Self {
            handshakes: Arc::new(Semaphore::new(handshakes)),
            places: Semaphore::new(capacity),
            capacity,
            file_limit: (capacity < limits.max_connections).then_some(limit),
            connected: Mutex::default(),
        })
    }

    /// Advice for the operator, if `clients` cannot all be connected at once.
    pub fn crowding(&self, clients: usize) -> Option<String> {
        (clients > self.capacity).then(|| {
            let advice = match self.file_limit {
                Some(limit) => open_files::advice(limit, descriptors(clients)),
                None => "raise `serve --max-connections`".to_owned(),
            };
            format!("{clients} clients will take turns at {} connections: {advice}", self.capacity)
        })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn connections(&self) -> usize {
        self.capacity - self.places.available_permits()
    }

    /// Closes a client's connection, if it has one.
    pub fn disconnect(&self, client: u64) {
        self.with_connected(|connected| connected.remove(&client)).inspect(|old| old.notify_one());
    }

    fn with_connected<T>(&self, work: impl FnOnce(&mut HashMap<u64, Arc<Notify>>) -> T) -> T {
        work(&mut self.connected.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// The open files that a server needs for `connections` clients.
fn descriptors(connections: usize) -> u64 {
    (connections + HANDSHAKES) as u64 + open_files::SPARE
}

/// A client's entry in [`Gate::connected`], which closes the connection that it had before.
struct Presence<'a> {
    gate: &'a Gate,
    client: u64,
    closed: Arc<Notify>,
}

impl<'a> Presence<'a> {
    fn new(gate: &'a Gate, client: u64) -> Self {
        let closed = Arc::new(Notify::new());
        let old = gate.with_connected(|connected| connected.insert(client, closed.clone()));
        old.inspect(|old| old.notify_one());
        Self { gate, client, closed }
    }
}

impl Drop for Presence<'_> {
    fn drop(&mut self) {
        self.gate.with_connected(|connected| {
            if connected.get(&self.client).is_some_and(|c| Arc::ptr_eq(c, &self.closed)) {
                connected.remove(&self.client);
            }
        });
    }
}

/// Serves clients until the server stops, then closes every connection.
pub(super) async fn listen(listener: TcpListener, hub: Arc<Hub>) {
    let mut connections = JoinSet::new();
    let accept = async {
        while let Ok(turn) = hub.gate.handshakes.clone().acquire_owned().await {
            match listener.accept().await {
                Ok((stream, peer)) => {
                    while connections.try_join_next().is_some() {}
                    connections.spawn(attend(hub.clone(), stream, peer, turn));
                }
                Err(error) => {
                    warn!(%error, "cannot accept a client; is `ulimit -n` too low?");
                    sleep(Duration::from_millis(200)).await;
                }
            }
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

async fn attend(hub: Arc<Hub>, stream: TcpStream, peer: SocketAddr, turn: OwnedSemaphorePermit) {
    let mut connection = Connection { hub: &hub, stream, client: None };
    if let Err(End::Refused(refusal)) = connection.run(turn).await {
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
    hub: &'a Hub,
    stream: TcpStream,
    client: Option<u64>,
}

impl Connection<'_> {
    async fn run(&mut self, turn: OwnedSemaphorePermit) -> Result<(), End> {
        let (hub, limits) = (self.hub, &self.hub.limits);
        self.stream.set_nodelay(true)?;
        let hello = self.receive(limits.timeout, HELLO_LEN..=HELLO_LEN, Refusal::Handshake).await?;
        let mut handshake = respond(hub, &hello).map_err(|_| Refusal::Handshake)?;
        self.client = handshake.get_remote_static().and_then(|key| hub.registry.admit(key));
        let Some(client) = self.client else {
            self.welcome(&mut handshake, NOT_ENROLLED).await?;
            return Err(Refusal::Stranger.into());
        };
        let Ok(_place) = hub.gate.places.try_acquire() else {
            self.welcome(&mut handshake, BUSY).await?;
            return Err(Refusal::Busy.into());
        };
        self.welcome(&mut handshake, ACCEPTED).await?;
        let mut noise = handshake.into_transport_mode().map_err(|_| Refusal::Handshake)?;

        // Anyone can replay a hello. Only the first frame proves that the client is there, so
        // only then does this connection replace its last one.
        let first = self.frame(&mut noise, limits.timeout).await?;
        drop(turn);
        let presence = Presence::new(&hub.gate, client);
        if hub.registry.is_revoked(client) {
            return Err(Refusal::Stranger.into());
        }
        tokio::select! {
            biased;
            () = presence.closed.notified() => Ok(()),
            end = self.exchange(&mut noise, client, first) => end,
        }
    }

    async fn exchange(
        &mut self,
        noise: &mut TransportState,
        client: u64,
        mut frame: Vec<u8>,
    ) -> Result<(), End> {
        let hub = self.hub;
        loop {
            let crowded = hub.gate.places.available_permits() == 0;
            let reply = tokio::select! {
                biased;
                reply = hub.answer(client, frame, !crowded) => reply?,
                // A client that waits for its answer sends nothing, so this is its hang-up.
                Ok(0) | Err(_) = async { self.stream.peek(&mut [0]).await } => return Ok(()),
            };
            let idle = reply.idle;
            self.send(seal(noise, reply.frame)?).await?;
            hub.metrics.frames.add(1);
            if idle && hub.gate.places.available_permits() == 0 {
                // It has nothing to do, and another client may need its place.
                return Ok(());
            }
            frame = self.frame(noise, hub.limits.idle_timeout).await?;
        }
    }

    async fn welcome(&mut self, handshake: &mut HandshakeState, verdict: u8) -> Result<(), End> {
        let mut message = vec![0; 2 + WELCOME_LEN];
        handshake.write_message(&[verdict], &mut message[2..]).map_err(|_| Refusal::Handshake)?;
        self.send(message).await
    }

    async fn frame(&mut self, noise: &mut TransportState, wait: Duration) -> Result<Vec<u8>, End> {
        let lengths = 0..=self.hub.limits.max_frame + TAG_LEN;
        let message = self.receive(wait, lengths, Refusal::Oversized).await?;
        let mut frame = vec![0; message.len()];
        let len = noise.read_message(&message, &mut frame).map_err(|_| Refusal::Unauthentic)?;
        frame.truncate(len);
        Ok(frame)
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
        let mut message = vec![0; len];
        within(self.hub.limits.timeout, self.stream.read_exact(&mut message)).await?;
        self.hub.metrics.received_bytes.add(2 + len);
        Ok(message)
    }

    /// Sends `message`, whose first two bytes are room for its length.
    async fn send(&mut self, mut message: Vec<u8>) -> Result<(), End> {
        let len = u16::try_from(message.len() - 2).map_err(|_| Refusal::Oversized)?;
        message[..2].copy_from_slice(&len.to_be_bytes());
        within(self.hub.limits.timeout, self.stream.write_all(&message)).await?;
        self.hub.metrics.sent_bytes.add(message.len());
        Ok(())
    }
}

fn respond(hub: &Hub, hello: &[u8]) -> Result<HandshakeState, snow::Error> {
    let builder = snow::Builder::new(PROTOCOL.parse()?).prologue(PROLOGUE)?;
    let mut handshake = builder.local_private_key(hub.directory.secret())?.build_responder()?;
    handshake.read_message(hello, &mut [])?;
    Ok(handshake)
}

fn seal(noise: &mut TransportState, frame: Vec<u8>) -> Result<Vec<u8>, Refusal> {
    let mut message = vec![0; 2 + frame.len() + TAG_LEN];
    noise.write_message(&frame, &mut message[2..]).map_err(|_| Refusal::Oversized)?;
    Ok(message)
}

async fn within<T>(limit: Duration, io: impl Future<Output = io::Result<T>>) -> Result<T, End> {
    Ok(timeout(limit, io).await.map_err(|_| Refusal::Timeout)??)
}
