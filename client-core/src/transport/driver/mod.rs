//! The loop of a device: a driver connects, carries a client's frames, and reconnects by itself.
//!
//! | | blocking | async, with the feature `async` |
//! |---|---|---|
//! | a serial port to `ringsum bridge` | [`Driver`] | `asynch::Driver` |
//! | TCP to the aggregator | [`TcpDriver`] | `asynch::TcpDriver` |
//!
//! Each runs any [`Participant`](crate::Participant), and needs no clock. Its `advance` does a
//! bounded piece of work, waits about two seconds at most for an answer, and returns an [`Event`].
//! After an error, call it again: it asks for a sleep that grows with each failure in a row, from a
//! quarter of a second to half a minute, less a random part of up to half. Then it reconnects.
//!
//! ```no_run
//! # use embedded_io::{Read, ReadReady, Write};
//! use ringsum_client::driver::{Driver, Event, buffer_len};
//! use ringsum_client::credential::Credential;
//! use ringsum_client::{Application, Client, FlashRegion, Settings, workspace_words};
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
//!     // Pages that the linker script keeps free. The client erases them.
//!     let state = FlashRegion::new(flash, 0x3d000..0x40000)?;
//!     let mut client = Client::new(state, &mut workspace, app, Settings::default())?;
//!     let mut driver = Driver::new(serial, delay, entropy, credential, &mut buffer);
//!     loop {
//!         match driver.advance(&mut client) {
//!             Ok(Event::Sleep { ms }) => driver.sleep(ms), // or power down
//!             Ok(Event::Done { round, outcome }) => { /* use the result */ }
//!             Ok(_) => { /* feed the watchdog */ }
//!             Err(error) => { /* log it; the next call goes on where this one stopped */ }
//!         }
//!     }
//! }
//! ```

#[cfg(feature = "async")]
pub mod asynch;
mod entropy;
mod serial;
mod tcp;

pub use crate::transport::conversation::{Error, Event, Identity, buffer_len};
pub use crate::transport::link::Error as LinkError;
pub use crate::transport::stream::Error as TcpError;
pub use entropy::Entropy;
pub use serial::{Driver, HOLD_MS};
pub use tcp::{Socket, TcpDriver};
