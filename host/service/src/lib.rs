//! What the server, the trustee and the host client share.
//!
//! | module | job |
//! |---|---|
//! | [`dial`] | reaching a name that has several addresses |
//! | [`disk`], [`secret`] | files and keys that survive a power cut |
//! | [`line`](mod@line) | a client's frames on a socket, sealed and opened in place |
//! | [`listen`], [`lobby`] | taking connections, and making strangers give way |
//! | [`http`], [`metrics`] | an HTTP port, and what Prometheus reads from it |
//! | [`members`] | names, keys, and the list of both that `ringsum provision` writes |
//! | [`peer`] | the Noise channel between an aggregator and a trustee |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.

pub mod dial;
pub mod disk;
pub mod http;
pub mod line;
pub mod listen;
pub mod lobby;
pub mod members;
pub mod metrics;
pub mod peer;
pub mod secret;
