//! Where a round keeps what is too large for its journal: the model, the uploads and the result.

mod checked;
mod layout;
mod storage;

pub use checked::Damage;
pub(crate) use checked::{Checker, DocId, Fault, RECORDS, Stored, piece};
pub(crate) use layout::{MODEL, ROSTER_SHOWN, capacity, locate, rest, size, stored};
pub use storage::{Area, MemoryStaging, Place, Staging};
pub(crate) use storage::{Location, is_missing};
