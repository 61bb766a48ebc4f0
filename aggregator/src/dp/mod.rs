//! Differential privacy: the noise that trustees add, and what it buys.

mod accounting;
mod gaussian;

pub use accounting::Rho;
pub(crate) use gaussian::Gaussian;
