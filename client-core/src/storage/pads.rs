//! Precomputed pads `-a(sk_i + r_i) + e_i`, and shares `h_i`, in storage that the caller gives.
//!
//! ```text
//! | "RSP" | version | zeros | check || pad 0 | pad 1 | … || share 0 | share 1 | … |
//!     3        1       12      16      one packed strip each, filled up to a flash word
//! ```
//!
//! The header is written last. Its check is keyed by the round, so pads from another round, or
//! damaged ones, are never used: an erased pad would send the update in clear.

use crate::error::Error;
use crate::keys::Keys;
use crate::storage::flash::{ALIGN, Pages};
use crate::wire::Writer;
use crate::wire::announcement::Terms;
use embedded_storage::nor_flash::NorFlash;
use poly1305::universal_hash::UniversalHash;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

/// The store of one round's precomputed strips.
pub struct Pads<P>(pub Pages<P>);

impl<P: NorFlash> Pads<P> {
    fn stride(terms: &Terms) -> usize {
        terms.params.strip_bytes().next_multiple_of(Pages::<P>::WORD)
    }

    fn len(terms: &Terms, strips: u32) -> u64 {
        ALIGN as u64 + u64::from(strips) * Self::stride(terms) as u64
    }

    /// The offsets of consecutive strips, with how many bytes of them lie together at each.
    fn runs(terms: &Terms, first: u32, len: usize) -> (impl Iterator<Item = usize>, usize) {
        let (stride, strip) = (Self::stride(terms), terms.params.strip_bytes());
        let offsets = (Self::len(terms, first) as usize..).step_by(stride);
        (offsets, if stride == strip { len } else { strip })
    }

    /// Whether there is room for `strips` strips.
    pub fn holds(&self, terms: &Terms, strips: u32) -> bool {
        self.0.holds(Self::len(terms, strips))
    }

    /// Erases what is stored, and makes room for `strips` strips.
    pub fn clear(&mut self, terms: &Terms, strips: u32) -> Result<(), Error> {
        self.0.clear(Self::len(terms, strips) as usize)
    }

    /// Erases what is stored.
    pub fn erase(&mut self) -> Result<(), Error> {
        self.0.clear(0)
    }

    /// Stores packed strips, from strip `first` on.
    pub fn put(&mut self, terms: &Terms, first: u32, packed: &[u8]) -> Result<(), Error> {
        let (offsets, run) = Self::runs(terms, first, packed.len());
        offsets.zip(packed.chunks(run)).try_for_each(|(offset, run)| self.0.write(offset, run))
    }

    /// Reads packed strips, from strip `first` on.
    pub fn get(&mut self, terms: &Terms, first: u32, packed: &mut [u8]) -> Result<(), Error> {
        let (offsets, run) = Self::runs(terms, first, packed.len());
        offsets.zip(packed.chunks_mut(run)).try_for_each(|(offset, run)| self.0.read(offset, run))
    }

    /// Makes the stored strips count, once all are there.
    pub fn commit(&mut self, terms: &Terms, strips: u32, keys: &Keys) -> Result<(), Error> {
        let header = self.header(terms, strips, keys)?;
        self.0.write(0, &header)
    }

    /// Whether this round's strips are all stored and intact.
    pub fn is_ready(&mut self, terms: &Terms, strips: u32, keys: &Keys) -> Result<bool, Error> {
        if !self.holds(terms, strips) || self.0.is_blank(0, ALIGN)? {
            return Ok(false);
        }
        let mut stored = [0; ALIGN];
        self.0.read(0, &mut stored)?;
        Ok(stored.ct_eq(&self.header(terms, strips, keys)?).into())
    }

    fn header(&mut self, terms: &Terms, strips: u32, keys: &Keys) -> Result<[u8; ALIGN], Error> {
        // On a host each read may be a system call.
        const CHUNK: usize = if cfg!(target_os = "none") { 128 } else { 1 << 14 };
        let (mut check, mut chunk) = (keys.long_digest("pads"), Zeroizing::new([0; CHUNK]));
        let end = Self::len(terms, strips) as usize;
        for offset in (ALIGN..end).step_by(CHUNK) {
            let chunk = &mut chunk[..CHUNK.min(end - offset)];
            self.0.read(offset, chunk)?;
            check.update_padded(chunk);
        }
        let mut bytes = [0; ALIGN];
        Writer::new(&mut bytes).put(b"RSP\x01").put(&[0; 12]).put(&check.finalize());
        Ok(bytes)
    }
}
