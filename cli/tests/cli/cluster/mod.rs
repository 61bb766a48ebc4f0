//! Several nodes, with a PostgreSQL, an S3 server and a HAProxy that each test starts on loopback.

mod failures;
mod messages;
pub mod nodes;
mod operating;
mod proxy;
pub mod services;
mod sharing;
mod stored;
