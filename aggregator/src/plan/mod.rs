//! The planner: the cheapest parameters that hold the largest sum a round can have.

mod compression;
mod degree;
mod dp_noise;
mod numbers;
mod options;
mod precision;
mod traffic;

pub use options::{Options, PlanError, Preset, Scheme};
pub use traffic::{Attached, Pace};

use crate::dp::Rho;
use compression::Errors;
use numbers::Numbers;
use ringsum_client::internals::announcement::{Keying, MAX_SEATS, MAX_VALUES, Terms};
use ringsum_client::internals::clause::Noise;
use ringsum_client::internals::graph::{Graph, MAX_NEIGHBOURS};
use ringsum_client::internals::keys::ticket::MAX_TRUSTEES;
use ringsum_client::{Encoding, Finish, Policy};

/// The parameters of a round. No input that they accept can wrap the sum.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The announcement, but for what only [`Spec`](crate::Spec) knows.
    pub(crate) terms: Terms,
    pub(crate) bits: u32,
    /// The bound on the summed RLWE error.
    pub(crate) rlwe_error: u32,
    /// The noise that trustees add for differential privacy, if they do.
    pub(crate) dp_noise: Option<Noise>,
}

fn check(options: &Options) -> Result<(), PlanError> {
    let &Options { clients, values, clip, corrupt, lost, min_roster, .. } = options;
    let is_strict = options.policy == Policy::Strict;
    let has_trustees = options.policy == Policy::Trustee;
    if min_roster < 3 {
        Err(PlanError::FloorTooLow(min_roster))
    } else if clients < min_roster {
        Err(PlanError::TooFewClients { clients, least: min_roster })
    } else if clients > MAX_SEATS {
        Err(PlanError::TooManyClients { clients, most: MAX_SEATS })
    } else if is_strict && clients as usize > MAX_NEIGHBOURS + 1 {
        Err(PlanError::TooManyForStrict { clients, most: MAX_NEIGHBOURS as u32 + 1 })
    } else if values > MAX_VALUES as usize {
        Err(PlanError::TooManyValues { values, most: MAX_VALUES })
    } else if !(1e-100..=1e100).contains(&clip) {
        Err(PlanError::Clip(clip))
    } else if let Some(bits) = options.bits.filter(|bits| !(2..=96).contains(bits)) {
        Err(PlanError::Bits(bits))
    } else if options.max_weight == 0 {
        Err(PlanError::NoWeight)
    } else if !(corrupt >= 0.0 && lost >= 0.0 && corrupt + lost < 1.0) {
        Err(PlanError::Fractions)
    } else if has_trustees && !(1..=MAX_TRUSTEES).contains(&options.trustees.into()) {
        Err(PlanError::Trustees(options.trustees))
    } else if has_trustees && (options.public_weights || options.hidden_output) {
        Err(PlanError::TrusteeMode)
    } else if options.public_weights && !(is_strict && options.finish == Finish::Share) {
        Err(PlanError::PublicWeightsLeak)
    } else {
        Ok(())
    }
}

impl Plan {
    /// Plans a round, or says what to change.
    pub fn new(options: &Options) -> Result<Self, PlanError> {
        check(options)?;
        dp_noise::check(options)?;
        let &Options { clients, corrupt, lost, .. } = options;
        let Numbers { params, bits, rlwe_error, limit, unit } = Numbers::new(options)?;
        let dp_noise = dp_noise::choose(options, limit)?;
        let (degree, threshold) = match options.policy {
            Policy::Strict => (clients as u16 - 1, 2),
            Policy::Trustee => (options.trustees.into(), options.trustees.into()),
            _ => degree::choose(clients, corrupt, lost)
                .ok_or(PlanError::NoGraph { corrupt, lost })?,
        };
        let finish = match options.policy {
            Policy::Trustee if dp_noise.is_some() => Finish::Share,
            Policy::Trustee => Finish::Key,
            _ => options.finish,
        };
        let terms = Terms {
            round: 1,
            seed: [0; 32],
            clauses: 0,
            params,
            values: options.values as u32,
            shapes: [0; 32],
            layout_len: 0,
            model_len: 0,
            model: [0; 32],
            clip: options.clip,
            limit,
            unit,
            max_weight: options.max_weight,
            graph: Graph { seats: clients, degree },
            threshold,
            min_roster: options.min_roster,
            policy: options.policy,
            finish,
            public_weights: options.public_weights,
            output: options.hidden_output.then_some(0),
            keying: Keying::Fresh,
            compression: None,
        };
        Ok(Self { terms, bits, rlwe_error, dp_noise })
    }

    /// The number of seats.
    pub fn clients(&self) -> u32 {
        self.terms.graph.seats
    }

    /// The number of values in an update.
    pub fn values(&self) -> usize {
        self.terms.values as usize
    }

    /// The scheme.
    pub fn scheme(&self) -> Scheme {
        if self.terms.params.delta() == 1 { Scheme::Ckks } else { Scheme::Bfv }
    }

    /// The policy.
    pub fn policy(&self) -> Policy {
        self.terms.policy
    }

    /// The finish. Under `trustee` it is the trustees', who send shares just if they add noise.
    pub fn finish(&self) -> Finish {
        self.terms.finish
    }

    /// The ring degree.
    pub fn n(&self) -> usize {
        self.terms.params.n()
    }

    /// The primes whose product is `q`.
    pub fn primes(&self) -> &[u32] {
        self.terms.params.primes()
    }

    /// The bits of `q`, which each value takes on the wire unless some are [dropped](Self::sent_bits).
    pub fn q_bits(&self) -> u32 {
        self.terms.params.q_bits()
    }

    /// The signed bits that an integer input may have.
    pub fn bits(&self) -> u32 {
        self.bits
    }

    /// How numbers become plaintexts.
    pub fn encoding(&self) -> Encoding {
        self.terms.encoding()
    }

    /// The number of trustees; 0 under another policy.
    pub fn trustees(&self) -> usize {
        if self.policy() == Policy::Trustee { self.terms.graph.degree.into() } else { 0 }
    }

    /// The fewest updates that the sum may have.
    fn min_roster(&self) -> u32 {
        self.terms.min_roster
    }

    /// The degree `k` of the graph; under `trustee`, the number of trustees.
    pub fn neighbours(&self) -> u32 {
        self.terms.graph.degree.into()
    }

    /// The least number of surviving neighbours: under `resilient`, Shamir's `t`.
    pub fn threshold(&self) -> u32 {
        self.terms.threshold.into()
    }

    /// The fewest clients that, together with the aggregator, can read an update in a full round.
    /// Under `resilient` they must all be that client's neighbours. Under `trustee` they fill the floor.
    #[doc(hidden)]
    pub fn colluders(&self) -> u32 {
        match self.policy() {
            Policy::Resilient => self.threshold(),
            Policy::Trustee => self.min_roster() - 1,
            _ => self.clients() - 1,
        }
    }

    /// Whether the graph withstands these thousandths of the seats being corrupt, as a client with
    /// that [floor](ringsum_client::Settings::min_corrupt) judges it.
    #[doc(hidden)]
    pub fn withstands(&self, thousandths: u16) -> bool {
        let Terms { graph, threshold, policy, .. } = self.terms;
        policy != Policy::Resilient || graph.withstands(threshold, thousandths)
    }

    /// The bound on the summed RLWE error `Σ ẽ_i`, which is not the noise of differential privacy.
    /// Under CKKS a sum of plaintexts is off by at most this, unless it has lost bits to compression.
    #[doc(alias = "rlwe_error")]
    pub fn noise_bound(&self) -> u32 {
        self.rlwe_error
    }

    /// The most that a sum of floats' plaintexts is off, over a roster of this size and weight.
    #[doc(hidden)]
    pub fn slack(&self, roster: u32, total_weight: u64) -> u64 {
        match &self.terms.compression {
            Some(compression) => {
                let errors = Errors::new(&self.terms, compression.dropped(), roster, total_weight);
                errors.on_sum().ceil() as u64
            }
            None if self.scheme() == Scheme::Ckks => self.rlwe_error.into(),
            None => 0,
        }
    }

    /// The most that a weighted sum of floats can be off in `f64`, clipping aside. For the weighted
    /// mean, divide by the total weight.
    pub fn sum_error_bound(&self, total_weight: u64) -> f64 {
        let clip = self.terms.clip;
        let weight = total_weight as f64;
        // No client on the roster of a compressed round weighs less than 1.
        let slack = self.slack(total_weight.min(self.clients().into()) as u32, total_weight) as f64;
        // Half a step for each unit of weight, or a whole one where values are rounded towards zero;
        // the RLWE error and any dropped bits; and eight roundings of `f64` arithmetic.
        let rounding = if self.dp_noise.is_some() { weight } else { weight / 2.0 };
        clip / self.terms.limit as f64 * (rounding + slack) + 4.0 * f64::EPSILON * clip * weight
    }

    /// This plan with no more seats than a roster has filled. Under compression its error bounds are lower.
    #[doc(hidden)]
    #[must_use]
    pub fn for_roster(&self, size: usize) -> Self {
        let mut plan = self.clone();
        plan.terms.graph.seats = self.clients().min(size as u32);
        plan
    }

    /// The most that the mean of all clients can be off in `f64`, clipping aside.
    pub fn error_bound(&self) -> f64 {
        self.sum_error_bound(self.clients().into()) / f64::from(self.clients())
    }

    /// What the round costs each device on its roster, if it has noise.
    pub fn cost(&self) -> Option<Rho> {
        self.dp_noise.map(Rho::of)
    }

    /// The standard deviation of all the trustees' noise on each value of the sum, if there is any.
    /// For the mean, divide by the size of the roster. The error bounds leave it aside.
    #[doc(hidden)]
    pub fn sum_deviation(&self) -> Option<f64> {
        let step = self.terms.clip / self.terms.limit as f64;
        self.dp_noise.map(|noise| noise.sigma as f64 * (self.trustees() as f64).sqrt() * step)
    }

    /// The smallest frame that a client needs.
    pub fn min_frame(&self) -> usize {
        self.terms.min_frame()
    }

    /// The bytes of workspace that a device needs: two polynomials.
    pub fn device_workspace_bytes(&self) -> usize {
        2 * self.n() * self.primes().len() * size_of::<u32>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringsum_client::Announcement;

    fn plan(
        clients: u32,
        values: usize,
        change: impl FnOnce(&mut Options),
    ) -> Result<Plan, PlanError> {
        let mut options = Options::new(clients, values);
        change(&mut options);
        Plan::new(&options)
    }

    #[test]
    fn sixteen_bits_take_one_limb_for_32_clients_and_43_bits_for_10_000() {
        let small = plan(32, 16_384_000, |o| o.bits = Some(16)).unwrap();
        assert_eq!((small.n(), small.q_bits(), small.primes().len()), (2048, 30, 1));
        let large = plan(10_000, 10_000, |o| o.bits = Some(16)).unwrap();
        assert_eq!((large.n(), large.q_bits()), (2048, 43));
        assert_eq!(plan(6, 650, |o| o.bits = Some(14)).unwrap().n(), 1024);
    }

    #[test]
    fn presets_are_the_papers() {
        use Preset::*;
        let expected = [(Paper1, 2048, 42, 15), (Paper2, 2048, 42, 35)];
        for (preset, n, q_bits, log_limit) in
            expected.into_iter().chain([(Paper3, 4096, 92, 40), (Paper4, 4096, 92, 85)])
        {
            let plan = plan(32, 100, |o| o.preset = Some(preset)).unwrap();
            assert_eq!((plan.n(), plan.q_bits(), plan.noise_bound()), (n, q_bits, 32 * 21));
            assert_eq!(plan.terms.limit, 1 << log_limit);
        }
    }

    #[test]
    fn every_plan_holds_its_largest_sum_and_passes_the_clients_checks() {
        let mut planned = 0;
        for scheme in [Scheme::Bfv, Scheme::Ckks] {
            for (clients, max_weight) in [(3, 1), (10, 60_000), (32, 1), (1025, u32::MAX)] {
                for bits in 2..=96 {
                    let change = |o: &mut Options| {
                        o.scheme = Some(scheme);
                        o.bits = Some(bits);
                        o.max_weight = max_weight;
                        o.policy = Policy::Strict;
                    };
                    let Plan { terms, rlwe_error, .. } = match plan(clients, 5000, change) {
                        Ok(plan) => plan,
                        Err(error) => {
                            assert_eq!(error, PlanError::SumTooLarge { bits });
                            assert!(bits + (clients as u64 * max_weight as u64).ilog2() > 90);
                            continue;
                        }
                    };
                    let delta = terms.params.delta();
                    let error = u128::from(rlwe_error);
                    let sum = terms.limit * u128::from(clients) * u128::from(max_weight);
                    assert!(2 * (delta * sum + error) < terms.params.q());
                    assert!(2 * error < delta * terms.unit);
                    assert!(sum + error < 1 << (8 * terms.width() - 1));
                    Announcement::parse(&terms.emit()).unwrap();
                    planned += 1;
                }
            }
        }
        assert!(planned > 500);
    }

    #[test]
    fn what_cannot_work_is_refused() {
        let refusal = |change: fn(&mut Options)| plan(32, 10, change).unwrap_err();
        assert_eq!(refusal(|o| o.clip = 0.0), PlanError::Clip(0.0));
        assert_eq!(refusal(|o| o.clip = -1.0), PlanError::Clip(-1.0));
        assert!(matches!(refusal(|o| o.clip = f64::NAN), PlanError::Clip(_)));
        assert_eq!(refusal(|o| o.clients = 2), PlanError::TooFewClients { clients: 2, least: 3 });
        assert_eq!(refusal(|o| o.max_weight = 0), PlanError::NoWeight);
        assert_eq!(refusal(|o| o.lost = f64::NAN), PlanError::Fractions);
        assert_eq!(
            refusal(|o| {
                o.preset = Some(Preset::Paper1);
                o.bits = Some(17);
            }),
            PlanError::PresetTooSmall { bits: 17, holds: 16 }
        );
        assert_eq!(
            refusal(|o| {
                o.preset = Some(Preset::Paper2);
                o.scheme = Some(Scheme::Bfv);
            }),
            PlanError::PresetScheme
        );
    }

    #[test]
    fn rule_6_public_weights_are_planned_only_where_no_key_leaves() {
        for policy in [Policy::Strict, Policy::Resilient] {
            for finish in [Finish::Share, Finish::Key] {
                let planned = plan(8, 10, |o| {
                    o.public_weights = true;
                    o.policy = policy;
                    o.finish = finish;
                });
                let safe = (policy, finish) == (Policy::Strict, Finish::Share);
                assert_eq!(planned.err(), (!safe).then_some(PlanError::PublicWeightsLeak));
            }
        }
    }
}
