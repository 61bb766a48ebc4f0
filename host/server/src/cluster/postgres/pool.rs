//! Connections to the database, for callers that block.

use std::{
    ops::Deref,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use deadpool_postgres::{Connect, Manager, ManagerConfig, Object, PoolError};
use tokio::{runtime::Runtime, task::JoinHandle, time::timeout};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::url::DatabaseUrl;
use crate::{
    base::{Error, error::Unavailable},
    cluster::runtime::runtime,
};

/// How long any one call may take.
const TIMEOUT: Duration = Duration::from_secs(60);
/// The most connections of one node. Only one at a time waits for the log's lock, or holds it.
const SIZE: usize = 16;

/// A node that freezes in its turn loses the lock, and no commit is acknowledged before it is durable.
const SETTINGS: &str = "
    SET idle_in_transaction_session_timeout = '10s';
    SET lock_timeout = '45s';
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') IN ('off', 'local')";

pub type PgResult<T> = Result<T, tokio_postgres::Error>;

#[derive(Clone)]
pub struct Pool {
    connections: deadpool_postgres::Pool,
    pub runtime: &'static Runtime,
}

impl Pool {
    /// Nothing is sent yet.
    pub fn new(url: &str) -> Result<Self, Error> {
        let runtime = runtime()?;
        let DatabaseUrl { config, tls } = DatabaseUrl::parse(url)?;
        let manager = Manager::from_connect(config, Connector { tls }, ManagerConfig::default());
        let connections = deadpool_postgres::Pool::builder(manager).max_size(SIZE).build();
        Ok(Self { connections: connections.expect("only timeouts need a runtime"), runtime })
    }

    pub fn get(&self) -> Result<Connection, Error> {
        let got = self.run(async {
            match self.connections.get().await {
                Err(PoolError::Backend(error)) => Err(error),
                other => Ok(other),
            }
        });
        let object = got?.map_err(|error| Unavailable::Database { cause: error.to_string() })?;
        Ok(Connection { object: Some(object), is_idle: AtomicBool::new(false) })
    }

    /// Does work that leaves no transaction open, on any connection.
    pub fn with<T>(&self, work: impl AsyncFnOnce(&Client) -> PgResult<T>) -> Result<T, Error> {
        let connection = self.get()?;
        let value = self.run(work(&connection))?;
        connection.mark_idle();
        Ok(value)
    }

    /// Waits for a call to the database.
    pub fn run<T>(&self, call: impl Future<Output = PgResult<T>>) -> Result<T, Error> {
        let cause = match self.runtime.block_on(async { timeout(TIMEOUT, call).await }) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => match std::error::Error::source(&error) {
                Some(source) => format!("{error}: {source}"),
                None => error.to_string(),
            },
            Err(_) => "it did not answer in time".to_owned(),
        };
        // The idle connections were most likely cut off with this one.
        self.connections.retain(|_, _| false);
        Err(Unavailable::Database { cause }.into())
    }
}

/// A connection from the pool. It goes back only if it is known to be outside a transaction, and is
/// closed otherwise.
pub struct Connection {
    /// `None` only as it is dropped.
    object: Option<Object>,
    is_idle: AtomicBool,
}

impl Connection {
    /// Notes that its last call has ended well, and left no transaction open.
    pub fn mark_idle(&self) {
        self.is_idle.store(true, Relaxed);
    }

    pub async fn roll_back(self: Arc<Self>) {
        if let Ok(Ok(())) = timeout(TIMEOUT, self.batch_execute("ROLLBACK")).await {
            self.mark_idle();
        }
    }
}

impl Deref for Connection {
    type Target = Client;

    fn deref(&self) -> &Client {
        self.object.as_ref().expect("it has not been dropped")
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !self.is_idle.load(Relaxed) {
            drop(self.object.take().map(Object::take));
        }
    }
}

/// Makes connections that have our [`SETTINGS`].
struct Connector {
    tls: MakeRustlsConnect,
}

impl Connect for Connector {
    fn connect(
        &self,
        config: &Config,
    ) -> Pin<Box<dyn Future<Output = PgResult<(Client, JoinHandle<()>)>> + Send + '_>> {
        let config = config.clone();
        Box::pin(async move {
            let (client, connection) = config.connect(self.tls.clone()).await?;
            // If the connection fails, so does the next call on it, and that says why.
            let task = tokio::spawn(async move { drop(connection.await) });
            client.batch_execute(SETTINGS).await?;
            Ok((client, task))
        })
    }
}
