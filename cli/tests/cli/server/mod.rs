//! `serve`, `enroll`, `revoke`, `round` and `client`, against a server in its own process.

mod commands;
mod crashes;
mod damage;
mod fleet;
mod flips;
mod guards;
mod losses;
mod modes;
mod peer;
pub mod served;
mod stored;
pub mod trusted;
