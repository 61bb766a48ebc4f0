//! The way to the aggregator.

pub mod channel;
mod conversation;
pub mod credential;
pub mod driver;
mod greeting;
#[doc(hidden)]
pub mod link;
pub mod message;
mod pinned;
mod stream;
pub mod window;
