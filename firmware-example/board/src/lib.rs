//! What the application needs of a board, behind the usual embedded traits.
//!
//! A feature chooses the file that stands behind `chip`. To port, write one more such file and a
//! memory map; `docs/devices.md` lists what it must supply.
#![no_std]
#![allow(unsafe_code, reason = "registers, interrupts and the linker's addresses")]

#[cfg_attr(feature = "mps2-an386", path = "mps2_an386/mod.rs")]
#[cfg_attr(feature = "microbit", path = "microbit.rs")]
#[cfg_attr(feature = "nrf52840", path = "nrf52840.rs")]
mod chip;
#[cfg(any(feature = "microbit", feature = "nrf52840"))]
mod lock;
#[cfg(any(feature = "microbit", feature = "nrf52840"))]
mod nrf;
mod serial;

use core::ops::Range;

#[cfg(feature = "rtt")]
use defmt_rtt as _;
#[cfg(feature = "semihosting")]
use defmt_semihosting as _;

#[cfg(feature = "embassy")]
pub use chip::{AsyncFlash, Ethernet};
pub use chip::{Delay, Entropy, FRAME, Flash, Led, MAX_DEGREE, MAX_LIMBS, MODEL_COPY};
pub use serial::Serial;

/// The board's peripherals, ready for use.
pub struct Board {
    /// The line to `ringsum bridge`: 115,200 baud, 8N1.
    pub serial: Serial,
    /// A delay that sleeps.
    pub delay: Delay,
    /// A status light.
    pub led: Led,
    /// The region of flash that holds the client's state.
    pub flash: Flash,
    /// True randomness.
    pub entropy: Entropy,
    /// The network.
    #[cfg(feature = "embassy")]
    pub ethernet: Ethernet,
}

impl Board {
    /// Starts the peripherals.
    ///
    /// # Panics
    /// When called twice.
    pub fn take() -> Self {
        let board = chip::start(defmt::unwrap!(cortex_m::Peripherals::take()));
        #[cfg(feature = "semihosting")]
        defmt::info!("an interrupt takes {} bytes of stack", interrupt_stack_bytes());
        board
    }
}

/// Paints the stack below this frame, raises the UART's interrupt, and sees how far it reached. On
/// top of a painted stack's peak, that gives the worst case: an interrupt at the deepest point.
#[cfg(feature = "semihosting")]
#[inline(never)]
fn interrupt_stack_bytes() -> usize {
    const WORDS: usize = 64;
    /// As `cortex-m-rt` paints.
    const PAINT: u32 = 0xcccc_cccc;
    let top: *mut u32;
    // SAFETY: it only reads a register.
    unsafe { core::arch::asm!("mov {}, sp", out(reg) top, options(nomem, nostack)) };
    let below = |words| top.wrapping_sub(words);
    // SAFETY: these words are within the stack, which is nearly empty, and not in use.
    (1..=WORDS).for_each(|words| unsafe { below(words).write_volatile(PAINT) });
    cortex_m::peripheral::NVIC::pend(chip::UART_INTERRUPT);
    cortex_m::asm::dsb();
    cortex_m::asm::isb();
    // SAFETY: as above.
    let deepest = (1..=WORDS).rfind(|&words| unsafe { below(words).read_volatile() } != PAINT);
    // The core adds a word where the stack is not aligned to eight bytes.
    4 * (deepest.unwrap_or(0) + 1)
}

unsafe extern "C" {
    static _credential_start: u8;
    static _credential_end: u8;
    static _samples_start: u8;
    static _samples_end: u8;
    static _state_start: u8;
    static _state_end: u8;
}

/// The region of flash that the credential was provisioned into.
pub fn credential() -> &'static [u8] {
    provisioned(&raw const _credential_start..&raw const _credential_end)
}

/// The region of flash that the training data was provisioned into.
pub fn samples() -> &'static [u8] {
    provisioned(&raw const _samples_start..&raw const _samples_end)
}

fn provisioned(region: Range<*const u8>) -> &'static [u8] {
    let start = core::ptr::with_exposed_provenance(region.start.addr());
    // SAFETY: the memory map sets this flash aside, and the program never writes to it.
    unsafe { core::slice::from_raw_parts(start, region.end.addr() - region.start.addr()) }
}

/// The addresses of the region behind [`Flash`].
fn state() -> Range<usize> {
    (&raw const _state_start).addr()..(&raw const _state_end).addr()
}

/// Sleeps until `done`. Interrupts are held off between the test and the sleep, or the one that
/// should end the sleep could come just before it.
fn sleep_until(mut done: impl FnMut() -> bool) {
    let mut nap = || {
        let done = done();
        if !done {
            cortex_m::asm::wfi();
        }
        done
    };
    while !cortex_m::interrupt::free(|_| nap()) {}
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    match info.location().filter(|_| !cfg!(feature = "terse")) {
        Some(at) => defmt::error!("panicked at {=str}:{=u32}", at.file(), at.line()),
        None => defmt::error!("panicked"),
    }
    cortex_m::asm::udf()
}

/// A device in the field must come back by itself, and the client resumes its round. A stack that has
/// overflowed leaves no room to get here: the core then locks up, which resets an nRF too.
#[cortex_m_rt::exception]
unsafe fn HardFault(frame: &cortex_m_rt::ExceptionFrame) -> ! {
    defmt::error!("fault at {=u32:#x}; resetting", frame.pc());
    // Time for a probe to read that, and a brake on a fault that comes again at once.
    cortex_m::asm::delay(16_000_000);
    cortex_m::peripheral::SCB::sys_reset()
}
