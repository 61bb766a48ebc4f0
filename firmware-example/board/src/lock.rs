//! The debug port of an nRF, through which anyone with a probe can read the credential.

use nrf_pac::UICR;
use nrf_pac::common::{RW, Reg};
use nrf_pac::nvmc::vals::Wen;

use crate::nrf::Flash;

/// With the feature `lock`, closes the port. Only erasing the whole chip opens it again.
#[cfg(feature = "microbit")]
pub(crate) fn apply() {
    /// `RBPCONF` with zeros in `PALL`.
    const ALL_PROTECTED: u32 = 0xffff_00ff;
    if cfg!(feature = "lock") {
        configure(UICR.rbpconf(), ALL_PROTECTED);
    }
}

/// With the feature `lock`, closes the port. Only erasing the whole chip opens it again.
///
/// Without it, keeps the port open. From build code F on, the chip closes it at every reset unless
/// both its configuration and its firmware say otherwise, and flashing would then cost the credential.
#[cfg(feature = "nrf52840")]
pub(crate) fn apply() {
    use nrf_pac::{APPROTECT, FICR, approtect::regs::Disable};

    const CLOSED: u32 = 0x00;
    const OPEN: u32 = 0x5a;
    let build_code = FICR.info().variant().read().to_be_bytes()[2];
    if cfg!(feature = "lock") {
        configure(UICR.approtect(), CLOSED);
    } else if build_code >= b'F' {
        configure(UICR.approtect(), OPEN);
        APPROTECT.disable().write_value(Disable(OPEN));
    }
}

/// Clears bits of the chip's configuration. If that changes it, resets: only then does it count.
fn configure<T: Copy>(register: Reg<T, RW>, keep: u32) {
    let word = register.as_ptr().cast::<u32>();
    // SAFETY: it is a word of the UICR, which is flash that no reference points into.
    let read = || unsafe { word.read_volatile() };
    let before = read();
    if before & keep != before {
        // SAFETY: as above, and the controller is set to write.
        Flash::unlocked(Wen::Wen, || unsafe { word.write_volatile(before & keep) });
    }
    if read() != before {
        cortex_m::peripheral::SCB::sys_reset();
    }
}
