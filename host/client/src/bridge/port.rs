//! A serial port that one bridge holds, and that may come and go.

use std::{
    fs::{File, TryLockError},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::anyhow;
use rustix::fs::{Mode, OFlags};
use serial2::SerialPort;
use tracing::{info, warn};

use super::{Bridge, Route};

/// An open port, locked as `picocom` and `pyserial` lock one. Two readers would each get part of
/// every packet.
pub struct Port {
    path: PathBuf,
    baud: u32,
    line: SerialPort,
    _lock: File,
}

impl Port {
    /// Opens the port with 8 data bits, no parity and 1 stop bit.
    pub fn open(path: &Path, baud: u32) -> anyhow::Result<Self> {
        let open = || {
            // The lock comes first, since opening the line sets its speed.
            let flags = OFlags::RDWR | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let lock = File::from(rustix::fs::open(path, flags, Mode::empty())?);
            lock.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::new(ErrorKind::ResourceBusy, "it is in use"),
                TryLockError::Error(error) => error,
            })?;
            Ok(Self { path: path.into(), baud, line: SerialPort::open(path, baud)?, _lock: lock })
        };
        open().map_err(|e| anyhow!("cannot open the serial port {path:?}: {e}; {}", hint(&e)))
    }
}

fn hint(error: &io::Error) -> String {
    match (error.kind(), SerialPort::available_ports()) {
        (ErrorKind::PermissionDenied, _) => "join the group that owns it, often `dialout`".into(),
        (ErrorKind::ResourceBusy, _) => "stop the other bridge or terminal that has it".into(),
        (_, Ok(ports)) if !ports.is_empty() => format!("this machine has {ports:?}"),
        _ => "check that the board is plugged in".into(),
    }
}

/// Serves a port for ever, and opens it again whenever it is lost.
pub fn run(mut bridge: Bridge<impl Route>, mut port: Port) -> ! {
    let (path, baud) = (port.path.clone(), port.baud);
    loop {
        let cause = bridge.serve(&mut port.line).err().unwrap_or(ErrorKind::UnexpectedEof.into());
        drop(port);
        warn!(?path, %cause, "lost the port; waiting for it to return");
        let mut told = String::new();
        port = loop {
            thread::sleep(Duration::from_secs(1));
            match Port::open(&path, baud).map_err(|error| error.to_string()) {
                Ok(port) => break port,
                Err(cause) if cause == told => {}
                Err(cause) => {
                    warn!("{cause}");
                    told = cause;
                }
            }
        };
        info!(?path, "the port is back");
    }
}
