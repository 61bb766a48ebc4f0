//! The one record that a messenger holds at a time, on its way in or out.

use zeroize::Zeroize;

use crate::transport::channel::{Channel, Error, TAG_LEN};
use crate::wire::message::LENGTH;

/// Room for a record with its length and its tag. It is wiped on drop, since a frame that is half made
/// can hold secrets.
pub(super) struct RecordBuffer<'a> {
    bytes: &'a mut [u8],
    /// How many bytes have come in, or once the record is opened, where its content ends.
    end: usize,
}

impl Drop for RecordBuffer<'_> {
    fn drop(&mut self) {
        self.wipe();
    }
}

impl<'a> RecordBuffer<'a> {
    pub fn new(bytes: &'a mut [u8]) -> Self {
        Self { bytes, end: 0 }
    }

    pub fn clear(&mut self) {
        self.end = 0;
    }

    pub fn wipe(&mut self) {
        self.bytes.zeroize();
        self.clear();
    }

    pub fn first(&self, len: usize) -> &[u8] {
        &self.bytes[..len]
    }

    pub fn first_mut(&mut self, len: usize) -> &mut [u8] {
        &mut self.bytes[..len]
    }

    /// Whether `len` bytes have come in.
    pub fn has(&self, len: usize) -> bool {
        self.end >= len
    }

    /// Takes from `bytes` until `len` have come in, and returns how many it took.
    pub fn fill(&mut self, len: usize, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(len.saturating_sub(self.end));
        self.bytes[self.end..][..taken].copy_from_slice(&bytes[..taken]);
        self.end += taken;
        taken
    }

    /// The same, until a record is whole.
    pub fn fill_record(&mut self, bytes: &[u8]) -> usize {
        let taken = self.fill(LENGTH, bytes);
        taken + self.fill(self.record_len().min(self.bytes.len()), &bytes[taken..])
    }

    /// The length of the record that is coming in, as far as it is known.
    fn record_len(&self) -> usize {
        let sealed = u16::from_be_bytes([self.bytes[0], self.bytes[1]]);
        if self.has(LENGTH) { LENGTH + usize::from(sealed) } else { LENGTH }
    }

    /// Opens the record in place, if it is whole, and says whether it was.
    pub fn open(&mut self, channel: &mut Channel) -> Result<bool, Error> {
        let len = self.record_len();
        if len > self.bytes.len() {
            return Err(Error::Unauthentic);
        } else if !self.has(len) {
            return Ok(false);
        }
        self.end = LENGTH + channel.open(&mut self.bytes[LENGTH..len])?.len();
        Ok(true)
    }

    /// The content of a record that was opened, or put here.
    pub fn content(&self) -> &[u8] {
        &self.bytes[LENGTH..self.end]
    }

    /// Room for the longest content.
    pub fn room(&mut self) -> &mut [u8] {
        let end = self.bytes.len() - TAG_LEN;
        &mut self.bytes[LENGTH..end]
    }

    /// Takes the first `len` bytes of the [room](Self::room) for the content.
    pub fn set_content_len(&mut self, len: usize) {
        self.end = LENGTH + len;
    }

    /// Seals the first `len` bytes of the [room](Self::room), and returns the record's length.
    pub fn seal(&mut self, channel: &mut Channel, len: usize) -> usize {
        let sealed = channel.seal(&mut self.bytes[LENGTH..], len).len();
        self.bytes[..LENGTH].copy_from_slice(&(sealed as u16).to_be_bytes());
        LENGTH + sealed
    }
}
