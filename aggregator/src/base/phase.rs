//! The phases of a round.

use std::fmt;

/// The phases of a round, in order. Those with nothing to do are skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Phase {
    /// Clients send their public keys; or trustees bind theirs to the announcement.
    Join,
    /// Clients seal shares to their neighbours.
    Cohort,
    /// Clients send `b_i`.
    Upload,
    /// The roster sends `h_i` or key seeds, and helps to remove the masks of clients off it; or the
    /// trustees answer for it.
    Finish,
    /// Neighbours open their shares of silent clients' key seeds.
    Recover,
    /// The aggregator adds everything up.
    Sum,
    /// The output client finishes and seals the result.
    Seal,
    /// The result is there.
    Done,
    /// There will be no result.
    Aborted,
}

impl Phase {
    pub(crate) const ALL: [Self; 9] = {
        use Phase::*;
        [Join, Cohort, Upload, Finish, Recover, Sum, Seal, Done, Aborted]
    };

    /// Whether the round has ended, either way.
    pub fn is_over(self) -> bool {
        self >= Self::Done
    }

    /// The name, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Join => "join",
            Self::Cohort => "cohort",
            Self::Upload => "upload",
            Self::Finish => "finish",
            Self::Recover => "recover",
            Self::Sum => "sum",
            Self::Seal => "seal",
            Self::Done => "done",
            Self::Aborted => "aborted",
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
