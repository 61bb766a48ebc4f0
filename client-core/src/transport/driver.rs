//! The loop of a device that reaches its aggregator through a serial port and `ringsum bridge`.
//!
//! A [`Driver`] connects, carries a [`Client`]'s frames, and sleeps when there is nothing to do. It
//! blocks, and needs neither a clock nor an executor. For any other transport, call
//! [`Client::step`] yourself, with a [`Channel`] around it.
//!
//! ```no_run
//! # use embedded_io::{Read, ReadReady, Write};
//! use ringsum_client::driver::{Driver, buffer_len};
//! use ringsum_client::{Application, Client, Settings, credential::Credential, workspace_words};
//!
//! fn run(
//!     serial: impl Read + ReadReady + Write,
//!     delay: impl embedded_hal::delay::DelayNs,
//!     entropy: impl rand_core::CryptoRng,
//!     flash: impl embedded_storage::nor_flash::NorFlash,
//!     credential: Credential,
//!     app: impl Application,
//! ) -> Result<(), ringsum_client::Error> {
//!     let mut workspace = [0; workspace_words(1024, 1)];
//!     let mut buffer = [0; buffer_len(256)];
//!     let mut client = Client::new(flash, &mut workspace, app, Settings::default())?;
//!     let mut driver = Driver::new(serial, delay, entropy, credential, &mut buffer);
//!     loop {
//!         match driver.round(&mut client) {
//!             Ok((round, outcome)) => { /* use the result */ }
//!             Err(error) => { /* log it; the next call goes on where this one stopped */ }
//!         }
//!     }
//! }
//! ```

use embedded_hal::delay::DelayNs;
use embedded_io::{Read, ReadReady, Write};
use embedded_storage::nor_flash::NorFlash;
use rand_core::CryptoRng;
use zeroize::Zeroize;

use crate::transport::channel::{self, Channel, Handshake, TAG_LEN};
use crate::transport::credential::Credential;
pub use crate::transport::link::Error as LinkError;
use crate::transport::link::{Session, line_len};
use crate::{Application, Client, Outcome, Step};

/// The [hold](crate::Settings::hold_ms) that suits a driver. With none it polls ten times a second;
/// with a longer one it takes the wait for a lost packet.
pub const HOLD_MS: u16 = 1000;

const PATIENCE_MS: u32 = HOLD_MS as u32 + 1000;
const POLL_MS: u32 = 100;
const FIRST_BACKOFF_MS: u32 = 250;
const LAST_BACKOFF_MS: u32 = 30_000;

/// The buffer that a driver needs for frames of `frame` bytes: 256 for one limb, 1,024 for any
/// round. Longer frames take fewer exchanges.
pub const fn buffer_len(frame: usize) -> usize {
    frame + TAG_LEN + line_len(frame + TAG_LEN)
}

/// Why a driver broke off, by layer. The round is not lost: the next call resumes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error {
    /// The serial link failed.
    #[error(transparent)]
    Link(#[from] LinkError),
    /// The aggregator refused this device, or is not the one in the credential.
    #[error(transparent)]
    Channel(#[from] channel::Error),
    /// The client could not take a step.
    #[error(transparent)]
    Client(#[from] crate::Error),
}

/// Runs a [`Client`] over a serial port `P`, with a delay `D` and a generator `R`.
///
/// The driver looks at the port once a millisecond, so the port must buffer what arrives in that
/// time: 12 bytes at 115,200 baud.
pub struct Driver<'a, P, D, R> {
    port: P,
    delay: D,
    rng: R,
    credential: Credential,
    /// The frame going out, with room for its tag.
    request: &'a mut [u8],
    /// Whatever is on the line: the request's packet, then the reply's.
    line: &'a mut [u8],
    connection: Option<(Session, Channel)>,
    backoff_ms: u32,
}

impl<'a, P: Read + ReadReady + Write, D: DelayNs, R: CryptoRng> Driver<'a, P, D, R> {
    /// A driver whose frames are the longest that `buffer` has [room](buffer_len) for.
    ///
    /// # Panics
    /// If `buffer` is shorter than `buffer_len(256)`.
    pub fn new(port: P, delay: D, rng: R, credential: Credential, buffer: &'a mut [u8]) -> Self {
        let frame = (256..buffer.len() / 2).rfind(|&frame| buffer_len(frame) <= buffer.len());
        let frame = frame.expect("the buffer is shorter than `buffer_len(256)`");
        let (request, line) = buffer.split_at_mut(frame + TAG_LEN);
        Self { port, delay, rng, credential, request, line, connection: None, backoff_ms: 0 }
    }

    /// Waits for a round and takes part in it. Returns its number and how it ended.
    ///
    /// After an error, call it again. It then waits before it reconnects: a quarter of a second,
    /// and twice as long after each failure in a row, up to half a minute.
    pub fn round<F: NorFlash, W: AsMut<[u32]>, A: Application, Q: NorFlash, S: NorFlash>(
        &mut self,
        client: &mut Client<F, W, A, Q, S>,
    ) -> Result<(u64, Outcome), Error> {
        let ended = self.converse(client);
        // A frame that was never sealed, or a reply that was opened, can hold a share.
        self.request.zeroize();
        self.line.zeroize();
        if ended.is_err() {
            self.connection = None;
            self.backoff_ms = (2 * self.backoff_ms).clamp(FIRST_BACKOFF_MS, LAST_BACKOFF_MS);
        }
        ended
    }

    #[inline(never)]
    fn converse<F: NorFlash, W: AsMut<[u32]>, A: Application, Q: NorFlash, S: NorFlash>(
        &mut self,
        client: &mut Client<F, W, A, Q, S>,
    ) -> Result<(u64, Outcome), Error> {
        if self.connection.is_none() {
            self.connect()?;
        }
        let (session, channel) = self.connection.as_mut().ok_or(LinkError::NoAggregator)?;
        let frame = self.request.len() - TAG_LEN;
        let mut reply = None;
        loop {
            let answered = reply.is_some();
            let step = client.step(reply, &mut self.request[..frame], &mut self.rng)?;
            if answered {
                self.backoff_ms = 0;
            }
            reply = match step {
                Step::Send(len) => {
                    let message = channel.seal(self.request, len);
                    let answer =
                        session.exchange(&mut self.port, &mut self.delay, message, self.line)?;
                    Some(channel.open(answer)?)
                }
                Step::Wait => {
                    self.delay.delay_ms(POLL_MS);
                    None
                }
                Step::Done { round, outcome } => return Ok((round, outcome)),
            };
        }
    }

    // Inlined, the handshake's state would stay on the stack under every step of the client.
    #[inline(never)]
    fn connect(&mut self) -> Result<(), Error> {
        if self.backoff_ms > 0 {
            self.delay.delay_ms(self.backoff_ms);
        }
        let mut session = Session::new(self.rng.next_u32(), PATIENCE_MS);
        let mut handshake = Handshake::new(&self.credential, &mut self.rng);
        let hello = handshake.hello()?;
        let welcome = session.exchange(&mut self.port, &mut self.delay, &hello, self.line)?;
        self.connection = Some((session, handshake.welcome(welcome)?));
        Ok(())
    }
}
