//! The bridge: it gathers each device's packets into a post to the server, and cuts up the answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ringsum_service::retry::Backoff;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep, timeout};
use tracing::{debug, info, warn};

use crate::address::{Address, Way};
use crate::connection::{BrokerError, Connection, Delivery};
use crate::exchanges::{Exchanges, Key, Limits, Reaction, status};

/// The posts that are under way at once. Each may be reading an answer that is not charged yet.
const POSTS: usize = 16;
/// The longest that a post may take. A device has about given up by then.
const POST_TIMEOUT: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How often idle exchanges are looked for.
const SWEEP: Duration = Duration::from_secs(1);

/// Why a post brought no answer.
#[derive(Debug)]
pub enum Refusal {
    /// The server gave this status.
    Status(u16),
    /// It could not be reached, or broke off, for this reason.
    Unreachable(String),
}

/// The server's port for messages.
pub trait Server: Send + Sync + 'static {
    /// Posts a body, and reads an answer of at most `limit` bytes.
    fn post(
        &self,
        body: Vec<u8>,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<u8>, Refusal>> + Send;
}

/// What outlasts a connection to the broker.
struct Bridge<S> {
    server: Arc<S>,
    limits: Limits,
    exchanges: Exchanges,
    posts: JoinSet<(Key, Result<Vec<u8>, Refusal>)>,
    turns: Arc<Semaphore>,
    is_server_down: bool,
}

/// Carries messages for ever. It fails only if the broker turns it away before it has ever let it in.
pub async fn run(broker: &Address, server: impl Server, limits: Limits) -> BrokerError {
    let mut bridge = Bridge {
        server: Arc::new(server),
        limits,
        exchanges: Exchanges::new(limits, rand::random()),
        posts: JoinSet::new(),
        turns: Arc::new(Semaphore::new(POSTS)),
        is_server_down: false,
    };
    let identifier = format!("bridge{:016x}", rand::random::<u64>());
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    let mut has_connected = false;
    loop {
        let error = match Connection::open(broker, &identifier, Way::Up, None).await {
            Ok(connection) => {
                info!(%broker, "carrying messages");
                has_connected = true;
                backoff.reset();
                bridge.serve(connection).await
            }
            Err(error @ (BrokerError::Refused(_) | BrokerError::Forbidden(_)))
                if !has_connected =>
            {
                return error;
            }
            Err(error) => error,
        };
        if backoff.failures() == 0 {
            warn!(%broker, error = ?error.to_string(), "trying again until the broker is back");
        }
        sleep(backoff.next_pause()).await;
    }
}

impl<S: Server> Bridge<S> {
    async fn serve(&mut self, mut connection: Connection) -> BrokerError {
        let mut sweeps = interval(SWEEP);
        loop {
            let (device, payloads) = tokio::select! {
                delivery = connection.receive() => match delivery {
                    Ok(delivery) => self.take(delivery),
                    Err(error) => return error,
                },
                Some(posted) = self.posts.join_next() => {
                    let (key, answer) = posted.expect("a post does not panic");
                    (key.device.clone(), self.conclude(key, answer))
                }
                _ = sweeps.tick() => {
                    self.exchanges.expire(Instant::now());
                    continue;
                }
            };
            for payload in payloads {
                if let Err(error) = connection.publish(Way::Down, &device, payload).await {
                    return error;
                }
            }
        }
    }

    /// Returns the device, and what to publish for it now.
    fn take(&mut self, Delivery { device, payload }: Delivery) -> (String, Vec<Vec<u8>>) {
        match self.exchanges.receive(&device, &payload, Instant::now()) {
            Reaction::Publish(payloads) => (device, payloads),
            Reaction::Post(key, body) => {
                debug!(device, bytes = body.len(), "posting");
                let (server, turns) = (self.server.clone(), self.turns.clone());
                let limit = self.limits.message_bytes;
                self.posts.spawn(async move {
                    let _turn = turns.acquire().await;
                    let posted = timeout(POST_TIMEOUT, server.post(body, limit)).await;
                    (key, posted.unwrap_or_else(|_| Err(Refusal::Unreachable("timed out".into()))))
                });
                (device, Vec::new())
            }
        }
    }

    /// Anyone can cause a refusal, so only a change in whether the server is there is worth a warning.
    fn conclude(&mut self, key: Key, answer: Result<Vec<u8>, Refusal>) -> Vec<Vec<u8>> {
        match &answer {
            Err(Refusal::Unreachable(error)) if !self.is_server_down => {
                warn!(?error, "cannot reach the server");
                self.is_server_down = true;
            }
            Ok(_) if self.is_server_down => {
                info!("the server is back");
                self.is_server_down = false;
            }
            Err(refusal) => debug!(device = key.device, ?refusal, "no answer"),
            Ok(_) => {}
        }
        let answer = answer.map_err(|refusal| match refusal {
            Refusal::Status(status) => status,
            Refusal::Unreachable(_) => status::NO_SERVER,
        });
        self.exchanges.posted(key, answer, Instant::now())
    }
}
