//! Operations on words that are not left to the compiler.
//!
//! It would turn a sign mask into a branch where it thinks that quicker. And when an operand of a
//! long multiplication is fixed across a loop, as a twiddle is, it widens that beforehand and then
//! emits four instructions, where a Cortex-M4 needs one.
#![allow(unsafe_code)]

pub(crate) use long::{mul, mul_add};

/// All ones if `x` is negative, else zero, with that fact hidden from the optimiser.
#[inline(always)]
pub(crate) fn sign_mask(x: i32) -> i32 {
    opaque(x >> 31)
}

/// `x`, of which the optimiser knows nothing.
#[inline(always)]
pub(crate) fn opaque(x: i32) -> i32 {
    let mut word = x as isize;
    core::cfg_select! {
        any(target_arch = "arm", target_arch = "aarch64", target_arch = "x86_64") => {
            // SAFETY: there is no instruction.
            unsafe {
                core::arch::asm!("/* {} */", inout(reg) word, options(pure, nomem, nostack, preserves_flags));
            }
        }
        _ => {
            word = core::hint::black_box(word);
        }
    }
    word as i32
}

/// Zeroes `secret` in a way that the compiler cannot leave out.
#[inline(always)]
pub(crate) fn wipe(secret: &mut [u32]) {
    // `memset` is far quicker than single stores on a host, and slower on a device.
    if cfg!(target_os = "none") {
        secret.iter_mut().for_each(zeroize::Zeroize::zeroize);
    } else {
        secret.fill(0);
        zeroize::optimization_barrier(secret);
    }
}

#[cfg(not(any(cortex_m = "m4", cortex_m = "m33")))]
mod long {
    /// `x·y`
    #[inline(always)]
    pub fn mul(x: i32, y: i32) -> i64 {
        if cfg!(cortex_m = "m0") { by_halves(x, y) } else { i64::from(x).wrapping_mul(y.into()) }
    }

    /// An M0 keeps only 32 bits of a product, and the compiler's routine takes two 64-bit operands.
    #[inline(never)]
    fn by_halves(x: i32, y: i32) -> i64 {
        let halves = |x: i32| (x & 0xffff, x >> 16);
        let ((x0, x1), (y0, y1)) = (halves(x), halves(y));
        let (middle, carry) = halves(x1 * y0 + ((x0 as u32 * y0 as u32) >> 16) as i32);
        let high = x1 * y1 + carry + ((x0 * y1 + middle) >> 16);
        i64::from(high) << 32 | i64::from(x.wrapping_mul(y) as u32)
    }

    #[test]
    fn halves_give_the_whole_product() {
        let sizes = [0, 1, 0x7fff, 0x8000, 0xffff, 0x1_0000, 0x1234_abcd, 0x7fff_0000, i32::MAX];
        let operands = || sizes.into_iter().flat_map(|x| [x, !x]);
        for (x, y) in operands().flat_map(|x| operands().map(move |y| (x, y))) {
            assert_eq!(by_halves(x, y), i64::from(x) * i64::from(y));
        }
    }

    /// `sum + x·y`
    #[inline(always)]
    pub fn mul_add(sum: i64, x: i32, y: i32) -> i64 {
        sum.wrapping_add(mul(x, y))
    }
}

#[cfg(any(cortex_m = "m4", cortex_m = "m33"))]
mod long {
    use core::arch::asm;

    #[inline(always)]
    pub fn mul(x: i32, y: i32) -> i64 {
        let (low, high): (u32, i32);
        // SAFETY: these cores have this instruction, which touches only its operands.
        unsafe {
            asm!("smull {}, {}, {}, {}", lateout(reg) low, lateout(reg) high, in(reg) x, in(reg) y,
                options(pure, nomem, nostack, preserves_flags));
        }
        i64::from(high) << 32 | i64::from(low)
    }

    #[inline(always)]
    pub fn mul_add(sum: i64, x: i32, y: i32) -> i64 {
        let (mut low, mut high) = (sum as u32, (sum >> 32) as i32);
        // SAFETY: as above.
        unsafe {
            asm!("smlal {}, {}, {}, {}", inout(reg) low, inout(reg) high, in(reg) x, in(reg) y,
                options(pure, nomem, nostack, preserves_flags));
        }
        i64::from(high) << 32 | i64::from(low)
    }
}
