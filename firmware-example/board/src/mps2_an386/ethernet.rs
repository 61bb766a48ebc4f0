//! The board's LAN9118, for `embassy-net`. It does what QEMU's model needs: a real one would also
//! want a reset, and its PHY watched.

use core::cell::Cell;
use core::task::{Context, Waker};

use cortex_m::interrupt::{self, Mutex};
use embassy_net_driver::{Capabilities, Driver, HardwareAddress, LinkState, RxToken, TxToken};

use super::{Interrupt, Register};

const BASE: usize = 0x4020_0000;
const RX_DATA: Register = Register(BASE);
const TX_DATA: Register = Register(BASE + 0x20);
const RX_STATUS: Register = Register(BASE + 0x40);
const IRQ_CFG: Register = Register(BASE + 0x54);
const INT_STS: Register = Register(BASE + 0x58);
const INT_EN: Register = Register(BASE + 0x5c);
const TX_CFG: Register = Register(BASE + 0x70);
const RX_FIFO_INF: Register = Register(BASE + 0x7c);
const MAC_CSR_CMD: Register = Register(BASE + 0xa4);
const MAC_CSR_DATA: Register = Register(BASE + 0xa8);

/// Registers of the MAC, which are reached through the last two.
const MAC_CR: u32 = 1;
const ADDRH: u32 = 2;
const ADDRL: u32 = 3;

/// In `IRQ_CFG`: enabled, active high, push-pull.
const IRQ_ON: u32 = 1 << 8 | 1 << 4 | 1;
/// In `INT_STS` and `INT_EN`: a frame has come.
const RECEIVED: u32 = 1 << 3;
/// In `TX_CFG`: on, whether or not anyone reads its reports.
const TX_ON: u32 = 1 << 2 | 1 << 1;
/// In `MAC_CR`.
const SEND_AND_RECEIVE: u32 = 1 << 3 | 1 << 2;
/// In `MAC_CSR_CMD`.
const BUSY: u32 = 1 << 31;
const READ: u32 = 1 << 30;
/// In a frame's first command word: it is all in this one buffer.
const WHOLE: u32 = 1 << 13 | 1 << 12;

const MTU: usize = 1514;
const CRC_LEN: usize = 4;

static WAKER: Mutex<Cell<Option<Waker>>> = Mutex::new(Cell::new(None));

/// The Ethernet controller.
pub struct Ethernet([u8; 6]);

/// A frame in the controller's queue, or the right to put one there.
pub struct Token(());

fn mac(command: u32) -> u32 {
    MAC_CSR_CMD.write(BUSY | command);
    while MAC_CSR_CMD.read() & BUSY != 0 {}
    MAC_CSR_DATA.read()
}

impl Ethernet {
    pub(super) fn start() -> Self {
        let ([a, b, c, d], [e, f, ..]) =
            (mac(READ | ADDRL).to_le_bytes(), mac(READ | ADDRH).to_le_bytes());
        MAC_CSR_DATA.write(SEND_AND_RECEIVE);
        mac(MAC_CR);
        TX_CFG.write(TX_ON);
        INT_EN.write(RECEIVED);
        IRQ_CFG.write(IRQ_ON);
        Interrupt::Ethernet.unmask();
        Self([a, b, c, d, e, f])
    }
}

pub(super) fn on_interrupt() {
    INT_STS.write(RECEIVED);
    if let Some(waker) = interrupt::free(|cs| WAKER.borrow(cs).take()) {
        waker.wake();
    }
}

impl Driver for Ethernet {
    type RxToken<'a> = Token;
    type TxToken<'a> = Token;

    fn receive(&mut self, context: &mut Context) -> Option<(Token, Token)> {
        interrupt::free(|cs| WAKER.borrow(cs).set(Some(context.waker().clone())));
        let frames = RX_FIFO_INF.read() >> 16 & 0xff;
        (frames > 0).then_some((Token(()), Token(())))
    }

    fn transmit(&mut self, _: &mut Context) -> Option<Token> {
        Some(Token(()))
    }

    fn link_state(&mut self, _: &mut Context) -> LinkState {
        LinkState::Up
    }

    fn capabilities(&self) -> Capabilities {
        let mut capabilities = Capabilities::default();
        capabilities.max_transmission_unit = MTU;
        capabilities
    }

    fn hardware_address(&self) -> HardwareAddress {
        HardwareAddress::Ethernet(self.0)
    }
}

impl RxToken for Token {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, take: F) -> R {
        let len = (RX_STATUS.read() >> 16 & 0x3fff) as usize;
        let mut frame = [[0; 4]; MTU.div_ceil(4)];
        for index in 0..len.div_ceil(4) {
            let word = RX_DATA.read().to_le_bytes();
            if let Some(place) = frame.get_mut(index) {
                *place = word;
            }
        }
        take(&mut frame.as_flattened_mut()[..len.saturating_sub(CRC_LEN).min(MTU)])
    }
}

impl TxToken for Token {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, fill: F) -> R {
        let mut frame = [[0; 4]; MTU.div_ceil(4)];
        let result = fill(&mut frame.as_flattened_mut()[..len]);
        TX_DATA.write(WHOLE | len as u32);
        TX_DATA.write(len as u32);
        frame[..len.div_ceil(4)].iter().for_each(|&word| TX_DATA.write(u32::from_le_bytes(word)));
        result
    }
}
