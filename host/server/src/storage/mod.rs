//! What the server stores, as two traits that each backend implements: [`Records`] for the clients
//! and the list of rounds, and [`RoundStorage`] for one round's uploads and result. Every server also
//! has a state [`Directory`], if only for its key.

pub mod batch;
mod directory;
mod records;
mod round_storage;

pub use directory::{Directory, Endpoints, read_token, remove_if_present, write_private};
pub use records::{Records, RoundRecord};
pub use round_storage::{RoundStorage, read_without_waiting};
