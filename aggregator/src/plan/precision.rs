//! Planning by the precision that is wanted, in place of a scheme and bits.

use super::{Options, Plan, PlanError, Scheme};

impl Plan {
    /// The cheapest plan whose [`error_bound`](Self::error_bound) is at most `error`.
    ///
    /// The options' bits are the least to take, and their scheme or preset, if any, is kept. Among
    /// plans of one cost BFV comes first, since its bound does not grow when clients are lost, and
    /// then the most bits.
    pub fn for_error(options: &Options, error: f64) -> Result<Self, PlanError> {
        if !(error.is_finite() && error > 0.0) {
            return Err(PlanError::ErrorBound(error));
        }
        let best = if options.preset.is_some() {
            Some(Self::new(options)?)
        } else {
            let first = search(options, options.scheme.unwrap_or(Scheme::Bfv), error)?;
            let second =
                options.scheme.is_none().then(|| search(options, Scheme::Ckks, error).ok());
            let plans = [Some(first), second.flatten()].into_iter().flatten();
            plans.filter(|plan| plan.error_bound() <= error).min_by_key(cost)
        };
        best.filter(|plan| plan.error_bound() <= error).ok_or(PlanError::ErrorTooSmall)
    }
}

fn cost(plan: &Plan) -> (u32, usize) {
    (plan.q_bits(), plan.n())
}

/// The cheapest plan of a scheme that is within `error`, or else the last that was tried.
fn search(options: &Options, scheme: Scheme, error: f64) -> Result<Plan, PlanError> {
    let with = |bits| Plan::new(&Options { bits: Some(bits), scheme: Some(scheme), ..*options });
    let mut plan = with(options.bits.unwrap_or(2))?;
    // A bit at best halves the bound, so none of these leaps too far.
    while plan.error_bound() > error {
        let short = (plan.error_bound() / error).log2() as u32;
        let Ok(finer) = with(plan.bits().saturating_add(short.max(1))) else { return Ok(plan) };
        plan = finer;
    }
    while let Some(finer) = with(plan.bits() + 1).ok().filter(|finer| cost(finer) == cost(&plan)) {
        plan = finer;
    }
    Ok(plan)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Preset;

    #[test]
    fn no_scheme_and_bits_reach_the_bound_for_less() {
        for (clients, max_weight) in [(3, 1), (8, 1000), (32, 1)] {
            let options = Options { max_weight, ..Options::new(clients, 100_000) };
            let with = |scheme, bits| {
                Plan::new(&Options { scheme: Some(scheme), bits: Some(bits), ..options })
            };
            let all = (2..=96).flat_map(|bits| [with(Scheme::Bfv, bits), with(Scheme::Ckks, bits)]);
            let all: Vec<Plan> = all.flatten().collect();
            for error in [10.0, 0.1, 1.5e-4, 2f64.powi(-13), 1e-7, 1e-13] {
                let plan = Plan::for_error(&options, error).unwrap();
                let least = all.iter().filter(|plan| plan.error_bound() <= error).map(cost).min();
                assert!(plan.error_bound() <= error);
                assert_eq!(Some(cost(&plan)), least, "{clients} clients, {error}");
            }
        }
    }

    #[test]
    fn bits_a_scheme_and_a_preset_narrow_the_search() {
        let options = Options::new(32, 1_000_000);
        let plan =
            |options| Plan::for_error(&options, 1.5e-4).map(|p| (p.scheme(), p.n(), p.q_bits()));
        assert_eq!(plan(options), Ok((Scheme::Ckks, 1024, 25)));
        assert_eq!(
            plan(Options { scheme: Some(Scheme::Bfv), ..options }),
            Ok((Scheme::Bfv, 2048, 30))
        );
        assert_eq!(plan(Options { bits: Some(16), ..options }), Ok((Scheme::Bfv, 2048, 30)));
        let preset = Options { preset: Some(Preset::Paper1), ..options };
        assert_eq!(plan(preset), Ok((Scheme::Bfv, 2048, 42)));
        assert_eq!(Plan::for_error(&preset, 1e-5), Err(PlanError::ErrorTooSmall));
        assert_eq!(Plan::for_error(&options, 1e-16), Err(PlanError::ErrorTooSmall));
        assert_eq!(Plan::for_error(&options, 0.0), Err(PlanError::ErrorBound(0.0)));
    }
}
