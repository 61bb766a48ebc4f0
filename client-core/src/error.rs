//! Faults that stop a step. Declining or leaving a round is an [`Outcome`](crate::Outcome) instead.

use crate::wire::Malformed;
use embedded_storage::nor_flash::{NorFlashError, NorFlashErrorKind};

/// Why a step failed, by whose fault it is. Nothing has left, and the step can be started again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The caller's: the request buffer is under 256 bytes.
    #[error("the request buffer is smaller than 256 bytes")]
    BufferTooSmall,
    /// The caller's: the flash has fewer than two pages, or an access size that does not divide 32,
    /// or a region of it is not whole pages.
    #[error("the flash needs two whole pages, and read and write sizes that divide 32")]
    UnsuitableFlash,
    /// The caller's: the flash reads as zeros after an erase, as on an STM32L0 or L1. Give the client
    /// a driver that inverts every byte.
    #[error("the flash erases to 0x00; wrap its driver to invert every byte")]
    ErasesToZero,
    /// The caller's: a later release wrote the flash. It is left as it is.
    #[error("the flash holds format version {0}, from a later release")]
    NewerFlash(u8),
    /// The device's: the flash refused an access, or did not keep what was written.
    #[error("the flash failed to read, write or erase")]
    Flash,
    /// The device's: the oracle has no room, and never overwrites.
    #[error("the noise oracle is full")]
    OracleFull,
    /// The aggregator's: its reply is not a valid frame.
    #[error("the aggregator's reply is malformed: {0}")]
    Reply(#[from] Malformed),
}

impl Error {
    pub(crate) fn flash(error: impl NorFlashError) -> Self {
        match error.kind() {
            NorFlashErrorKind::NotAligned | NorFlashErrorKind::OutOfBounds => Self::UnsuitableFlash,
            _ => Self::Flash,
        }
    }
}
