//! Secrets, and the polynomials that they expand to.

pub mod sample;
pub mod secret;
