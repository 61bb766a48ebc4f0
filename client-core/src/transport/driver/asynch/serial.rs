//! The async driver for a serial port.

use core::ops::Range;

use embedded_hal_async::delay::DelayNs;
use embedded_io_async::{Error as _, Read, Write};
use rand_core::CryptoRng;

use super::turn::{self, Durable, within};
use crate::transport::conversation::{Action, Conversation, Error, Event, Identity};
use crate::transport::link::{Error as LinkError, Listener, PATIENCE_MS, Session};

/// Runs a client over a serial port `P`, with a delay `D` and a generator `R`.
pub struct Driver<'a, P, D, R> {
    port: P,
    delay: D,
    session: Session,
    talk: Conversation<'a, R>,
}

impl<'a, P: Read + Write, D: DelayNs, R: CryptoRng> Driver<'a, P, D, R> {
    /// A driver whose frames are the longest that `buffer` has [room](crate::driver::buffer_len) for.
    ///
    /// # Panics
    /// If `buffer` is shorter than `buffer_len(256)`.
    pub fn new(
        port: P,
        delay: D,
        rng: R,
        identity: impl Into<Identity>,
        buffer: &'a mut [u8],
    ) -> Self {
        let talk = Conversation::new(rng, identity.into(), buffer);
        Self { port, delay, session: Session::new(0, PATIENCE_MS), talk }
    }

    /// Does the next piece of work. [The module](super) says how to call it.
    pub async fn advance(&mut self, client: &mut impl Durable) -> Result<Event, Error> {
        let result = self.take_turn(client).await;
        self.talk.conclude(&result);
        result
    }

    /// Sleeps on the driver's delay.
    pub async fn sleep(&mut self, ms: u32) {
        self.delay.delay_ms(ms).await;
    }

    async fn take_turn(&mut self, client: &mut impl Durable) -> Result<Event, Error> {
        match turn::take(&mut self.talk, client).await? {
            Action::Connect => {
                self.session = Session::new(self.talk.rng.next_u32(), PATIENCE_MS);
                self.talk.connected();
            }
            Action::Exchange => {
                let answer = self.attempt().await?;
                self.talk.answered(answer);
            }
            Action::Tell(event) => return Ok(event),
        }
        Ok(Event::Busy)
    }

    /// Sends the message once, and waits for its answer.
    async fn attempt(&mut self) -> Result<Option<Range<usize>>, LinkError> {
        let Self { port, delay, session, talk } = self;
        let (message, line) = talk.message();
        let failed = |error: P::Error| LinkError::Port(error.kind());
        port.write_all(session.packet(message, line)?).await.map_err(failed)?;
        port.flush().await.map_err(failed)?;

        let mut listener = Listener::new(session, line);
        let listen = async {
            let mut bytes = [0; 32];
            while listener.has_room() {
                // An error is an overrun or a framing error: lost bytes, which a repeat mends. It
                // stands for a byte, so that a port that only fails ends the wait too.
                let len = port.read(&mut bytes).await.unwrap_or(0).max(1);
                for &byte in bytes.iter().take(len) {
                    if let Some(answer) = listener.hear(byte)? {
                        return Ok(Some(answer));
                    }
                }
            }
            Ok(None)
        };
        within(delay, PATIENCE_MS, listen).await.unwrap_or(Ok(None))
    }
}
