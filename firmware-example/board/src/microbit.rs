//! BBC micro:bit v1: an nRF51822, with a Cortex-M0 and 16 KiB of RAM.

pub(crate) use nrf_pac::GPIO;
use nrf_pac::{Interrupt, UART0};

pub use crate::nrf::{Delay, Entropy, Flash, Led};
pub(crate) use crate::nrf::{receive, send};
use crate::{Board, nrf};

/// The largest ring degree that this board gives RAM to.
pub const MAX_DEGREE: usize = 1024;
/// The most limbs that it gives RAM to, at that degree.
pub const MAX_LIMBS: usize = 1;
/// The longest frame that it sends or takes.
pub const FRAME: usize = 256;
/// The bytes that it gives to a copy of the model, which rounds of differences need.
pub const MODEL_COPY: usize = 0;

pub(crate) const PAGE_SIZE: usize = 1024;
pub(crate) const UART_INTERRUPT: Interrupt = Interrupt::UART0;

/// The pins to the USB interface chip.
const TX: usize = 24;
const RX: usize = 25;
/// The top left LED lights when its row is high and its column low.
const LED_ROW: usize = 13;
const LED_COLUMN: usize = 4;

pub(crate) fn start(_: cortex_m::Peripherals) -> Board {
    UART0.pseltxd().write_value(TX as u32);
    UART0.pselrxd().write_value(RX as u32);
    nrf::output(LED_ROW, true);
    nrf::start(TX, RX, LED_COLUMN)
}
