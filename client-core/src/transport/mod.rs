//! The way to the aggregator.

pub mod channel;
pub mod credential;
pub mod driver;
#[doc(hidden)]
pub mod link;
