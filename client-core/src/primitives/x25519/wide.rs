//! The field in eight 32-bit words, for a core that multiplies them in constant time.
#![allow(unsafe_code)]

use super::{A24, Field, fold};

/// Any number below `2^256`. Every result is below `2p`.
pub(in crate::primitives) type Wide = [u32; 8];

impl Field for Wide {
    fn from_words(words: &[u32; 8]) -> Self {
        *words
    }

    fn to_words(&self) -> [u32; 8] {
        *self
    }

    #[inline(always)]
    fn product(&mut self, a: &Self, b: &Self) {
        multiply(self, a, b);
    }

    #[inline(never)]
    fn butterfly(a: &mut Self, b: &mut Self) {
        (*a, *b) = (fold(|i| i64::from(a[i]) + i64::from(b[i])), difference(a, b));
    }

    #[inline(never)]
    fn doubling_factors(a: &mut Self, b: &mut Self) {
        *b = difference(a, b);
        *a = fold(|i| i64::from(a[i]) + i64::from(A24) * i64::from(b[i]));
    }
}

#[inline(always)]
fn difference(a: &Wide, b: &Wide) -> Wide {
    fold(|i| i64::from(a[i]) - i64::from(b[i]))
}

/// Schoolbook, and then `2^256 = 38`.
#[cfg(not(cortex_m = "m4"))]
#[inline(never)]
fn multiply(out: &mut Wide, a: &Wide, b: &Wide) {
    let mut words = [0u32; 16];
    for (i, &a) in a.iter().enumerate() {
        let mut carry = 0;
        for (word, &b) in words[i..].iter_mut().zip(b) {
            (*word, carry) = a.carrying_mul_add(b, *word, carry);
        }
        words[i + 8] = carry;
    }
    *out = fold(|i| i64::from(words[i]) + 38 * i64::from(words[i + 8]));
}

/// The same in 130 instructions. `umaal` adds two words to a product, and never carries.
///
/// Each of two passes keeps half of `a` in r3-r6, and the four words above its place in r7-r10.
/// The lower twelve words of the product gather on the stack.
#[cfg(cortex_m = "m4")]
// SAFETY: it keeps the calling convention, and touches only its arguments and its own frame.
#[unsafe(naked)]
extern "C" fn multiply(out: &mut Wide, a: &Wide, b: &Wide) {
    core::arch::naked_asm!(
        r"
        // Finishes one word of the pass, and moves the four above it up by one.
        .macro row word, factor
            umaal \word, r7, r3, \factor
            umaal r7, r8, r4, \factor
            umaal r8, r9, r5, \factor
            umaal r9, r10, r6, \factor
        .endm

        push {{r0, r4-r11, lr}}
        sub sp, #48
        mov lr, r1
        .irp pass, 0, 16
            ldm lr!, {{r3-r6}}
            .irp above, r7, r8, r9, r10
                mov \above, #0
            .endr
            .irp at, 0, 8, 16, 24
                ldrd r11, r12, [r2, #\at]
                .if \pass
                    ldrd r0, r1, [sp, #\pass+\at]
                .else
                    movs r0, #0
                    movs r1, #0
                .endif
                row r0, r11
                row r1, r12
                strd r0, r1, [sp, #\pass+\at]
            .endr
            .if \pass == 0
                strd r7, r8, [sp, #32]
                strd r9, r10, [sp, #40]
            .endif
        .endr

        // As in `fold`, the top word goes first: r11 is twice what stays, and r12 the carry.
        mov lr, #38
        ldr r11, [sp, #28]
        mov r12, #0
        umlal r11, r12, r10, lr
        adds r11, r11
        adc r12, r12
        movs r2, #19
        mul r12, r12, r2

        pop {{r2-r5}}
        ldrd r6, r10, [sp, #16]
        umaal r2, r12, r6, lr
        umaal r3, r12, r10, lr
        umaal r4, r12, r0, lr
        umaal r5, r12, r1, lr
        ldr r0, [sp, #32]
        stm r0!, {{r2-r5}}
        ldm sp, {{r2-r4}}
        umaal r2, r12, r7, lr
        umaal r3, r12, r8, lr
        umaal r4, r12, r9, lr
        add r5, r12, r11, lsr #1
        stm r0!, {{r2-r5}}
        add sp, #36
        pop {{r4-r11, pc}}

        .purgem row
        "
    )
}
