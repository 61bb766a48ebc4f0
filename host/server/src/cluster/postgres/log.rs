//! The log in PostgreSQL. Its lock is that of the one row of `ringsum_head`.

use std::{ops::Range, sync::Arc, time::Duration};

use tokio::task::JoinHandle;
use tokio_postgres::{
    Client,
    types::{ToSql, Type},
};

use super::pool::{Connection, PgResult, Pool};
use crate::{
    base::{
        Error,
        error::{Conflict, Damaged},
    },
    cluster::log::{Log, LogPosition, LogRow, LogTail, Turn},
};

const VERSION: i32 = 1;
/// How often the holder of the lock shows that it has not frozen.
const PING: Duration = Duration::from_secs(1);
/// For how many of those. One that hangs on its disk must lose the lock too.
const PINGS: u32 = 600;

/// Time counts from beat to beat, unless the cluster was paused or no node could take a turn.
const ADVANCE: &str = "
    UPDATE ringsum_head SET (clock, beat, paused) = (
        SELECT clock + CASE WHEN t - beat > 5000 THEN 0 ELSE greatest(0, t - greatest(beat, paused)) END,
               t, CASE WHEN $1 THEN t + 2000 ELSE paused END
        FROM (SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS t) AS now)";
/// One statement, so that the rows and the length are of one moment.
const TAIL: &str = "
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

type Parameters<'a> = &'a [(&'a (dyn ToSql + Sync), Type)];

pub struct PostgresLog {
    pool: Pool,
}

impl PostgresLog {
    pub fn new(url: &str) -> Result<Self, Error> {
        Ok(Self { pool: Pool::new(url)? })
    }

    /// The first column of each row.
    fn column<T>(&self, query: &str, parameters: Parameters) -> Result<Vec<T>, Error>
    where
        T: for<'a> tokio_postgres::types::FromSql<'a>,
    {
        self.pool.with(async |client| {
            client.query_typed(query, parameters).await?.iter().map(|row| row.try_get(0)).collect()
        })
    }

    fn execute(&self, query: &str, parameters: Parameters) -> Result<(), Error> {
        self.column::<i32>(query, parameters).map(drop)
    }
}

fn row(row: &tokio_postgres::Row) -> PgResult<Option<LogRow>> {
    let Some(kind) = row.try_get::<_, Option<i16>>(0)? else { return Ok(None) };
    let round = row.try_get::<_, i64>(1)? as u64;
    let at = row.try_get::<_, i64>(2)? as u64;
    Ok(Some(LogRow {
        kind: kind as u8,
        round,
        at: Duration::from_millis(at),
        bytes: row.try_get(3)?,
    }))
}

fn position(head: &tokio_postgres::Row) -> PgResult<LogPosition> {
    let len: i64 = head.try_get("len")?;
    let token: i64 = head.try_get("token")?;
    Ok(LogPosition { len: len as u64, token: token as u64 })
}

async fn tail(client: &Client, seen: u64) -> PgResult<LogTail> {
    let mut tail = LogTail::default();
    for found in client.query_typed(TAIL, &[(&(seen as i64), Type::INT8)]).await? {
        tail.end = position(&found)?;
        tail.after =
            tail.after.or(found.try_get::<_, Option<i64>>("after")?.map(|token| token as u64));
        tail.clock = Duration::from_millis(found.try_get::<_, i64>("clock")? as u64);
        tail.rows.extend(row(&found)?);
    }
    Ok(tail)
}

/// Makes the tables if there are none, and reads the head.
async fn create_tables(client: &Client, key: &[u8; 32]) -> PgResult<tokio_postgres::Row> {
    // Nodes that start together must not each make the tables.
    client.batch_execute("BEGIN; SELECT pg_advisory_xact_lock(hashtext('ringsum'))").await?;
    let tables =
        "SELECT FROM pg_tables WHERE tablename = 'ringsum_head' AND schemaname = current_schema";
    if client.query(tables, &[]).await?.is_empty() {
        client.batch_execute(include_str!("schema.sql")).await?;
        let first = "INSERT INTO ringsum_head (version, cluster, server_key) VALUES ($1, $2, $3)";
        client.execute(first, &[&VERSION, &rand::random::<i64>(), &&key[..]]).await?;
    }
    let head = client.query_one("SELECT * FROM ringsum_head", &[]).await?;
    let end = "COMMIT; DELETE FROM ringsum_nodes WHERE seen < now() - interval '1 day'";
    client.batch_execute(end).await?;
    Ok(head)
}

impl Log for PostgresLog {
    fn join(&self, key: &[u8; 32]) -> Result<(u64, LogPosition), Error> {
        let joined = self.pool.with(async |client| {
            let head = create_tables(client, key).await?;
            let found = head.try_get("version")?;
            if found != VERSION {
                return Ok(Err(Conflict::ClusterVersion { found, known: VERSION }));
            }
            if head.try_get::<_, &[u8]>("server_key")? != key {
                return Ok(Err(Conflict::ClusterKey));
            }
            Ok(Ok((head.try_get::<_, i64>("cluster")? as u64, position(&head)?)))
        });
        Ok(joined??)
    }

    fn read(&self, kind: u8, round: Option<u64>) -> Result<Vec<LogRow>, Error> {
        let query = "SELECT kind, round, at, bytes FROM ringsum_log WHERE kind = $1 AND ($2 IS NULL OR round = $2) ORDER BY seq";
        let parameters: Parameters =
            &[(&i16::from(kind), Type::INT2), (&round.map(|round| round as i64), Type::INT8)];
        self.pool.with(async |client| {
            client
                .query_typed(query, parameters)
                .await?
                .iter()
                .filter_map(|found| row(found).transpose())
                .collect()
        })
    }

    fn tail(&self, seen: u64) -> Result<LogTail, Error> {
        self.pool.with(async |client| tail(client, seen).await)
    }

    fn begin_turn(&self, pause: bool) -> Result<Box<dyn Turn>, Error> {
        let connection = Arc::new(self.pool.get()?);
        let pause: Parameters = &[(&pause, Type::BOOL)];
        self.pool.run(async {
            let begin = connection.batch_execute("BEGIN");
            tokio::try_join!(biased; begin, connection.query_typed(ADVANCE, pause))
        })?;
        let ping = self.pool.runtime.spawn(ping(connection.clone()));
        Ok(Box::new(Transaction { pool: self.pool.clone(), connection, ping, is_open: true }))
    }

    fn lease_job(&self, round: u64, jobs: Range<u32>) -> Result<Option<u32>, Error> {
        let range: Parameters = &[
            (&(round as i64), Type::INT8),
            (&(jobs.start as i32), Type::INT4),
            (&(jobs.end as i32), Type::INT4),
        ];
        self.execute("INSERT INTO ringsum_jobs SELECT $1, generate_series($2, $3 - 1) ON CONFLICT DO NOTHING", range)?;
        Ok(self.column::<i32>(LEASE, range)?.pop().map(|job| job as u32))
    }

    fn complete_job(&self, round: u64, job: u32, object: u64) -> Result<(), Error> {
        self.execute(
            "UPDATE ringsum_jobs SET object = $3 WHERE round = $1 AND job = $2 AND object IS NULL",
            &[
                (&(round as i64), Type::INT8),
                (&(job as i32), Type::INT4),
                (&(object as i64), Type::INT8),
            ],
        )
    }

    fn job_outputs(&self, round: u64) -> Result<Vec<u64>, Error> {
        let query =
            "SELECT object FROM ringsum_jobs WHERE round = $1 AND object IS NOT NULL ORDER BY job";
        let objects = self.column::<i64>(query, &[(&(round as i64), Type::INT8)])?;
        Ok(objects.into_iter().map(|object| object as u64).collect())
    }

    fn reset_jobs(&self, round: u64) -> Result<(), Error> {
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

/// Shows the database that the holder of the lock has not frozen.
async fn ping(connection: Arc<Connection>) {
    for _ in 0..PINGS {
        tokio::time::sleep(PING).await;
        let _ = connection.batch_execute("SELECT").await;
    }
}

/// A transaction that has the head's row.
struct Transaction {
    pool: Pool,
    connection: Arc<Connection>,
    ping: JoinHandle<()>,
    is_open: bool,
}

impl Turn for Transaction {
    fn tail(&mut self, seen: u64) -> Result<LogTail, Error> {
        self.pool.run(tail(&self.connection, seen))
    }

    fn commit(
        mut self: Box<Self>,
        forget: &[u64],
        rows: Vec<LogRow>,
    ) -> Result<LogPosition, Error> {
        let client = self.connection.clone();
        let kinds: Vec<_> = rows.iter().map(|row| i16::from(row.kind)).collect();
        let rounds: Vec<_> = rows.iter().map(|row| row.round as i64).collect();
        let bytes: Vec<_> = rows.iter().map(|row| &row.bytes[..]).collect();
        let forget: Vec<_> = forget.iter().map(|&round| round as i64).collect();
        let end = self.pool.run(async {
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
            let end = client.query_typed(APPEND, new).await?.first().map(position).transpose()?;
            client.batch_execute("COMMIT").await.map(|()| end)
        })?;
        self.is_open = false;
        self.connection.mark_idle();
        end.ok_or_else(|| Damaged::LogHead.into())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.ping.abort();
        if self.is_open {
            self.pool.runtime.spawn(self.connection.clone().roll_back());
        }
    }
}
