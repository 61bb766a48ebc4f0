//! One client's part in a simulated round, under any policy.

use std::{mem, ops::ControlFlow, time::Duration};

use anyhow::{Context, anyhow};
use ringsum_aggregator::Phase;
use ringsum_client::{Outcome, Participant};
use ringsum_host_client::{Event, HostClient, HostOptions, Stopped, Traffic};
use ringsum_tensors::update::{Aggregate, Update};
use tokio::sync::watch;

/// No deadline or timeout is meant to pass: the server is told when a client falls silent.
pub(crate) const PATIENCE: Duration = Duration::from_secs(86_400);

/// How far a round has come.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    /// The phase that a client last worked for; [`Phase::Done`] is fetching the result.
    pub phase: Phase,
    /// The bytes that all clients have sent.
    pub sent: u64,
}

/// A client that has a seat.
pub(crate) struct SimulatedClient {
    pub index: usize,
    pub update: Update,
    pub silent_before: Option<Phase>,
}

/// What it has to tell.
pub(crate) struct Finished {
    pub index: usize,
    pub ending: Stopped,
    pub traffic: Traffic,
    pub result: Option<anyhow::Result<Aggregate>>,
}

pub(crate) fn options(silent_before: Option<Phase>) -> HostOptions {
    HostOptions { grace: PATIENCE, patience: PATIENCE, silent_before, ..HostOptions::default() }
}

/// Adds up the clients' progress.
#[derive(Clone)]
pub(crate) struct ProgressMeter(watch::Sender<Progress>);

impl ProgressMeter {
    pub fn new() -> Self {
        Self(watch::Sender::new(Progress { phase: Phase::Join, sent: 0 }))
    }

    pub fn read(&self) -> Progress {
        *self.0.borrow()
    }

    /// Runs a client to its next ending. It is an error if it leaves the round.
    pub async fn take_part<C: Participant<App = Update>>(
        &self,
        index: usize,
        host: &mut HostClient<C>,
    ) -> anyhow::Result<Finished> {
        let mut counted = host.traffic().sent;
        let observe = |event: Event<'_>, _: &Update| {
            if let Event::Working { phase, traffic, .. } = event {
                let more = traffic.sent - mem::replace(&mut counted, traffic.sent);
                self.0.send_modify(|all| *all = Progress { phase, sent: all.sent + more });
            }
            ControlFlow::Continue(())
        };
        let failed = || format!("client {index} failed");
        let ending = host.round_with(observe).await.with_context(failed)?;
        let update = host.app_mut();
        let result = match ending {
            Stopped::Done { outcome: Outcome::Left(reason), .. } => {
                let cause =
                    update.refusal().cloned().map_or(anyhow!("it left: {reason}"), Into::into);
                return Err(cause.context(failed()));
            }
            Stopped::Done { outcome: Outcome::Delivered, .. } if update.keep_result => {
                Some(update.take_result().map_err(Into::into))
            }
            _ => None,
        };
        Ok(Finished { index, ending, traffic: host.traffic(), result })
    }
}
