//! Where one round's documents lie.

use std::{any::Any, fs::File, io, path::PathBuf};

use ringsum_aggregator::{self as aggregator, Area, Staging};

use crate::base::{
    Error,
    error::{Damaged, Invalid},
};

/// The [`Staging`] of one round, with what a server needs beside reading and writing.
pub trait RoundStorage: Staging + Send + Any {
    /// Fills `bytes` if they are all in memory, and never waits.
    fn read_cached(&self, area: Area, offset: u64, bytes: &mut [u8]) -> bool;

    /// Has the next reads come from the storage itself, and not from a copy that may be wrong.
    fn drop_cache(&self);

    /// Whether a write can take so long that it needs a thread of its own.
    fn writes_block(&self) -> bool {
        true
    }

    /// Makes what was written durable, before a journal entry that speaks of it is stored.
    fn sync(&self) -> Result<(), Error>;

    /// Deletes an area, and frees its space.
    fn delete(&self, area: Area) -> Result<(), Error>;

    /// What a message calls all of it.
    fn location(&self) -> PathBuf;

    /// What a message calls the result.
    fn result_location(&self) -> PathBuf;

    /// Turns a round's error into the server's, naming this storage if the fault is its own.
    fn explain(&self, error: aggregator::Error) -> Error {
        // While a round runs it deals with damage itself, so only a result's comes this far.
        let damaged = |cause| Damaged::Result { location: self.result_location(), cause }.into();
        match error {
            aggregator::Error::Damaged(document) => damaged(document.to_string()),
            aggregator::Error::Staging(error) => match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => {
                    damaged("it is missing, or cut short".to_owned())
                }
                _ => Error::io("use", &self.location(), error),
            },
            other => Invalid::Round { cause: other.to_string() }.into(),
        }
    }
}

impl Staging for Box<dyn RoundStorage> {
    fn write(&self, area: Area, offset: u64, bytes: &[u8]) -> io::Result<()> {
        (**self).write(area, offset, bytes)
    }

    fn read(&self, area: Area, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        (**self).read(area, offset, bytes)
    }
}

/// Fills `bytes` if the kernel has them all in its cache, and never waits for the disk.
#[cfg(target_os = "linux")]
pub fn read_without_waiting(file: &File, offset: u64, bytes: &mut [u8]) -> bool {
    use rustix::io::{ReadWriteFlags, preadv2};
    let len = bytes.len();
    preadv2(file, &mut [io::IoSliceMut::new(bytes)], offset, ReadWriteFlags::NOWAIT) == Ok(len)
}

/// Other systems cannot tell what they have in their cache.
#[cfg(not(target_os = "linux"))]
pub fn read_without_waiting(_: &File, _: u64, _: &mut [u8]) -> bool {
    false
}
