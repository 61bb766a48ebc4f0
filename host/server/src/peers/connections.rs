//! The table of clients' connections: how many may be open, who has one, and who is expected back.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ringsum_service::{limiter::HandshakeLimiter, sync::lock};
use tokio::sync::watch;

use crate::base::{Clock, Context, Error, error::TooLarge, open_files};

/// The most connections that have yet to prove who they are.
const HANDSHAKES: usize = 1024;
/// How long one of them has to say hello, before it may be evicted.
const GRACE_FOR_HELLO: Duration = Duration::from_secs(1);
/// The connections to the HTTP API that the spare descriptors cover.
const SPARE_API_CONNECTIONS: usize = 16;
/// The most that are added to those.
const EXTRA_API_CONNECTIONS: usize = 240;
/// The fewest descriptors for clients with which the server starts.
const FEWEST_DESCRIPTORS: u64 = 8;
/// A connection that has been silent for this long may be dead, so it keeps nobody out.
const ALIVE: Duration = Duration::from_secs(45);
/// How late a client may be in coming back, and still count as online.
const LATENESS: Duration = Duration::from_secs(60);
/// How long a credential with two holders is reported, after the last sign of both.
const CLONE_LASTS: Duration = Duration::from_secs(3600);

pub struct Connections {
    pub handshakes: Arc<HandshakeLimiter>,
    /// Connections to the HTTP API at once.
    pub api_capacity: usize,
    pub messages: MessageCapacity,
    capacity: usize,
    /// The limit on open files, if it is what bounds `capacity`.
    file_limit: Option<u64>,
    clock: Arc<dyn Clock>,
    started: Instant,
    clients: Mutex<Clients>,
}

/// The share of the port for messages. Each exchange may have a file beside its connection.
#[derive(Clone, Copy, Default)]
pub struct MessageCapacity {
    pub exchanges: usize,
    pub connections: usize,
}

impl MessageCapacity {
    fn descriptors(self) -> usize {
        self.exchanges + self.connections
    }

    /// No more than this many descriptors allow.
    fn within(self, descriptors: usize) -> Self {
        if self.descriptors() <= descriptors {
            return self;
        }
        let exchanges = self.exchanges.min(descriptors / 3);
        Self { exchanges, connections: descriptors - exchanges }
    }
}

#[derive(Default)]
struct Clients {
    connected: HashMap<u64, Arc<ConnectionState>>,
    /// When each client that was sent away is to return.
    due: HashMap<u64, Instant>,
    /// When each cloned credential was last seen twice.
    cloned: HashMap<u64, Instant>,
}

/// A client's one connection.
struct ConnectionState {
    closed: watch::Sender<Option<CloseReason>>,
    /// When its last frame came, in seconds since the start.
    last_frame: AtomicU64,
    /// Whether another holder of its credential is known, and is to be kept out.
    keeps_clone_out: AtomicBool,
}

/// Why a connection has lost its slot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CloseReason {
    /// A newer connection has the same credential.
    Displaced,
    Revoked,
}

/// Why a client cannot have a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Full,
    /// Another holder of its credential has it.
    InUse,
}

/// A client that is connected, or was sent away and is not overdue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Online {
    pub client: u64,
    /// The time until it is due, if it sleeps.
    pub asleep_for: Duration,
}

impl Connections {
    /// Raises the limit on open files if it can, and shares out what that allows.
    pub fn new(context: &Context) -> Result<Self, Error> {
        let (limits, clock) = (&context.limits, context.clock.clone());
        let mut messages = MessageCapacity::default();
        if context.serves_messages {
            messages.exchanges = limits.max_exchanges;
            messages.connections = limits.max_exchanges + HANDSHAKES;
        }
        let wanted = descriptors(limits.max_connections) + messages.descriptors() as u64;
        let limit = open_files::raise(wanted);
        let usable = limit.min(wanted).saturating_sub(open_files::SPARE);
        if usable < FEWEST_DESCRIPTORS {
            return Err(TooLarge::OpenFiles { limit, wanted }.into());
        }
        let usable = usable as usize;
        let mut handshakes = HANDSHAKES;
        let mut api = EXTRA_API_CONNECTIONS;
        if limit < wanted {
            handshakes = handshakes.min(usable / 4);
            api = api.min(usable / 16);
            messages = messages.within(usable / 2);
        }
        let capacity =
            limits.max_connections.min(usable - handshakes - api - messages.descriptors());
        Ok(Self {
            handshakes: HandshakeLimiter::new(handshakes, GRACE_FOR_HELLO),
            api_capacity: SPARE_API_CONNECTIONS + api,
            messages,
            capacity,
            file_limit: (capacity < limits.max_connections).then_some(limit),
            started: clock.now(),
            clock,
            clients: Mutex::default(),
        })
    }

    /// Advice for the operator, if `clients` cannot all be connected at once.
    pub fn crowding(&self, clients: usize) -> Option<String> {
        (clients > self.capacity).then(|| {
            let advice = match self.file_limit {
                Some(limit) => {
                    let wanted = descriptors(clients) + self.messages.descriptors() as u64;
                    TooLarge::OpenFiles { limit, wanted }.to_string()
                }
                None => "raise `serve --max-connections`".to_owned(),
            };
            format!("{clients} clients will take turns at {} connections: {advice}", self.capacity)
        })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn count(&self) -> usize {
        lock(&self.clients).connected.len()
    }

    pub fn is_full(&self) -> bool {
        self.count() >= self.capacity
    }

    /// Whether [`Self::register`] would succeed now.
    pub fn can_register(&self, client: u64) -> Result<(), Rejection> {
        self.check(&mut lock(&self.clients), client)
    }

    /// Gives a client a slot: that of its last connection, if it still has one.
    pub fn register(&self, client: u64) -> Result<ConnectionGuard<'_>, Rejection> {
        let state = Arc::new(ConnectionState {
            closed: watch::Sender::new(None),
            last_frame: self.uptime_secs().into(),
            keeps_clone_out: false.into(),
        });
        let mut clients = lock(&self.clients);
        self.check(&mut clients, client)?;
        clients.due.remove(&client);
        if let Some(last) = clients.connected.insert(client, state.clone()) {
            last.closed.send_replace(Some(CloseReason::Displaced));
        }
        Ok(ConnectionGuard { connections: self, client, state })
    }

    fn check(&self, clients: &mut Clients, client: u64) -> Result<(), Rejection> {
        let is_alive = |state: &ConnectionState| {
            self.uptime_secs() < state.last_frame.load(Relaxed) + ALIVE.as_secs()
        };
        match clients.connected.get(&client) {
            Some(state) if state.keeps_clone_out.load(Relaxed) && is_alive(state) => {
                clients.cloned.insert(client, self.clock.now());
                Err(Rejection::InUse)
            }
            None if clients.connected.len() >= self.capacity => Err(Rejection::Full),
            _ => Ok(()),
        }
    }

    /// Notes that a credential has two holders. The one that is connected keeps its slot.
    pub fn note_clone(&self, client: u64) {
        let mut clients = lock(&self.clients);
        clients.cloned.insert(client, self.clock.now());
        if let Some(state) = clients.connected.get(&client) {
            state.keeps_clone_out.store(true, Relaxed);
        }
    }

    /// The clients whose credential has lately had two holders.
    pub fn cloned(&self) -> BTreeSet<u64> {
        let cloned = &mut lock(&self.clients).cloned;
        cloned.retain(|_, seen| self.clock.since(*seen) < CLONE_LASTS);
        cloned.keys().copied().collect()
    }

    /// Notes that a client was sent away, to return after `pause`.
    pub fn expect(&self, client: u64, pause: Duration) {
        lock(&self.clients).due.insert(client, self.clock.now() + pause);
    }

    /// The clients that are online at this server, in no order.
    pub fn online(&self) -> Vec<Online> {
        let Clients { connected, due, .. } = &mut *lock(&self.clients);
        let now = self.clock.now();
        due.retain(|_, due| now < *due + LATENESS);
        let asleep = due.iter().map(|(&client, due)| Online {
            client,
            asleep_for: due.saturating_duration_since(now),
        });
        let awake = connected
            .keys()
            .filter(|client| !due.contains_key(client))
            .map(|&client| Online { client, asleep_for: Duration::ZERO });
        asleep.chain(awake).collect()
    }

    /// Closes a revoked client's connection, if it has one, and forgets it.
    pub fn revoke(&self, client: u64) {
        let mut clients = lock(&self.clients);
        clients.due.remove(&client);
        clients.cloned.remove(&client);
        if let Some(state) = clients.connected.remove(&client) {
            state.closed.send_replace(Some(CloseReason::Revoked));
        }
    }

    fn uptime_secs(&self) -> u64 {
        self.clock.since(self.started).as_secs()
    }
}

/// The open files that a server needs for `connections` clients.
fn descriptors(connections: usize) -> u64 {
    (connections + HANDSHAKES + EXTRA_API_CONNECTIONS) as u64 + open_files::SPARE
}

/// A connection's slot in the table, until it is dropped.
pub struct ConnectionGuard<'a> {
    connections: &'a Connections,
    pub client: u64,
    state: Arc<ConnectionState>,
}

impl ConnectionGuard<'_> {
    /// Notes that a frame has come.
    pub fn note_frame(&self) {
        self.state.last_frame.store(self.connections.uptime_secs(), Relaxed);
    }

    /// Resolves once the connection has lost its slot.
    pub async fn closed(&self) -> CloseReason {
        let mut closed = self.state.closed.subscribe();
        let reason = closed.wait_for(Option::is_some).await.ok().and_then(|reason| *reason);
        reason.unwrap_or(CloseReason::Revoked)
    }
}

impl Drop for ConnectionGuard<'_> {
    fn drop(&mut self) {
        let connected = &mut lock(&self.connections.clients).connected;
        if connected.get(&self.client).is_some_and(|state| Arc::ptr_eq(state, &self.state)) {
            connected.remove(&self.client);
        }
    }
}
