//! Arithmetic in `Z_p[x]/(x^n + 1)`, one limb at a time.
//!
//! The loops that take the time exist twice, in portable Rust and with AVX2, and give the same
//! residues. None of them branches on a residue or indexes by one, save to reject a sample.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod modulus;
pub(crate) mod ntt;
mod portable;

pub(crate) use modulus::{Factor, Modulus, WideFactor};

use crate::primitives::word::wipe;

/// Values travel in strips of this many. A strip packs into whole words at any limb width.
pub const STRIP: usize = 32;
/// The widest prime. Two spare bits in a word let the transforms put off their reductions.
pub const MAX_LIMB_BITS: u32 = 30;

/// The keystream behind one strip of noise: 42 bits a value.
pub(crate) const NOISE_STRIP_BYTES: usize = 168;

/// The strips that are worked on at once, in buffers on the stack. It divides every block.
pub(crate) const BATCH: usize = if cfg!(target_os = "none") { 1 } else { 32 };

/// The values in one turn of the shortest loops. An M0 would gain nothing for the longer code.
const UNROLL: usize = if cfg!(cortex_m = "m0") { 1 } else { 4 };

/// The messages that are best added in one pass: memory serves eight streams twice as fast as one.
pub const STREAMS: usize = 8;

/// An implementation of the inner loops. Slices of residues hold whole strips.
#[derive(Clone, Copy)]
pub(crate) enum Kernel {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Detected),
}

/// Calls the function of this name in the kernel's module.
macro_rules! dispatch {
    ($kernel:expr, $function:ident($($argument:expr),*)) => {
        match $kernel {
            Kernel::Portable => portable::$function($($argument),*),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(avx2) => avx2.$function($($argument),*),
        }
    };
}

impl Kernel {
    /// The size of the twiddle tables of a limb, in polynomials.
    pub(crate) const TABLE_POLYNOMIALS: usize = if cfg!(target_arch = "x86_64") { 2 } else { 0 };

    pub(crate) fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = avx2::Detected::new() {
            return Self::Avx2(avx2);
        }
        Self::Portable
    }

    /// Fills the tables that [`Self::multiply`] reads, if it reads any.
    #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
    pub(crate) fn prepare(self, modulus: &Modulus, root: Factor, tables: &mut [u32]) {
        match self {
            Self::Portable => {}
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.prepare(modulus, root, tables),
        }
    }

    /// `poly ← n/R · NTT⁻¹(poly ∘ key)`, from residues in `[0, p)` to signed ones, 21 or more
    /// short of overflow.
    #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
    pub(crate) fn multiply(
        self,
        modulus: &Modulus,
        root: Factor,
        tables: &[u32],
        poly: &mut [u32],
        key: &[u32],
    ) {
        match self {
            Self::Portable => ntt::multiply(modulus, root, poly, key),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(avx2) => avx2.multiply(modulus, tables, poly, key),
        }
    }

    /// `x ← x·a + y·b` in `[0, p)`. Both `x` and `y` are read as signed, and may be anything.
    pub(crate) fn combine(self, m: &Modulus, xs: &mut [u32], a: Factor, ys: &[i32], b: Factor) {
        dispatch!(self, combine(m, xs, a, ys, b));
    }

    /// `x ← x + y·factor` in `[0, p)`, as [`Self::combine`] but for wide `y`.
    pub(crate) fn add_wide(self, m: &Modulus, xs: &mut [u32], ys: &[i128], factor: &WideFactor) {
        dispatch!(self, add_wide(m, xs, ys, factor));
    }

    /// Packs one limb of some strips, which start `stride` bytes apart in `out`.
    pub(crate) fn pack(self, modulus: &Modulus, residues: &[u32], out: &mut [u8], stride: usize) {
        dispatch!(self, pack(modulus, residues, out, stride));
    }

    /// Undoes [`Self::pack`]. What comes off the wire may be up to `2p`.
    pub(crate) fn unpack(self, modulus: &Modulus, packed: &[u8], stride: usize, out: &mut [u32]) {
        dispatch!(self, unpack(modulus, packed, stride, out));
    }

    /// Adds up to [`STREAMS`] runs of packed strips, with all their limbs, to residues in the same
    /// order.
    pub(crate) fn add_packed(self, moduli: &[Modulus], sum: &mut [u32], messages: &[&[u8]]) {
        dispatch!(self, add_packed(moduli, sum, messages));
    }

    /// Keeps the packed candidates that are below `p`, until `out` is full, and counts them.
    pub(crate) fn accept(self, modulus: &Modulus, candidates: &[u8], out: &mut [u32]) -> usize {
        dispatch!(self, accept(modulus, candidates, out))
    }

    /// Turns keystream into noise: the number of ones among 42 bits, less 21.
    pub(crate) fn binomial(self, stream: &[u8], out: &mut [i8]) {
        dispatch!(self, binomial(stream, out));
    }
}

/// Runs a loop over values with the widest vectors that this processor has. Only what is inlined
/// into `work` gains, so mark the closure `#[inline(always)]`.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    match Kernel::fastest() {
        Kernel::Portable => work(),
        #[cfg(target_arch = "x86_64")]
        Kernel::Avx2(avx2) => avx2.run(work),
    }
}

/// A buffer for secrets, a whole number of words long, that is wiped on drop.
#[repr(align(4))]
pub(crate) struct Scratch<T: bytemuck::Pod, const N: usize>(pub(crate) [T; N]);

impl<T: bytemuck::Pod, const N: usize> Scratch<T, N> {
    #[inline(always)]
    pub(crate) fn new() -> Self {
        // A zero that the compiler can see becomes a call to `memset`: see `wipe`.
        let zero = if cfg!(target_os = "none") { core::hint::black_box(0) } else { 0u32 };
        let mut scratch = Self([T::zeroed(); N]);
        bytemuck::cast_slice_mut(&mut scratch.0).fill(zero);
        scratch
    }
}

impl<T: bytemuck::Pod, const N: usize> Drop for Scratch<T, N> {
    #[inline(always)]
    fn drop(&mut self) {
        wipe(bytemuck::cast_slice_mut(&mut self.0));
    }
}
