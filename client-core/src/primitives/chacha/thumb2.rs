//! The block function for a core with a barrel shifter, in 8 instructions a quarter round.
//!
//! No rotation is ever carried out: the next instruction to read the word does it for free. So
//! between quarter rounds row `b` still owes a left turn of 7 bits, and row `d` one of 8.
//!
//! ```text
//! row a: r0-r3   row b: r4-r7   row c: two words in r8-r9, two on the stack   row d: r10-r12, lr
//! stack: | 0: row c | 16: turns of the loop | 20: state | 24: out |
//! ```
#![allow(unsafe_code)]

// SAFETY: it keeps the calling convention, and touches only its arguments and its own frame.
#[unsafe(naked)]
pub(super) extern "C" fn block(state: &[u32; 16], out: &mut [u32; 16]) {
    core::arch::naked_asm!(
        r"
        .macro quarter a, b, c, d
            add \a, \a, \b, ror #25
            eor \d, \a, \d, ror #24
            add \c, \c, \d, ror #16
            eor \b, \c, \b, ror #25
            add \a, \a, \b, ror #20
            eor \d, \a, \d, ror #16
            add \c, \c, \d, ror #24
            eor \b, \c, \b, ror #20
        .endm

        // Adds four words to the next row of the state at r8, and stores them at r9.
        .macro finish_row w, x, y, z, turn:vararg
            ldm r8!, {{r0-r3}}
            add r0, r0, \w, \turn
            add r1, r1, \x, \turn
            add r2, r2, \y, \turn
            add r3, r3, \z, \turn
            stm r9!, {{r0-r3}}
        .endm

        push {{r0, r1, r4-r11, lr}}
        ldrd r1, r2, [r0, #40]
        movs r3, #5
        push {{r1-r3}}
        sub sp, #8
        add lr, r0, #48
        ldm lr, {{r10-r12, lr}}
        ldm r0, {{r0-r9}}
        .irp b, r4, r5, r6, r7
            ror \b, \b, #7
        .endr
        .irp d, r10, r11, r12, lr
            ror \d, \d, #8
        .endr

    2:  .irp last, 0, 1
            quarter r0, r4, r8, r10
            quarter r1, r5, r9, r11
            strd r8, r9, [sp]
            ldrd r8, r9, [sp, #8]
            quarter r2, r6, r8, r12
            quarter r3, r7, r9, lr
            quarter r0, r5, r8, lr
            quarter r1, r6, r9, r10
            strd r8, r9, [sp, #8]
            // Only here is a register free. The flags last until the branch.
            .if \last
                ldr r8, [sp, #16]
                subs r8, #1
                str r8, [sp, #16]
            .endif
            ldrd r8, r9, [sp]
            quarter r2, r7, r8, r11
            quarter r3, r4, r9, r12
        .endr
        bne 2b

        strd r8, r9, [sp]
        ldr r8, [sp, #20]
        .irp a, r0, r1, r2, r3
            ldr r9, [r8], #4
            add \a, r9
        .endr
        ldr r9, [sp, #24]
        stm r9!, {{r0-r3}}
        finish_row r4, r5, r6, r7, ror #25
        ldm sp, {{r4-r7}}
        finish_row r4, r5, r6, r7, lsl #0
        finish_row r10, r11, r12, lr, ror #24

        // With the output, row c would give half the key.
        strd r8, r9, [sp]
        strd r8, r9, [sp, #8]
        add sp, #28
        pop {{r4-r11, pc}}

        .purgem quarter
        .purgem finish_row
        "
    )
}
