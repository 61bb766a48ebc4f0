//! The degree `k` and threshold `t` of a `resilient` round, after Bell et al. (CCS 2020).

use ringsum_client::internals::shamir::MAX_SHARES;

/// The chance that privacy fails stays below `2^-40`.
const PRIVACY: f64 = 1.0 / (1u64 << 40) as f64;
/// The chance that a secret cannot be rebuilt stays below `2^-20`.
const RECOVERY: f64 = 1.0 / (1u64 << 20) as f64;

fn ln_choose(n: u32, k: u32) -> f64 {
    (0..k).map(|i| (f64::from(n - i) / f64::from(k - i)).ln()).sum()
}

/// The chance of each number of marked clients among `k` drawn from `all`.
fn hypergeometric(all: u32, marked: u32, k: u32) -> Vec<f64> {
    let total = ln_choose(all, k);
    let chance = |x: u32| {
        let possible = x <= marked && k - x <= all - marked;
        possible.then(|| (ln_choose(marked, x) + ln_choose(all - marked, k - x) - total).exp())
    };
    (0..=k).map(|x| chance(x).unwrap_or(0.0)).collect()
}

/// The least `k`, and its largest `t`, that withstand these fractions of corrupt and lost clients.
pub(super) fn choose(clients: u32, corrupt: f64, lost: f64) -> Option<(u16, u16)> {
    let size = f64::from(clients);
    let others = clients - 1;
    // The nudge keeps 0.3 · 10 from rounding down to 2.
    let count = |fraction: f64| ((fraction * size + 1e-9) as u32).min(others);
    let degrees = (2..=others.min(MAX_SHARES.into())).filter(|&k| k % 2 == 0 || k == others);
    degrees.into_iter().find_map(|k| {
        let live = hypergeometric(others, others - count(lost), k);
        let recoverable = |&t: &usize| size * live[..t].iter().sum::<f64>() < RECOVERY;
        // A threshold of 1 would hand each neighbour the secret itself.
        let t = (2..=k as usize).take_while(recoverable).last()?;
        let exposed: f64 = hypergeometric(others, count(corrupt), k)[t..].iter().sum();
        let split = if k == others { 0.0 } else { (corrupt + lost).powf(f64::from(k) / 2.0) };
        (size * (exposed + split) < PRIVACY).then_some((k as u16, t as u16))
    })
}

#[cfg(test)]
mod tests {
    use super::choose;

    /// The expected values come from the same bounds in exact rational arithmetic.
    #[test]
    fn degrees_and_thresholds_match_exact_arithmetic() {
        assert_eq!(choose(3, 0.1, 0.3), Some((2, 2)));
        assert_eq!(choose(8, 0.1, 0.3), Some((7, 5)));
        assert_eq!(choose(32, 0.1, 0.3), Some((31, 22)));
        assert_eq!(choose(100, 0.1, 0.3), Some((72, 42)));
        assert_eq!(choose(1_000, 0.1, 0.3), Some((88, 36)));
        assert_eq!(choose(10_000, 0.1, 0.3), Some((106, 43)));
        assert_eq!(choose(10_000, 0.05, 0.1), Some((42, 22)));
    }

    #[test]
    fn fractions_that_no_graph_withstands_have_none() {
        assert_eq!(choose(32, 0.5, 0.5), None);
        assert_eq!(choose(10_000, 0.4, 0.4), None);
    }
}
