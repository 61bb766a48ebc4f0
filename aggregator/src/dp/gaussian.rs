//! The discrete Gaussian, exactly and with no floating point: algorithms 1 to 3 of Canonne, Kamath and
//! Steinke. With a whole `σ` of at most 2^48, every fraction fits 128 bits.
//!
//! Its time depends on what it draws, which is why a trustee's answer is delayed (rule 21).

use ringsum_client::rand_core::CryptoRng;

/// Draws integers `x` with odds `exp(-x² / 2σ²)`.
pub(crate) struct Gaussian<'a, R> {
    sigma: u128,
    rng: &'a mut R,
}

impl<'a, R: CryptoRng> Gaussian<'a, R> {
    pub fn new(sigma: u64, rng: &'a mut R) -> Self {
        Self { sigma: sigma.into(), rng }
    }

    /// Uniform below `n`, by rejection.
    fn below(&mut self, n: u128) -> u128 {
        let mask = n.next_power_of_two() - 1;
        loop {
            let drawn = match mask.count_ones() {
                0 => 0,
                1..=32 => self.rng.next_u32().into(),
                33..=64 => self.rng.next_u64().into(),
                _ => u128::from(self.rng.next_u64()) << 64 | u128::from(self.rng.next_u64()),
            };
            if drawn & mask < n {
                return drawn & mask;
            }
        }
    }

    /// True with chance `exp(-n/d)`, for `n ≤ d`: if the first failure among chances `n/(d·k)` is at
    /// an odd `k`.
    fn exp_of_fraction(&mut self, n: u128, d: u128) -> bool {
        let mut k = 1;
        while self.below(k) == 0 && self.below(d) < n {
            k += 1;
        }
        k % 2 == 1
    }

    /// True with chance `exp(-n/d)`.
    fn exp(&mut self, n: u128, d: u128) -> bool {
        (0..n / d).all(|_| self.exp_of_fraction(1, 1)) && self.exp_of_fraction(n % d, d)
    }

    /// The size and the sign of a discrete Laplace of scale `σ`.
    fn laplace(&mut self) -> (u128, bool) {
        loop {
            let mut size = self.below(self.sigma);
            if !self.exp_of_fraction(size, self.sigma) {
                continue;
            }
            while self.exp_of_fraction(1, 1) {
                size += self.sigma;
            }
            let is_negative = self.below(2) == 1;
            if size > 0 || !is_negative {
                return (size, is_negative);
            }
        }
    }

    pub fn draw(&mut self) -> i128 {
        loop {
            let (size, is_negative) = self.laplace();
            // To saturate would take 2^16 successes in a row at a chance of 1/e each.
            let distance = size.abs_diff(self.sigma).saturating_pow(2);
            if self.exp(distance, 2 * self.sigma * self.sigma) {
                return if is_negative { -(size as i128) } else { size as i128 };
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::SeedableRng;
    use rand::rngs::StdRng;

    const SAMPLES: usize = 200_000;

    fn samples(sigma: u64) -> Vec<i128> {
        let mut rng = StdRng::seed_from_u64(sigma);
        let mut gaussian = Gaussian::new(sigma, &mut rng);
        (0..SAMPLES).map(|_| gaussian.draw()).collect()
    }

    /// Fails if Pearson's χ² is five standard deviations above its mean.
    fn assert_follows(buckets: impl Iterator<Item = usize>, odds: &[f64]) {
        let mut counts = vec![0.0; odds.len()];
        buckets.for_each(|bucket| counts[bucket] += 1.0);
        let scale = SAMPLES as f64 / odds.iter().sum::<f64>();
        let term = |(count, odds): (&f64, &f64)| (count - odds * scale).powi(2) / (odds * scale);
        let (chi, freedom) =
            (counts.iter().zip(odds).map(term).sum::<f64>(), odds.len() as f64 - 1.0);
        assert!(chi < freedom + 5.0 * (2.0 * freedom).sqrt(), "χ² = {chi}, with {freedom} degrees");
    }

    #[test]
    fn at_small_scales_each_integer_has_its_mass() {
        for sigma in [1, 2, 3, 10] {
            let edge = 4 * i128::from(sigma);
            let bucket = |x: i128| (x.clamp(-edge, edge) + edge) as usize;
            let mut odds = vec![0.0; bucket(edge) + 1];
            for x in -200..=200 {
                odds[bucket(x)] += (-((x * x) as f64) / (2 * sigma * sigma) as f64).exp();
            }
            assert_follows(samples(sigma).into_iter().map(bucket), &odds);
        }
    }

    #[test]
    fn at_large_scales_the_shape_is_normal_and_the_low_bits_are_uniform() {
        for sigma in [1_000_003, (1 << 32) + 1, 1 << 48] {
            let bucket = |x: f64| ((x * 8.0).floor().clamp(-32.0, 31.0) + 32.0) as usize;
            let mut odds = [0.0; 64];
            for x in (-80_000..80_000).map(|step| (f64::from(step) + 0.5) / 8000.0) {
                odds[bucket(x)] += (-x * x / 2.0).exp();
            }
            let samples = samples(sigma);
            assert_follows(samples.iter().map(|&x| bucket(x as f64 / sigma as f64)), &odds);
            assert_follows(samples.iter().map(|&x| x.rem_euclid(256) as usize), &[1.0; 256]);
        }
    }
}
