//! X25519 keys that are no keys: whatever secret meets them, the result is zero.

/// Whether `key` is a point of small order, on the curve or on its twist. The key is public.
pub fn is_low_order(key: &[u8; 32]) -> bool {
    // `u` modulo 2^255, low half first. The field's prime is 2^255 - 19.
    const TOP: u128 = u128::MAX >> 1;
    const P: u128 = 0u128.wrapping_sub(19);
    let halves = key.as_chunks().0;
    let (low, high) = (u128::from_le_bytes(halves[0]), u128::from_le_bytes(halves[1]) & TOP);
    match (low, high) {
        // Orders 2 and 4 are at 0 and ±1, the first two of which have a second encoding.
        (_, 0) => low <= 1,
        (_, TOP) => (P - 1..=P + 1).contains(&low),
        // Order 8.
        (0x6ac49ff1fae35616aeb8413b7c7aebe0, 0x00b8495f16056286fdb1329ceb8d09da) => true,
        (0x5bef839c55b1d0b1248c50a3bc959c5f, 0x57119fd0dd4e22d8868e1c58c45c4404) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use curve25519_dalek::constants::EIGHT_TORSION;

    #[test]
    fn it_agrees_with_multiplying() {
        let near = |base: [u8; 32]| {
            (0..=255).map(move |low| core::array::from_fn(|i| if i == 0 { low } else { base[i] }))
        };
        let torsion = EIGHT_TORSION.map(|point| point.to_montgomery().0);
        let mut found = 0;
        for mut key in torsion[..4].iter().copied().chain([[0xff; 32]]).flat_map(near) {
            let gives_zero = x25519_dalek::x25519([7; 32], key) == [0; 32];
            assert_eq!(is_low_order(&key), gives_zero);
            key[31] ^= 0x80;
            assert_eq!(is_low_order(&key), gives_zero);
            found += u32::from(gives_zero);
        }
        assert_eq!(found, 9);
    }
}
