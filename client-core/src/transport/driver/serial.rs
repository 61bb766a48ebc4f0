//! The blocking driver for a serial port.

use embedded_hal::delay::DelayNs;
use embedded_io::{Read, ReadReady, Write};
use embedded_storage::nor_flash::NorFlash;
use rand_core::CryptoRng;

use crate::transport::conversation::{Action, Conversation, Error, Event, Identity};
use crate::transport::credential::Credential;
use crate::transport::link::{PATIENCE_MS, Session};
use crate::{Application, Client, Outcome, Participant};

/// The [hold](crate::Settings::hold_ms) that suits [`Driver::round`], which without one polls ten
/// times a second. It is also the longest that suits any driver: with more, a wait is taken for a
/// lost packet.
pub const HOLD_MS: u16 = 1000;

/// Runs a client over a serial port `P`, with a delay `D` and a generator `R`.
///
/// While an answer is due, the driver looks at the port once a millisecond. So the port must buffer
/// what arrives in that time: 12 bytes at 115,200 baud.
pub struct Driver<'a, P, D, R> {
    port: P,
    delay: D,
    session: Session,
    talk: Conversation<'a, R>,
}

impl<'a, P: Read + ReadReady + Write, D: DelayNs, R: CryptoRng> Driver<'a, P, D, R> {
    /// A driver whose frames are the longest that `buffer` has [room](super::buffer_len) for.
    ///
    /// # Panics
    /// If `buffer` is shorter than `buffer_len(256)`.
    pub fn new(port: P, delay: D, rng: R, credential: Credential, buffer: &'a mut [u8]) -> Self {
        Self::with_identity(port, delay, rng, credential, buffer)
    }

    /// As [`new`](Self::new), for a credential of either kind.
    pub fn with_identity(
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
    pub fn advance(&mut self, client: &mut impl Participant) -> Result<Event, Error> {
        let result = self.talk.turn(client).and_then(|turn| self.carry_out(turn));
        self.talk.conclude(&result);
        result
    }

    /// Ends the connection and wipes the buffer, which in mid-step can hold secrets. The next call of
    /// [`advance`](Self::advance) connects again.
    pub fn disconnect(&mut self) {
        self.talk.end();
    }

    /// Sleeps on the driver's delay, for a device with no deeper way to.
    pub fn sleep(&mut self, ms: u32) {
        self.delay.delay_ms(ms);
    }

    /// Waits for a round and takes part in it. Returns its number and how it ended. After an error,
    /// call it again.
    ///
    /// It polls all the while, and never asks when to come back. On a battery, or under a watchdog,
    /// loop on [`advance`](Self::advance).
    pub fn round<F: NorFlash, W: AsMut<[u32]>, A: Application, Q: NorFlash, S: NorFlash>(
        &mut self,
        client: &mut Client<F, W, A, Q, S>,
    ) -> Result<(u64, Outcome), Error> {
        self.talk.sleeps = false;
        let ended = loop {
            match self.advance(client) {
                Ok(Event::Sleep { ms }) => self.sleep(ms),
                Ok(Event::Done { round, outcome }) => break Ok((round, outcome)),
                Ok(Event::Busy | Event::Uploaded { .. }) => {}
                Err(error) => break Err(error),
            }
        };
        self.talk.sleeps = true;
        ended
    }

    #[inline(never)]
    fn carry_out(&mut self, turn: Action) -> Result<Event, Error> {
        match turn {
            Action::Connect => {
                self.session = Session::new(self.talk.rng.next_u32(), PATIENCE_MS);
                self.talk.connected();
            }
            Action::Exchange => {
                let (message, line) = self.talk.message();
                let answer =
                    self.session.attempt(&mut self.port, &mut self.delay, message, line)?;
                self.talk.answered(answer);
            }
            Action::Tell(event) => return Ok(event),
        }
        Ok(Event::Busy)
    }
}
