//! The serial link, which carries the channel's messages between a device and `ringsum bridge`.
//!
//! The device sends a packet and repeats it until the bridge answers with the same session and
//! sequence number. On the line, a packet is COBS-encoded between two zero bytes:
//!
//! ```text
//! 0         1      2         6          10
//! | version | kind | session | sequence | message ... | CRC-32 |
//! ```
//!
//! The link only mends accidents. Secrecy and authenticity come from the channel inside it.

use core::ops::Range;

use cobs::{CobsEncoder, DecodeResult, DecoderState};
use crc::{CRC_32_ISO_HDLC, Crc};
use embedded_hal::delay::DelayNs;
use embedded_io::{Error as _, ErrorKind, Read, ReadReady, Write};

const VERSION: u8 = 1;
const HEADER_LEN: usize = 10;
const CRC_LEN: usize = 4;
pub(crate) static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

/// How often a packet is sent before the bridge counts as gone.
const ATTEMPTS: u32 = 8;
/// How long a driver waits for an answer at a time.
pub(crate) const PATIENCE_MS: u32 = 2000;

/// To a bridge that carries messages, the first byte of a packet with the next bytes of a body.
pub const WRITE: u8 = 1;
/// The first byte of one that asks for the next bytes of the answer. A `u16` says how many at most.
pub const READ: u8 = 2;

/// The most bytes that a message of this length takes on the line.
pub const fn line_len(message_len: usize) -> usize {
    cobs::max_encoding_length(HEADER_LEN + message_len + CRC_LEN) + 2
}

/// What a packet says. The directions differ, so that an echo is never taken for an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// From the device: a message for the aggregator.
    Request = 1,
    /// From the bridge: the aggregator's answer.
    Reply = 2,
    /// From the bridge: this session has no connection to the aggregator.
    Closed = 3,
}

/// One packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    /// What it says.
    pub kind: Kind,
    /// Drawn at random by the device for each connection.
    pub session: u32,
    /// Counts the session's requests from 0.
    pub sequence: u32,
    /// A message of the channel.
    pub message: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads what a [`Deframer`] collected. A damaged packet, or another version's, is `None`.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (checked, crc) = bytes.split_last_chunk::<CRC_LEN>()?;
        let (&[version, kind], rest) = checked.split_first_chunk()?;
        let (session, rest) = rest.split_first_chunk()?;
        let (sequence, message) = rest.split_first_chunk()?;
        let kind =
            [Kind::Request, Kind::Reply, Kind::Closed].into_iter().find(|&k| k as u8 == kind)?;
        (version == VERSION && CRC.checksum(checked).to_le_bytes() == *crc).then_some(Self {
            kind,
            session: u32::from_le_bytes(*session),
            sequence: u32::from_le_bytes(*sequence),
            message,
        })
    }

    /// Writes the bytes for the line. [`line_len`] is room enough; with too little it is `None`.
    pub fn emit<'b>(&self, out: &'b mut [u8]) -> Option<&'b [u8]> {
        let out = out.get_mut(..line_len(self.message.len()))?;
        let mut encoder = CobsEncoder::new(&mut out[1..]);
        let mut crc = CRC.digest();
        let (session, sequence) = (self.session.to_le_bytes(), self.sequence.to_le_bytes());
        for part in [&[VERSION, self.kind as u8][..], &session, &sequence, self.message] {
            crc.update(part);
            encoder.push(part).ok()?;
        }
        encoder.push(&crc.finalize().to_le_bytes()).ok()?;
        let end = 1 + encoder.finalize();
        (out[0], out[end]) = (0, 0);
        Some(&out[..=end])
    }
}

/// Finds packets in the bytes of a line. Whatever came before, it starts afresh after a zero.
#[derive(Default)]
pub struct Deframer {
    state: DecoderState,
    len: usize,
}

impl Deframer {
    /// Takes one byte. If it ends a packet that fits in `buffer`, returns the packet's length.
    pub fn feed(&mut self, byte: u8, buffer: &mut [u8]) -> Option<usize> {
        match self.state.feed(byte) {
            Ok(DecodeResult::DataStart) => self.len = 0,
            Ok(DecodeResult::DataContinue(byte)) => {
                if let Some(slot) = buffer.get_mut(self.len) {
                    *slot = byte;
                }
                self.len = self.len.saturating_add(1);
            }
            Ok(DecodeResult::DataComplete) if self.len <= buffer.len() => return Some(self.len),
            _ => {}
        }
        None
    }
}

/// Why a message did not get through. Each ends the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// Nothing answered, however often the message was sent.
    #[error("no answer on the serial port; is `ringsum bridge` running at this baud rate?")]
    NoBridge,
    /// The bridge restarted, or has no connection to the aggregator.
    #[error("the bridge has no connection to the aggregator")]
    NoAggregator,
    /// The port refused a write.
    #[error("the serial port failed: {0}")]
    Port(ErrorKind),
    /// The message is longer than the buffer allows.
    #[error("the message does not fit the link's buffer")]
    TooLong,
}

/// The device's end of one connection.
pub struct Session {
    id: u32,
    sequence: u32,
    /// How often the current request has been sent.
    attempts: u32,
    patience_ms: u32,
}

impl Session {
    /// A session that sends a packet again after `patience_ms` without its answer. `id` must be
    /// random, since a device that has rebooted cannot know which it used last.
    pub fn new(id: u32, patience_ms: u32) -> Self {
        Self { id, sequence: 0, attempts: 0, patience_ms }
    }

    /// Sends `message` and returns the answer, in `buffer`: [`line_len`] of the longer of the two.
    pub fn exchange<'a>(
        &mut self,
        port: &mut (impl Read + ReadReady + Write),
        delay: &mut impl DelayNs,
        message: &[u8],
        buffer: &'a mut [u8],
    ) -> Result<&'a mut [u8], Error> {
        self.attempts = 0;
        loop {
            if let Some(answer) = self.attempt(port, delay, message, buffer)? {
                return Ok(&mut buffer[answer]);
            }
        }
    }

    /// Sends `message` once, and returns where its answer is in `buffer`, if that comes in time.
    pub(crate) fn attempt(
        &mut self,
        port: &mut (impl Read + ReadReady + Write),
        delay: &mut impl DelayNs,
        message: &[u8],
        buffer: &mut [u8],
    ) -> Result<Option<Range<usize>>, Error> {
        let line = self.packet(message, buffer)?;
        port.write_all(line).and_then(|()| port.flush()).map_err(|e| Error::Port(e.kind()))?;
        let mut patience_ms = self.patience_ms;
        let mut listener = Listener::new(self, buffer);
        while patience_ms > 0 && listener.has_room() {
            let mut byte = [0];
            // A read error is an overrun or a framing error: lost bytes, which a repeat mends.
            if !matches!(port.read_ready(), Ok(true)) || !matches!(port.read(&mut byte), Ok(1)) {
                delay.delay_ms(1);
                patience_ms -= 1;
            } else if let Some(answer) = listener.hear(byte[0])? {
                return Ok(Some(answer));
            }
        }
        Ok(None)
    }

    /// The bytes of one more attempt at `message`.
    pub(crate) fn packet<'a>(
        &mut self,
        message: &[u8],
        buffer: &'a mut [u8],
    ) -> Result<&'a [u8], Error> {
        if self.attempts == ATTEMPTS {
            return Err(Error::NoBridge);
        }
        self.attempts += 1;
        let request =
            Packet { kind: Kind::Request, session: self.id, sequence: self.sequence, message };
        request.emit(buffer).ok_or(Error::TooLong)
    }
}

/// Picks the answer to a session's request out of the bytes of the line.
pub(crate) struct Listener<'a> {
    session: &'a mut Session,
    buffer: &'a mut [u8],
    deframer: Deframer,
    bytes_left: usize,
}

impl<'a> Listener<'a> {
    pub fn new(session: &'a mut Session, buffer: &'a mut [u8]) -> Self {
        // Room for an answer to each repeat of the last request.
        let bytes_left = buffer.len().saturating_mul(ATTEMPTS as usize + 1);
        Self { session, buffer, deframer: Deframer::default(), bytes_left }
    }

    /// Whether to go on. It ends the wait on a line that never falls silent.
    pub fn has_room(&self) -> bool {
        self.bytes_left > 0
    }

    /// Takes a byte. If it ends the answer, returns where the message is in the buffer.
    pub fn hear(&mut self, byte: u8) -> Result<Option<Range<usize>>, Error> {
        self.bytes_left = self.bytes_left.saturating_sub(1);
        let Some(len) = self.deframer.feed(byte, self.buffer) else { return Ok(None) };
        let Session { id, sequence, attempts, .. } = self.session;
        let ours = |packet: &Packet| (packet.session, packet.sequence) == (*id, *sequence);
        match Packet::parse(&self.buffer[..len]).filter(ours) {
            Some(Packet { kind: Kind::Reply, message, .. }) => {
                (*sequence, *attempts) = (sequence.wrapping_add(1), 0);
                Ok(Some(HEADER_LEN..HEADER_LEN + message.len()))
            }
            Some(Packet { kind: Kind::Closed, .. }) => Err(Error::NoAggregator),
            _ => Ok(None),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{vec, vec::Vec};

    use rand::{Rng, RngExt, SeedableRng, rngs::ChaCha20Rng};

    use super::*;

    fn line(kind: Kind, sequence: u32, message: &[u8]) -> Vec<u8> {
        let packet = Packet { kind, session: 7, sequence, message };
        packet.emit(&mut vec![0; line_len(message.len())]).unwrap().to_vec()
    }

    /// The messages of the sound packets on a line.
    fn messages(line: &[u8], room: usize) -> Vec<Vec<u8>> {
        let (mut deframer, mut buffer) = (Deframer::default(), vec![0; room]);
        let mut next = |byte| {
            let len = deframer.feed(byte, &mut buffer)?;
            Some(Packet::parse(&buffer[..len])?.message.to_vec())
        };
        line.iter().filter_map(|&byte| next(byte)).collect()
    }

    #[test]
    fn a_packet_of_any_length_is_found_after_any_junk() {
        let mut rng = ChaCha20Rng::seed_from_u64(1);
        for len in 0..800 {
            let mut junk = vec![0; rng.random_range(0..600)];
            rng.fill_bytes(&mut junk);
            for message in [vec![0; len], vec![0xff; len], (0..len).map(|_| rng.random()).collect()]
            {
                let bytes = [&junk[..], &line(Kind::Reply, u32::MAX, &message)].concat();
                assert_eq!(messages(&bytes, line_len(len)), [message]);
            }
        }
    }

    #[test]
    fn a_damaged_or_oversized_packet_is_dropped_and_the_next_is_found() {
        let (first, second) = (line(Kind::Reply, 0, &[5; 40]), line(Kind::Reply, 1, b"next"));
        for bit in 8..8 * (first.len() - 1) {
            let mut bytes = [&first[..], &second].concat();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(messages(&bytes, 100), [b"next"], "bit {bit}");
        }
        assert_eq!(messages(&[first, second].concat(), 30), [b"next"]);
    }

    /// A port that hears `incoming`, whatever is sent.
    struct Script<I: Iterator> {
        incoming: core::iter::Peekable<I>,
        sent: Vec<u8>,
    }

    impl<I: Iterator> embedded_io::ErrorType for Script<I> {
        type Error = ErrorKind;
    }

    impl<I: Iterator<Item = u8>> Read for Script<I> {
        fn read(&mut self, out: &mut [u8]) -> Result<usize, ErrorKind> {
            out[0] = self.incoming.next().unwrap();
            Ok(1)
        }
    }

    impl<I: Iterator> ReadReady for Script<I> {
        fn read_ready(&mut self) -> Result<bool, ErrorKind> {
            Ok(self.incoming.peek().is_some())
        }
    }

    impl<I: Iterator> Write for Script<I> {
        fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
            self.sent.extend(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> Result<(), ErrorKind> {
            Ok(())
        }
    }

    struct NoDelay;

    impl DelayNs for NoDelay {
        fn delay_ns(&mut self, _: u32) {}
    }

    /// The result of one exchange, and how often its request was sent.
    fn ask(incoming: impl IntoIterator<Item = u8>) -> (Result<Vec<u8>, Error>, usize) {
        let mut port = Script { incoming: incoming.into_iter().peekable(), sent: Vec::new() };
        let mut buffer = [0; 64];
        let answer = Session::new(7, 10).exchange(&mut port, &mut NoDelay, b"ask", &mut buffer);
        (answer.map(|answer| answer.to_vec()), messages(&port.sent, 64).len())
    }

    #[test]
    fn echoes_and_stale_answers_are_passed_over() {
        let incoming = [
            line(Kind::Request, 0, b"ask"),
            line(Kind::Reply, 9, b"stale"),
            line(Kind::Closed, 9, b""),
            line(Kind::Reply, 0, b"answer"),
        ];
        assert_eq!(ask(incoming.concat()), (Ok(b"answer".to_vec()), 1));
    }

    #[test]
    fn a_silent_babbling_or_closed_line_ends_the_session() {
        assert_eq!(ask([]), (Err(Error::NoBridge), ATTEMPTS as usize));
        assert_eq!(ask(core::iter::repeat(0x55)), (Err(Error::NoBridge), ATTEMPTS as usize));
        assert_eq!(ask(line(Kind::Closed, 0, b"")), (Err(Error::NoAggregator), 1));
    }
}
