//! The wide field's three routines for a Cortex-M4. Their portable twins are in `wide.rs`.
#![allow(unsafe_code)]

use super::super::A24;
use super::Wide;

/// `out ← a·b` in 130 instructions. `umaal` adds two words to a product, and never carries.
///
/// Each of two passes keeps half of `a` in r3-r6, and the four words above its place in r7-r10.
/// The lower twelve words of the product gather on the stack.
// SAFETY: it keeps the calling convention, and touches only its arguments and its own frame.
#[unsafe(naked)]
pub(super) extern "C" fn multiply(out: &mut Wide, a: &Wide, b: &Wide) {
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

/// Defines `combine`, which leaves in r2-r9 the sum or the difference of the products at r0 and r1.
///
/// A carry out of the top word is worth 38. Products are so little above `2^255` that putting that
/// back cannot carry again.
macro_rules! combine {
    () => {
        r"
        .macro combine first, next, carry_is_set
            ldm r0, {{r2-r9}}
            ldm r1!, {{r10-r12, lr}}
            \first r2, r10
            \next r3, r11
            \next r4, r12
            \next r5, lr
            ldm r1, {{r10-r12, lr}}
            \next r6, r10
            \next r7, r11
            \next r8, r12
            \next r9, lr
            sub r1, #16
            sbc r10, r10, r10
            .if \carry_is_set
                mvn r10, r10
            .endif
            and r10, #38
            \first r2, r10
            .irp word, r3, r4, r5, r6, r7, r8, r9
                \next \word, #0
            .endr
        .endm
        "
    };
}

// SAFETY: as for `multiply`.
#[unsafe(naked)]
pub(super) extern "C" fn butterfly(a: &mut Wide, b: &mut Wide) {
    core::arch::naked_asm!(
        combine!(),
        r"
        push {{r4-r11, lr}}
        combine subs, sbcs, 0
        push {{r2-r9}}
        combine adds, adcs, 1
        stm r0, {{r2-r9}}
        pop {{r2-r9}}
        stm r1, {{r2-r9}}
        pop {{r4-r11, pc}}
        .purgem combine
        "
    )
}

// SAFETY: as for `multiply`.
#[unsafe(naked)]
pub(super) extern "C" fn doubling_factors(a: &mut Wide, b: &mut Wide) {
    core::arch::naked_asm!(
        combine!(),
        r"
        .macro pair low, high
            ldrd r10, r11, [r0]
            umaal r10, lr, \low, r12
            umaal r11, lr, \high, r12
            strd r10, r11, [r0], #8
        .endm

        push {{r4-r11, lr}}
        combine subs, sbcs, 0
        stm r1, {{r2-r9}}

        // The top word goes first: r1 is twice what stays, and lr the carry.
        movw r12, #{A24} & 0xffff
        movt r12, #{A24} >> 16
        ldr r1, [r0, #28]
        mov lr, #0
        umlal r1, lr, r9, r12
        adds r1, r1
        adc lr, lr
        mov r9, #19
        mul lr, lr, r9
        pair r2, r3
        pair r4, r5
        pair r6, r7
        ldr r10, [r0]
        umaal r10, lr, r8, r12
        add r11, lr, r1, lsr #1
        strd r10, r11, [r0]
        pop {{r4-r11, pc}}
        .purgem combine
        .purgem pair
        ",
        A24 = const A24,
    )
}
