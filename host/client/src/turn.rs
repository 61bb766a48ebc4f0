//! One round of a worker under any policy: what to do when its update fails, and what came of it.

use std::ops::ControlFlow;

use anyhow::{Context, bail};
use ringsum_client::{self as protocol, Outcome, Participant, Reason, trustee};

use crate::{
    driver::{Error, Event, HostClient, Stopped},
    link::Traffic,
    source::Source,
};

/// Hosts always use ML-KEM.
pub(crate) type TrusteeClient = trustee::Client<Vec<u32>, Source, trustee::MlKem>;

/// A client of a [`Source`] with its link, on TCP or by message. [`HostClient`] describes the methods.
pub(crate) trait Host {
    async fn round_with(
        &mut self,
        observe: impl FnMut(Event<'_>, &Source) -> ControlFlow<()>,
    ) -> Result<Stopped, Error>;

    fn withdraw(&mut self, reason: Reason);

    fn has_sent_in(&self, round: u64) -> bool;

    /// Whether an upload that it makes goes to a file, and not to the aggregator.
    fn saves_uploads(&self) -> bool {
        false
    }

    fn traffic(&self) -> Traffic;

    fn app(&self) -> &Source;

    fn app_mut(&mut self) -> &mut Source;
}

impl<C: Participant<App = Source>> Host for HostClient<C> {
    async fn round_with(
        &mut self,
        observe: impl FnMut(Event<'_>, &Source) -> ControlFlow<()>,
    ) -> Result<Stopped, Error> {
        self.round_with(observe).await
    }

    fn withdraw(&mut self, reason: Reason) {
        self.withdraw(reason);
    }

    fn has_sent_in(&self, round: u64) -> bool {
        self.has_sent_in(round)
    }

    fn traffic(&self) -> Traffic {
        self.traffic()
    }

    fn app(&self) -> &Source {
        self.app()
    }

    fn app_mut(&mut self) -> &mut Source {
        self.app_mut()
    }
}

/// What came of one round.
#[derive(Debug)]
pub enum RoundReport {
    /// The update is in the sum, and any result is saved.
    Delivered {
        /// The round's number.
        round: u64,
        /// How many of its values were beyond the clip.
        clipped: u64,
    },
    /// The aggregator has the update of a trustee round, whose result is not waited for.
    Uploaded {
        /// The round's number.
        round: u64,
        /// How many of its values were beyond the clip.
        clipped: u64,
    },
    /// The sealed upload of a trustee round is in its file, for someone else to deliver.
    Saved {
        /// The round's number.
        round: u64,
        /// How many of its values were beyond the clip.
        clipped: u64,
    },
    /// The round was under way before the worker came, and none of the upload left. This is the only
    /// turn that does not count as one of the worker's rounds.
    Late {
        /// The round's number.
        round: u64,
    },
    /// The weight was 0, so nothing was sent, and no result comes.
    Weightless {
        /// The round's number.
        round: u64,
    },
    /// There is no result.
    Missed {
        /// The round's number.
        round: u64,
        /// Why, as a sentence for the user.
        why: String,
    },
}

/// Takes part until the round ends or the upload is stored, and withdraws if the update fails. With
/// `keep_seat`, a failed training is an error instead.
pub(crate) async fn play(
    host: &mut impl Host,
    keep_seat: bool,
    observe: &mut impl FnMut(Event<'_>),
) -> anyhow::Result<Stopped> {
    let ending = host.round_with(|event, source| {
        observe(event);
        if source.failure().is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let ending = ending.await?;
    if ending != Stopped::Silent {
        return Ok(ending);
    }
    // A next run would send the same repeat, so there is no seat to keep for it.
    let keep_seat = keep_seat && host.app().has_joined();
    let may_leave = |&reason: &Reason| !keep_seat || reason == Reason::Repeat;
    let Some(reason) = host.app().failure().and_then(|failure| failure.reason).filter(may_leave)
    else {
        return stop(host.app_mut());
    };
    host.withdraw(reason);
    let ending = host.round_with(|event, _| {
        observe(event);
        ControlFlow::Continue(())
    });
    Ok(ending.await?)
}

/// Fails with the source's failure, and leaves the round as it is.
pub(crate) fn stop<T>(source: &mut Source) -> anyhow::Result<T> {
    let cause = source.finish().err().context("the client fell silent")?;
    bail!("{cause:#}; once that is mended, the same command goes on with the round")
}

/// Ends a round for the source, and puts its outcome into words.
pub(crate) fn conclude(host: &mut impl Host, round: u64, outcome: Outcome) -> RoundReport {
    let joined = host.app().has_joined();
    let why = match (outcome, host.app_mut().finish()) {
        (Outcome::Delivered, Ok(clipped)) => return RoundReport::Delivered { round, clipped },
        (Outcome::Ended(protocol::Ending::Closed), _) if host.has_sent_in(round) => format!(
            "no result from round {round}: the server says that it closed during the upload; the \
             round counts, since the update may be in its sum all the same"
        ),
        (Outcome::Ended(protocol::Ending::Closed), _) => return RoundReport::Late { round },
        (Outcome::Left(Reason::NoWeight), _) => return RoundReport::Weightless { round },
        (Outcome::Delivered, Err(cause)) => format!("no result from round {round}: {cause:#}"),
        (_, Err(cause)) if joined => format!("left round {round}: {cause:#}"),
        (_, Err(cause)) => format!("declined round {round}: {cause:#}"),
        (Outcome::Left(reason @ Reason::StateLost), _) => format!(
            "left round {round}: {reason}; either its state was deleted, or another client is \
             using this credential"
        ),
        (Outcome::Left(reason), _) => format!("left round {round}: {reason}"),
        (Outcome::Ended(ending), _) => format!(
            "no result from round {round}: {ending}; the operator's `ringsum round status {round}` \
             says more"
        ),
    };
    RoundReport::Missed { round, why }
}
