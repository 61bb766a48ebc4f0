//! The host client: the same state machines as on a device, over TCP or by message.
//!
//! | layer | modules | job |
//! |---|---|---|
//! | network | `patience`, `link`, `driver` | [`HostClient`] carries any client's frames, and reconnects |
//! | updates | `supplier`, `history`, `model`, `source` | a [`Supplier`]'s updates, each checked before it leaves |
//! | files | `trainer`, `report`, `files` | [`Files`] is one, whose command writes an update anew in each round |
//! | rounds | `turn`, `message`, `uploader`, `worker` | [`Worker`] joins these, on TCP or over a carrier of messages, with its state on disk, as `ringsum client` |
//!
//! [`bridge`] carries a board's frames. Nothing here prints. This crate serves the `ringsum` command,
//! and is not a stable interface.

pub mod bridge;
mod driver;
mod files;
mod history;
mod link;
mod message;
mod model;
mod patience;
mod report;
mod source;
mod supplier;
#[cfg(test)]
mod tests;
mod trainer;
mod turn;
mod uploader;
mod worker;

pub use driver::{Error, Event, HostClient, HostOptions, Stopped, settings, workspace};
pub use files::{Files, Recipe};
pub use history::{Fingerprint, History, RoundId};
pub use link::{LinkError, Traffic};
pub use message::bridged_server;
pub use supplier::{Guards, Supplier, Warn};
pub use turn::RoundReport;
pub use worker::{Setup, Worker};
