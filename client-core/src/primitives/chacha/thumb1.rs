//! The block function for a Cortex-M0, in 20 instructions a quarter round.
//!
//! Of its eight registers, four hold a quarter round's words and four the amounts to rotate by.
//!
//! ```text
//! stack: | 0: the sixteen words | 64: turns of the loop | 68: state | 72: out |
//! ```
#![allow(unsafe_code)]

// SAFETY: it keeps the calling convention, and touches only its arguments and its own frame.
#[unsafe(naked)]
pub(super) extern "C" fn block(state: &[u32; 16], out: &mut [u32; 16]) {
    core::arch::naked_asm!(
        r"
        .macro mix sum, term, mixed, turn
            adds \sum, \term
            eors \mixed, \sum
            rors \mixed, \turn
        .endm

        .macro transfer op, a, b, c, d
            \op r0, [sp, #4*\a]
            \op r1, [sp, #4*\b]
            \op r2, [sp, #4*\c]
            \op r3, [sp, #4*\d]
        .endm

        .macro quarter a, b, c, d
            transfer ldr, \a, \b, \c, \d
            mix r0, r1, r3, r4
            mix r2, r3, r1, r5
            mix r0, r1, r3, r6
            mix r2, r3, r1, r7
            transfer str, \a, \b, \c, \d
        .endm

        push {{r0, r1, r4-r7, lr}}
        sub sp, #68
        mov r1, sp
        .rept 4
            ldm r0!, {{r4-r7}}
            stm r1!, {{r4-r7}}
        .endr
        movs r4, #32-16
        movs r5, #32-12
        movs r6, #32-8
        movs r7, #32-7
        movs r0, #10

    2:  str r0, [sp, #64]
        quarter 0, 4, 8, 12
        quarter 1, 5, 9, 13
        quarter 2, 6, 10, 14
        quarter 3, 7, 11, 15
        quarter 0, 5, 10, 15
        quarter 1, 6, 11, 12
        quarter 2, 7, 8, 13
        quarter 3, 4, 9, 14
        ldr r0, [sp, #64]
        subs r0, #1
        beq 3f
        b 2b

        // The words would give the key, so zeros take their place as they are read.
    3:  ldr r2, [sp, #68]
        ldr r3, [sp, #72]
        movs r1, #0
        .rept 8
            ldm r2!, {{r4, r5}}
            pop {{r6, r7}}
            push {{r0, r1}}
            add sp, #8
            adds r4, r6
            adds r5, r7
            stm r3!, {{r4, r5}}
        .endr
        add sp, #12
        pop {{r4-r7, pc}}

        .purgem mix
        .purgem transfer
        .purgem quarter
        "
    )
}
