//! The async driver for TCP.

use embedded_hal_async::delay::DelayNs;
use embedded_io_async::{Error as _, ErrorKind, Read, Write};
use rand_core::CryptoRng;

use super::turn::{self, Durable, within};
use crate::transport::conversation::{Action, Conversation, Error, Event, Identity};
use crate::transport::link::PATIENCE_MS;
use crate::transport::stream::{Error as TcpError, Stream};
use crate::transport::window::Windows;

/// How long connecting or writing may take.
const STALL_MS: u32 = 8 * PATIENCE_MS;

/// A TCP socket that knows the aggregator's address. The driver sees to timeouts.
#[expect(
    async_fn_in_trait,
    reason = "as in `embedded-io-async`: a device's futures need no `Send`"
)]
pub trait Socket: Read + Write {
    /// Makes a new connection.
    async fn connect(&mut self) -> Result<(), Self::Error>;

    /// Ends the connection, if there is one.
    async fn close(&mut self);
}

/// Runs a client over a socket `S`, with a delay `D` and a generator `R`. It hangs up before a sleep
/// of over a minute.
pub struct TcpDriver<'a, S, D, R> {
    socket: S,
    delay: D,
    stream: Stream,
    talk: Conversation<'a, R, Windows>,
}

impl<'a, S: Socket, D: DelayNs, R: CryptoRng> TcpDriver<'a, S, D, R> {
    /// A driver whose frames are the longest that `buffer` has [room](crate::driver::buffer_len) for.
    ///
    /// # Panics
    /// If `buffer` is shorter than `buffer_len(256)`.
    pub fn new(
        socket: S,
        delay: D,
        rng: R,
        identity: impl Into<Identity>,
        buffer: &'a mut [u8],
    ) -> Self {
        let talk = Conversation::new(rng, identity.into(), buffer);
        Self { socket, delay, stream: Stream::Idle, talk }
    }

    /// Does the next piece of work. [The module](super) says how to call it.
    pub async fn advance(&mut self, client: &mut impl Durable) -> Result<Event, Error> {
        let result = match turn::take(&mut self.talk, client).await {
            Ok(turn) => self.carry_out(turn).await.map_err(Error::Tcp),
            Err(error) => Err(error),
        };
        if !self.talk.conclude(&result) {
            within(&mut self.delay, PATIENCE_MS, self.socket.close()).await;
        }
        result
    }

    /// Sleeps on the driver's delay.
    pub async fn sleep(&mut self, ms: u32) {
        self.delay.delay_ms(ms).await;
    }

    async fn carry_out(&mut self, turn: Action) -> Result<Event, TcpError> {
        let Self { socket, delay, stream, talk } = self;
        match turn {
            Action::Connect => {
                let connected = timed(delay, STALL_MS, socket.connect()).await;
                connected.map_err(TcpError::Connect)?;
                *stream = Stream::Idle;
                talk.connected();
            }
            Action::Exchange => {
                let awaits_answer = talk.awaits_answer();
                let (message, line) = talk.message();
                if let Some(bytes) = stream.outgoing(message, line)? {
                    within(delay, STALL_MS, write(socket, bytes, awaits_answer))
                        .await
                        .ok_or(TcpError::Silent)??;
                    stream.sent();
                }
                if !awaits_answer {
                    *stream = Stream::Idle;
                    talk.sent();
                    return Ok(Event::Busy);
                }
                let read = timed(delay, PATIENCE_MS, socket.read(stream.room(line))).await;
                let answer = stream.received(read, line)?;
                talk.answered(answer);
            }
            Action::Tell(event) => return Ok(event),
        }
        Ok(Event::Busy)
    }
}

async fn timed<T>(
    delay: &mut impl DelayNs,
    ms: u32,
    work: impl Future<Output = Result<T, impl embedded_io::Error>>,
) -> Result<T, ErrorKind> {
    within(delay, ms, work).await.ok_or(ErrorKind::TimedOut)?.map_err(|error| error.kind())
}

/// Not `write_all`, which panics if a closed socket takes no bytes. A flush may wait for the
/// other end, so only the last frame of a window has one.
async fn write(socket: &mut impl Write, mut bytes: &[u8], flush: bool) -> Result<(), TcpError> {
    while !bytes.is_empty() {
        let len = socket.write(bytes).await.map_err(|error| TcpError::Socket(error.kind()))?;
        bytes = bytes.get(len..).filter(|_| len > 0).ok_or(TcpError::Closed)?;
    }
    if flush {
        socket.flush().await.map_err(|error| TcpError::Socket(error.kind()))?;
    }
    Ok(())
}
