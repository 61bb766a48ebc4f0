//! Nordic nRF52840-DK: a Cortex-M4 with 256 KiB of RAM.

pub(crate) use nrf_pac::P0 as GPIO;
use nrf_pac::{Interrupt, NVMC, UART0, shared::regs::Psel};

pub use crate::nrf::{Delay, Entropy, Flash, Led};
pub(crate) use crate::nrf::{receive, send};
use crate::{Board, nrf};

/// The largest ring degree that this board gives RAM to.
pub const MAX_DEGREE: usize = 2048;
/// The most limbs that it gives RAM to, at that degree.
pub const MAX_LIMBS: usize = 2;
/// The longest frame that it sends or takes.
pub const FRAME: usize = 1024;
/// The bytes that it gives to a copy of the model, which rounds of differences need.
pub const MODEL_COPY: usize = 2048;

pub(crate) const PAGE_SIZE: usize = 4096;
/// UART0 shares its interrupt with UARTE0.
pub(crate) const UART_INTERRUPT: Interrupt = Interrupt::UARTE0;

/// The pins to the debugger's virtual serial port.
const TX: usize = 6;
const RX: usize = 8;
const LED1: usize = 13;

pub(crate) fn start(_: cortex_m::Peripherals) -> Board {
    NVMC.icachecnf().write(|w| w.set_cacheen(true));
    UART0.psel().txd().write_value(Psel(TX as u32));
    UART0.psel().rxd().write_value(Psel(RX as u32));
    nrf::start(TX, RX, LED1)
}
