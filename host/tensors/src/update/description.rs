//! How a round describes its tensors to host clients.

use serde::{Deserialize, Serialize};

use crate::files::problem::printable;
use crate::files::{Layout, Problem};

/// The longest [`Description`] that a client takes in.
pub const MAX_DESCRIPTION: usize = 32 << 20;

/// What a round's layout attachment holds, as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// The tensors of an update, and of the model.
    pub layout: Layout,
    /// Whether the result is the sum, and not the mean.
    pub sum: bool,
}

impl Description {
    /// The attachment's bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("names and numbers always serialise")
    }

    /// Reads an attachment.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Problem> {
        serde_json::from_slice(bytes).map_err(|error| {
            Problem(format!("the round's layout cannot be read: {}", printable(error)))
        })
    }
}
