//! A real round in one process: the server and a client for each update, over loopback TCP.
//!
//! [`Simulation::new`] checks the updates and plans the round, and [`Simulation::run`] runs it.
//! Nothing is printed. This crate serves the `ringsum` command, and is not a stable interface.

mod client;
mod fleet;
mod request;
mod simulation;
mod trustees;

pub use client::Progress;
pub use fleet::Interrupted;
pub use request::{Clients, Dropout, Request};
pub use simulation::{Ended, Input, Report, Simulation};
