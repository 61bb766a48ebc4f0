//! The `trustee` policy.

mod cheater;
mod noise;
mod rounds;
mod rules;
mod simulation;
pub mod vectors;
