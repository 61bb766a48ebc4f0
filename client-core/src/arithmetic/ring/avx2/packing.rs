//! Packed residues. Eight of them make a group of `bits` bytes, which is read and written as its
//! first and its last 16 bytes, so nothing outside it is touched. Limbs under 16 bits wide go to
//! the portable kernel.

use core::arch::x86_64::*;

use bytemuck::must_cast as cast;

use super::{Modulus, fold};
use crate::arithmetic::ring::portable;
use crate::arithmetic::ring::{MAX_LIMB_BITS, STRIP};

const MIN_BITS: u32 = 16;
/// Up to this width, four bytes hold a residue wherever in a byte it starts.
const NARROW_BITS: u32 = 25;
/// A byte shuffle gives zero for this index.
const NONE: u8 = 0x80;

/// The shuffles and shifts for one width.
#[derive(Clone, Copy)]
struct Layout {
    /// For each residue, the four bytes from the one in which it starts.
    first_bytes: [u8; 32],
    /// For each residue, the byte after those.
    fifth_byte: [u8; 32],
    /// For each residue, the bit of its first byte at which it starts.
    shifts: [u32; 8],
    /// For each end of the group, its bytes among the four joined residues in the same half...
    own_half: [u8; 32],
    /// ...and among those in the other half.
    other_half: [u8; 32],
}

static LAYOUTS: [Layout; (MAX_LIMB_BITS - MIN_BITS + 1) as usize] = {
    let mut layouts = [Layout::new(MIN_BITS as usize); _];
    let mut i = 0;
    while i < layouts.len() {
        layouts[i] = Layout::new(MIN_BITS as usize + i);
        i += 1;
    }
    layouts
};

impl Layout {
    const fn new(bits: usize) -> Self {
        /// The shuffle index of a group's byte, in a half that starts at byte `start`.
        const fn index(byte: usize, start: usize) -> u8 {
            if byte >= start && byte < start + 16 { (byte - start) as u8 } else { NONE }
        }
        let mut layout = Self {
            first_bytes: [NONE; 32],
            fifth_byte: [NONE; 32],
            shifts: [0; 8],
            own_half: [NONE; 32],
            other_half: [NONE; 32],
        };
        let mut i = 0;
        while i < 32 {
            let (half, lane) = (i / 16, i / 4);
            let end = half * (bits - 16);
            layout.first_bytes[i] = index(lane * bits / 8 + i % 4, end);
            layout.fifth_byte[4 * lane + 3] = index(lane * bits / 8 + 4, end);
            layout.shifts[lane] = (lane * bits % 8) as u32;
            layout.own_half[i] = index(end + i % 16, half * (bits / 2));
            layout.other_half[i] = index(end + i % 16, (1 - half) * (bits / 2));
            i += 1;
        }
        layout
    }

    fn of(modulus: &Modulus) -> Option<&'static Self> {
        LAYOUTS.get(modulus.bits().checked_sub(MIN_BITS)? as usize)
    }

    /// The residues of one limb of a strip.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn read(&self, bits: u32, strip: &[u8]) -> [__m256i; STRIP / 8] {
        let size = bits as usize;
        assert!(size >= 16 && strip.len() >= 4 * size);
        let mask = _mm256_set1_epi32((1 << bits) - 1);
        let ends = |group: usize| {
            // SAFETY: by the assertion, each of the four groups is in `strip` and has 16 bytes.
            unsafe {
                let start = strip.as_ptr().add(group * size);
                _mm256_loadu2_m128i(start.add(size - 16).cast(), start.cast())
            }
        };
        let ends = [ends(0), ends(1), ends(2), ends(3)];
        let shifts = cast(self.shifts);
        let low = |x| _mm256_srlv_epi32(_mm256_shuffle_epi8(x, cast(self.first_bytes)), shifts);
        if bits <= NARROW_BITS {
            let field = |i: usize| _mm256_and_si256(low(ends[i]), mask);
            [field(0), field(1), field(2), field(3)]
        } else {
            let shifts = _mm256_sub_epi32(_mm256_set1_epi32(8), shifts);
            let high = |x| _mm256_sllv_epi32(_mm256_shuffle_epi8(x, cast(self.fifth_byte)), shifts);
            let field = |i| _mm256_and_si256(_mm256_or_si256(low(ends[i]), high(ends[i])), mask);
            [field(0), field(1), field(2), field(3)]
        }
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn unpack(modulus: &Modulus, packed: &[u8], stride: usize, out: &mut [u32]) {
    let Some(layout) = Layout::of(modulus) else {
        return portable::unpack(modulus, packed, stride, out);
    };
    for (i, strip) in out.as_chunks_mut::<STRIP>().0.iter_mut().enumerate() {
        *strip = cast(layout.read(modulus.bits(), &packed[i * stride..]));
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn pack(modulus: &Modulus, residues: &[u32], out: &mut [u8], stride: usize) {
    let Some(layout) = Layout::of(modulus) else {
        return portable::pack(modulus, residues, out, stride);
    };
    let (size, bits) = (modulus.bits() as usize, i64::from(modulus.bits()));
    // At an odd width, the second four residues start in the middle of a byte.
    let skew = 4 * (bits % 2);
    let up = _mm256_setr_epi64x(0, 2 * bits, skew, 2 * bits + skew);
    let down = _mm256_setr_epi64x(64, 64 - 2 * bits, 64, 64 - 2 * bits - skew);
    let low_word = _mm256_set1_epi64x(u32::MAX.into());
    for (i, strip) in residues.as_chunks::<STRIP>().0.iter().enumerate() {
        let bytes = &mut out[i * stride..][..4 * size];
        for (group, &x) in strip.as_chunks::<8>().0.iter().enumerate() {
            let x = cast(x);
            let second = _mm256_sllv_epi64(_mm256_srli_epi64::<32>(x), _mm256_set1_epi64x(bits));
            let twos = _mm256_or_si256(_mm256_and_si256(x, low_word), second);
            let raised = _mm256_sllv_epi64(twos, up);
            let low = _mm256_or_si256(raised, _mm256_bsrli_epi128::<8>(raised));
            let fours = _mm256_blend_epi32::<0b1100_1100>(low, _mm256_srlv_epi64(twos, down));
            let swapped = _mm256_permute2x128_si256::<1>(fours, fours);
            let [first, last]: [[u8; 16]; 2] = cast(_mm256_or_si256(
                _mm256_shuffle_epi8(fours, cast(layout.own_half)),
                _mm256_shuffle_epi8(swapped, cast(layout.other_half)),
            ));
            bytes[group * size..][..16].copy_from_slice(&first);
            bytes[group * size + size - 16..][..16].copy_from_slice(&last);
        }
    }
}

#[target_feature(enable = "avx2")]
pub(super) fn add_packed(moduli: &[Modulus], sum: &mut [u32], messages: &[&[u8]]) {
    /// How far ahead, in bytes, each message is fetched from memory.
    const AHEAD: usize = 512;
    if moduli.iter().any(|modulus| modulus.bits() < MIN_BITS) {
        return portable::add_packed(moduli, sum, messages);
    }
    let mut at = 0;
    for (strip, modulus) in sum.as_chunks_mut::<STRIP>().0.iter_mut().zip(moduli.iter().cycle()) {
        let (bits, p) =
            (modulus.bits(), |doublings: u32| _mm256_set1_epi32(modulus.p << doublings));
        // A copy stays in registers.
        let layout = LAYOUTS[(bits - MIN_BITS) as usize];
        let read = |message: &[u8]| {
            _mm_prefetch::<_MM_HINT_T0>(message.as_ptr().wrapping_add(at + AHEAD).cast());
            _mm_prefetch::<_MM_HINT_T0>(message.as_ptr().wrapping_add(at + AHEAD + 64).cast());
            layout.read(bits, &message[at..])
        };
        let mut sums: [__m256i; 4] = cast(*strip);
        // Each field is below `2p`. Narrow ones can all be added before any reduction.
        let doublings = if bits <= NARROW_BITS {
            for message in messages {
                for (sum, x) in sums.iter_mut().zip(read(message)) {
                    *sum = _mm256_add_epi32(*sum, x);
                }
            }
            (2 * messages.len() + 1).ilog2()
        } else {
            for message in messages {
                for (sum, x) in sums.iter_mut().zip(read(message)) {
                    *sum = fold(_mm256_add_epi32(*sum, x), p(1));
                }
            }
            0
        };
        for bound in (0..doublings + 1).rev() {
            sums.iter_mut().for_each(|sum| *sum = fold(*sum, p(bound)));
        }
        *strip = cast(sums);
        at += modulus.strip_bytes();
    }
}

/// For each set of lanes, their indices in rising order, a nibble each.
static LANES: [u32; 256] = {
    let mut lanes = [0; 256];
    let mut set = 1usize;
    while set < 256 {
        lanes[set] = lanes[set & (set - 1)] << 4 | set.trailing_zeros();
        set += 1;
    }
    lanes
};

#[target_feature(enable = "avx2,popcnt")]
pub(super) fn accept(modulus: &Modulus, mut candidates: &[u8], out: &mut [u32]) -> usize {
    let mut kept = 0;
    if let Some(layout) = Layout::of(modulus) {
        let p = _mm256_set1_epi32(modulus.p);
        let nibbles = _mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28);
        while !candidates.is_empty() && kept + STRIP <= out.len() {
            for x in layout.read(modulus.bits(), candidates) {
                // This index tells which candidates were rejected, and nothing of the others.
                let below = _mm256_movemask_ps(cast(_mm256_cmpgt_epi32(p, x))) as u8;
                let lanes = _mm256_set1_epi32(LANES[usize::from(below)] as i32);
                let x = _mm256_permutevar8x32_epi32(x, _mm256_srlv_epi32(lanes, nibbles));
                out[kept..kept + 8].copy_from_slice(&cast::<_, [u32; 8]>(x));
                kept += below.count_ones() as usize;
            }
            candidates = &candidates[modulus.strip_bytes()..];
        }
    }
    kept + portable::accept(modulus, candidates, &mut out[kept..])
}
