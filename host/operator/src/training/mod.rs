//! Many rounds, each result being the next model. It runs on the operator's side, over the HTTP API.

mod bookmark;

use std::{io::Read, ops::ControlFlow};

use ringsum_aggregator::{Phase, Rho};
use ringsum_client::internals::keys::model_digest;
use ringsum_tensors::files::{FileError, Format, Layout, Output, Problem, Tensors};

use crate::{
    follow::{Connect, Sight, follow_then},
    noise::Privacy,
    remote::{Remote, RemoteError},
    request::{RoundRequest, StandingRole},
    status::RoundStatus,
};
use bookmark::{Bookmark, Place};

/// A training to run.
#[derive(Debug)]
pub struct Training {
    /// Each round, but for its layout, which is the model's. A number is for the first round alone,
    /// and a standing cohort that the first founds is resumed by the others.
    pub request: RoundRequest,
    /// The first model.
    pub model: Tensors,
    /// How many rounds.
    pub rounds: u64,
    /// Where each result is saved. Beside it stays a note of how far the training has come, so that
    /// one from the same first model goes on from there.
    pub out: Option<Output>,
}

/// What a training is doing.
#[derive(Debug)]
pub enum Event<'a> {
    /// It goes on from an earlier run, which did this many rounds.
    Resumed(u64),
    /// It has looked at the round in hand.
    Saw(Sight<'a>),
    /// A round is done, and its result is saved.
    Done {
        /// How many rounds are, with this one.
        count: u64,
        /// Its status, with the error bound of the result as it is written.
        status: &'a RoundStatus,
        /// Its result.
        model: &'a Tensors,
        /// With noise, the loss of every round that was opened, in earlier runs too. There is none if
        /// one of them had no noise.
        privacy: Option<Privacy>,
    },
}

/// Why a training has not come to its end. All that it has saved stays.
#[derive(Debug, thiserror::Error)]
pub enum TrainingError {
    /// No round follows an aborted one: only its operator knows whether the clients will train anew.
    #[error("round {} was aborted: {}", .0.round, .0.abort.as_deref().unwrap_or_default())]
    Aborted(Box<RoundStatus>),
    /// The observer broke. A round that is open goes on.
    #[error("interrupted")]
    Stopped,
    /// The training cannot be run as it was asked for.
    #[error("{0}")]
    Invalid(String),
    /// The server refused, or stayed away.
    #[error(transparent)]
    Remote(#[from] RemoteError),
    /// A file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
}

impl Training {
    /// Runs the rounds that are left, and gives the last result.
    pub fn run(
        mut self,
        connect: Connect,
        mut observe: impl FnMut(Event) -> ControlFlow<()>,
    ) -> Result<Tensors, TrainingError> {
        if self.rounds == 0 || self.request.options.sum || self.request.output_client.is_some() {
            let needs = "--rounds needs at least one round, and neither --sum nor --output-client";
            return Err(TrainingError::Invalid(needs.into()));
        }
        let (first, bookmark) = (digest(&self.model), self.out.as_ref().map(Bookmark::beside));
        let mut tell = |event: Event| observe(event).continue_value().ok_or(TrainingError::Stopped);
        let note = |place: &Place| bookmark.iter().try_for_each(|bookmark| bookmark.write(place));

        let found = bookmark.as_ref().map(Bookmark::read).transpose()?.flatten();
        let mut place = match found.filter(|place| place.first == first) {
            Some(mut place) => {
                self.resume(&connect()?, &mut place)?;
                tell(Event::Resumed(place.done))?;
                place
            }
            None => Place {
                model: first.clone(),
                first,
                done: 0,
                round: 0,
                pending: false,
                spent: Some(0),
            },
        };
        while place.done < self.rounds {
            if !place.pending {
                let request = self.next_request(&place);
                let status = connect()?.open(&request, self.model.data())?;
                // It counts from now on, since a round may be charged for and then aborted.
                let cost =
                    status.epsilon.and_then(|_| request.plan(status.seats).ok()?.plan.cost());
                place.spent = place
                    .spent
                    .zip(cost)
                    .map(|(spent, cost)| Rho::from_bits(spent).plus(cost).to_bits());
                (place.round, place.pending) = (status.round, true);
                note(&place)?;
                tell(Event::Saw(Sight::Running(&status)))?;
            }
            let round = place.round;
            let watch = |sight: Sight| {
                tell(Event::Saw(sight)).map_or(ControlFlow::Break(()), ControlFlow::Continue)
            };
            let fetch = |remote: &Remote, status: RoundStatus| {
                let result = (status.phase == Phase::Done)
                    .then(|| remote.tensors(round, self.model.layout()));
                Ok((status, result.transpose()?))
            };
            let (mut status, result) =
                follow_then(connect, Some(round), watch, fetch)?.ok_or(TrainingError::Stopped)?;
            let Some(result) = result else {
                let is_blank = place.done == 0 && place.spent.is_none();
                bookmark.iter().filter(|_| is_blank).try_for_each(Bookmark::remove)?;
                return Err(TrainingError::Aborted(status.into()));
            };
            (self.model, status.error_bound) = result;
            self.out.iter().try_for_each(|out| out.write(&self.model))?;
            (place.model, place.done, place.pending) = (digest(&self.model), place.done + 1, false);
            note(&place)?;
            let privacy = place.spent.zip(status.delta).map(|(spent, delta)| {
                Privacy::of(
                    Rho::from_bits(spent),
                    delta,
                    status.noise_deviation.unwrap_or_default(),
                )
            });
            tell(Event::Done { count: place.done, status: &status, model: &self.model, privacy })?;
        }
        bookmark.iter().try_for_each(Bookmark::remove)?;
        Ok(self.model)
    }

    fn next_request(&self, place: &Place) -> RoundRequest {
        let mut request =
            RoundRequest { layout: self.model.layout().clone(), ..self.request.clone() };
        request.number = request.number.filter(|&number| number > place.round);
        if place.done > 0 && request.standing == Some(StandingRole::Found) {
            // The cohort has chosen its seats.
            (request.standing, request.sample) = (Some(StandingRole::Resume), None);
            (request.clients, request.only) = (None, None);
        }
        request
    }

    /// Takes up an earlier run: the round that it left behind, or else its last result.
    fn resume(&mut self, remote: &Remote, place: &mut Place) -> Result<(), TrainingError> {
        if place.pending && place.done < self.rounds {
            let status = match remote.status(Some(place.round), false) {
                // The server has dropped it.
                Err(RemoteError::Refused(_)) => None,
                other => Some(other?),
            };
            // Another server, or a restored one, may have a round of that number.
            let is_ours = |status: &RoundStatus| status.model.as_ref() == Some(&place.model);
            if status.filter(is_ours).is_some_and(|s| s.phase != Phase::Aborted && !s.deleted) {
                return Ok(());
            }
        }
        place.pending = false;
        if let Some(out) = self.out.as_ref().filter(|_| place.done > 0) {
            let last =
                Tensors::read(out.path()).ok().and_then(|last| last.cast(self.model.layout()).ok());
            self.model = last.filter(|last| digest(last) == place.model).ok_or_else(|| {
                let (done, bookmark) = (place.done, Bookmark::beside(out).0);
                Problem(format!(
                    "it is no longer the result of the {done} round(s) that an earlier run did; put \
                     that back, or delete {bookmark:?} to begin anew"
                ))
                .in_file(out.path())
            })?;
        }
        Ok(())
    }
}

impl Remote {
    /// A round's result in the form of `layout`, which is the round's, and the most that any of its
    /// values is off.
    pub fn tensors(
        &self,
        round: u64,
        layout: &Layout,
    ) -> Result<(Tensors, Option<f64>), RemoteError> {
        let (mut file, error_bound) = self.result(round, Format::Safetensors)?;
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).map_err(|error| self.unreachable(error))?;
        let read = || {
            let (theirs, data) = Tensors::from_bytes(&bytes, None, layout.values())?.into_parts();
            let dtypes: Vec<_> = theirs.tensors().iter().map(|info| info.dtype).collect();
            // The file has no place for a table's names, or for a tensor without one.
            Tensors::new(layout.retyped(&dtypes), data)
        };
        let unread =
            |problem| RemoteError::Refused(format!("the result of round {round}: {problem}"));
        Ok((read().map_err(unread)?, error_bound))
    }
}

fn digest(model: &Tensors) -> String {
    hex::encode(model_digest(model.data()))
}
