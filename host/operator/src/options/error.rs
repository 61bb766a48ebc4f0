//! Why an option is refused, and which.

use std::fmt::{self, Display};

use clap::ValueEnum;

use crate::{error::Error, spelling::with_flags};

/// An option that an error can be about. It is shown as its flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[allow(missing_docs, reason = "each is the flag of that name")]
pub enum Name {
    Clients,
    Clip,
    CohortDeadline,
    Compress,
    Config,
    Corrupt,
    Deadline,
    Deltas,
    DpClip,
    DpDelta,
    DpNoise,
    Error,
    FinishDeadline,
    JoinDeadline,
    Lost,
    MaxWeight,
    Metrics,
    MinCorrupt,
    Only,
    OutputClient,
    Policy,
    Preset,
    PublicWeights,
    RecoverDeadline,
    Sample,
    SendAs,
    Standing,
    Sum,
    Trustees,
    UploadDeadline,
}

impl Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().expect("no variant is skipped");
        write!(f, "--{}", value.get_name())
    }
}

impl Name {
    /// The error "OPTION must be `expected`, not `given`".
    pub(crate) fn must_be(self, expected: &str, given: f64) -> OptionError {
        OptionError { option: self, message: format!("{self} must be {expected}, not {given:?}") }
    }

    /// The error "`reason`; leave out OPTION".
    pub(crate) fn leave_out(self, reason: impl Display) -> OptionError {
        OptionError { option: self, message: format!("{reason}; leave out {self}") }
    }

    /// Any other error about this option. The message may be one of the planner's.
    pub(crate) fn refused(self, message: impl Display) -> OptionError {
        OptionError { option: self, message: with_flags(&message) }
    }
}

/// An option that is out of its range, or does not go with the others. The message names flags;
/// [`with_keywords`](crate::spelling::with_keywords) gives Python's form of it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct OptionError {
    /// The option to change, add or leave out.
    pub option: Name,
    message: String,
}

impl From<OptionError> for Error {
    fn from(error: OptionError) -> Self {
        Self::Invalid(error.message)
    }
}
