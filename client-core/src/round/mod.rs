//! A client's part in a round: bytes in, bytes out.
//!
//! Each way of keying a round has a state machine of its own, and firmware links only those that it
//! uses. They share the caller's side ([`update`], [`plaintext`]), the floors ([`settings`]), and how a round's
//! documents reach the application ([`intake`]).

mod intake;
pub mod neighbours;
pub mod plaintext;
pub mod settings;
mod strips;
pub mod trustee;
pub mod update;

use crate::error::Error;
use crate::wire::announcement::Terms;
use crate::wire::{Ending, Malformed, Reason};
use rand_core::CryptoRng;
use update::Application;

/// A client under any policy, as a driver sees it.
pub trait Participant {
    /// Its application.
    type App: Application;

    /// Whether it joins trustee rounds, and no others.
    #[doc(hidden)]
    const USES_TRUSTEES: bool;

    /// Takes the aggregator's reply to the last request, and does a bounded amount of work towards
    /// the next request.
    ///
    /// Pass no reply to start, after anything but [`Progress::Send`] and [`Progress::Busy`], after an
    /// error, and on a new connection. No frame in either direction will be longer than `request`,
    /// which needs 256 bytes for a one-limb round and 1,024 for any; more than 65,519 go unused.
    fn advance(
        &mut self,
        reply: Option<&[u8]>,
        request: &mut [u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Progress, Error>;

    /// Leaves the round in hand, if there is one. The next call of [`Self::advance`] says so to the
    /// aggregator.
    fn withdraw(&mut self, reason: Reason);

    /// The terms of the round in hand, which say how long its documents are. Without them a
    /// connection goes on one frame at a time.
    #[doc(hidden)]
    fn terms(&self) -> Option<&Terms> {
        None
    }

    /// The application.
    fn app(&self) -> &Self::App;

    /// The application, to change. If an upload has begun, a changed update ends it.
    ///
    /// The update is then read anew, over several calls. So do not call this after every one.
    fn app_mut(&mut self) -> &mut Self::App;
}

/// What the caller of [`Participant::advance`] does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[must_use]
#[non_exhaustive]
pub enum Progress {
    /// Send this many bytes of the request buffer, and advance with the reply. Sending twice is harmless.
    Send(usize),
    /// There is more to compute. Give others their turn, and advance again with the same reply and
    /// the request buffer untouched.
    Busy,
    /// There is nothing to do yet. Sleep, then advance with no reply.
    Wait,
    /// The aggregator has stored the update of a trustee round. The device owes nothing more, and
    /// may be switched off.
    Uploaded {
        /// The round's number.
        round: u64,
    },
    /// A round is over for this client, and its secrets are erased.
    Done {
        /// The round's number.
        round: u64,
        /// How it ended.
        outcome: Outcome,
    },
}

/// How a round ended for a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum Outcome {
    /// Its update is in the sum, and [`Application::sums`] has had the whole result.
    Delivered,
    /// It declined the round, or withdrew from it.
    Left(Reason),
    /// The aggregator ended the round for it. One that cheats may have put the update into a sum all
    /// the same, whatever it says. So count this round, and train again before the next.
    Ended(Ending),
}

/// What breaks off a step.
enum Stop {
    Leave(Reason),
    Fault(Error),
    /// A piece of the work is done, and the next call goes on from there.
    Busy,
}

impl From<Reason> for Stop {
    fn from(reason: Reason) -> Self {
        Self::Leave(reason)
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fault(error)
    }
}

impl From<Malformed> for Stop {
    fn from(error: Malformed) -> Self {
        Self::Fault(error.into())
    }
}
