//! The log in PostgreSQL.

mod log;
mod pool;
mod url;

pub use log::PostgresLog;
