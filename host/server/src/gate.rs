//! The room for connections, who is in it, and who is expected back.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use ringsum_service::lobby::Lobby;
use tokio::sync::watch;

use super::{Error, Limits, open_files};

/// The most connections that have yet to prove who they are.
const HANDSHAKES: usize = 1024;
/// How long one of them has to say hello, before it may have to give way.
const SILENCE: Duration = Duration::from_secs(1);
/// Operators' connections: those that the spare descriptors cover, and the most that are added.
const OPERATORS: [usize; 2] = [16, 240];
/// The fewest descriptors for clients with which the server starts.
const FEWEST_DESCRIPTORS: u64 = 8;
/// A connection that has been silent for this long may be dead, so it keeps nobody out.
const ALIVE: Duration = Duration::from_secs(45);
/// How late a client may be in coming back, and still count as online.
const LATENESS: Duration = Duration::from_secs(60);
/// How long a credential with two holders is reported, after the last sign of both.
const CLONE_LASTS: Duration = Duration::from_secs(3600);

pub(super) struct Gate {
    pub lobby: Arc<Lobby>,
    /// Connections to the HTTP API at once.
    pub operators: usize,
    capacity: usize,
    /// The limit on open files, if it is what bounds `capacity`.
    file_limit: Option<u64>,
    started: Instant,
    clients: Mutex<Clients>,
}

#[derive(Default)]
struct Clients {
    connected: HashMap<u64, Arc<Link>>,
    /// When each client that was sent away is to return.
    due: HashMap<u64, Instant>,
    /// When each cloned credential was last seen twice.
    cloned: HashMap<u64, Instant>,
}

/// A client's one connection.
struct Link {
    fate: watch::Sender<Fate>,
    /// When its last frame came, in seconds since the start.
    heard: AtomicU64,
    /// Whether another holder of its credential is known, and is to be kept out.
    guarded: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Stays,
    /// A newer connection has the same credential.
    Displaced,
    Revoked,
}

/// Why a client cannot have a place.
pub(super) enum NoPlace {
    Full,
    InUse,
}

impl Gate {
    pub fn new(limits: &Limits) -> Result<Self, Error> {
        let wanted = descriptors(limits.max_connections);
        let limit = open_files::raise(wanted);
        let usable = limit.min(wanted).saturating_sub(open_files::SPARE);
        if usable < FEWEST_DESCRIPTORS {
            return Err(Error::TooLarge(open_files::advice(limit, wanted)));
        }
        let usable = usable as usize;
        let (handshakes, operators) = match limit < wanted {
            true => (HANDSHAKES.min(usable / 4), OPERATORS[1].min(usable / 16)),
            false => (HANDSHAKES, OPERATORS[1]),
        };
        let capacity = limits.max_connections.min(usable - handshakes - operators);
        Ok(Self {
            lobby: Lobby::new(handshakes, SILENCE),
            operators: OPERATORS[0] + operators,
            capacity,
            file_limit: (capacity < limits.max_connections).then_some(limit),
            started: Instant::now(),
            clients: Mutex::default(),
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
        self.clients().connected.len()
    }

    pub fn is_full(&self) -> bool {
        self.connections() >= self.capacity
    }

    /// Whether [`Self::enter`] would succeed now.
    pub fn has_place(&self, client: u64) -> Result<(), NoPlace> {
        self.check(&mut self.clients(), client)
    }

    /// Gives a client a place: that of its last connection, if it still has one.
    pub fn enter(&self, client: u64) -> Result<Presence<'_>, NoPlace> {
        let (heard, guarded) = (self.now().into(), false.into());
        let link = Arc::new(Link { fate: watch::Sender::new(Fate::Stays), heard, guarded });
        let mut clients = self.clients();
        self.check(&mut clients, client)?;
        clients.due.remove(&client);
        if let Some(last) = clients.connected.insert(client, link.clone()) {
            last.fate.send_replace(Fate::Displaced);
        }
        Ok(Presence { gate: self, client, link })
    }

    fn check(&self, clients: &mut Clients, client: u64) -> Result<(), NoPlace> {
        let is_alive = |link: &Link| self.now() < link.heard.load(Relaxed) + ALIVE.as_secs();
        match clients.connected.get(&client) {
            Some(link) if link.guarded.load(Relaxed) && is_alive(link) => {
                clients.cloned.insert(client, Instant::now());
                Err(NoPlace::InUse)
            }
            None if clients.connected.len() >= self.capacity => Err(NoPlace::Full),
            _ => Ok(()),
        }
    }

    /// Notes that a credential has two holders. The one that is connected keeps its place.
    pub fn note_clone(&self, client: u64) {
        let mut clients = self.clients();
        clients.cloned.insert(client, Instant::now());
        clients.connected.get(&client).inspect(|link| link.guarded.store(true, Relaxed));
    }

    /// The clients whose credential has lately had two holders.
    pub fn cloned(&self) -> BTreeSet<u64> {
        let cloned = &mut self.clients().cloned;
        cloned.retain(|_, seen| seen.elapsed() < CLONE_LASTS);
        cloned.keys().copied().collect()
    }

    /// Notes that a client was sent away, to return after `pause`.
    pub fn expect(&self, client: u64, pause: Duration) {
        self.clients().due.insert(client, Instant::now() + pause);
    }

    /// The clients that are connected, or were sent away and are not overdue, in no order. Each comes
    /// with the time until it is due.
    pub fn online(&self) -> Vec<(u64, Duration)> {
        let Clients { connected, due, .. } = &mut *self.clients();
        let now = Instant::now();
        due.retain(|_, due| now < *due + LATENESS);
        let away = due.iter().map(|(&client, due)| (client, due.saturating_duration_since(now)));
        let here = connected.keys().filter(|client| !due.contains_key(client));
        away.chain(here.map(|&client| (client, Duration::ZERO))).collect()
    }

    /// Closes a revoked client's connection, if it has one, and forgets it.
    pub fn dismiss(&self, client: u64) {
        let mut clients = self.clients();
        clients.due.remove(&client);
        clients.cloned.remove(&client);
        if let Some(link) = clients.connected.remove(&client) {
            link.fate.send_replace(Fate::Revoked);
        }
    }

    fn now(&self) -> u64 {
        self.started.elapsed().as_secs()
    }

    fn clients(&self) -> MutexGuard<'_, Clients> {
        self.clients.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The open files that a server needs for `connections` clients.
fn descriptors(connections: usize) -> u64 {
    (connections + HANDSHAKES + OPERATORS[1]) as u64 + open_files::SPARE
}

/// A connection's place, until it is dropped.
pub(super) struct Presence<'a> {
    gate: &'a Gate,
    pub client: u64,
    link: Arc<Link>,
}

impl Presence<'_> {
    /// Notes that a frame has come.
    pub fn hear(&self) {
        self.link.heard.store(self.gate.now(), Relaxed);
    }

    /// Resolves once the connection has lost its place.
    pub async fn lost(&self) -> Fate {
        let mut fate = self.link.fate.subscribe();
        fate.wait_for(|&fate| fate != Fate::Stays).await.map_or(Fate::Revoked, |fate| *fate)
    }
}

impl Drop for Presence<'_> {
    fn drop(&mut self) {
        let connected = &mut self.gate.clients().connected;
        if connected.get(&self.client).is_some_and(|link| Arc::ptr_eq(link, &self.link)) {
            connected.remove(&self.client);
        }
    }
}
