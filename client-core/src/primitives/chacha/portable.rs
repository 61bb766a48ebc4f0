//! The block function as RFC 8439 writes it, which the assembly beside this file computes too.

pub(super) fn block(state: &[u32; 16], x: &mut [u32; 16]) {
    *x = *state;
    for round in 0..20 {
        for column in 0..4 {
            // Every other round works on the diagonals.
            let [a, b, c, d] = [0, 1, 2, 3].map(|row| 4 * row + (column + round % 2 * row) % 4);
            for (sum, term, mixed, bits) in
                [(a, b, d, 16), (c, d, b, 12), (a, b, d, 8), (c, d, b, 7)]
            {
                x[sum] = x[sum].wrapping_add(x[term]);
                x[mixed] = (x[mixed] ^ x[sum]).rotate_left(bits);
            }
        }
    }
    x.iter_mut().zip(state).for_each(|(x, word)| *x = x.wrapping_add(*word));
}
