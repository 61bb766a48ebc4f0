//! The peripherals that the nRF51 and the nRF52 have in common.
//!
//! They are driven through their registers, since no HAL has both the nRF51's UART and its flash.
//! So the code that an nRF52840 runs is the code that QEMU's micro:bit tests.

use core::convert::Infallible;
use core::ptr;

use cortex_m::peripheral::NVIC;
use embedded_hal::{delay::DelayNs, digital};
use embedded_storage::nor_flash::{self, NorFlash, NorFlashErrorKind, ReadNorFlash};
use nrf_pac::gpio::vals::{Input, Pull};
use nrf_pac::nvmc::vals::Wen;
use nrf_pac::timer::vals::Bitmode;
use nrf_pac::uart::vals::{Baudrate, Enable};
use nrf_pac::{CLOCK, Interrupt, NVMC, RNG, TIMER0, UART0};

use crate::chip::{GPIO, PAGE_SIZE, UART_INTERRUPT};
use crate::{Board, Serial, lock, serial, sleep_until, state};

/// Starts everything, given the UART's pins and an LED that lights when its pin is low.
pub(crate) fn start(tx: usize, rx: usize, led: usize) -> Board {
    lock::apply();

    // The internal oscillator is too loose for a UART.
    CLOCK.tasks_hfclkstart().write_value(1);
    while CLOCK.events_hfclkstarted().read() == 0 {}

    output(led, true);
    output(tx, true);
    // With nothing plugged in, a floating pin would bring noise and interrupts without end.
    GPIO.pin_cnf(rx).write(|w| {
        w.set_input(Input::Connect);
        w.set_pull(Pull::Pullup);
    });
    UART0.baudrate().write(|w| w.set_baudrate(Baudrate::Baud115200));
    UART0.enable().write(|w| w.set_enable(Enable::Enabled));
    UART0.intenset().write(|w| w.set_rxdrdy(true));
    UART0.tasks_startrx().write_value(1);
    UART0.tasks_starttx().write_value(1);

    // 16 MHz / 2^4: a tick is a microsecond.
    TIMER0.prescaler().write(|w| w.set_prescaler(4));
    TIMER0.bitmode().write(|w| w.set_bitmode(Bitmode::_32bit));
    // SAFETY: no critical section here relies on a masked interrupt.
    unsafe { NVIC::unmask(Interrupt::TIMER0) }

    // Bias correction.
    RNG.config().write(|w| w.set_dercen(true));

    Board {
        serial: Serial::new(),
        delay: Delay(()),
        led: Led(led),
        flash: Flash(()),
        entropy: Entropy(()),
    }
}

#[cortex_m_rt::exception]
unsafe fn DefaultHandler(number: i16) {
    if number == UART_INTERRUPT as i16 {
        serial::on_interrupt();
    } else {
        // The timer's interrupt only ends a sleep.
        TIMER0.intenclr().write(|w| w.set_compare(0, true));
    }
}

pub(crate) fn receive() -> Option<u8> {
    (UART0.events_rxdrdy().read() != 0).then(|| {
        // Reading raises the event again if another byte waits, so clear it first.
        UART0.events_rxdrdy().write_value(0);
        UART0.rxd().read().rxd()
    })
}

pub(crate) fn send(byte: u8) {
    UART0.events_txdrdy().write_value(0);
    UART0.txd().write(|w| w.set_txd(byte));
    while UART0.events_txdrdy().read() == 0 {}
}

pub(crate) fn output(pin: usize, high: bool) {
    GPIO.out().modify(|w| w.set_pin(pin, high));
    GPIO.dirset().write(|w| w.set_pin(pin, true));
}

/// An LED that is lit when set high.
pub struct Led(usize);

impl digital::ErrorType for Led {
    type Error = Infallible;
}

impl digital::OutputPin for Led {
    fn set_low(&mut self) -> Result<(), Infallible> {
        output(self.0, true);
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        output(self.0, false);
        Ok(())
    }
}

/// Sleeps on TIMER0.
pub struct Delay(());

impl DelayNs for Delay {
    fn delay_ns(&mut self, ns: u32) {
        TIMER0.tasks_clear().write_value(1);
        TIMER0.cc(0).write_value(ns / 1000 + 1);
        TIMER0.events_compare(0).write_value(0);
        TIMER0.intenset().write(|w| w.set_compare(0, true));
        TIMER0.tasks_start().write_value(1);
        sleep_until(|| TIMER0.events_compare(0).read() != 0);
        TIMER0.tasks_stop().write_value(1);
    }
}

/// The chip's generator, which draws on thermal noise.
pub struct Entropy(());

impl rand_core::TryRng for Entropy {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        RNG.events_valrdy().write_value(0);
        RNG.tasks_start().write_value(1);
        for byte in out {
            while RNG.events_valrdy().read() == 0 {}
            *byte = RNG.value().read().value();
            // Cleared after the read, so that no value can be read twice.
            RNG.events_valrdy().write_value(0);
        }
        RNG.tasks_stop().write_value(1);
        Ok(())
    }
}

impl rand_core::TryCryptoRng for Entropy {}

/// The state region of the chip's own flash.
pub struct Flash(());

impl Flash {
    /// Does one erase or one write, with the controller unlocked for just that long.
    pub(crate) fn unlocked(mode: Wen, operation: impl FnOnce()) {
        let settle = || while !NVMC.ready().read().ready() {};
        NVMC.config().write(|w| w.set_wen(mode));
        cortex_m::asm::dsb();
        settle();
        operation();
        cortex_m::asm::dsb();
        settle();
        NVMC.config().write(|w| w.set_wen(Wen::Ren));
    }
}

impl nor_flash::ErrorType for Flash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Flash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        nor_flash::check_read(self, offset, out.len())?;
        for (byte, address) in out.iter_mut().zip(state().start + offset as usize..) {
            // SAFETY: the address was checked to lie in the state region.
            *byte = unsafe { ptr::with_exposed_provenance::<u8>(address).read_volatile() };
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        state().len()
    }
}

impl NorFlash for Flash {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = PAGE_SIZE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        nor_flash::check_erase(self, from, to)?;
        for page in (from..to).step_by(PAGE_SIZE) {
            Self::unlocked(Wen::Een, || NVMC.erasepage().write_value(state().start as u32 + page));
        }
        Ok(())
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        nor_flash::check_write(self, offset, bytes.len())?;
        let addresses = (state().start + offset as usize..).step_by(4);
        for (&word, address) in bytes.as_chunks().0.iter().zip(addresses) {
            let cell = ptr::with_exposed_provenance_mut::<u32>(address);
            // SAFETY: the word was checked to be aligned and in the state region, which no
            // reference points into.
            Self::unlocked(Wen::Wen, || unsafe { cell.write_volatile(u32::from_le_bytes(word)) });
        }
        Ok(())
    }
}
