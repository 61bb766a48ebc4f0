//! What an operator asks of a round, and why the planner may refuse it.

use ringsum_client::{Finish, Policy};

/// How sums are decoded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// By rounding `d/Δ`: the sum of the quantised values, exactly.
    #[default]
    Bfv,
    /// By dividing: the RLWE error stays in the low bits.
    Ckks,
}

/// The paper's parameter sets, with its worst-case error bound `L·B`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preset {
    /// BFV, `n` = 2048, 42 bits: sums of 21 bits.
    Paper1,
    /// CKKS, `n` = 2048, 42 bits: sums within ±1 at a scale of 2^40.
    Paper2,
    /// BFV, `n` = 4096, 92 bits: sums of 46 bits.
    Paper3,
    /// CKKS, `n` = 4096, 92 bits: sums within ±1 at a scale of 2^90.
    Paper4,
}

/// What one of the paper's sets fixes.
pub(super) struct PresetParams {
    pub scheme: Scheme,
    pub n: usize,
    pub q_bits: u32,
    /// The base-2 logarithm of the largest sum.
    pub log_sum: u32,
}

impl Preset {
    pub(super) fn params(self) -> PresetParams {
        use Scheme::{Bfv, Ckks};
        match self {
            Self::Paper1 => PresetParams { scheme: Bfv, n: 2048, q_bits: 42, log_sum: 20 },
            Self::Paper2 => PresetParams { scheme: Ckks, n: 2048, q_bits: 42, log_sum: 40 },
            Self::Paper3 => PresetParams { scheme: Bfv, n: 4096, q_bits: 92, log_sum: 45 },
            Self::Paper4 => PresetParams { scheme: Ckks, n: 4096, q_bits: 92, log_sum: 90 },
        }
    }
}

/// What a round must do. Start from [`Options::new`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// The number of seats. One that stays empty counts as a lost client.
    pub clients: u32,
    /// The number of values in an update.
    pub values: usize,
    /// Signed bits of each value. The default is 22, or what the preset holds.
    pub bits: Option<u32>,
    /// Floats are clipped to `±clip`. The default is 8.
    pub clip: f64,
    /// The default is BFV, or the preset's.
    pub scheme: Option<Scheme>,
    /// One of the paper's sets, in place of the cheapest that fits.
    pub preset: Option<Preset>,
    /// The default is `resilient`.
    pub policy: Policy,
    /// The default is the paper's `h_i`.
    pub finish: Finish,
    /// The largest weight, private or public. The default is 1.
    pub max_weight: u32,
    /// Whether the aggregator applies the weights, as the paper's `λ_i`.
    pub public_weights: bool,
    /// Whether an output client finishes, so that the aggregator does not see the result.
    pub hidden_output: bool,
    /// Under `resilient`, the fraction of clients that may collude with the aggregator. The default is 0.1.
    pub corrupt: f64,
    /// Under `resilient`, the fraction of clients that may be lost over all phases. The default is 0.3.
    pub lost: f64,
    /// The fewest updates that a sum may have. The default, and the least, is 3.
    pub min_roster: u32,
    /// Under `trustee`, how many there are, from 1 to 4. The default is 1.
    pub trustees: u8,
    /// Under `trustee`, the multiplier of the noise that each trustee adds. `clip` then bounds the L2
    /// norm of a whole update. The default is no noise.
    pub noise: Option<f64>,
}

impl Options {
    /// The defaults, for this many clients and values.
    pub fn new(clients: u32, values: usize) -> Self {
        Self {
            clients,
            values,
            bits: None,
            clip: 8.0,
            scheme: None,
            preset: None,
            policy: Policy::default(),
            finish: Finish::default(),
            max_weight: 1,
            public_weights: false,
            hidden_output: false,
            corrupt: 0.1,
            lost: 0.3,
            min_roster: 3,
            trustees: 1,
            noise: None,
        }
    }
}

/// Why no round can be planned, and what to change.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its variant means")]
pub enum PlanError {
    #[error(
        "a round needs at least {least} clients, not {clients}: a smaller sum gives updates away"
    )]
    TooFewClients { clients: u32, least: u32 },
    #[error(
        "the least roster is 3 or more, not {0}: in a sum of two, each client learns the other's update"
    )]
    FloorTooLow(u32),
    #[error("a round has at most {most} clients, not {clients}")]
    TooManyClients { clients: u32, most: u32 },
    #[error("a strict round has at most {most} clients, not {clients}; use `policy` resilient")]
    TooManyForStrict { clients: u32, most: u32 },
    #[error("an update has at most {most} values, not {values}; average it in parts")]
    TooManyValues { values: usize, most: u32 },
    #[error("`clip` must be a positive number from 1e-100 to 1e100, not {0}")]
    Clip(f64),
    #[error("`bits` must be from 2 to 96, not {0}")]
    Bits(u32),
    #[error("`error` must be a positive number, not {0:e}")]
    ErrorBound(f64),
    #[error("no parameters reach this `error`; raise it, lower `clip`, or leave out any `preset`")]
    ErrorTooSmall,
    #[error(
        "all weights are zero, so there is no mean; give at least one client a positive weight"
    )]
    NoWeight,
    #[error("the preset belongs to the other scheme; leave out `scheme` or `preset`")]
    PresetScheme,
    #[error(
        "with these clients and weights the preset holds {holds} bits a value, not {bits}; lower `bits` or the weights, or leave out `preset`"
    )]
    PresetTooSmall { bits: u32, holds: u32 },
    #[error(
        "the weighted sum of {bits}-bit values needs a modulus beyond the 105 bits that are secure; lower `bits`, the weights or the number of clients"
    )]
    SumTooLarge { bits: u32 },
    #[error("the corrupt and lost fractions must each be at least 0, and below 1 together")]
    Fractions,
    #[error(
        "no graph of up to 255 neighbours withstands a corrupt fraction of {corrupt} with {lost} lost; lower one of them"
    )]
    NoGraph { corrupt: f64, lost: f64 },
    #[error(
        "public weights need `policy` strict and `finish` share: a key released or rebuilt beside a weighted share would reveal that client's noise"
    )]
    PublicWeightsLeak,
    #[error("a round has 1 to 4 trustees, not {0}")]
    Trustees(u8),
    #[error("`policy` trustee has no public weights and no output client; weights may be private")]
    TrusteeMode,
    #[error(
        "noise needs `policy` trustee: only trustees can add it so that it holds against the server"
    )]
    NoiseWithoutTrustees,
    #[error(
        "noise covers no weights: every device counts once, so leave out `max_weight` and any weights"
    )]
    NoiseWithWeights,
    #[error("the paper's presets leave no room for noise; leave out `preset`")]
    NoiseWithPreset,
    #[error(
        "`noise` must be a positive number that is at most 2^48 steps of a value, with `bits` of at most 41; lower either"
    )]
    Multiplier,
    #[error("compression drops as many bits as an error bound allows; give one with `error`")]
    CompressionWithoutError,
    #[error(
        "compression leaves an error in the low bits, as CKKS does; leave out `scheme` and `preset`"
    )]
    CompressionScheme,
    #[error(
        "no modulus of up to 60 bits reaches this `error` with compression; raise it, lower `clip`, `bits` or the weights, or do not compress"
    )]
    CompressionTooFine,
}
