//! The drivers for an executor such as Embassy's. They are called like the [blocking ones](super),
//! and let other tasks run before each piece of work.
//!
//! Reads are dropped when they time out, so they must be safe to cancel, as those of `embassy-net`
//! and of Embassy's buffered UARTs are. A call of `advance` may be dropped too: at worst the driver
//! then reconnects, or a [`Mirror`] asks for a new start. But its timeouts start again, so if every call
//! is dropped within two seconds, only the socket's own timeout can notice a dead connection.
//!
//! ```no_run
//! use ringsum_client::driver::asynch::{Mirror, Socket, TcpDriver, mirror_len};
//! use ringsum_client::driver::{Event, buffer_len};
//! use ringsum_client::{Application, Client, Settings, credential::Credential, workspace_words};
//!
//! async fn run<A: Application>(
//!     socket: impl Socket,
//!     delay: impl embedded_hal_async::delay::DelayNs,
//!     entropy: impl rand_core::CryptoRng,
//!     flash: impl embedded_storage_async::nor_flash::NorFlash,
//!     credential: Credential,
//!     app: impl Fn() -> A,
//! ) -> Result<(), ringsum_client::Error> {
//!     let mut workspace = [0; workspace_words(1024, 1)];
//!     let mut buffer = [0; buffer_len(1024)];
//!     let mut copy = [0; mirror_len(0x2000)];
//!     let mut mirror = Mirror::new(flash, 0x38000..0x3a000, &mut copy)?;
//!     let mut driver = TcpDriver::new(socket, delay, entropy, credential, &mut buffer);
//!     loop {
//!         let settings = Settings::default();
//!         let start = mirror.start(|flash| Client::new(flash, &mut workspace, app(), settings));
//!         let mut client = start.await?;
//!         while client.is_sound() {
//!             match driver.advance(&mut client).await {
//!                 Ok(Event::Sleep { ms }) => driver.sleep(ms).await,
//!                 Ok(Event::Done { round, outcome }) => { /* use the result */ }
//!                 Ok(_) => {}
//!                 Err(error) => { /* log it */ }
//!             }
//!         }
//!     }
//! }
//! ```

mod mirror;
mod serial;
mod tcp;
mod turn;

pub use mirror::{Mirror, Mirrored, MirroredFlash, mirror_len};
pub use serial::Driver;
pub use tcp::{Socket, TcpDriver};
pub use turn::Durable;
