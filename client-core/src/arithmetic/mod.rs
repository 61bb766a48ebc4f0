//! `Z_q[x]/(x^n+1)` in 32-bit limbs.

pub mod params;
pub(crate) mod ring;
