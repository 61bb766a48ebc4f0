//! Messages through an MQTT broker, on a host: the bridge, and a client's line to it. Neither holds a
//! key. The packets, and the client's end of them, are [`ringsum_client::mqtt`], as on a device.
//!
//! | module | job |
//! |---|---|
//! | `address` | a broker's URL, and the topics under its prefix |
//! | `connection` | one connection to a broker, with one subscription |
//! | [`exchanges`] | the bridge's end of the packets, with its limits and without I/O |
//! | [`bridge`] | joins those to a broker and to the server |
//! | `line` | a host client's exchanges |
//!
//! This crate serves the `ringsum` command, and is not a stable interface.

mod address;
pub mod bridge;
mod connection;
pub mod exchanges;
mod line;

pub use address::{Address, BadAddress, Way};
pub use connection::{BrokerError, Connection, Delivery};
pub use line::{Line, LineError};
