//! Three operations on words that are not left to the compiler.
//!
//! It would turn a sign mask into a branch where it thinks that quicker. And when an operand of a
//! long multiplication is fixed across a loop, as a twiddle is, it widens that beforehand and then
//! emits four instructions, where a Cortex-M4 needs one.
#![allow(unsafe_code)]

pub(super) use long::{mul, mul_add};

/// All ones if `x` is negative, else zero, with that fact hidden from the optimiser.
#[inline(always)]
pub(crate) fn sign_mask(x: i32) -> i32 {
    let mut mask = (x >> 31) as isize;
    core::cfg_select! {
        any(target_arch = "arm", target_arch = "aarch64", target_arch = "x86_64") => {
            // SAFETY: there is no instruction.
            unsafe {
                core::arch::asm!("/* {} */", inout(reg) mask, options(pure, nomem, nostack, preserves_flags));
            }
        }
        _ => {
            mask = core::hint::black_box(mask);
        }
    }
    mask as i32
}

#[cfg(not(all(target_arch = "arm", target_abi = "eabihf", target_os = "none")))]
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

#[cfg(all(target_arch = "arm", target_abi = "eabihf", target_os = "none"))]
mod long {
    use core::arch::asm;

    #[inline(always)]
    pub fn mul(x: i32, y: i32) -> i64 {
        let (low, high): (u32, i32);
        // SAFETY: every Arm core with an FPU has this instruction, which touches only its operands.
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
