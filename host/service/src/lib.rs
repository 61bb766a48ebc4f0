//! What the server, the trustee and the host client share.
//!
//! | module | job |
//! |---|---|
//! | [`channel`] | the Noise channel on a TCP socket, for clients and for trustees |
//! | [`dial`] | reaching a name that has several addresses |
//! | [`listen`], [`limiter`] | accepting connections, and evicting those that prove nothing |
//! | [`http`], [`metrics`] | an HTTP port, and what Prometheus reads from it |
//! | [`disk`], [`secret`] | files and keys that survive a power cut |
//! | [`members`] | names, keys, and the list of both that `ringsum provision` writes |
//! | [`retry`], [`sync`] | waiting and trying again; locks, and the signal to stop |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.

pub mod channel;
pub mod dial;
pub mod disk;
pub mod http;
pub mod limiter;
pub mod listen;
pub mod members;
pub mod metrics;
pub mod retry;
pub mod secret;
pub mod sync;
