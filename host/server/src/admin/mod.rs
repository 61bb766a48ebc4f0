//! What an operator can ask of a running server, and what it is told. The HTTP API is these calls, in
//! JSON.

mod calls;
mod exposition;
mod open;
mod seating;
mod spec;
mod status;
mod warnings;

pub use calls::Admin;
