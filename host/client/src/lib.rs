//! The host client: the same state machines as on a device, over TCP.
//!
//! | layer | modules | job |
//! |---|---|---|
//! | network | `backoff`, `patience`, `link`, `driver` | [`HostClient`] carries any client's frames, and reconnects |
//! | files | `trainer`, `history`, `source` | an update that a command writes anew in each round |
//! | rounds | `worker` | [`Worker`] joins the two, with its state on disk, as `ringsum client` |
//!
//! [`bridge`] carries a board's frames. Nothing here prints. This crate serves the `ringsum` command,
//! and is not a stable interface.

mod backoff;
pub mod bridge;
mod driver;
mod history;
mod link;
mod patience;
mod source;
mod trainer;
mod worker;

pub use driver::{Ending, Error, Event, HostClient, HostOptions, settings, workspace};
pub use link::{LinkError, Traffic};
pub use source::{Recipe, Warn};
pub use worker::{Setup, Turn, Worker};
