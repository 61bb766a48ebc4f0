//! Exchanges over the serial line, with `ringsum bridge` in front of `serve --http`.
//!
//! Each exchange is a session of the serial link. The device writes its body in pieces, and then reads
//! the answer in pieces. A product would put its BLE or its modem here.

use core::ops::Range;

use embedded_hal::delay::DelayNs;
use ringsum_board::{Delay, Serial};
use ringsum_client::link::{Error, READ, Session, WRITE, line_len};

/// The most bytes of a message in one packet.
const PIECE: usize = 256;
/// How long to wait before a packet is sent again.
const PATIENCE_MS: u32 = 2000;

/// The memory of a [`Phone`].
pub struct Buffers {
    piece: [u8; 1 + PIECE],
    line: [u8; line_len(1 + PIECE)],
}

impl Buffers {
    pub const EMPTY: Self = Self { piece: [0; _], line: [0; _] };
}

/// What carries this device's messages.
pub struct Phone {
    serial: Serial,
    delay: Delay,
    session: Session,
    buffers: &'static mut Buffers,
    /// The part of the piece that has come and has not been taken.
    unread: Range<usize>,
}

impl Phone {
    pub fn new(serial: Serial, delay: Delay, buffers: &'static mut Buffers) -> Self {
        Self { serial, delay, session: Session::new(0, PATIENCE_MS), buffers, unread: 0..0 }
    }

    /// Begins an exchange. `session` must be random.
    pub fn call(&mut self, session: u32) {
        self.session = Session::new(session, PATIENCE_MS);
        self.unread = 0..0;
    }

    /// Sends the next bytes of the body.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let Buffers { piece, line } = self.buffers;
        for bytes in bytes.chunks(PIECE) {
            let packet = &mut piece[..=bytes.len()];
            packet[0] = WRITE;
            packet[1..].copy_from_slice(bytes);
            self.session.exchange(&mut self.serial, &mut self.delay, packet, line)?;
        }
        Ok(())
    }

    /// Offers the next bytes of the answer to `take`, and returns how many that took. At the end of the
    /// answer it offers none.
    pub fn read(&mut self, take: impl FnOnce(&[u8]) -> usize) -> Result<usize, Error> {
        let Buffers { piece, line } = self.buffers;
        if self.unread.is_empty() {
            let [low, high] = (PIECE as u16).to_le_bytes();
            let packet = &[READ, low, high];
            let bytes = self.session.exchange(&mut self.serial, &mut self.delay, packet, line)?;
            piece.get_mut(..bytes.len()).ok_or(Error::TooLong)?.copy_from_slice(bytes);
            self.unread = 0..bytes.len();
        }
        let taken = take(&piece[self.unread.clone()]);
        self.unread.start += taken;
        Ok(taken)
    }

    /// Sleeps on the board's delay.
    pub fn sleep(&mut self, ms: u32) {
        self.delay.delay_ms(ms);
    }
}
