//! What outlives a power cut.

pub mod flash;
pub mod oracle;
pub mod pads;
pub mod standing;
