//! The journal: every change to a round, as bytes. Replaying it restores the round.
//!
//! `docs/formats/journal.md` has the fields.

mod event;
mod fields;
mod neighbours;
mod opening;
mod trustees;

pub(crate) use event::Event;
pub(crate) use neighbours::{NeighbourEvent, PublicKeys};
pub(crate) use opening::Opening;
pub(crate) use trustees::{TrusteeEvent, Uploaded};
