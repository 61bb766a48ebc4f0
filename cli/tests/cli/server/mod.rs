//! `serve`, `enroll`, `revoke`, `round` and `client`, against a server in its own process.

mod commands;
mod crashes;
mod damage;
mod fleet;
mod flips;
mod guards;
mod losses;
pub mod messages;
mod modes;
pub mod peer;
pub mod served;
pub mod stored;
pub mod trusted;
