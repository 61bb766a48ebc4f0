//! The operator's side of Ringsum: all that the command, Python and the server share, and that needs
//! no server's state.
//!
//! | layer | modules | job |
//! |---|---|---|
//! | options | [`options`], `deadlines`, `request`, [`spelling`] | what an operator can ask, flat, and how messages name it |
//! | policy | [`policy`] | the same, parsed once into types |
//! | plans | [`planning`], `spec`, [`traffic`] | from a policy to a round's parameters and its `Spec` |
//! | reports | `status`, [`outcome`], [`noise`], [`advice`] | what the operator is told |
//! | API | [`api`], `remote`, [`follow`], [`training`] | the HTTP API's bodies, its client, and loops over it |
//! | credentials | [`credentials`], `provision` | making them, and saving them |
//!
//! This crate serves the `ringsum` command and the Python package, and is not a stable interface.

pub mod advice;
pub mod api;
pub mod credentials;
mod deadlines;
mod error;
pub mod follow;
pub mod noise;
pub mod options;
pub mod outcome;
pub mod planning;
pub mod policy;
mod provision;
mod remote;
mod request;
mod spec;
pub mod spelling;
mod status;
pub mod traffic;
pub mod training;

pub use deadlines::DeadlineSeconds;
pub use error::Error;
pub use provision::{MEMBERS, Pins, provision, unprovisioned};
pub use remote::{Remote, RemoteError};
pub use request::{RoundRequest, StandingRole};
pub use spec::rounded_model;
pub use status::{ClientStatus, PHASES, RoundStatus, TrusteeStatus};
