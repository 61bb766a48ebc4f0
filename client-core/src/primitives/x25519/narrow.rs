//! The field in twenty signed 13-bit limbs, for a core whose products keep only 32 bits.
//!
//! A whole column of limb products fits a word, so nothing is carried until the end.
#![allow(unsafe_code)]

use super::{A24, Field, fold};

const LIMBS: usize = 20;
const BITS: usize = 13;
/// `2^260 mod p`
const WRAP: i32 = 19 << 5;
/// The largest limb of a factor: the sum of two that were carried. `20·LAZY²` is `2^30.3`.
#[cfg(test)]
pub(super) const LAZY: i32 = (1 << BITS) + 8;

/// `Σ limb_i·2^(13i)`
pub(in crate::primitives) type Narrow = [i32; LIMBS];

impl Field for Narrow {
    fn from_words(words: &[u32; 8]) -> Self {
        core::array::from_fn(|i| {
            let (at, shift) = (i * BITS / 32, i * BITS % 32);
            let above = words.get(at + 1).map_or(0, |word| word << 1 << (31 - shift));
            ((words[at] >> shift | above) % (1 << BITS)) as i32
        })
    }

    fn to_words(&self) -> [u32; 8] {
        let mut words = [0; 8];
        for (i, &limb) in self.iter().enumerate() {
            words[i * BITS / 32] += i64::from(limb) << (i * BITS % 32);
        }
        let folded = fold(|i| words[i]);
        zeroize::Zeroize::zeroize(&mut words);
        folded
    }

    #[inline(always)]
    fn product(&mut self, a: &Self, b: &Self) {
        multiply(self, a, b);
    }

    #[inline(never)]
    fn butterfly(a: &mut Self, b: &mut Self) {
        a.iter_mut().zip(b).for_each(|(a, b)| (*a, *b) = (*a + *b, *a - *b));
    }

    #[inline(never)]
    fn doubling_factors(a: &mut Self, b: &mut Self) {
        carry(a, |i, a| {
            b[i] = a - b[i];
            a + A24 * b[i]
        });
    }
}

/// Sets each limb to what `column` makes of it, and carries until all are within about `±2^12`.
#[inline(always)]
fn carry(limbs: &mut Narrow, mut column: impl FnMut(usize, i32) -> i32) {
    let split = |x: i32| {
        let high = (x + (1 << (BITS - 1))) >> BITS;
        (x - (high << BITS), high)
    };
    let mut carry = 0;
    for (i, limb) in limbs.iter_mut().enumerate() {
        (*limb, carry) = split(column(i, *limb) + carry);
    }
    (limbs[0], carry) = split(limbs[0] + WRAP * carry);
    (limbs[1], carry) = split(limbs[1] + carry);
    limbs[2] += carry;
}

/// Schoolbook. An upper column is too large to multiply by `WRAP`, so its two parts go to two lower
/// ones.
#[cfg(not(cortex_m))]
fn multiply(out: &mut Narrow, a: &Narrow, b: &Narrow) {
    let mut columns = [0; 2 * LIMBS];
    for (i, a) in a.iter().enumerate() {
        columns[i..].iter_mut().zip(b).for_each(|(sum, b)| *sum += a * b);
    }
    carry(out, |i, _| {
        let from_below = if i == 0 { 0 } else { columns[LIMBS + i - 1] >> BITS };
        columns[i] + WRAP * ((columns[LIMBS + i] & ((1 << BITS) - 1)) + from_below)
    });
}

/// The same in three instructions a product, and with 240 products in place of 400 if `a` is `b`.
///
/// ```text
/// stack: | 0: forty columns | 160: out | 164: a | 168: b |
/// ```
#[cfg(cortex_m)]
// SAFETY: it keeps the calling convention, and touches only its arguments and its own frame.
#[unsafe(naked)]
extern "C" fn multiply(out: &mut Narrow, a: &Narrow, b: &Narrow) {
    core::arch::naked_asm!(
        r"
        .macro address register, argument, four
            ldr \register, [sp, #\argument]
            adds \register, #16*\four
        .endm

        // Leaves the limb of r1 in r2, and its carry in r1.
        .macro split
            lsls r2, r1, #32-{BITS}
            asrs r2, r2, #32-{BITS}
            subs r1, r2
            asrs r1, r1, #{BITS}
        .endm

        .macro reduce limb, from_below, to_above
            ldr r2, [sp, #80+4*(\limb)]
            asrs \to_above, r2, #{BITS}
            ands r2, r6
            adds r2, \from_below
            muls r2, r7, r2
            adds r1, r2
            ldr r2, [sp, #4*(\limb)]
            adds r1, r2
            split
            str r2, [r0, #4*(\limb)]
        .endm

        .macro term factor, limb, limbs
            .if (\limb >= 0) && (\limb < \limbs)
                ldr r3, [r1, #4*(\limb)]
                muls r3, \factor, r3
                adds r2, r3
            .endif
        .endm

        .macro column k, limbs
            ldr r2, [r0, #4*\k]
            term r4, \k, \limbs
            term r5, \k-1, \limbs
            term r6, \k-2, \limbs
            term r7, \k-3, \limbs
            str r2, [r0, #4*\k]
        .endm

        push {{r0-r2, r4-r7, lr}}
        .irp zero, r3, r4, r5, r6, r7
            movs \zero, #0
        .endr
        .rept 8
            push {{r3-r7}}
        .endr
        cmp r1, r2
        beq 2f

        adds r2, #64
        mov r12, r2
        .irp four, 0, 1, 2, 3, 4
            address r1, 164, \four
            ldm r1!, {{r4-r7}}
            add r0, sp, #16*\four
            ldr r1, [sp, #168]
            bl 4f
        .endr
        b 3f

        // In a square, each four limbs meet themselves and those above them doubled, kept in `out`.
    2:  adds r0, #64
        mov r12, r0
        .irp four, 4, 3, 2, 1, 0
            address r1, 164, \four
            ldm r1!, {{r4-r7}}
            address r1, 160, \four
            stm r1!, {{r4-r7}}
            subs r1, #16
            add r0, sp, #32*\four
            bl 4f
            .if \four
                .irp limb, r4, r5, r6, r7
                    adds \limb, \limb
                .endr
                address r1, 160, \four
                stm r1!, {{r4-r7}}
            .endif
        .endr

    3:  ldr r0, [sp, #160]
        movs r1, #0
        movs r4, #0
        mvns r6, r1
        lsrs r6, r6, #32-{BITS}
        movs r7, #19
        lsls r7, r7, #5
        .irp pair, 0, 2, 4, 6, 8, 10, 12, 14, 16, 18
            reduce \pair, r4, r5
            reduce \pair+1, r5, r4
        .endr
        muls r1, r7, r1
        ldm r0!, {{r3-r5}}
        subs r0, #12
        .irp limb, r3, r4
            adds r1, \limb
            split
            stm r0!, {{r2}}
        .endr
        adds r1, r5
        str r1, [r0]
        add sp, #172
        pop {{r4-r7, pc}}

        // Adds to the columns at r0 the product of r4-r7 and the limbs at r1, whose last four are
        // at r12.
    4:  .irp k, 0, 1, 2, 3
            column \k, 4
        .endr
        b 6f
    5:  .irp k, 4, 5, 6, 7
            column \k, 8
        .endr
        adds r0, #16
        adds r1, #16
    6:  cmp r1, r12
        bne 5b
        .irp k, 4, 5, 6
            column \k, 4
        .endr
        bx lr

        .irp name, address, split, reduce, term, column
            .purgem \name
        .endr
        ",
        BITS = const BITS,
    )
}
