//! The way to the aggregator.

pub mod channel;
mod conversation;
pub mod credential;
pub mod driver;
mod greeting;
#[doc(hidden)]
pub mod link;
pub mod message;
pub mod mqtt;
mod pinned;
mod stream;
pub mod window;
