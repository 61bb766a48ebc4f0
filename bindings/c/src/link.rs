//! The caller's socket or serial port, and the driver over it.

use core::ffi::c_void;

use ringsum_client::Participant;
use ringsum_client::driver::{Driver, Error, Event, Identity, Socket, TcpDriver};
use ringsum_client::embedded_hal::delay::DelayNs;
use ringsum_client::embedded_io::{ErrorKind, ErrorType, Read, ReadReady, Write};
use ringsum_client::rand_core::CryptoRng;

use crate::status::{RINGSUM_NULL, require, ringsum_status};

/// cbindgen:ignore
const TIMEOUT_MS: u32 = 2000;
/// A serial line waits this long at a time, so that stray bytes cannot renew the whole timeout.
/// cbindgen:ignore
const SLICE_MS: u32 = 20;

/// The way to the aggregator: a TCP socket, or a serial line to `ringsum bridge`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ringsum_link {
    /// Given to each callback.
    pub context: *mut c_void,
    /// Makes a new TCP connection to the aggregator. Null for a serial line.
    pub connect: Option<unsafe extern "C" fn(context: *mut c_void) -> bool>,
    /// Ends the connection, if there is one. Null for a serial line.
    pub close: Option<unsafe extern "C" fn(context: *mut c_void)>,
    /// Waits up to `timeout_ms` for a byte, and then gives as many as have come, up to `len`.
    /// Returns their number, 0 if none came, or -1 if the connection has failed or was closed.
    pub read: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            out: *mut u8,
            len: usize,
            timeout_ms: u32,
        ) -> i32,
    >,
    /// Sends all the bytes.
    pub write:
        Option<unsafe extern "C" fn(context: *mut c_void, bytes: *const u8, len: usize) -> bool>,
}

pub(crate) enum Link<R: CryptoRng> {
    Tcp(TcpDriver<'static, Port, R>),
    Serial(Driver<'static, Line, Waited, R>),
}

impl<R: CryptoRng> Link<R> {
    /// # Safety
    /// The callbacks must do as documented for as long as this lives.
    pub unsafe fn new(
        link: ringsum_link,
        rng: R,
        identity: Identity,
        buffer: &'static mut [u8],
    ) -> Result<Self, ringsum_status> {
        let paired = link.connect.is_some() == link.close.is_some();
        require(paired && link.read.is_some() && link.write.is_some(), RINGSUM_NULL)?;
        Ok(if link.connect.is_some() {
            Self::Tcp(TcpDriver::new(Port(link), rng, identity, buffer))
        } else {
            let line = Line { port: Port(link), next: None, patience_ms: 0 };
            Self::Serial(Driver::with_identity(line, Waited, rng, identity, buffer))
        })
    }

    pub fn advance(&mut self, client: &mut impl Participant) -> Result<Event, Error> {
        match self {
            Self::Tcp(driver) => driver.advance(client),
            Self::Serial(driver) => driver.advance(client),
        }
    }
}

impl<R: CryptoRng> Drop for Link<R> {
    fn drop(&mut self) {
        match self {
            Self::Tcp(driver) => driver.disconnect(),
            Self::Serial(driver) => driver.disconnect(),
        }
    }
}

pub(crate) struct Port(ringsum_link);

impl ErrorType for Port {
    type Error = ErrorKind;
}

impl Socket for Port {
    fn connect(&mut self) -> Result<(), ErrorKind> {
        // SAFETY: as promised to `Link::new`.
        let connected = self.0.connect.is_some_and(|connect| unsafe { connect(self.0.context) });
        connected.then_some(()).ok_or(ErrorKind::NotConnected)
    }

    fn close(&mut self) {
        if let Some(close) = self.0.close {
            // SAFETY: as promised to `Link::new`.
            unsafe { close(self.0.context) }
        }
    }
}

impl Read for Port {
    fn read(&mut self, out: &mut [u8]) -> Result<usize, ErrorKind> {
        self.read_within(out, TIMEOUT_MS)
    }
}

impl Port {
    fn read_within(&mut self, out: &mut [u8], timeout_ms: u32) -> Result<usize, ErrorKind> {
        let read = self.0.read.ok_or(ErrorKind::Unsupported)?;
        // SAFETY: as promised to `Link::new`, and `out` has room for that many.
        match usize::try_from(unsafe {
            read(self.0.context, out.as_mut_ptr(), out.len(), timeout_ms)
        }) {
            Ok(0) => Err(ErrorKind::TimedOut),
            Ok(len) if len <= out.len() => Ok(len),
            _ => Err(ErrorKind::ConnectionReset),
        }
    }
}

impl Write for Port {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        let write = self.0.write.ok_or(ErrorKind::Unsupported)?;
        // SAFETY: as promised to `Link::new`, and `bytes` has that many.
        let sent = unsafe { write(self.0.context, bytes.as_ptr(), bytes.len()) };
        sent.then_some(bytes.len()).ok_or(ErrorKind::BrokenPipe)
    }

    fn flush(&mut self) -> Result<(), ErrorKind> {
        Ok(())
    }
}

/// A serial port that waits inside `read_ready`, where the caller can sleep, so the driver need not
/// look at it each millisecond.
pub(crate) struct Line {
    port: Port,
    next: Option<u8>,
    /// How much longer it may wait for the answer to the last write.
    patience_ms: u32,
}

/// The delay of a driver whose [`Line`] has done the waiting.
pub(crate) struct Waited;

impl DelayNs for Waited {
    fn delay_ns(&mut self, _: u32) {}
}

impl ErrorType for Line {
    type Error = ErrorKind;
}

impl ReadReady for Line {
    fn read_ready(&mut self) -> Result<bool, ErrorKind> {
        if self.next.is_none() && self.patience_ms > 0 {
            let mut byte = [0];
            match self.port.read_within(&mut byte, SLICE_MS) {
                Ok(_) => self.next = Some(byte[0]),
                Err(ErrorKind::TimedOut) => self.patience_ms -= SLICE_MS,
                Err(_) => {}
            }
        }
        Ok(self.next.is_some())
    }
}

impl Read for Line {
    fn read(&mut self, out: &mut [u8]) -> Result<usize, ErrorKind> {
        let Some(first) = out.first_mut() else { return Ok(0) };
        *first = self.next.take().ok_or(ErrorKind::TimedOut)?;
        Ok(1)
    }
}

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> Result<usize, ErrorKind> {
        self.patience_ms = TIMEOUT_MS;
        self.port.write(bytes)
    }

    fn flush(&mut self) -> Result<(), ErrorKind> {
        Ok(())
    }
}
