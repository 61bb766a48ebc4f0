//! The clause of a compressed round, and how long it makes each strip.
//!
//! ```text
//! b_i | the plaintext's strips: whole where a range lists them, else less `d` bits | a check for each 128 |
//! ```
//!
//! A strip is `32·(q_bits - d)` bits, so a whole one is as long as in any round. The checks lose their
//! low bits too, and `h_i` is cut in the same way.

use core::num::NonZeroU8;
use core::ops::Range;

use super::{Malformed, Reader, Writer};
use crate::arithmetic::params::{Params, STRIP};
use crate::scheme::JOINED_LIMBS;

/// The most ranges of whole strips.
pub const MAX_WHOLE: usize = 8;
/// The strips of the plaintext that one strip of checks covers.
pub const GROUP: u32 = 128;

/// A range of strips that can be copied.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Span {
    start: u32,
    end: u32,
}

/// Which low bits of `b_i` and `h_i` are left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Compression {
    dropped: u8,
    tolerance: NonZeroU8,
    /// In rising order and apart, and then empty ones.
    whole: [Span; MAX_WHOLE],
}

impl Compression {
    /// The most bytes of its fields.
    pub(super) const LEN: usize = 2 + 8 * MAX_WHOLE;

    /// Returns `None` unless the ranges of `whole` strips are few enough, not empty, in rising order and
    /// apart.
    pub fn new(dropped: u8, tolerance: u8, whole: &[Range<u32>]) -> Option<Self> {
        let mut compression = Self::without_ranges(dropped, tolerance)?;
        for (index, range) in whole.iter().enumerate() {
            compression.list(index, range.clone())?;
        }
        Some(compression)
    }

    fn without_ranges(dropped: u8, tolerance: u8) -> Option<Self> {
        Some(Self { dropped, tolerance: NonZeroU8::new(tolerance)?, whole: Default::default() })
    }

    fn list(&mut self, index: usize, Range { start, end }: Range<u32>) -> Option<()> {
        let follows = index == 0 || self.whole.get(index - 1)?.end < start;
        *self.whole.get_mut(index)? = Span { start, end };
        (follows && start < end).then_some(())
    }

    #[inline(never)]
    pub(super) fn parse(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut compression = Self::without_ranges(r.u8()?, r.u8()?).ok_or(Malformed::Field)?;
        let mut index = 0;
        while !r.0.is_empty() {
            compression.list(index, r.u32()?..r.u32()?).ok_or(Malformed::Field)?;
            index += 1;
        }
        Ok(compression)
    }

    pub(super) fn emit<'a>(&self, out: &'a mut [u8; Self::LEN]) -> &'a [u8] {
        let mut w = Writer::new(out);
        w.put(&[self.dropped, self.tolerance.get()]);
        for span in self.whole.iter().filter(|span| span.end > 0) {
            w.put(&span.start.to_le_bytes()).put(&span.end.to_le_bytes());
        }
        let len = w.written();
        &out[..len]
    }

    /// Whether it can be applied to a plaintext of this many strips in this ring.
    pub(super) fn suits(&self, params: &Params, strips: u32) -> bool {
        params.primes().len() <= JOINED_LIMBS
            && params.delta() == 1
            && u32::from(self.dropped.max(self.tolerance.get())) < params.q_bits()
            && self.whole.iter().all(|span| span.end <= strips)
    }

    /// `d`: the low bits that a strip loses, unless it is whole.
    pub fn dropped(&self) -> u32 {
        self.dropped.into()
    }

    /// In a true sum, a group and its check add up to within `±2^tolerance` in every place.
    pub fn tolerance(&self) -> u32 {
        self.tolerance.get().into()
    }

    /// How many of these strips are not whole.
    #[inline(never)]
    pub fn shortened(&self, strips: Range<u32>) -> u32 {
        let shared =
            |span: &Span| span.end.min(strips.end).saturating_sub(span.start.max(strips.start));
        self.whole.iter().fold(strips.end - strips.start, |left, span| left - shared(span))
    }

    /// The low bits that this strip loses.
    pub fn dropped_from(&self, strip: u32) -> u32 {
        self.dropped() * self.shortened(strip..strip + 1)
    }

    /// The bytes that each strip which is not whole saves.
    pub fn saved_bytes(&self) -> usize {
        usize::from(self.dropped) * STRIP / 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_back_and_counts_the_strips_outside_its_ranges() {
        let compression = Compression::new(9, 20, &[0..1, 5..8]).unwrap();
        let mut bytes = [0; _];
        let bytes = compression.emit(&mut bytes);
        assert_eq!(bytes, [9, 20, 0, 0, 0, 0, 1, 0, 0, 0, 5, 0, 0, 0, 8, 0, 0, 0]);
        assert_eq!(Compression::parse(&mut Reader(bytes)), Ok(compression));
        assert_eq!(Compression::parse(&mut Reader(&bytes[..17])), Err(Malformed::Truncated));
        let lost = [0, 9, 9, 9, 9, 0, 0, 0, 9, 9];
        assert!((0..10).map(|strip| compression.dropped_from(strip)).eq(lost));
        assert_eq!([0..10, 6..9, 3..3].map(|strips| compression.shortened(strips)), [6, 1, 0]);
    }

    #[test]
    fn ranges_that_are_empty_touch_fall_or_are_too_many_are_refused() {
        let nine: [_; 9] = core::array::from_fn(|i| 2 * i as u32..2 * i as u32 + 1);
        assert!(Compression::new(1, 1, &nine[..8]).is_some());
        for whole in [&nine[..], &[0..1, 3..3], &[0..2, 2..3], &[4..5, 0..1]] {
            assert_eq!(Compression::new(1, 1, whole), None, "{whole:?}");
        }
        assert_eq!(Compression::new(1, 0, &[]), None);
    }
}
