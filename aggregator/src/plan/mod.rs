//! The planner: the cheapest parameters that hold the largest sum a round can have.

mod degree;
mod options;
mod precision;
mod privacy;

pub use options::{Options, PlanError, Preset, Scheme};

use ringsum_client::internals::announcement::{Keying, MAX_SEATS, MAX_VALUES, Terms};
use ringsum_client::internals::clause::Noise;
use ringsum_client::internals::graph::{Graph, MAX_NEIGHBOURS};
use ringsum_client::internals::keys::ticket::MAX_TRUSTEES;
use ringsum_client::internals::params::{Params, ntt_primes};
use ringsum_client::internals::wire::Doc;
use ringsum_client::{Encoding, Finish, Policy};

/// The bound `B` of the centred binomial noise, whose variance is `B/2`.
const B: u32 = 21;
const DEFAULT_BITS: u32 = 22;
/// Each ring degree with the bits of `q` that it is the cheapest secure one for.
const RINGS: [(usize, std::ops::RangeInclusive<u32>); 3] =
    [(1024, 20..=25), (2048, 26..=52), (4096, 53..=105)];

/// The parameters of a round. No input that they accept can wrap the sum.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The announcement, but for what only [`Spec`](crate::Spec) knows.
    pub(crate) terms: Terms,
    pub(crate) bits: u32,
    pub(crate) noise: u32,
    /// The noise that trustees add, if they do.
    pub(crate) privacy: Option<Noise>,
}

/// The part of a plan that is about numbers.
struct Numbers {
    params: Params,
    bits: u32,
    noise: u32,
    limit: u128,
    unit: u128,
}

/// A bound on every coefficient of `Σ ẽ_i` that fails with chance below `2^-64` in a round.
///
/// The sum is subgaussian with variance `L·B/2`, so `P(|e| > x) ≤ 2 exp(-x² / (L·B))`.
fn tail_bound(clients: u32, values: usize) -> u32 {
    let exponent = (2.0 * (values as f64 + 1.0)).ln() + 64.0 * std::f64::consts::LN_2;
    ((f64::from(clients * B) * exponent).sqrt().ceil() as u32).min(clients * B)
}

/// The plaintext of the integer 1.
fn unit(scheme: Scheme, noise: u32) -> u128 {
    match scheme {
        Scheme::Bfv => 1,
        Scheme::Ckks => 2 * u128::from(noise) + 1,
    }
}

/// This ring with the largest `Δ` for which `Δ·sum + noise < q/2`, if under BFV also `noise < Δ/2`.
fn fit(n: usize, q_bits: u32, scheme: Scheme, sum: u128, noise: u32) -> Option<Params> {
    let primes = ntt_primes(n, q_bits)?;
    let q: u128 = primes.iter().map(|&p| u128::from(p)).product();
    let room = (q / 2).checked_sub(u128::from(noise) + 1)? / sum;
    let delta = match scheme {
        Scheme::Bfv => Some(room).filter(|&delta| delta > 2 * u128::from(noise)),
        Scheme::Ckks => Some(1).filter(|_| room >= 1),
    };
    Params::new(n, &primes, delta?).ok()
}

impl Numbers {
    fn cheapest(options: &Options, total_weight: u128) -> Result<Self, PlanError> {
        let (scheme, bits) =
            (options.scheme.unwrap_or_default(), options.bits.unwrap_or(DEFAULT_BITS));
        let noise = match options.noise {
            None => tail_bound(options.clients, options.values),
            // The trustees add an `e_j` each, and their `z_j` gets half the chance of failure.
            Some(_) => {
                tail_bound(options.clients + u32::from(options.trustees), 2 * options.values + 1)
            }
        };
        let unit = unit(scheme, noise);
        let limit = unit << (bits - 1);
        let room = privacy::noise(options, limit)?.map_or(0, |noise| privacy::room(options, noise));
        let sum = limit.checked_mul(total_weight).and_then(|sum| sum.checked_add(room));
        let sum = sum.ok_or(PlanError::SumTooLarge { bits })?;
        let params = RINGS
            .into_iter()
            .flat_map(|(n, sizes)| sizes.map(move |q_bits| (n, q_bits)))
            .filter(|&(_, q_bits)| q_bits > sum.ilog2())
            .find_map(|(n, q_bits)| fit(n, q_bits, scheme, sum, noise));
        Ok(Self {
            params: params.ok_or(PlanError::SumTooLarge { bits })?,
            bits,
            noise,
            limit,
            unit,
        })
    }

    fn preset(preset: Preset, options: &Options, total_weight: u128) -> Result<Self, PlanError> {
        let (scheme, n, q_bits, log_sum) = preset.row();
        if options.scheme.is_some_and(|asked| asked != scheme) {
            return Err(PlanError::PresetScheme);
        }
        let noise = options.clients * B;
        let (unit, share) = (unit(scheme, noise), (1 << log_sum) / total_weight);
        let params = fit(n, q_bits, scheme, 1 << log_sum, noise);
        let holds = params.and((share / unit).checked_ilog2()).map_or(0, |log| log + 1);
        let bits = options.bits.unwrap_or(holds.max(2));
        let params =
            params.filter(|_| bits <= holds).ok_or(PlanError::PresetTooSmall { bits, holds })?;
        let limit = if scheme == Scheme::Bfv { 1 << (bits - 1) } else { share };
        Ok(Self { params, bits, noise, limit, unit })
    }
}

fn check(options: &Options) -> Result<(), PlanError> {
    let &Options { clients, values, clip, corrupt, lost, min_roster, .. } = options;
    let (strict, has_trustees) =
        (options.policy == Policy::Strict, options.policy == Policy::Trustee);
    Err(if min_roster < 3 {
        PlanError::FloorTooLow(min_roster)
    } else if clients < min_roster {
        PlanError::TooFewClients { clients, least: min_roster }
    } else if clients > MAX_SEATS {
        PlanError::TooManyClients { clients, most: MAX_SEATS }
    } else if strict && clients as usize > MAX_NEIGHBOURS + 1 {
        PlanError::TooManyForStrict { clients, most: MAX_NEIGHBOURS as u32 + 1 }
    } else if values > MAX_VALUES as usize {
        PlanError::TooManyValues { values, most: MAX_VALUES }
    } else if !(1e-100..=1e100).contains(&clip) {
        PlanError::Clip(clip)
    } else if let Some(bits) = options.bits.filter(|bits| !(2..=96).contains(bits)) {
        PlanError::Bits(bits)
    } else if options.max_weight == 0 {
        PlanError::NoWeight
    } else if !(corrupt >= 0.0 && lost >= 0.0 && corrupt + lost < 1.0) {
        PlanError::Fractions
    } else if has_trustees && !(1..=MAX_TRUSTEES).contains(&options.trustees.into()) {
        PlanError::Trustees(options.trustees)
    } else if has_trustees && (options.public_weights || options.hidden_output) {
        PlanError::TrusteeMode
    } else if options.public_weights && !(strict && options.finish == Finish::Share) {
        PlanError::PublicWeightsLeak
    } else {
        return Ok(());
    })
}

impl Plan {
    /// Plans a round, or says what to change.
    pub fn new(options: &Options) -> Result<Self, PlanError> {
        check(options)?;
        privacy::check(options)?;
        let &Options { clients, corrupt, lost, .. } = options;
        let total_weight = u128::from(clients) * u128::from(options.max_weight);
        let Numbers { params, bits, noise, limit, unit } = match options.preset {
            Some(preset) => Numbers::preset(preset, options, total_weight)?,
            None => Numbers::cheapest(options, total_weight)?,
        };
        let privacy = privacy::noise(options, limit)?;
        let ((degree, threshold), finish) = match options.policy {
            Policy::Strict => ((clients as u16 - 1, 2), options.finish),
            Policy::Trustee => {
                let trustees = options.trustees.into();
                ((trustees, trustees), if privacy.is_some() { Finish::Share } else { Finish::Key })
            }
            _ => {
                let graph = degree::choose(clients, corrupt, lost);
                (graph.ok_or(PlanError::NoGraph { corrupt, lost })?, options.finish)
            }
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
        };
        Ok(Self { terms, bits, noise, privacy })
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

    /// The bits of `q`, which each value takes on the wire.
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

    /// The bound on the summed noise `Σ ẽ_i`. Under CKKS a sum of plaintexts is off by at most this.
    pub fn noise_bound(&self) -> u32 {
        self.noise
    }

    /// The most that a weighted sum of floats can be off in `f64`, clipping aside. For the weighted
    /// mean, divide by the total weight.
    pub fn sum_error_bound(&self, total_weight: u64) -> f64 {
        let (clip, weight) = (self.terms.clip, total_weight as f64);
        let noise = if self.scheme() == Scheme::Ckks { f64::from(self.noise) } else { 0.0 };
        // Half a step for each unit of weight, or a whole one where values are rounded towards zero;
        // the noise; and eight roundings of `f64` arithmetic.
        let rounding = if self.privacy.is_some() { weight } else { weight / 2.0 };
        clip / self.terms.limit as f64 * (rounding + noise) + 4.0 * f64::EPSILON * clip * weight
    }

    /// The most that the mean of all clients can be off in `f64`, clipping aside.
    pub fn error_bound(&self) -> f64 {
        self.sum_error_bound(self.clients().into()) / f64::from(self.clients())
    }

    /// The bytes that one client sends in a round without losses, framing aside.
    pub fn upload_bytes(&self) -> u64 {
        let docs: &[Doc] = match self.policy() {
            Policy::Trustee => &[Doc::Ticket, Doc::Upload],
            _ => &[Doc::Keys, Doc::Shares, Doc::Upload, Doc::Finish],
        };
        docs.iter().map(|&doc| crate::staging::size(&self.terms, doc)).sum()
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
                        (o.scheme, o.bits, o.max_weight) = (Some(scheme), Some(bits), max_weight);
                        o.policy = Policy::Strict;
                    };
                    let Plan { terms, noise, .. } = match plan(clients, 5000, change) {
                        Ok(plan) => plan,
                        Err(error) => {
                            assert_eq!(error, PlanError::SumTooLarge { bits });
                            assert!(bits + (clients as u64 * max_weight as u64).ilog2() > 90);
                            continue;
                        }
                    };
                    let (delta, noise) = (terms.params.delta(), u128::from(noise));
                    let sum = terms.limit * u128::from(clients) * u128::from(max_weight);
                    assert!(2 * (delta * sum + noise) < terms.params.q());
                    assert!(2 * noise < delta * terms.unit);
                    assert!(sum + noise < 1 << (8 * terms.width() - 1));
                    Announcement::parse(&terms.emit()).unwrap();
                    planned += 1;
                }
            }
        }
        assert!(planned > 500);
    }

    /// The exact tail of the binomial, summed in logarithms, against the subgaussian bound.
    #[test]
    fn the_noise_bound_fails_less_than_once_in_2_to_the_64() {
        for (clients, values) in [(8, 2410), (32, 16_384_000), (10_000, 10_000)] {
            let (bound, flips) = (tail_bound(clients, values), 2 * B * clients);
            let (mut ln_mass, mut tail) = (-f64::from(flips) * std::f64::consts::LN_2, 0.0);
            for heads in 0..flips / 2 - bound {
                tail += 2.0 * ln_mass.exp();
                ln_mass += (f64::from(flips - heads) / f64::from(heads + 1)).ln();
            }
            assert!(tail > 0.0 && tail * (values as f64 + 1.0) < 2f64.powi(-64));
        }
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
            refusal(|o| (o.preset, o.bits) = (Some(Preset::Paper1), Some(17))),
            PlanError::PresetTooSmall { bits: 17, holds: 16 }
        );
        assert_eq!(
            refusal(|o| (o.preset, o.scheme) = (Some(Preset::Paper2), Some(Scheme::Bfv))),
            PlanError::PresetScheme
        );
    }

    #[test]
    fn rule_6_public_weights_are_planned_only_where_no_key_leaves() {
        for policy in [Policy::Strict, Policy::Resilient] {
            for finish in [Finish::Share, Finish::Key] {
                let planned = plan(8, 10, |o| {
                    (o.public_weights, o.policy, o.finish) = (true, policy, finish)
                });
                let safe = (policy, finish) == (Policy::Strict, Finish::Share);
                assert_eq!(planned.err(), (!safe).then_some(PlanError::PublicWeightsLeak));
            }
        }
    }
}
