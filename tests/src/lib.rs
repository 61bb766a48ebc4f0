//! A fleet in memory, without sockets or sleeps: real clients on mock flash, the real aggregator, and
//! an audit of everything that a client lets out.

mod audit;
pub mod cheater;
mod device;
mod flash;
mod fleet;
pub mod messages;
pub mod trustees;
pub mod windows;

pub use audit::Audit;
pub use device::{Device, Running, Turn, Update};
pub use flash::{MockFlash, Wear};
pub use fleet::{Fleet, SHAPES, Server, data, options, task};
