//! Between tensors and the protocol.
//!
//! A round's [`Schema`] says what each of its values means. By it an [`Update`] turns tensors into
//! plaintexts as the client asks for them, a [`Collector`] turns the round's sums into an
//! [`Aggregate`], and a [`Summariser`] finds in those sums what the operator should know.

mod advice;
mod aggregate;
mod application;
mod clauses;
mod collector;
mod description;
mod model;
mod plaintext;
mod range_check;
mod rounding;
mod schema;
mod spool;
mod summary;

pub use aggregate::Aggregate;
pub use application::Update;
pub use clauses::{Clauses, TrainerConfig, setting};
pub use collector::Collector;
pub use description::{Description, MAX_DESCRIPTION};
pub use range_check::RangeCheck;
pub use schema::Schema;
pub use summary::{Summariser, Summary};
