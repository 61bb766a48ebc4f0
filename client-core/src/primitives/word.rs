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
        i64::from(x).wrapping_mul(y.into())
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
