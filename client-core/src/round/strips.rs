//! How the strips of `b_i` and `h_i` get into a frame, a few at a call.
//!
//! They are always made whole, where the frame's next bytes belong. In a compressed round they are then
//! shortened in place, which is why a frame must have room for its last strip whole.

use crate::scheme::{Joiner, Plain, add_check};
use crate::wire::Doc;
use crate::wire::announcement::Terms;

/// The most strips that one call encrypts or decrypts. It divides every block.
pub(super) const STRIPS: usize = 32;

/// How many of `count` strips from `at` on to make in one call, in `room` bytes. They lie in one block.
#[inline(never)]
pub(super) fn piece(terms: &Terms, doc: Doc, at: u32, count: usize, room: usize) -> usize {
    let count = count.min(STRIPS - at as usize % STRIPS);
    if terms.compression_of(doc).is_none() {
        return count;
    }
    // A check reads its whole group again, so it has a call to itself.
    let before_checks = terms.strips().saturating_sub(at).max(1);
    count.min(before_checks as usize).min(room / terms.params.strip_bytes())
}

/// If the [`piece`] from `at` on is a check, which so far encrypts zeros, adds its plaintext.
#[inline(always)]
pub(super) fn fill_check<V: Plain>(
    terms: &Terms,
    at: u32,
    weight: u32,
    values: &dyn Fn(usize, &mut [V]),
    piece: &mut [u8],
) {
    if let Some(group) = terms.group_checked_by(at) {
        add_check(&terms.params, group, weight, values, piece);
    }
}

/// Brings the [`piece`] from `at` on into the form in which it is sent.
#[inline(never)]
pub(super) fn shorten(terms: &Terms, doc: Doc, at: u32, piece: &mut [u8]) {
    let Some(compression) = terms.compression_of(doc) else { return };
    let joiner = Joiner::new(&terms.params);
    let (mut strip, mut from) = (at, 0);
    while from < piece.len() {
        let to = terms.sent_len(doc, at..strip);
        joiner.drop_bits(compression.dropped_from(strip), piece, from, to);
        strip += 1;
        from += terms.params.strip_bytes();
    }
}
