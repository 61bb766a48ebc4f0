//! Planning a round whose uploads leave out their low bits.
//!
//! `b_i` looks uniform whatever the update. So once the aggregator has added their mean, the `d` bits that
//! it lacks are an error of `d` fair steps, `±1/2, ±1, ±2, …`. Like the RLWE error, that is subgaussian
//! with its own variance, `(4^d - 1)/12`, and it is at most `(2^d - 1)/2`.

use super::numbers::{B, ring_degree, tail_bound, unit};
use super::{Options, Plan, PlanError, Scheme, dp_noise};
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::clause::Noise;
use ringsum_client::internals::compression::{Compression, GROUP, MAX_WHOLE};
use ringsum_client::internals::params::{MAX_LIMB_BITS, Params, STRIP, ntt_primes};
use ringsum_client::internals::scheme::JOINED_LIMBS;
use ringsum_client::{Finish, Policy};
use std::cmp::Reverse;
use std::ops::Range;

/// Under noise, the default error is the noise's deviation on the mean over this.
const DEVIATIONS_AN_ERROR: f64 = 20.0;

impl Plan {
    /// The plan with the fewest bits in an upload whose [`error_bound`](Self::error_bound) is at most
    /// `error`, or one with a bit more if that needs less workspace. Clients and trustees of releases
    /// without compression decline its rounds.
    ///
    /// With noise, `error` may be left out for a twentieth of the noise's deviation on the mean. The
    /// sums of the values in `exact` keep all their bits: list every integer and every digit. The options'
    /// bits are the least that those get.
    pub fn compressed(
        options: &Options,
        error: Option<f64>,
        exact: &[Range<usize>],
    ) -> Result<Self, PlanError> {
        if options.preset.is_some() || options.scheme == Some(Scheme::Bfv) {
            return Err(PlanError::CompressionScheme);
        }
        let bits = options.bits.unwrap_or(2);
        let mut outline =
            Self::new(&Options { scheme: Some(Scheme::Ckks), bits: Some(bits), ..*options })?;
        let error = error.or(default_error(options)).ok_or(PlanError::CompressionWithoutError)?;
        if !(error.is_finite() && error > 0.0) {
            return Err(PlanError::ErrorBound(error));
        }
        // The errors get a quarter of the chance of failure, the checks another, and DP noise the rest.
        let fresh = options.clients + noisy_trustees(&outline.terms);
        outline.rlwe_error = tail_bound(fresh, 4 * places(&outline.terms));
        outline.terms.unit = unit(Scheme::Ckks, outline.rlwe_error);
        let whole = whole_strips(exact, options.values);

        let best_in_ring = |q_bits: u32| {
            let n = ring_degree(q_bits);
            let params = Params::new(n, &ntt_primes(n, q_bits)?, 1).ok()?;
            let plans = (0..q_bits as u8).rev();
            let mut plans = plans.filter_map(|d| outline.dropping(options, params, d, &whole));
            plans.find(|plan| plan.bits >= bits && plan.error_bound() <= error)
        };
        let plans =
            Vec::from_iter((20..=JOINED_LIMBS as u32 * MAX_LIMB_BITS).filter_map(best_in_ring));
        let fewest =
            plans.iter().map(Self::sent_bits).min().ok_or(PlanError::CompressionTooFine)?;
        let near = plans.into_iter().filter(|plan| plan.sent_bits() <= fewest + 1);
        // A device's tensors take no wide round. Among equals, the widest ring has most room for integers.
        let cost = |plan: &Self| {
            let is_wide = plan.encoding().is_wide();
            (plan.device_workspace_bytes(), is_wide, plan.sent_bits(), Reverse(plan.q_bits()))
        };
        near.min_by_key(cost).ok_or(PlanError::CompressionTooFine)
    }

    /// The bits that a float takes in an upload: those of `q`, less any that are dropped.
    pub fn sent_bits(&self) -> u32 {
        self.q_bits() - self.terms.compression.map_or(0, |compression| compression.dropped())
    }

    /// Whether it is [compressed](Self::compressed).
    #[doc(hidden)]
    pub fn is_compressed(&self) -> bool {
        self.terms.compression.is_some()
    }

    /// Whether the sums of these values keep all their bits.
    pub(crate) fn keeps_exact(&self, values: &Range<usize>) -> bool {
        self.terms.compression.is_none_or(|short| short.shortened(strips_of(values)) == 0)
    }

    /// This plan in another ring, less `dropped` bits, with the largest plaintexts that the ring then
    /// holds. There is none if garbage would too often pass its checks.
    fn dropping(
        &self,
        options: &Options,
        params: Params,
        dropped: u8,
        whole: &[Range<u32>],
    ) -> Option<Self> {
        let terms = Terms { params, ..self.terms };
        let heaviest = u64::from(options.clients) * u64::from(options.max_weight);
        let errors = Errors::new(&terms, dropped.into(), options.clients, heaviest);
        // Garbage then passes in each place half of the time at most, and in a strip once in 2^32.
        let tolerance = (errors.on_check().ceil() as u128).checked_next_power_of_two()?;
        if tolerance >= params.q() / 4 {
            return None;
        }
        let compression = Compression::new(dropped, tolerance.ilog2() as u8, whole)?;

        let room = (params.q() / 2).checked_sub(errors.on_sum().ceil() as u128 + 1)?;
        let limit = largest_limit(options, heaviest, room)?;
        Some(Self {
            terms: Terms { limit, compression: Some(compression), ..terms },
            bits: (limit / terms.unit).checked_ilog2()? + 1,
            rlwe_error: self.rlwe_error,
            dp_noise: dp_noise::choose(options, limit).ok()?,
        })
    }
}

fn default_error(options: &Options) -> Option<f64> {
    let on_sum = options.noise? * options.clip * f64::from(options.trustees).sqrt();
    Some(on_sum / f64::from(options.clients) / DEVIATIONS_AN_ERROR)
}

/// The largest plaintext for which `room` holds the heaviest sum, and any DP noise.
fn largest_limit(options: &Options, heaviest: u64, room: u128) -> Option<u128> {
    let Some(multiplier) = options.noise else { return Some(room / u128::from(heaviest)) };
    // The room for noise grows in step with `σ`, which is rounded up.
    let for_each_sigma =
        dp_noise::room(options, Noise { bound: 1, sigma: 1 << 20 }) as f64 / 2f64.powi(20);
    let limit =
        (room as f64 - for_each_sigma - 2.0) / (heaviest as f64 + multiplier * for_each_sigma);
    let limit = limit as u128;
    let noise = dp_noise::choose(options, limit).ok()??;
    (limit * u128::from(heaviest) + dp_noise::room(options, noise) <= room).then_some(limit)
}

/// The strips that hold these values. The weight comes before the first.
fn strips_of(values: &Range<usize>) -> Range<u32> {
    let first = ((values.start + 1) / STRIP) as u32;
    if values.is_empty() { first..first } else { first..(values.end / STRIP) as u32 + 1 }
}

/// The strips of the weight and of the `exact` values, joined across the narrowest gaps until a clause
/// can list them.
fn whole_strips(exact: &[Range<usize>], values: usize) -> Vec<Range<u32>> {
    let within = exact.iter().map(|range| range.start..range.end.min(values));
    let mut strips =
        Vec::from_iter(within.filter(|range| !range.is_empty()).map(|range| strips_of(&range)));
    strips.sort_by_key(|range| range.start);
    let (mut gaps, mut end) = (Vec::new(), 1);
    for range in strips {
        if range.start > end {
            gaps.push(end..range.start);
        }
        end = end.max(range.end);
    }
    gaps.sort_by_key(|gap| Reverse(gap.len()));
    gaps.truncate(MAX_WHOLE - 1);
    gaps.sort_by_key(|gap| gap.start);
    let starts = [0].into_iter().chain(gaps.iter().map(|gap| gap.end));
    let ends = gaps.iter().map(|gap| gap.start).chain([end]);
    starts.zip(ends).map(|(start, end)| start..end).collect()
}

fn places(terms: &Terms) -> usize {
    terms.strips() as usize * STRIP
}

fn noisy_trustees(terms: &Terms) -> u32 {
    if terms.is_noisy() { terms.graph.degree.into() } else { 0 }
}

/// What keeps one place of a sum from the sum of the plaintexts, in steps of those.
pub(super) struct Errors {
    /// The deviations that some place of a round passes with chance below `2^-66`.
    tail: f64,
    /// The most strips that a check is added up with, itself among them.
    group: f64,
    /// The number of RLWE errors.
    fresh: f64,
    /// The number of remainders that count once. Each is the dropped bits of one `b_i` or `h_i`.
    remainders: f64,
    /// Whether every `b_i` and `h_i` may have one. The last then follows from the others.
    is_closed: bool,
    /// `Σ λ_i` and a bound on `Σ λ_i²`, over the remainders that count `λ_i` times.
    lambdas: f64,
    lambda_squares: f64,
    /// The values that a remainder can have: `2^d`.
    span: f64,
    q: f64,
}

impl Errors {
    pub fn new(terms: &Terms, dropped: u32, roster: u32, total_weight: u64) -> Self {
        let is_closed = terms.policy != Policy::Trustee && terms.finish == Finish::Share;
        let lambdas = if terms.public_weights { total_weight as f64 } else { 0.0 };
        let documents = u32::from(is_closed) + u32::from(!terms.public_weights);
        let exponent = (2.0 * places(terms) as f64).ln() + 66.0 * std::f64::consts::LN_2;
        Self {
            tail: (2.0 * exponent).sqrt(),
            group: f64::from(terms.strips().min(GROUP) + 1),
            fresh: f64::from(roster + noisy_trustees(terms)),
            remainders: f64::from(documents * roster),
            is_closed,
            lambdas,
            lambda_squares: lambdas * f64::from(terms.max_weight),
            span: 2f64.powi(dropped as i32),
            q: terms.params.q() as f64,
        }
    }

    /// The deviation of the RLWE errors and of this many remainders. One that depends on the others adds
    /// its deviation, not its variance.
    fn deviation(&self, remainders: f64) -> f64 {
        let variance = (self.span * self.span - 1.0) / 12.0;
        let dependent = if self.is_closed { variance.sqrt() } else { 0.0 };
        (self.fresh * f64::from(B) / 2.0 + remainders * variance).sqrt() + dependent
    }

    /// `q` is no multiple of `2^d`, so once in `q/2^d` a remainder is not uniform.
    fn skew(&self, remainders: f64) -> f64 {
        remainders * self.span * self.span / self.q
    }

    /// A bound for every place of a sum. Public weights may be so uneven that their remainders do not
    /// average out, so those count at their worst. Half a step is for rounding the remainders' mean.
    pub fn on_sum(&self) -> f64 {
        let largest = (self.span - 1.0) / 2.0;
        let likely = self.tail * self.deviation(self.remainders) + self.skew(self.remainders);
        let rlwe = self.tail * (self.fresh * f64::from(B) / 2.0).sqrt();
        let worst = self.remainders * largest + rlwe.min(self.fresh * f64::from(B));
        likely.min(worst) + self.lambdas * largest + 0.5
    }

    /// A bound for every place of a group added up with its check.
    fn on_check(&self) -> f64 {
        let deviation = self.deviation(self.remainders + self.lambda_squares);
        let bias = self.skew(self.remainders + self.lambdas) + 0.5;
        self.tail * self.group.sqrt() * deviation + self.group * bias
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Preset;
    use ringsum_client::Announcement;
    use ringsum_client::internals::wire::Doc;

    fn with_trustee(clients: u32, values: usize) -> Options {
        Options { policy: Policy::Trustee, ..Options::new(clients, values) }
    }

    #[test]
    fn every_plan_holds_its_largest_sum_and_passes_the_clients_checks() {
        let mut planned = 0;
        for (clients, max_weight) in [(3, 1), (10, 60_000), (200, 1), (100_000, 1)] {
            let weighted = Options { max_weight, ..with_trustee(clients, 5000) };
            let strict = Options { policy: Policy::Strict, ..weighted };
            let noisy = Options { noise: Some(1.5), trustees: 3, ..weighted };
            for options in [weighted, strict, Options { public_weights: true, ..strict }, noisy] {
                for error in [100.0, 0.1, 1e-3, 1e-6, 1e-9] {
                    let Ok(plan) = Plan::compressed(&options, Some(error), &[]) else { continue };
                    let terms = Terms { clauses: 1, ..plan.terms };
                    let heaviest = u64::from(clients) * u64::from(max_weight);
                    let noise = plan.dp_noise.map_or(0, |noise| dp_noise::room(&options, noise));
                    let slack = u128::from(plan.slack(clients, heaviest));
                    let most = terms.limit * u128::from(heaviest) + slack + noise;
                    assert!(2 * most < terms.params.q() && most < 1 << (8 * terms.width() - 1));
                    assert!(
                        plan.error_bound() <= error && 2 * u128::from(plan.rlwe_error) < terms.unit
                    );
                    let compression = terms.compression.unwrap();
                    assert!(4 << compression.tolerance() < terms.params.q());
                    Announcement::parse(&terms.emit()).unwrap().compress(&compression).unwrap();
                    planned += 1;
                }
            }
        }
        assert!(planned > 50, "{planned}");
    }

    #[test]
    fn checks_add_at_most_2_percent_from_50_strips_on() {
        let terms = Plan::compressed(&with_trustee(3, 1), Some(0.1), &[]).unwrap().terms;
        for strips in 50..1000 {
            let terms = Terms { values: strips * 32 - 1, ..terms };
            assert!(100 * terms.records(Doc::Upload) <= 102 * strips);
        }
    }

    /// The exact distribution of the summed remainders and RLWE errors, against the bound.
    #[test]
    fn the_bound_on_a_place_fails_less_than_once_in_2_to_the_66_rounds() {
        let terms = Plan::new(&with_trustee(100, 1000)).unwrap().terms;
        let (dropped, roster) = (5, 100);
        // Each fair step, as the difference between its two outcomes.
        let steps = (0..dropped).map(|bit| 1 << bit).chain([1; 2 * B as usize]);
        let mut mass = vec![1.0];
        for step in (0..roster).flat_map(|_| steps.clone()) {
            let at = |index: Option<usize>| index.and_then(|index| mass.get(index)).unwrap_or(&0.0);
            let next =
                (0..mass.len() + step).map(|x| (at(Some(x)) + at(x.checked_sub(step))) / 2.0);
            mass = next.collect();
        }
        let bound = Errors::new(&terms, dropped, roster, roster.into()).on_sum();
        let centre = (mass.len() - 1) as f64 / 2.0;
        let beyond = mass.iter().enumerate().filter(|(x, _)| (*x as f64 - centre).abs() > bound);
        let chance = beyond.map(|(_, mass)| mass).sum::<f64>() * places(&terms) as f64;
        assert!((-80.0..-66.0).contains(&chance.log2()), "{}", chance.log2());
    }

    #[test]
    fn under_noise_the_default_error_is_a_twentieth_of_the_deviation() {
        let options = Options { noise: Some(2.0), trustees: 4, ..with_trustee(1000, 650) };
        let plan = Plan::compressed(&options, None, &[]).unwrap();
        let share = plan.error_bound() / (plan.sum_deviation().unwrap() / 1000.0);
        assert!((0.01..=0.05).contains(&share), "{share}");
    }

    #[test]
    fn exact_values_are_in_whole_strips_and_the_widest_gaps_are_kept() {
        assert_eq!(whole_strips(&[], 1000), [Range { start: 0, end: 1 }]);
        assert_eq!(
            whole_strips(&[990..2000, 30..32, 127..159, 500..500], 1000),
            [0..2, 4..5, 30..32]
        );
        let spread = Vec::from_iter((1..=9).map(|i| 64 * i * i..64 * i * i + 1));
        let whole = whole_strips(&spread, 10_000);
        assert_eq!(whole, [0..9, 18..19, 32..33, 50..51, 72..73, 98..99, 128..129, 162..163]);
    }

    #[test]
    fn what_cannot_be_compressed_is_refused() {
        let options = Options::new(32, 10);
        let refusal = |options, error| Plan::compressed(&options, error, &[]).unwrap_err();
        assert_eq!(refusal(options, None), PlanError::CompressionWithoutError);
        assert_eq!(refusal(options, Some(-1.0)), PlanError::ErrorBound(-1.0));
        assert_eq!(refusal(options, Some(1e-15)), PlanError::CompressionTooFine);
        let exact = Options { scheme: Some(Scheme::Bfv), ..options };
        for options in [exact, Options { preset: Some(Preset::Paper2), ..options }] {
            assert_eq!(refusal(options, Some(0.1)), PlanError::CompressionScheme);
        }
    }
}
