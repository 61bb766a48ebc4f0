//! The ring `Z_q[x]/(x^n + 1)` and the scale `Δ` of a round.

use super::ring::{Factor, Kernel, Modulus};
pub use super::ring::{MAX_LIMB_BITS, STRIP};

/// The most primes in `q`.
pub const MAX_LIMBS: usize = 4;

/// Why [`Params::new`] refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum ParamsError {
    /// The degree is not one of the three supported.
    #[error("the ring degree must be 1024, 2048 or 4096")]
    Degree,
    /// There are no primes, or too many.
    #[error("the modulus must have 1 to 4 primes")]
    Limbs,
    /// This factor of `q` is repeated, composite, too wide or not 1 modulo `2n`.
    #[error("{0} is not a distinct prime of at most 30 bits that is 1 modulo 2n")]
    Prime(u32),
    /// `q` is too large for 128-bit security at this degree.
    #[error("the modulus is too large to be secure at this ring degree")]
    Insecure,
    /// `Δ` is zero, or not below `q`.
    #[error("the scale must be at least 1 and below the modulus")]
    Delta,
}

/// A checked choice of `n`, the primes of `q`, and `Δ`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Params {
    delta: u128,
    primes: [u32; MAX_LIMBS],
    moduli: [Modulus; MAX_LIMBS],
    deltas: [Factor; MAX_LIMBS],
    n: u16,
    strip_bytes: u16,
    limbs: u8,
    portable: bool,
}

impl Params {
    /// Checks values that may have come from anyone. `delta` multiplies the plaintext: it is 1
    /// for CKKS, whose plaintexts are already in fixed point.
    pub fn new(n: usize, primes: &[u32], delta: u128) -> Result<Self, ParamsError> {
        let limit = max_q_bits(n).ok_or(ParamsError::Degree)?;
        if !(1..=MAX_LIMBS).contains(&primes.len()) {
            return Err(ParamsError::Limbs);
        }
        let mut params = Self {
            delta,
            primes: [0; MAX_LIMBS],
            moduli: [Modulus::default(); MAX_LIMBS],
            deltas: [Factor::default(); MAX_LIMBS],
            n: n as u16,
            strip_bytes: 0,
            limbs: primes.len() as u8,
            portable: false,
        };
        for (limb, &p) in primes.iter().enumerate() {
            if !is_ntt_prime(n, p) || params.primes.contains(&p) {
                return Err(ParamsError::Prime(p));
            }
            let modulus = Modulus::new(p);
            params.primes[limb] = p;
            params.moduli[limb] = modulus;
            params.deltas[limb] = modulus.factor_128(delta);
            params.strip_bytes += modulus.strip_bytes() as u16;
        }
        if params.q_bits() > limit {
            return Err(ParamsError::Insecure);
        }
        if !(1..params.q()).contains(&delta) {
            return Err(ParamsError::Delta);
        }
        Ok(params)
    }

    /// The degree of the ring: how many values make a block.
    pub fn n(&self) -> usize {
        self.n.into()
    }

    /// The factors of `q`, one for each limb.
    pub fn primes(&self) -> &[u32] {
        &self.primes[..self.limbs.into()]
    }

    /// The scale `Δ`.
    pub fn delta(&self) -> u128 {
        self.delta
    }

    /// The ciphertext modulus.
    pub fn q(&self) -> u128 {
        product(self.primes())
    }

    /// The bit length of `q`.
    pub fn q_bits(&self) -> u32 {
        self.q().ilog2() + 1
    }

    /// The size of a packed strip.
    pub fn strip_bytes(&self) -> usize {
        self.strip_bytes.into()
    }

    /// The words that a strip takes in a sum.
    pub fn strip_words(&self) -> usize {
        STRIP * self.primes().len()
    }

    /// The words of workspace that these parameters need on this target.
    pub fn workspace_words(&self) -> usize {
        workspace_words(self.n(), self.primes().len())
    }

    /// The same parameters, computed with the portable kernel whatever the processor offers.
    #[doc(hidden)]
    #[must_use]
    pub fn portable(self) -> Self {
        Self { portable: true, ..self }
    }

    pub(crate) fn kernel(&self) -> Kernel {
        if self.portable { Kernel::Portable } else { Kernel::fastest() }
    }

    pub(crate) fn moduli(&self) -> &[Modulus] {
        &self.moduli[..self.limbs.into()]
    }

    /// `Δ·weight` modulo one limb.
    pub(crate) fn scale(&self, limb: usize, weight: u32) -> Factor {
        let modulus = &self.moduli[limb];
        modulus.product(self.deltas[limb], modulus.factor(weight))
    }
}

impl core::fmt::Debug for Params {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_struct("Params")
            .field("n", &self.n)
            .field("primes", &self.primes())
            .field("delta", &self.delta)
            .finish()
    }
}

/// The words of workspace for degree `n` and this many primes: `2·n·limbs`, and twice that on
/// x86-64, whose vector kernel keeps tables there.
pub const fn workspace_words(n: usize, limbs: usize) -> usize {
    (2 + Kernel::TABLE_POLYNOMIALS) * n * limbs
}

/// The most bits that `q` may have at degree `n`, or `None` if the degree is not supported.
///
/// This is one bit under the 128-bit table for ternary secrets in the "Security Guidelines for
/// Implementing Homomorphic Encryption" (2024).
pub const fn max_q_bits(n: usize) -> Option<u32> {
    match n {
        1024 => Some(25),
        2048 => Some(52),
        4096 => Some(105),
        _ => None,
    }
}

/// Primes for degree `n` whose widths sum to `q_bits` and whose product is just under
/// `2^q_bits`: as few as possible, and as even in width as that allows.
pub fn ntt_primes(n: usize, q_bits: u32) -> Option<heapless::Vec<u32, MAX_LIMBS>> {
    if q_bits == 0 || q_bits > max_q_bits(n)? {
        return None;
    }
    // Narrow primes are scarce, so an uneven split may come much nearer than the even one.
    let splits = (0..MAX_LIMB_BITS / 2).filter_map(|skew| largest_primes(n, q_bits, skew));
    let near = splits.clone().find(|primes| product(primes) >= (7 << q_bits) >> 3);
    near.or_else(|| splits.max_by_key(|primes| product(primes)))
        .filter(|primes| product(primes).ilog2() + 1 == q_bits)
}

/// The largest primes of even widths, but for `skew` bits moved from the last to the first.
fn largest_primes(n: usize, q_bits: u32, skew: u32) -> Option<heapless::Vec<u32, MAX_LIMBS>> {
    let limbs = q_bits.div_ceil(MAX_LIMB_BITS);
    let mut primes = heapless::Vec::new();
    for limb in 0..limbs {
        let gained = if limb == 0 { skew } else { 0 };
        let lost = if limb == limbs - 1 { skew } else { 0 };
        let bits = ((q_bits + limbs - 1 - limb) / limbs + gained).checked_sub(lost)?;
        if !(1..=MAX_LIMB_BITS).contains(&bits) {
            return None;
        }
        let candidates = ((1 << (bits - 1)) + 1..1 << bits).step_by(2 * n);
        let p = candidates.rev().find(|p| !primes.contains(p) && is_ntt_prime(n, *p))?;
        primes.push(p).ok()?;
    }
    Some(primes)
}

#[inline(never)]
fn product(primes: &[u32]) -> u128 {
    primes.iter().map(|&p| u128::from(p)).product()
}

fn is_ntt_prime(n: usize, p: u32) -> bool {
    (2..1 << MAX_LIMB_BITS).contains(&p)
        && p & (2 * n as u32 - 1) == 1
        && Modulus::new(p).is_prime()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn primality_agrees_with_trial_division() {
        let low = (1..1 << 22).step_by(2048);
        let high = ((1 << 30) - (1 << 20) + 1..1 << 30).step_by(2048);
        for p in low.chain(high) {
            let prime = p > 1 && (2..=u32::isqrt(p)).all(|d| p % d != 0);
            assert_eq!(is_ntt_prime(1024, p), prime, "{p}");
        }
    }

    #[test]
    fn every_width_has_primes_that_fill_it() {
        for n in [1024, 2048, 4096] {
            let limit = max_q_bits(n).unwrap();
            for q_bits in 20..=limit {
                let Some(primes) = ntt_primes(n, q_bits) else {
                    assert!((31..=34).contains(&q_bits), "n = {n}, {q_bits} bits");
                    continue;
                };
                let params = Params::new(n, &primes, 1).unwrap();
                assert_eq!(params.q_bits(), q_bits);
                assert_eq!(params.strip_bytes(), 4 * q_bits as usize);
                assert_eq!(primes.len() as u32, q_bits.div_ceil(30));
            }
            for q_bits in [0, 1, 5, 12, limit + 1, u32::MAX] {
                assert_eq!(ntt_primes(n, q_bits), None);
            }
        }
    }

    #[test]
    fn the_presets_split_evenly_and_hold_their_sums() {
        for (n, q_bits, width) in [(2048, 42, 21), (4096, 92, 23)] {
            let primes = ntt_primes(n, q_bits).unwrap();
            assert!(primes.iter().all(|p| p.ilog2() + 1 == width));
            assert!(product(&primes) > (1 << (q_bits - 1)) + (1 << 11));
        }
    }

    #[test]
    fn bad_parameters_are_refused_by_name() {
        let refusal = |n, primes: &[u32], delta| Params::new(n, primes, delta).unwrap_err();
        assert_eq!(refusal(512, &[12289], 1), ParamsError::Degree);
        assert_eq!(refusal(1024, &[], 1), ParamsError::Limbs);
        assert_eq!(refusal(4096, &[40961; 5], 1), ParamsError::Limbs);
        assert_eq!(refusal(2048, &[12289, 12289], 1), ParamsError::Prime(12289));
        assert_eq!(refusal(4096, &[12289], 1), ParamsError::Prime(12289));
        for p in [0, 1, 2, 4097, 12289 * 40961, 2_013_265_921, u32::MAX] {
            assert_eq!(refusal(2048, &[p], 1), ParamsError::Prime(p));
        }
        assert_eq!(refusal(1024, &[12289, 18433], 1), ParamsError::Insecure);
        for delta in [0, 12289, u128::MAX] {
            assert_eq!(refusal(1024, &[12289], delta), ParamsError::Delta);
        }
    }
}
