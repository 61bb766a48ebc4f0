//! Frames that travel together, in either direction.
//!
//! ```text
//! parcel  version:1 (len:2 frame)*
//! ```

use ringsum_client::internals::wire::{MAX_FRAME, Malformed, Reader};

const VERSION: u8 = 1;
/// The frame size of both sides.
pub const FRAME: u16 = MAX_FRAME as u16;

/// A parcel that is being filled.
pub struct Parcel(Vec<u8>);

impl Parcel {
    pub fn new() -> Self {
        Self(vec![VERSION])
    }

    pub fn push(&mut self, frame: &[u8]) {
        self.0.extend((frame.len() as u16).to_le_bytes());
        self.0.extend_from_slice(frame);
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }
}

/// The frames of a parcel, which are not parsed.
pub fn frames(parcel: &[u8]) -> Result<Vec<&[u8]>, Malformed> {
    let (mut r, mut frames) = (Reader(parcel), Vec::new());
    match r.u8()? {
        VERSION => {}
        version => return Err(Malformed::Version(version)),
    }
    while !r.0.is_empty() {
        let len = r.u16()?;
        frames.push(r.take(len.into())?);
    }
    Ok(frames)
}
