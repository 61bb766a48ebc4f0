//! The blocking driver for TCP.

use embedded_io::{Error as _, Read, Write};
use rand_core::CryptoRng;

use crate::Participant;
use crate::transport::conversation::{Action, Conversation, Error, Event, Identity};
use crate::transport::stream::{Error as TcpError, Stream};
use crate::transport::window::Windows;

/// A TCP socket that knows the aggregator's address.
///
/// A read should give up after about two seconds, with [`TimedOut`](embedded_io::ErrorKind::TimedOut)
/// or [`Interrupted`](embedded_io::ErrorKind::Interrupted). The driver then returns to the
/// application, and after eight in a row takes the connection for dead.
pub trait Socket: Read + Write {
    /// Makes a new connection.
    fn connect(&mut self) -> Result<(), Self::Error>;

    /// Ends the connection, if there is one.
    fn close(&mut self);
}

/// Runs a client over a socket `S`, with a generator `R`. It hangs up before a sleep of over a minute.
pub struct TcpDriver<'a, S, R> {
    socket: S,
    stream: Stream,
    talk: Conversation<'a, R, Windows>,
}

impl<'a, S: Socket, R: CryptoRng> TcpDriver<'a, S, R> {
    /// A driver whose frames are the longest that `buffer` has [room](super::buffer_len) for.
    ///
    /// # Panics
    /// If `buffer` is shorter than `buffer_len(256)`.
    pub fn new(socket: S, rng: R, identity: impl Into<Identity>, buffer: &'a mut [u8]) -> Self {
        Self { socket, stream: Stream::Idle, talk: Conversation::new(rng, identity.into(), buffer) }
    }

    /// Does the next piece of work. [The module](super) says how to call it.
    pub fn advance(&mut self, client: &mut impl Participant) -> Result<Event, Error> {
        let result = self.talk.turn(client).and_then(|turn| Ok(self.carry_out(turn)?));
        if !self.talk.conclude(&result) {
            self.socket.close();
        }
        result
    }

    /// Ends the connection and wipes the buffer, which in mid-step can hold secrets. The next call of
    /// [`advance`](Self::advance) connects again.
    pub fn disconnect(&mut self) {
        self.talk.end();
        self.socket.close();
    }

    #[inline(never)]
    fn carry_out(&mut self, turn: Action) -> Result<Event, TcpError> {
        let Self { socket, stream, talk } = self;
        match turn {
            Action::Connect => {
                socket.connect().map_err(|error| TcpError::Connect(error.kind()))?;
                *stream = Stream::Idle;
                talk.connected();
            }
            Action::Exchange => {
                let awaits_answer = talk.awaits_answer();
                let (message, line) = talk.message();
                if let Some(bytes) = stream.outgoing(message, line)? {
                    write(socket, bytes, awaits_answer)?;
                    stream.sent();
                }
                if !awaits_answer {
                    *stream = Stream::Idle;
                    talk.sent();
                    return Ok(Event::Busy);
                }
                let read = socket.read(stream.room(line)).map_err(|error| error.kind());
                let answer = stream.received(read, line)?;
                talk.answered(answer);
            }
            Action::Tell(event) => return Ok(event),
        }
        Ok(Event::Busy)
    }
}

/// Not `write_all`, which panics if a closed socket takes no bytes. A flush may wait for the
/// other end, so only the last frame of a window has one.
fn write(socket: &mut impl Write, mut bytes: &[u8], flush: bool) -> Result<(), TcpError> {
    while !bytes.is_empty() {
        let len = socket.write(bytes).map_err(|error| TcpError::Socket(error.kind()))?;
        bytes = bytes.get(len..).filter(|_| len > 0).ok_or(TcpError::Closed)?;
    }
    if flush {
        socket.flush().map_err(|error| TcpError::Socket(error.kind()))?;
    }
    Ok(())
}
