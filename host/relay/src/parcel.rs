//! Frames that travel together, in either direction.
//!
//! ```text
//! parcel  version:1 (len:2 frame)*
//! ```

use std::ops::Range;

use ringsum_client::internals::wire::{MAX_FRAME, Malformed, Reader};

const VERSION: u8 = 1;
/// The frame size of both sides.
pub const FRAME: u16 = MAX_FRAME as u16;

/// A parcel that is being filled.
pub struct ParcelWriter(Vec<u8>);

impl ParcelWriter {
    pub fn new() -> Self {
        Self(vec![VERSION])
    }

    pub fn push(&mut self, frame: &[u8]) {
        self.0.extend((frame.len() as u16).to_le_bytes());
        self.0.extend_from_slice(frame);
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Cuts it back to a [length](Self::len) that it had.
    pub fn truncate(&mut self, len: usize) {
        self.0.truncate(len);
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

/// Where a parcel's frames lie in it. They are not parsed.
pub fn frames(parcel: &[u8]) -> Result<Vec<Range<usize>>, Malformed> {
    let mut r = Reader(parcel);
    let mut frames = Vec::new();
    match r.u8()? {
        VERSION => {}
        version => return Err(Malformed::Version(version)),
    }
    while !r.0.is_empty() {
        let len = r.u16()?;
        let start = parcel.len() - r.0.len();
        frames.push(start..start + r.take(len.into())?.len());
    }
    Ok(frames)
}
