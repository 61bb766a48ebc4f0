//! What every layer uses: errors, limits, the clock, metrics and health.

mod clock;
mod context;
pub mod error;
mod health;
mod limits;
mod message_metrics;
mod metrics;
pub mod open_files;
mod task;

pub use clock::{Clock, SystemClock};
pub use context::Context;
pub use error::Error;
pub use health::FAULT_LASTS;
pub use limits::Limits;
pub use message_metrics::MessageRefusal;
pub use metrics::Refusal;
pub use task::{blocking, cores};
