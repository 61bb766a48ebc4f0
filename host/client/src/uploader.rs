//! A worker's rounds under the trustee policy: one upload, and then the result only if it is wanted.

use std::{
    fs, io,
    ops::ControlFlow,
    path::{Path, PathBuf},
};

use anyhow::Context;
use ringsum_client::{Outcome, Reason};
use ringsum_service::disk;

use crate::{
    driver::{Event, Stopped},
    turn::{self, Host, RoundReport},
};

pub(crate) struct Uploader<H> {
    host: H,
    awaits_result: bool,
    /// The round whose result is awaited, and the file that says so to a next run.
    awaited: Option<u64>,
    record: PathBuf,
    _lock: disk::Lock,
}

impl<H: Host> Uploader<H> {
    /// `state` with another extension names each of its files, none of which holds a secret. `connect`
    /// is given the round whose result an earlier run was waiting for.
    pub fn open(
        connect: impl FnOnce(Option<u64>) -> H,
        state: &Path,
        awaits_result: bool,
    ) -> io::Result<Self> {
        let lock = disk::lock(state)?
            .ok_or_else(|| io::Error::other("another client is using this file"))?;
        let record = state.with_extension("awaited");
        let noted = fs::read_to_string(&record).ok().and_then(|text| {
            text.split(' ').next()?.parse().ok().filter(|&round| text == written(round))
        });
        let awaited = noted.filter(|_| awaits_result);
        Ok(Self { host: connect(awaited), awaits_result, awaited, record, _lock: lock })
    }

    pub fn host(&self) -> &H {
        &self.host
    }

    pub async fn round(
        &mut self,
        keep_seat: bool,
        mut observe: impl FnMut(Event<'_>),
    ) -> anyhow::Result<RoundReport> {
        if let Some(turn) = self.fetch(&mut observe).await? {
            return Ok(turn);
        }
        self.host.app_mut().has_uploaded = false;
        let round = match turn::play(&mut self.host, keep_seat, &mut observe).await? {
            Stopped::Uploaded { round } => round,
            Stopped::Done { round, outcome } => {
                return Ok(turn::conclude(&mut self.host, round, outcome));
            }
            Stopped::Silent => return turn::stop(self.host.app_mut()),
        };
        let source = self.host.app_mut();
        let is_new = source.has_update();
        if !is_new {
            source.warn(&format!(
                "round {round} has this client's upload already, so nothing is sent"
            ));
        }
        if self.awaits_result {
            // By message the result comes with the round's terms again, and the source starts afresh.
            let clipped = source.clipped();
            self.note(Some(round))?;
            let turn = self.fetch(&mut observe).await?.context("the aggregator has lost the round");
            return Ok(match turn? {
                RoundReport::Delivered { round, .. } => RoundReport::Delivered { round, clipped },
                other => other,
            });
        }
        self.host.withdraw(Reason::Declined);
        self.note(None)?;
        let clipped = self.host.app_mut().finish()?;
        Ok(match is_new && self.host.saves_uploads() {
            true => RoundReport::Saved { round, clipped },
            false => RoundReport::Uploaded { round, clipped },
        })
    }

    /// Waits for the result that is awaited. Gives nothing if none is, or if an earlier run's round
    /// has ended without one.
    async fn fetch(
        &mut self,
        observe: &mut impl FnMut(Event<'_>),
    ) -> anyhow::Result<Option<RoundReport>> {
        let Some(round) = self.awaited else { return Ok(None) };
        self.host.app_mut().has_uploaded = true;
        let ending = self.host.round_with(|event, source| {
            let is_over = matches!(event, Event::OldNews { .. }) || source.failure().is_some();
            observe(event);
            if is_over { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        let turn = match ending.await? {
            Stopped::Done { outcome, .. } => Some(turn::conclude(&mut self.host, round, outcome)),
            _ => match self.host.app().failure().map(|failure| failure.reason) {
                None => None,
                Some(None) => return turn::stop(self.host.app_mut()),
                Some(Some(reason)) => {
                    self.host.withdraw(reason);
                    Some(turn::conclude(&mut self.host, round, Outcome::Left(reason)))
                }
            },
        };
        self.note(None).map(|()| turn)
    }

    fn note(&mut self, awaited: Option<u64>) -> anyhow::Result<()> {
        self.awaited = awaited;
        if awaited.is_none() && !self.record.exists() {
            return Ok(());
        }
        let text = awaited.map(written).unwrap_or_default();
        disk::replace(&self.record, text.as_bytes())
            .with_context(|| format!("cannot write {:?}", self.record))
    }
}

/// The number twice, so that damage cannot pass an older result for the awaited one.
fn written(round: u64) -> String {
    format!("{round} {round}\n")
}
