//! The log in PostgreSQL. Its lock is that of the one row of `ringsum_head`.

mod connect;

use std::{
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{runtime::Runtime, task::JoinHandle, time::timeout};
use tokio_postgres::{
    Client,
    types::{ToSql, Type},
};

use super::{Log, News, Point, Row, Turn, runtime};
use crate::{Error, hub::lock};
use connect::Connector;

const VERSION: i32 = 1;
/// How long any one call may take.
const PATIENCE: Duration = Duration::from_secs(60);
/// How often the holder of the lock shows that it has not frozen.
const PING: Duration = Duration::from_secs(1);
/// For how many of those. One that hangs on its disk must lose the lock too.
const PINGS: u32 = 600;
/// Connections that are kept for the next call.
const IDLE: usize = 8;

/// Time counts from beat to beat, unless the cluster was paused or no node could take a turn.
const ADVANCE: &str = "
    UPDATE ringsum_head SET (clock, beat, paused) = (
        SELECT clock + CASE WHEN t - beat > 5000 THEN 0 ELSE greatest(0, t - greatest(beat, paused)) END,
               t, CASE WHEN $1 THEN t + 2000 ELSE paused END
        FROM (SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS t) AS now)";
/// One statement, so that the rows and the length are of one moment.
const NEWS: &str = "
    SELECT kind, round, at, bytes, len, token, clock,
        CASE WHEN seq = $1 + 1 THEN prior WHEN len = $1 THEN token END AS after
    FROM ringsum_head LEFT JOIN ringsum_log ON seq > $1 ORDER BY seq";
/// The insertion still sees the head as it was.
const APPEND: &str = "
    WITH added AS (
        INSERT INTO ringsum_log
        SELECT len + n, token, kind, round, clock, bytes
        FROM ringsum_head, unnest($1, $2, $3) WITH ORDINALITY AS new(kind, round, bytes, n))
    UPDATE ringsum_head
    SET len = len + cardinality($1), token = CASE WHEN cardinality($1) = 0 THEN token ELSE $4 END
    RETURNING len, token";
/// A job that outlasts its lease gets twice as long the next time.
const LEASE: &str = "
    UPDATE ringsum_jobs SET attempts = attempts + 1,
        expires = clock_timestamp() + interval '5 seconds' * 2 ^ least(attempts, 10)
    WHERE (round, job) = (
        SELECT round, job FROM ringsum_jobs
        WHERE round = $1 AND job >= $2 AND job < $3 AND object IS NULL AND expires < clock_timestamp()
        ORDER BY job LIMIT 1 FOR UPDATE SKIP LOCKED)
    RETURNING job";

type Outcome<T> = Result<T, tokio_postgres::Error>;
type Parameters<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

#[derive(Clone)]
pub struct Postgres {
    connector: Arc<Connector>,
    idle: Arc<Mutex<Vec<Arc<Client>>>>,
    runtime: &'static Runtime,
}

impl Postgres {
    pub fn new(url: &str) -> Result<Self, Error> {
        let runtime = runtime()?;
        Ok(Self { connector: Arc::new(Connector::new(url)?), idle: Arc::default(), runtime })
    }

    fn run<T>(&self, work: impl Future<Output = Outcome<T>>) -> Result<T, Error> {
        let why = match self.runtime.block_on(async { timeout(PATIENCE, work).await }) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => std::error::Error::source(&error)
                .map_or(error.to_string(), |cause| format!("{error}: {cause}")),
            Err(_) => "it did not answer in time".to_owned(),
        };
        // The others were most likely cut off with this one.
        lock(&self.idle).clear();
        Err(Error::Storage(format!("cannot use the database: {why}")))
    }

    fn client(&self) -> Result<Arc<Client>, Error> {
        let idle = std::iter::from_fn(|| lock(&self.idle).pop()).find(|client| !client.is_closed());
        idle.map_or_else(|| self.run(self.connector.connect()).map(Arc::new), Ok)
    }

    fn put_back(&self, client: Arc<Client>) {
        let mut idle = lock(&self.idle);
        if idle.len() < IDLE {
            idle.push(client);
        }
    }

    fn with<T>(&self, work: impl AsyncFnOnce(&Client) -> Outcome<T>) -> Result<T, Error> {
        let client = self.client()?;
        self.run(work(&client)).inspect(|_| self.put_back(client.clone()))
    }

    /// The first column of each row.
    fn column<T>(&self, query: &str, parameters: Parameters) -> Result<Vec<T>, Error>
    where
        T: for<'a> tokio_postgres::types::FromSql<'a>,
    {
        self.with(async |client| {
            client.query_typed(query, parameters).await?.iter().map(|row| row.try_get(0)).collect()
        })
    }

    fn execute(&self, query: &str, parameters: Parameters) -> Result<(), Error> {
        self.column::<i32>(query, parameters).map(drop)
    }
}

fn row(row: &tokio_postgres::Row) -> Outcome<Option<Row>> {
    let Some(kind) = row.try_get::<_, Option<i16>>(0)? else { return Ok(None) };
    let (round, at) = (row.try_get::<_, i64>(1)? as u64, row.try_get::<_, i64>(2)? as u64);
    Ok(Some(Row { kind: kind as u8, round, at: Duration::from_millis(at), bytes: row.try_get(3)? }))
}

fn point(head: &tokio_postgres::Row) -> Outcome<Point> {
    let [len, token]: [i64; 2] = [head.try_get("len")?, head.try_get("token")?];
    Ok(Point { len: len as u64, token: token as u64 })
}

async fn news(client: &Client, seen: u64) -> Outcome<News> {
    let mut news = News::default();
    for found in client.query_typed(NEWS, &[(&(seen as i64), Type::INT8)]).await? {
        news.end = point(&found)?;
        news.after =
            news.after.or(found.try_get::<_, Option<i64>>("after")?.map(|token| token as u64));
        news.clock = Duration::from_millis(found.try_get::<_, i64>("clock")? as u64);
        news.rows.extend(row(&found)?);
    }
    Ok(news)
}

impl Log for Postgres {
    fn join(&self, key: &[u8; 32]) -> Result<(u64, Point), Error> {
        let head = self.with(async |client| {
            // Nodes that start together must not each make the tables.
            client.batch_execute("BEGIN; SELECT pg_advisory_xact_lock(hashtext('ringsum'))").await?;
            let tables = "SELECT FROM pg_tables WHERE tablename = 'ringsum_head' AND schemaname = current_schema";
            if client.query(tables, &[]).await?.is_empty() {
                client.batch_execute(include_str!("schema.sql")).await?;
                let first = "INSERT INTO ringsum_head (version, cluster, server_key) VALUES ($1, $2, $3)";
                client.execute(first, &[&VERSION, &rand::random::<i64>(), &&key[..]]).await?;
            }
            let head = client.query_one("SELECT * FROM ringsum_head", &[]).await?;
            client.batch_execute("COMMIT; DELETE FROM ringsum_nodes WHERE seen < now() - interval '1 day'").await?;
            match head.try_get("version")? {
                VERSION => {
                    let found = (head.try_get::<_, i64>("cluster")? as u64, point(&head)?);
                    Ok(Ok((head.try_get::<_, Vec<u8>>("server_key")?, found)))
                }
                other => Ok(Err(other)),
            }
        });
        match head? {
            Ok((pinned, found)) if pinned == key => Ok(found),
            Ok(_) => Err(Error::Conflict(
                "this node's server.key is not the cluster's; copy server.key and token from another node".to_owned(),
            )),
            Err(version) => Err(Error::Conflict(format!(
                "the database has version {version}, and this release reads only {VERSION}; use the release that wrote it"
            ))),
        }
    }

    fn read(&self, kind: u8, round: Option<u64>) -> Result<Vec<Row>, Error> {
        let query = "SELECT kind, round, at, bytes FROM ringsum_log WHERE kind = $1 AND ($2 IS NULL OR round = $2) ORDER BY seq";
        let parameters: Parameters =
            &[(&i16::from(kind), Type::INT2), (&round.map(|round| round as i64), Type::INT8)];
        self.with(async |client| {
            client
                .query_typed(query, parameters)
                .await?
                .iter()
                .filter_map(|found| row(found).transpose())
                .collect()
        })
    }

    fn news(&self, seen: u64) -> Result<News, Error> {
        self.with(async |client| news(client, seen).await)
    }

    fn lock(&self, pause: bool) -> Result<Box<dyn Turn>, Error> {
        let client = self.client()?;
        self.run(async {
            let pause: Parameters = &[(&pause, Type::BOOL)];
            tokio::try_join!(biased; client.batch_execute("BEGIN"), client.query_typed(ADVANCE, pause))
        })?;
        let pinging = client.clone();
        let ping = self.runtime.spawn(async move {
            for _ in 0..PINGS {
                tokio::time::sleep(PING).await;
                let _ = pinging.batch_execute("SELECT").await;
            }
        });
        Ok(Box::new(Locked { database: self.clone(), client: Some(client), ping }))
    }

    fn lease(&self, round: u64, jobs: Range<u32>) -> Result<Option<u32>, Error> {
        let range: Parameters = &[
            (&(round as i64), Type::INT8),
            (&(jobs.start as i32), Type::INT4),
            (&(jobs.end as i32), Type::INT4),
        ];
        self.execute("INSERT INTO ringsum_jobs SELECT $1, generate_series($2, $3 - 1) ON CONFLICT DO NOTHING", range)?;
        Ok(self.column::<i32>(LEASE, range)?.pop().map(|job| job as u32))
    }

    fn deliver(&self, round: u64, job: u32, object: u64) -> Result<(), Error> {
        self.execute(
            "UPDATE ringsum_jobs SET object = $3 WHERE round = $1 AND job = $2 AND object IS NULL",
            &[
                (&(round as i64), Type::INT8),
                (&(job as i32), Type::INT4),
                (&(object as i64), Type::INT8),
            ],
        )
    }

    fn outputs(&self, round: u64) -> Result<Vec<u64>, Error> {
        let query =
            "SELECT object FROM ringsum_jobs WHERE round = $1 AND object IS NOT NULL ORDER BY job";
        let objects = self.column::<i64>(query, &[(&(round as i64), Type::INT8)])?;
        Ok(objects.into_iter().map(|object| object as u64).collect())
    }

    fn reset(&self, round: u64) -> Result<(), Error> {
        self.execute("DELETE FROM ringsum_jobs WHERE round = $1", &[(&(round as i64), Type::INT8)])
    }

    fn post(&self, node: u64, post: Option<&[u8]>) -> Result<(), Error> {
        self.execute(
            "INSERT INTO ringsum_nodes VALUES ($1, now(), coalesce($2, '')) ON CONFLICT (node)
             DO UPDATE SET seen = now(), post = coalesce($2, ringsum_nodes.post)",
            &[(&(node as i64), Type::INT8), (&post, Type::BYTEA)],
        )
    }

    fn posts(&self, node: u64) -> Result<Vec<Vec<u8>>, Error> {
        let query = "SELECT post FROM ringsum_nodes WHERE node <> $1 AND seen > now() - interval '15 seconds'";
        self.column(query, &[(&(node as i64), Type::INT8)])
    }
}

/// An open transaction that has the head's row.
struct Locked {
    database: Postgres,
    /// `None` once the transaction has ended.
    client: Option<Arc<Client>>,
    ping: JoinHandle<()>,
}

impl Locked {
    fn client(&self) -> Result<Arc<Client>, Error> {
        self.client.clone().ok_or_else(|| Error::Storage("the turn is over".to_owned()))
    }
}

impl Turn for Locked {
    fn news(&mut self, seen: u64) -> Result<News, Error> {
        self.database.run(news(&*self.client()?, seen))
    }

    fn commit(mut self: Box<Self>, forget: &[u64], rows: Vec<Row>) -> Result<Point, Error> {
        let client = self.client()?;
        let kinds: Vec<_> = rows.iter().map(|row| i16::from(row.kind)).collect();
        let rounds: Vec<_> = rows.iter().map(|row| row.round as i64).collect();
        let bytes: Vec<_> = rows.iter().map(|row| &row.bytes[..]).collect();
        let forget: Vec<_> = forget.iter().map(|&round| round as i64).collect();
        let end = self.database.run(async {
            for table in ["ringsum_log", "ringsum_jobs"].iter().filter(|_| !forget.is_empty()) {
                let delete = format!("DELETE FROM {table} WHERE round = ANY($1)");
                client.query_typed(&delete, &[(&forget, Type::INT8_ARRAY)]).await?;
            }
            let new: Parameters = &[
                (&kinds, Type::INT2_ARRAY),
                (&rounds, Type::INT8_ARRAY),
                (&bytes, Type::BYTEA_ARRAY),
                (&rand::random::<i64>(), Type::INT8),
            ];
            // A transaction that has failed takes COMMIT for ROLLBACK, and says nothing. So no ping,
            // which could fail it, may come between the two.
            self.ping.abort();
            let _ = (&mut self.ping).await;
            let end = client.query_typed(APPEND, new).await?.first().map(point).transpose()?;
            client.batch_execute("COMMIT").await.map(|()| end)
        })?;
        self.client = None;
        self.database.put_back(client);
        end.ok_or_else(|| Error::Damaged("the database's ringsum_head is empty".to_owned()))
    }
}

impl Drop for Locked {
    fn drop(&mut self) {
        self.ping.abort();
        if let Some(client) = self.client.take() {
            let database = self.database.clone();
            self.database.runtime.spawn(async move {
                if let Ok(Ok(())) = timeout(PATIENCE, client.batch_execute("ROLLBACK")).await {
                    database.put_back(client);
                }
            });
        }
    }
}
