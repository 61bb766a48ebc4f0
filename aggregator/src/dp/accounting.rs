//! The cost of a round in zero-concentrated differential privacy, and its conversion to `(ε, δ)`, after
//! Canonne, Kamath and Steinke, *The Discrete Gaussian for Differential Privacy* (2020).

use ringsum_client::internals::clause::Noise;

/// A device's privacy loss `ρ` under zCDP, in fixed point. Costs are rounded up, and budgets down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rho(pub(crate) u64);

impl Rho {
    const FRACTION_BITS: u32 = 40;
    /// All that is too much to count. No budget reaches it.
    const UNBOUNDED: Self = Self(u64::MAX);

    /// `ρ = D² / (2σ²)`: the cost of a round, against replacing the device's update by zeros.
    pub(crate) fn of(Noise { bound, sigma }: Noise) -> Self {
        let above = u128::from(bound).pow(2);
        let below = 2 * u128::from(sigma).pow(2);
        u64::try_from((above << Self::FRACTION_BITS).div_ceil(below)).map_or(Self::UNBOUNDED, Self)
    }

    /// The most that keeps a device within `(ε, δ)`. Returns `None` unless `ε` is positive and finite,
    /// and `δ` is between 0 and 1.
    pub fn budget(epsilon: f64, delta: f64) -> Option<Self> {
        let grow = |found: u64, bit: u32| {
            if Self(found | 1 << bit).epsilon(delta) <= epsilon { found | 1 << bit } else { found }
        };
        let is_sound = epsilon > 0.0 && epsilon.is_finite() && delta > 0.0 && delta < 1.0;
        is_sound.then(|| Self((0..63).rev().fold(0, grow)))
    }

    /// Its fixed-point form, to store.
    #[doc(hidden)]
    pub fn to_bits(self) -> u64 {
        self.0
    }

    /// The inverse of [`Self::to_bits`].
    #[doc(hidden)]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The cost of both.
    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// The cost of this many such rounds.
    #[must_use]
    pub fn times(self, rounds: u64) -> Self {
        Self(self.0.saturating_mul(rounds))
    }

    /// `ρ`.
    pub fn get(self) -> f64 {
        if self == Self::UNBOUNDED {
            f64::INFINITY
        } else {
            self.0 as f64 / 2f64.powi(Self::FRACTION_BITS as i32)
        }
    }

    /// The `ε` that this gives at a `δ` between 0 and 1, by the tight conversion:
    /// `min over α > 1 of αρ + ln(1 - 1/α) - ln(αδ) / (α - 1)`.
    pub fn epsilon(self, delta: f64) -> f64 {
        let rho = self.get();
        if rho == 0.0 || rho.is_infinite() {
            return rho;
        }
        // With `x = α - 1`, the slope is `ρ + ln(αδ) / x²`, which is zero once. Any `α` gives a true
        // bound, so the search need not be exact.
        let (mut low, mut high) = (1e-12f64, 1e12f64);
        for _ in 0..64 {
            let x = (low * high).sqrt();
            if rho * x * x + x.ln_1p() + delta.ln() < 0.0 {
                low = x;
            } else {
                high = x;
            }
        }
        let x = high;
        ((1.0 + x) * rho - (1.0 / x).ln_1p() - (x.ln_1p() + delta.ln()) / x).max(0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rho(multiplier: f64, rounds: u64) -> Rho {
        Rho::of(Noise { bound: 1 << 20, sigma: (multiplier * f64::from(1 << 20)) as u64 })
            .times(rounds)
    }

    /// `δ(ε)` of the discrete Gaussian for one value that moves by `bound`, summed term by term.
    fn exact_delta(sigma: f64, bound: f64, epsilon: f64) -> f64 {
        let mass = |x: f64| (-x * x / (2.0 * sigma * sigma)).exp();
        let points = || (-2000..2000).map(f64::from);
        let excess = points().map(|x| (mass(x) - epsilon.exp() * mass(x + bound)).max(0.0));
        excess.sum::<f64>() / points().map(mass).sum::<f64>()
    }

    #[test]
    fn epsilon_is_never_below_the_exact_one_and_is_the_least_of_the_conversion() {
        for (bound, sigma) in [(1, 1), (2, 1), (1, 4), (3, 10), (7, 100)] {
            for delta in [1e-3, 1e-6, 1e-10] {
                let rho = Rho::of(Noise { bound, sigma });
                let epsilon = rho.epsilon(delta);
                assert!(exact_delta(sigma as f64, bound as f64, epsilon) <= delta);
                let at =
                    |a: f64| a * rho.get() + (1.0 - 1.0 / a).ln() - (a * delta).ln() / (a - 1.0);
                let least =
                    (101..50_000).map(|a| at(f64::from(a) / 100.0)).fold(f64::MAX, f64::min);
                assert!(epsilon <= least + 1e-12 && epsilon > 0.999 * least, "{epsilon} {least}");
            }
        }
        // The figure of Google's `dp-accounting`.
        assert!((rho(2.0, 20).epsilon(1e-5) - 12.30).abs() < 0.005);
    }

    #[test]
    fn a_budget_is_the_most_that_stays_within_epsilon() {
        for epsilon in [0.01, 1.0, 12.3, 1000.0] {
            let budget = Rho::budget(epsilon, 1e-6).unwrap();
            assert!(
                budget.epsilon(1e-6) <= epsilon && budget.plus(Rho(1000)).epsilon(1e-6) > epsilon
            );
        }
        let bad = [(0.0, 0.1), (f64::NAN, 0.1), (f64::INFINITY, 0.1), (1.0, 0.0), (1.0, 1.0)];
        assert!(bad.iter().all(|&(epsilon, delta)| Rho::budget(epsilon, delta).is_none()));
    }

    #[test]
    fn costs_round_up_and_never_wrap() {
        assert_eq!(Rho::of(Noise { bound: 1, sigma: 1 << 48 }), Rho(1));
        assert_eq!(Rho::of(Noise { bound: 1 << 40, sigma: 1 }), Rho::UNBOUNDED);
        assert_eq!(rho(1.0, u64::MAX).plus(Rho(1)).epsilon(1e-6), f64::INFINITY);
        assert!(Rho::budget(1e300, 1e-6).unwrap() < Rho::UNBOUNDED);
    }
}
