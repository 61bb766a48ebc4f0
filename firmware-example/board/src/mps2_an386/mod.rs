//! Arm's MPS2 with the AN386 image, a Cortex-M4, as QEMU emulates it.
//!
//! The machine has neither flash nor entropy, so both are files of the host, through semihosting.

#[cfg(feature = "embassy")]
mod async_flash;
#[cfg(feature = "embassy")]
mod clock;
#[cfg(feature = "embassy")]
mod ethernet;

use core::convert::Infallible;

use cortex_m::interrupt::InterruptNumber;
use cortex_m::peripheral::{SYST, syst::SystClkSource};
use embedded_hal::{delay::DelayNs, digital};
use embedded_storage::nor_flash::{self, NorFlash, NorFlashErrorKind, ReadNorFlash};
use semihosting::fs::File;
use semihosting::io::{self, Read, Seek, SeekFrom, Write};

use crate::{Board, Serial, serial, sleep_until, state};
#[cfg(feature = "embassy")]
pub use {async_flash::AsyncFlash, ethernet::Ethernet};

/// The largest ring degree that this board gives RAM to.
pub const MAX_DEGREE: usize = 2048;
/// The most limbs that it gives RAM to, at that degree.
pub const MAX_LIMBS: usize = 2;
/// The longest frame that it sends or takes.
pub const FRAME: usize = 1024;
/// The bytes that it gives to a copy of the model, which rounds of differences need.
pub const MODEL_COPY: usize = 2048;

const CLOCK_HZ: u32 = 25_000_000;

#[derive(Clone, Copy)]
struct Register(usize);

const UART_DATA: Register = Register(0x4000_4000);
const UART_STATE: Register = Register(0x4000_4004);
const UART_CONTROL: Register = Register(0x4000_4008);
const UART_CLEAR_INTERRUPT: Register = Register(0x4000_400c);
const UART_DIVIDER: Register = Register(0x4000_4010);
const LEDS: Register = Register(0x4002_8000);

/// Bits of the UART's registers.
const TX: u32 = 1 << 0;
const RX: u32 = 1 << 1;
const RX_INTERRUPT: u32 = 1 << 3;

impl Register {
    fn read(self) -> u32 {
        // SAFETY: every `Register` is one of this machine's, named above.
        unsafe { (self.0 as *const u32).read_volatile() }
    }

    fn write(self, value: u32) {
        // SAFETY: as for `read`; none of them starts a transfer to memory.
        unsafe { (self.0 as *mut u32).write_volatile(value) }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Interrupt {
    Uart = 0,
    #[cfg(feature = "embassy")]
    Alarm = 9,
    #[cfg(feature = "embassy")]
    Ethernet = 13,
}

pub(crate) const UART_INTERRUPT: Interrupt = Interrupt::Uart;

// SAFETY: these are the machine's numbers, always.
unsafe impl InterruptNumber for Interrupt {
    fn number(self) -> u16 {
        self as u16
    }
}

#[cfg(feature = "embassy")]
impl Interrupt {
    fn unmask(self) {
        // SAFETY: no critical section here relies on a masked interrupt.
        unsafe { cortex_m::peripheral::NVIC::unmask(self) }
    }
}

pub(crate) fn start(mut core: cortex_m::Peripherals) -> Board {
    UART_DIVIDER.write(CLOCK_HZ / 115_200);
    UART_CONTROL.write(TX | RX | RX_INTERRUPT);
    core.SYST.set_clock_source(SystClkSource::Core);
    core.SYST.enable_interrupt();
    let (Ok(flash), Ok(entropy)) = (Flash::open(), File::open(c"/dev/urandom")) else {
        defmt::panic!("cannot open flash.bin or /dev/urandom on the host");
    };
    #[cfg(feature = "embassy")]
    clock::start();
    Board {
        #[cfg(feature = "embassy")]
        ethernet: Ethernet::start(),
        serial: Serial::new(),
        delay: Delay(core.SYST),
        led: Led(()),
        flash,
        entropy: Entropy(entropy),
    }
}

#[cortex_m_rt::exception]
unsafe fn DefaultHandler(number: i16) {
    match number {
        _ if number == Interrupt::Uart as i16 => serial::on_interrupt(),
        #[cfg(feature = "embassy")]
        _ if number == Interrupt::Alarm as i16 => clock::on_interrupt(),
        #[cfg(feature = "embassy")]
        _ if number == Interrupt::Ethernet as i16 => ethernet::on_interrupt(),
        // SysTick, which just ends a sleep.
        _ => {}
    }
}

pub(crate) fn receive() -> Option<u8> {
    (UART_STATE.read() & RX != 0).then(|| {
        UART_CLEAR_INTERRUPT.write(RX);
        UART_DATA.read() as u8
    })
}

pub(crate) fn send(byte: u8) {
    while UART_STATE.read() & TX != 0 {}
    UART_DATA.write(byte.into());
}

/// The first user LED.
pub struct Led(());

impl digital::ErrorType for Led {
    type Error = Infallible;
}

impl digital::OutputPin for Led {
    fn set_low(&mut self) -> Result<(), Infallible> {
        LEDS.write(0);
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        LEDS.write(1);
        Ok(())
    }
}

/// Sleeps on SysTick.
pub struct Delay(SYST);

impl DelayNs for Delay {
    fn delay_ns(&mut self, ns: u32) {
        let mut ticks = ns.div_ceil(1_000_000_000 / CLOCK_HZ);
        while ticks > 0 {
            // The counter has 24 bits.
            let lap = ticks.min(0xff_ffff);
            self.0.set_reload(lap);
            self.0.clear_current();
            self.0.enable_counter();
            sleep_until(|| self.0.has_wrapped());
            self.0.disable_counter();
            ticks -= lap;
        }
    }
}

/// The host's generator.
pub struct Entropy(File);

impl rand_core::TryRng for Entropy {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), Infallible> {
        defmt::assert!(self.0.read_exact(out).is_ok(), "the host gave no entropy");
        Ok(())
    }
}

impl rand_core::TryCryptoRng for Entropy {}

/// `flash.bin` in QEMU's working directory, which outlives the QEMU process.
pub struct Flash(File);

impl Flash {
    fn open() -> io::Result<Self> {
        let open = || File::options().read(true).write(true).open(c"flash.bin");
        let mut file = open().or_else(|_| File::create(c"flash.bin").and_then(|_| open()))?;
        if file.metadata()?.len() < state().len() as u64 {
            file.seek(SeekFrom::Start(state().len() as u64 - 1))?;
            file.write_all(&[0])?;
        }
        Ok(Self(file))
    }

    fn at(
        &mut self,
        offset: u32,
        transfer: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<(), NorFlashErrorKind> {
        let done = self.0.seek(SeekFrom::Start(offset.into())).and_then(|_| transfer(&mut self.0));
        done.map_err(|_| NorFlashErrorKind::Other)
    }
}

impl nor_flash::ErrorType for Flash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for Flash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, out: &mut [u8]) -> Result<(), Self::Error> {
        nor_flash::check_read(self, offset, out.len())?;
        self.at(offset, |file| file.read_exact(out))
    }

    fn capacity(&self) -> usize {
        state().len()
    }
}

impl NorFlash for Flash {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = 4096;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        nor_flash::check_erase(self, from, to)?;
        self.at(from, |file| (from..to).step_by(256).try_for_each(|_| file.write_all(&[0xff; 256])))
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        nor_flash::check_write(self, offset, bytes.len())?;
        // Word by word, and only ever clearing bits, as NOR flash does.
        for (&word, offset) in bytes.as_chunks().0.iter().zip((offset..).step_by(4)) {
            let mut old = [0; 4];
            self.read(offset, &mut old)?;
            let new = u32::from_ne_bytes(old) & u32::from_ne_bytes(word);
            self.at(offset, |file| file.write_all(&new.to_ne_bytes()))?;
        }
        Ok(())
    }
}
