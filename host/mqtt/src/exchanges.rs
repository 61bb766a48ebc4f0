//! The bridge's exchanges, with no I/O and no clock. It only ever replies, and the device repeats.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::{Duration, Instant};

use ringsum_client::mqtt::packet::{ANSWER_HEADER, Body, MIN_PACKET, Packet};

/// The statuses that are the bridge's own.
pub mod status {
    /// It does not know the exchange, as after a restart.
    pub const GONE: u16 = 410;
    /// The upload or the answer is too long.
    pub const TOO_LARGE: u16 = 413;
    /// The server could not be reached, or broke off.
    pub const NO_SERVER: u16 = 502;
    /// There is no room just now.
    pub const BUSY: u16 = 503;
}

/// What a piece of an upload is charged beyond its bytes, so that tiny ones cannot pass the limit.
const PIECE_COST: usize = 96;
/// How long an unfinished exchange must have been idle before it makes way for another.
const GRACE: Duration = Duration::from_secs(10);
/// The longest that an exchange lasts, however busy it is kept.
const LIFETIME: Duration = Duration::from_secs(3600);

/// What anyone at the broker can make the bridge hold.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The exchanges at once.
    pub exchanges: usize,
    /// The bytes of one upload, or of one answer.
    pub message_bytes: usize,
    /// The bytes of all uploads and answers.
    pub memory_bytes: usize,
    /// How long an exchange is kept after its last packet.
    pub idle: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            exchanges: 4096,
            message_bytes: 64 << 20,
            memory_bytes: 1 << 30,
            idle: Duration::from_secs(120),
        }
    }
}

/// Which exchange.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    /// The last level of the device's topics.
    pub device: String,
    /// The device's number for it.
    pub exchange: u32,
}

/// What a packet leads to.
#[derive(Debug, PartialEq, Eq)]
pub enum Reaction {
    /// These payloads go to the device. There may be none.
    Publish(Vec<Vec<u8>>),
    /// This body goes to the server, and what comes of it to [`Exchanges::posted`].
    Post(Key, Vec<u8>),
}

const NOTHING: Reaction = Reaction::Publish(Vec::new());

/// How a device wants its answer.
#[derive(Clone, Copy)]
struct Cut {
    size: u16,
    window: u8,
}

enum Stage {
    Gathering { pieces: BTreeMap<u32, Vec<u8>>, len: usize },
    Posting(Cut),
    Answering { cut: Cut, tag: u32, answer: Vec<u8>, is_sent: bool },
    Failed(u16),
}

impl Stage {
    const NEW: Self = Self::Gathering { pieces: BTreeMap::new(), len: 0 };
}

struct Exchange {
    stage: Stage,
    pass: u8,
    /// Its share of the memory.
    charge: usize,
    begun: Instant,
    heard: Instant,
}

/// All the exchanges of one bridge.
pub struct Exchanges {
    limits: Limits,
    all: HashMap<Key, Exchange>,
    charged: usize,
    last_tag: u32,
}

impl Exchanges {
    /// None yet. `seed` must be random, so that answers from before a restart have other tags.
    pub fn new(limits: Limits, seed: u32) -> Self {
        Self { limits, all: HashMap::new(), charged: 0, last_tag: seed }
    }

    /// How many there are.
    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// The memory that they are charged.
    pub fn bytes(&self) -> usize {
        self.charged
    }

    /// Takes what a device has published.
    pub fn receive(&mut self, device: &str, payload: &[u8], now: Instant) -> Reaction {
        let Some(Packet { exchange: number, pass, body }) = Packet::parse(payload) else {
            return NOTHING;
        };
        let key = Key { device: device.into(), exchange: number };
        let reply = |body| Reaction::Publish(vec![emit(number, pass, body)]);
        let mut exchange = match (self.take(&key), &body) {
            (Some(exchange), _) => exchange,
            (None, Body::Fetch { .. }) => return reply(Body::Failed { status: status::GONE }),
            (None, Body::Upload { .. } | Body::Sync { .. } | Body::Request { .. })
                if self.make_room(0, now) =>
            {
                Exchange { stage: Stage::NEW, pass, charge: 0, begun: now, heard: now }
            }
            (None, Body::Sync { .. } | Body::Request { .. }) => {
                return reply(Body::Failed { status: status::BUSY });
            }
            (None, _) => return NOTHING,
        };
        exchange.heard = now;
        exchange.catch_up(pass);
        let reaction = match body {
            // Every pass has the same pieces, so a late one is as good as any.
            Body::Upload { index, bytes } => {
                self.gather(&mut exchange, index, bytes, now);
                NOTHING
            }
            _ if pass != exchange.pass => NOTHING,
            question => exchange.reply(&key, question),
        };
        self.put(key, exchange);
        reaction
    }

    /// Takes the server's answer to a [post](Reaction::Post), or a status. Returns the payloads for the
    /// device.
    pub fn posted(&mut self, key: Key, answer: Result<Vec<u8>, u16>, now: Instant) -> Vec<Vec<u8>> {
        let Some(mut exchange) = self.take(&key) else { return Vec::new() };
        if let Stage::Posting(cut) = exchange.stage {
            exchange.heard = now;
            match answer {
                Err(status) => exchange.fail(status),
                Ok(answer) if answer.is_empty() => exchange.fail(status::NO_SERVER),
                Ok(answer) if answer.len() > self.limits.message_bytes => {
                    exchange.fail(status::TOO_LARGE);
                }
                Ok(answer) if !self.make_room(answer.len(), now) => exchange.fail(status::BUSY),
                Ok(mut answer) => {
                    answer.shrink_to_fit();
                    self.last_tag = self.last_tag.wrapping_add(1);
                    exchange.charge = answer.len();
                    exchange.stage =
                        Stage::Answering { cut, tag: self.last_tag, answer, is_sent: false };
                }
            }
        }
        let payloads = exchange.window(key.exchange, 0);
        self.put(key, exchange);
        payloads
    }

    /// Forgets those that are too old, or have been idle too long.
    pub fn expire(&mut self, now: Instant) {
        self.all.retain(|_, exchange| {
            matches!(exchange.stage, Stage::Posting(_))
                || now - exchange.heard < self.limits.idle && now - exchange.begun < LIFETIME
        });
        self.charged = self.all.values().map(|exchange| exchange.charge).sum();
    }

    fn gather(&mut self, exchange: &mut Exchange, index: u32, bytes: &[u8], now: Instant) {
        let Stage::Gathering { pieces, len } = &mut exchange.stage else { return };
        if pieces.contains_key(&index) {
            return;
        }
        let charge = exchange.charge + bytes.len() + PIECE_COST;
        if *len + bytes.len() > self.limits.message_bytes {
            exchange.fail(status::TOO_LARGE);
        } else if !self.make_room(charge, now) {
            exchange.fail(status::BUSY);
        } else {
            pieces.insert(index, bytes.to_vec());
            *len += bytes.len();
            exchange.charge = charge;
        }
    }

    /// Finds room for one more exchange with this charge. Finished ones go first, then stalled ones.
    fn make_room(&mut self, charge: usize, now: Instant) -> bool {
        while self.all.len() >= self.limits.exchanges
            || self.charged + charge > self.limits.memory_bytes
        {
            let spare = self.all.iter().filter(|(_, exchange)| exchange.can_make_way(now));
            let first = spare.min_by_key(|(_, exchange)| (!exchange.is_over(), exchange.heard));
            let Some(key) = first.map(|(key, _)| key.clone()) else { return false };
            self.take(&key);
        }
        true
    }

    fn take(&mut self, key: &Key) -> Option<Exchange> {
        let exchange = self.all.remove(key)?;
        self.charged -= exchange.charge;
        Some(exchange)
    }

    fn put(&mut self, key: Key, exchange: Exchange) {
        self.charged += exchange.charge;
        self.all.insert(key, exchange);
    }
}

impl Exchange {
    /// Follows the device to a later pass, whose request the answer in hand would not fit.
    fn catch_up(&mut self, pass: u8) {
        if pass <= self.pass {
            return;
        }
        match self.stage {
            Stage::Posting(_) => return,
            Stage::Gathering { .. } => {}
            Stage::Answering { .. } | Stage::Failed(_) => {
                self.stage = Stage::NEW;
                self.charge = 0;
            }
        }
        self.pass = pass;
    }

    fn reply(&mut self, key: &Key, question: Body) -> Reaction {
        let body = match (&self.stage, question) {
            (Stage::Gathering { .. }, Body::Sync { pieces }) => Body::Synced { pieces },
            (Stage::Gathering { .. }, Body::Fetch { .. }) => Body::Failed { status: status::GONE },
            (
                Stage::Gathering { pieces, .. },
                Body::Request { pieces: count, size, window, request },
            ) => match missing(pieces, count) {
                Some(range) => Body::Missing(range),
                None => {
                    let upload = pieces.range(..count).map(|(_, piece)| &piece[..]);
                    let body = upload.chain([&request[..]]).collect::<Vec<_>>().concat();
                    self.stage = Stage::Posting(Cut { size, window });
                    return Reaction::Post(key.clone(), body);
                }
            },
            (_, Body::Request { .. }) | (Stage::Failed(_), Body::Sync { .. }) => {
                return Reaction::Publish(self.window(key.exchange, 0));
            }
            (_, Body::Fetch { index }) => {
                return Reaction::Publish(self.window(key.exchange, index));
            }
            _ => return NOTHING,
        };
        Reaction::Publish(vec![emit(key.exchange, self.pass, body)])
    }

    /// A window of the answer from piece `first` on, or why there is no answer.
    fn window(&mut self, number: u32, first: u32) -> Vec<Vec<u8>> {
        match &mut self.stage {
            Stage::Gathering { .. } | Stage::Posting(_) => Vec::new(),
            &mut Stage::Failed(status) => vec![emit(number, self.pass, Body::Failed { status })],
            Stage::Answering { cut, tag, answer, is_sent } => {
                let chunks = answer.chunks(usize::from(cut.size) - ANSWER_HEADER);
                let pieces = chunks.len() as u32;
                let end = first.saturating_add(cut.window.into());
                *is_sent |= end >= pieces;
                let packet = |(index, bytes)| {
                    emit(number, self.pass, Body::Answer { index, pieces, tag: *tag, bytes })
                };
                (first..end).zip(chunks.skip(first as usize)).map(packet).collect()
            }
        }
    }

    fn fail(&mut self, status: u16) {
        self.stage = Stage::Failed(status);
        self.charge = 0;
    }

    /// Whether it is kept only in case a packet was lost.
    fn is_over(&self) -> bool {
        matches!(self.stage, Stage::Failed(_) | Stage::Answering { is_sent: true, .. })
    }

    fn can_make_way(&self, now: Instant) -> bool {
        self.is_over() || !matches!(self.stage, Stage::Posting(_)) && now - self.heard >= GRACE
    }
}

/// From the first to the last of `count` pieces that are not here.
fn missing(pieces: &BTreeMap<u32, Vec<u8>>, count: u32) -> Option<Range<u32>> {
    let is_missing = |index: &u32| !pieces.contains_key(index);
    Some((0..count).find(is_missing)?..(0..count).rfind(is_missing)? + 1)
}

fn emit(exchange: u32, pass: u8, body: Body) -> Vec<u8> {
    let room = match body {
        Body::Answer { bytes, .. } => ANSWER_HEADER + bytes.len(),
        _ => MIN_PACKET,
    };
    let mut payload = vec![0; room];
    let len = Packet { exchange, pass, body }.emit(&mut payload);
    payload.truncate(len);
    payload
}
