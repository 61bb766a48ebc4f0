//! Those that the server talks to: who is enrolled, who is connected, and the trustees.

mod connections;
mod registry;
mod trustees;

use std::sync::Arc;

pub use connections::{CloseReason, ConnectionGuard, Connections, Online, Rejection};
pub use registry::Registry;
pub use trustees::{REPLY_WAIT, TrusteeAddress, TrusteeClient, Trustees};

use crate::{
    base::{Context, Error},
    storage::{Directory, Records},
};

/// The three tables of one server.
pub struct Peers {
    pub registry: Registry,
    pub connections: Connections,
    pub trustees: Trustees,
}

impl Peers {
    pub fn load(
        context: &Context,
        records: Arc<dyn Records>,
        directory: &Directory,
        trustees: Vec<TrusteeAddress>,
    ) -> Result<Self, Error> {
        Ok(Self {
            registry: Registry::load(records)?,
            connections: Connections::new(context)?,
            trustees: Trustees::new(trustees, directory)?,
        })
    }
}
