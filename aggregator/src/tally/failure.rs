//! Why a tally has no sum.

use crate::staging::{self, Fault};
use crate::status::Abort;
use ringsum_client::internals::announcement::Terms;
use std::io;

pub(super) enum Failure {
    /// A secret is not the one that its owner committed to.
    Inconsistent,
    /// The sum is not one that a roster can give.
    Garbage,
    Staging(Fault),
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Self::Staging(fault)
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Staging(Fault::Io(error))
    }
}

impl Failure {
    /// How it ends a round with these terms, unless trying again may help.
    pub fn abort(self, terms: &Terms) -> io::Result<Abort> {
        match self {
            Self::Inconsistent => Ok(Abort::Inconsistent),
            Self::Garbage => Ok(Abort::Garbage { budgets_spent: terms.is_noisy() }),
            Self::Staging(Fault::Damaged(damage)) => Ok(Abort::Damaged(damage)),
            Self::Staging(Fault::Io(error)) if staging::is_missing(&error) => Ok(Abort::StateLost),
            Self::Staging(Fault::Io(error)) => Err(error),
        }
    }
}
