//! Every rule on which options go together.

use ringsum_aggregator::{Options, PlanError, SpecError};
use ringsum_tensors::update::TrainerConfig;

use super::{
    Clips, Mode, Noisy, Plain, Precision, Protocol, RoundPolicy, Seats, Statistic, Trustees,
};
use crate::{
    noise::DEFAULT_DELTA,
    options::{Finish, Name, OptionError, Policy, RoundOptions, Scheme, SendAs},
    request::{RoundRequest, StandingRole},
};

/// The most settings, and the most metrics.
const MAX_NAMES: usize = 256;
/// The most clips for tensors.
const MAX_CLIPS: usize = 1024;
const CLIP_RANGE: &str = "a positive number from 1e-100 to 1e100";

impl RoundRequest {
    /// Checks that the options go together, and fills in their defaults.
    pub fn parse(&self) -> Result<RoundPolicy<'_>, OptionError> {
        let options = &self.options;
        let asks_for_noise = options.dp_clip.or(options.dp_noise).or(options.dp_delta).is_some();
        self.deadlines.check()?;
        Ok(RoundPolicy {
            layout: &self.layout,
            seats: seats(self)?,
            min_roster: options.min_roster.unwrap_or(defaults().min_roster),
            precision: precision(options)?,
            mode: if asks_for_noise {
                Mode::Noisy(noisy(self)?)
            } else {
                Mode::Plain(plain(self)?)
            },
            keep_types: options.keep_types,
            send_as: send_as(options)?,
            config: config(&self.config)?,
            deadlines: self.deadlines,
        })
    }
}

/// The planner has the defaults.
fn defaults() -> Options {
    Options::new(0, 0)
}

fn seats(request: &RoundRequest) -> Result<Seats<'_>, OptionError> {
    use Name::{Clients, Only, PublicWeights, Sample};

    let only = request.only.as_deref();
    if !request.public_weights.is_empty() && (only.is_some() || request.sample.is_some()) {
        return Err(PublicWeights.refused(format!(
            "{PublicWeights} names the clients, so it goes with neither {Only} nor {Sample}"
        )));
    }
    let Some(count) = request.sample else {
        return Ok(Seats::FirstCome { count: request.clients, only });
    };
    if request.clients.is_some() {
        return Err(Clients.leave_out(format!("{Sample} sets the number of seats")));
    }
    if request.standing == Some(StandingRole::Resume) {
        return Err(Sample.leave_out("a standing cohort has its seats, so they cannot be drawn"));
    }
    Ok(Seats::Drawn { count, only })
}

fn precision(options: &RoundOptions) -> Result<Precision, OptionError> {
    if let Some(error) = options.error.filter(|error| !(error.is_finite() && *error > 0.0)) {
        return Err(Name::Error.refused(PlanError::ErrorBound(error)));
    }
    let &RoundOptions { bits, scheme, error, compress, .. } = options;
    if compress && (options.preset.is_some() || scheme == Some(Scheme::Bfv)) {
        return Err(Name::Compress.refused(PlanError::CompressionScheme));
    }
    if compress && error.or(options.dp_noise).is_none() {
        use Name::{Compress, Error};
        return Err(Error.refused(format!(
            "{Compress} drops as many bits as an error bound allows; give one, as in {Error} 1e-4"
        )));
    }
    Ok(Precision { bits, scheme, error, compress })
}

fn send_as(options: &RoundOptions) -> Result<Option<SendAs>, OptionError> {
    use Name::{Deltas, SendAs};

    if options.send_as.is_some() && !options.deltas {
        let message = format!("{SendAs} needs {Deltas}, or its rounding would stay in the result");
        return Err(Deltas.refused(message));
    }
    Ok(options.send_as)
}

fn plain(request: &RoundRequest) -> Result<Plain<'_>, OptionError> {
    Ok(Plain {
        protocol: protocol(request)?,
        statistic: statistic(&request.options)?,
        clips: clips(&request.options)?,
        preset: request.options.preset,
        max_weight: request.max_weight,
        metrics: metrics(&request.metrics)?,
    })
}

fn noisy(request: &RoundRequest) -> Result<Noisy, OptionError> {
    use Name::{Clip, Deltas, DpClip, DpDelta, DpNoise, MaxWeight, Metrics, Sum};

    let options = &request.options;
    let (Some(clip), Some(multiplier)) = (options.dp_clip, options.dp_noise) else {
        let missing = if options.dp_clip.is_none() { DpClip } else { DpNoise };
        return Err(missing.refused(format!("noise needs both {DpClip} and {DpNoise}")));
    };
    if !is_clip(clip) {
        return Err(DpClip.must_be(CLIP_RANGE, clip));
    }
    let delta = options.dp_delta.unwrap_or(DEFAULT_DELTA);
    if !(delta > 0.0 && delta < 1.0) {
        return Err(DpDelta.must_be("between 0 and 1", delta));
    }
    if options.clip.is_some() || !options.clips.is_empty() {
        return Err(Clip.leave_out(format!("under noise {DpClip} bounds all tensors together")));
    }
    if !request.metrics.is_empty() {
        let reason = "noise covers no metrics, which would tell of each client's data";
        return Err(Metrics.leave_out(reason));
    }
    if options.sum {
        return Err(Sum.leave_out("noise is added to a mean of changes"));
    }
    let Protocol::Trustee(trustees) = protocol(request)? else {
        return Err(Name::Policy.refused(PlanError::NoiseWithoutTrustees));
    };
    if request.max_weight.is_some_and(|weight| weight != 1) {
        return Err(MaxWeight.refused(PlanError::NoiseWithWeights));
    }
    if options.preset.is_some() {
        return Err(Name::Preset.refused(PlanError::NoiseWithPreset));
    }
    if !options.deltas {
        return Err(Deltas.refused(format!(
            "noise covers each client's change from a model; add --model and {Deltas}"
        )));
    }
    Ok(Noisy { trustees, clip, multiplier, delta })
}

/// An option that a policy has no use for is accepted, so that one command line can try each policy.
fn protocol(request: &RoundRequest) -> Result<Protocol<'_>, OptionError> {
    let options = &request.options;
    let policy = options.policy.unwrap_or(Policy::Resilient);
    let finish = options.finish.unwrap_or(Finish::Share);
    let corrupt = options.corrupt.unwrap_or(defaults().corrupt);
    let lost = options.lost.unwrap_or(defaults().lost);
    let weights = &request.public_weights;
    let standing = request.standing;
    let output_client = request.output_client.as_deref();

    if options.trustees.is_some() && policy != Policy::Trustee {
        let message = format!("{} needs {} trustee", Name::Trustees, Name::Policy);
        return Err(Name::Trustees.refused(message));
    }
    if !(corrupt >= 0.0 && lost >= 0.0 && corrupt + lost < 1.0) {
        let option = if options.corrupt.is_some() { Name::Corrupt } else { Name::Lost };
        return Err(option.refused(PlanError::Fractions));
    }
    if standing.is_some() && policy != Policy::Strict {
        return Err(Name::Standing.refused(SpecError::StandingNotStrict));
    }
    match policy {
        Policy::Trustee if !weights.is_empty() => {
            Err(Name::PublicWeights.refused(PlanError::TrusteeMode))
        }
        Policy::Trustee if output_client.is_some() => {
            Err(Name::OutputClient.refused(PlanError::TrusteeMode))
        }
        Policy::Trustee => Ok(Protocol::Trustee(Trustees {
            count: options.trustees.unwrap_or(defaults().trustees),
        })),
        Policy::Strict if !weights.is_empty() && finish == Finish::Share => {
            Ok(Protocol::PublicWeights { weights, standing, output_client })
        }
        _ if !weights.is_empty() => Err(Name::PublicWeights.refused(PlanError::PublicWeightsLeak)),
        Policy::Strict => Ok(Protocol::Strict { finish, standing, output_client }),
        Policy::Resilient => Ok(Protocol::Resilient { finish, corrupt, lost, output_client }),
    }
}

fn statistic(options: &RoundOptions) -> Result<Statistic, OptionError> {
    match (options.deltas, options.sum) {
        (false, false) => Ok(Statistic::Mean),
        (false, true) => Ok(Statistic::Sum),
        (true, false) => Ok(Statistic::Deltas),
        (true, true) => {
            Err(Name::Sum.leave_out(format!("{} adds a mean to the model", Name::Deltas)))
        }
    }
}

fn clips(options: &RoundOptions) -> Result<Clips<'_>, OptionError> {
    use Name::Clip;

    if options.clips.len() > MAX_CLIPS {
        let message = format!("a round has at most {MAX_CLIPS} clips; a * matches any text");
        return Err(Clip.refused(message));
    }
    if let Some(bad) = options.clips.iter().find(|own| !is_clip(own.clip)) {
        return Err(Clip.refused(format!(
            "the {Clip} of {:?} must be {CLIP_RANGE}, not {:e}",
            bad.tensors, bad.clip
        )));
    }
    let default = options.clip.unwrap_or(defaults().clip);
    if !is_clip(default) {
        return Err(Clip.must_be(CLIP_RANGE, default));
    }
    Ok(Clips { default, by_tensor: &options.clips, are_counted: !options.no_clip_counts })
}

fn is_clip(clip: f64) -> bool {
    (1e-100..=1e100).contains(&clip)
}

fn metrics(names: &[String]) -> Result<&[String], OptionError> {
    check_names(Name::Metrics, names.iter())?;
    for (index, name) in names.iter().enumerate() {
        if names[..index].contains(name) {
            return Err(Name::Metrics.refused(format!("{} names {name:?} twice", Name::Metrics)));
        }
    }
    Ok(names)
}

fn config(config: &TrainerConfig) -> Result<&TrainerConfig, OptionError> {
    check_names(Name::Config, config.keys())?;
    Ok(config)
}

fn check_names<'a>(
    option: Name,
    mut names: impl ExactSizeIterator<Item = &'a String>,
) -> Result<(), OptionError> {
    if names.len() > MAX_NAMES {
        let message = format!("a round has at most {MAX_NAMES} metrics, and as many settings");
        return Err(option.refused(message));
    }
    match names.find(|name| name.is_empty() || name.contains(char::is_control)) {
        Some(name) => {
            Err(option
                .refused(format!("a metric or a setting needs a printable name, not {name:?}")))
        }
        None => Ok(()),
    }
}
