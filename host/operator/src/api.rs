//! The bodies and limits of the HTTP API, beside a round's request and its status.

use ringsum_service::members;
use serde::{Deserialize, Serialize};

use crate::error::Error;

/// The most that are enrolled in one request.
pub const MAX_AT_ONCE: usize = 1_000_000;

/// The header of a result that says how far any of its values can be off, clipping aside.
pub const ERROR_BOUND: &str = "ringsum-error-bound";

/// A client that is or was enrolled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Member {
    /// Its name, unique among those not revoked.
    pub name: String,
    /// The public key of its credential.
    #[serde(with = "hex")]
    pub key: [u8; 32],
    /// Whether its credential was withdrawn.
    #[serde(default)]
    pub revoked: bool,
}

/// The body of `GET` and `POST /v1/clients`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Members {
    /// The clients.
    pub clients: Vec<Member>,
}

/// The body of a request to revoke or expel, and of the list of who is online.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Names {
    /// The clients' names.
    pub names: Vec<String>,
}

/// The body of `GET /v1/server`.
#[derive(Debug, Serialize, Deserialize)]
pub struct About {
    /// The release.
    pub version: String,
    /// The public key that credentials name.
    #[serde(with = "hex")]
    pub key: [u8; 32],
    /// The largest model that the server takes.
    pub max_model_bytes: u64,
}

/// Accepts only names that are harmless as a file name, in a URL and in a log.
pub fn check_name(name: &str) -> Result<(), Error> {
    members::check_name(name).map_err(Error::Invalid)
}

/// Refuses a model of `len` bytes where the limit is `most`.
pub fn check_model(len: usize, most: u64) -> Result<(), Error> {
    if len as u64 <= most {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "the model has {len} bytes, and the limit is {most}; raise `serve --max-model-bytes`, or \
         hand the model out another way and open the round with --like"
    )))
}
