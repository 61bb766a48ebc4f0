//! Many rounds, each result being the next model. It runs on the operator's side, over the HTTP API.

mod checkpoint;

use std::ops::ControlFlow;

use ringsum_aggregator::{Phase, Rho};
use ringsum_tensors::files::{FileError, Output, Problem, Tensors};

use crate::{
    follow::{Connect, Poll, follow_then},
    noise::Privacy,
    remote::{Remote, RemoteError},
    request::{RoundRequest, StandingRole},
    status::RoundStatus,
};
use checkpoint::{Checkpoint, Progress, digest};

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
    /// one from the same first model goes on from there. Any other model that the file holds is set
    /// aside, with a warning.
    pub out: Option<Output>,
}

/// What a training is doing.
#[derive(Debug)]
pub enum Event<'a> {
    /// It goes on from an earlier run, which did this many rounds.
    Resumed(u64),
    /// It has looked at the round in hand.
    Polled(Poll<'a>),
    /// The operator should know this.
    Warning(&'a str),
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
        self,
        connect: Connect,
        mut observe: impl FnMut(Event) -> ControlFlow<()>,
    ) -> Result<Tensors, TrainingError> {
        let Self { request, model, rounds, out } = self;
        if rounds == 0 || request.options.sum || request.output_client.is_some() {
            let needs =
                "a training needs at least one round, and neither --sum nor --output-client";
            return Err(TrainingError::Invalid(needs.into()));
        }
        let mut run = Run {
            progress: Progress::start(&model),
            request,
            model,
            checkpoint: out.map(Checkpoint::new),
            output: OutputState::Unchecked,
            connect,
            observe: &mut observe,
        };
        run.resume(rounds)?;
        while run.progress.done < rounds {
            if !run.progress.pending {
                run.open_round()?;
            }
            run.finish_round()?;
        }
        if let Some(checkpoint) = &run.checkpoint {
            checkpoint.remove_progress()?;
        }
        Ok(run.model)
    }
}

/// What is known of the file that results are saved to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OutputState {
    /// It may hold a model that exists nowhere else.
    Unchecked,
    /// It is the last result of an interrupted training from another first model.
    OfAnotherTraining,
    /// It is this training's, or it has been set aside.
    Replaceable,
}

/// A training that is under way.
struct Run<'a> {
    request: RoundRequest,
    /// The model for the next round.
    model: Tensors,
    progress: Progress,
    checkpoint: Option<Checkpoint>,
    output: OutputState,
    connect: Connect<'a>,
    observe: &'a mut dyn FnMut(Event) -> ControlFlow<()>,
}

impl Run<'_> {
    /// Takes up an earlier run from the same first model: the round that it left behind, or else its
    /// last result.
    fn resume(&mut self, rounds: u64) -> Result<(), TrainingError> {
        let Some(checkpoint) = &self.checkpoint else { return Ok(()) };
        let Some(earlier) = checkpoint.read_progress()? else { return Ok(()) };
        if earlier.first != self.progress.first {
            if earlier.done > 0 {
                self.output = OutputState::OfAnotherTraining;
            }
            return Ok(());
        }
        self.progress = earlier;
        let done = self.progress.done;
        let remote = (self.connect)()?;
        self.progress.pending &= done < rounds && can_finish(&remote, &self.progress)?;
        if !self.progress.pending && done > 0 {
            let last = checkpoint.last_result(&self.progress, self.model.layout());
            self.model = last.ok_or_else(|| {
                Problem(format!(
                    "it is no longer the result of the {done} round(s) that an earlier run did; put \
                     that back, or delete {:?} to begin anew",
                    checkpoint.progress_path
                ))
                .in_file(checkpoint.out.path())
            })?;
            self.output = OutputState::Replaceable;
        }
        stop_if((self.observe)(Event::Resumed(done)))
    }

    fn open_round(&mut self) -> Result<(), TrainingError> {
        let request = self.next_request();
        let status = (self.connect)()?.open(&request, self.model.data())?;
        // It counts from now on, since a round may be charged for and then aborted.
        let cost =
            status.epsilon.and_then(|_| request.parse().ok()?.plan(status.seats).ok()?.plan.cost());
        self.progress.spent = match (self.progress.spent, cost) {
            (Some(spent), Some(cost)) => Some(Rho::from_bits(spent).plus(cost).to_bits()),
            _ => None,
        };
        self.progress.round = status.round;
        self.progress.pending = true;
        self.progress.sent = status.model.clone().filter(|sent| *sent != self.progress.model);
        if self.output == OutputState::OfAnotherTraining {
            self.set_aside()?;
        }
        self.save_progress()?;
        stop_if((self.observe)(Event::Polled(Poll::Running(&status))))
    }

    fn next_request(&self) -> RoundRequest {
        let mut request =
            RoundRequest { layout: self.model.layout().clone(), ..self.request.clone() };
        request.number = request.number.filter(|&number| number > self.progress.round);
        if self.progress.done > 0 && request.standing == Some(StandingRole::Found) {
            request.standing = Some(StandingRole::Resume);
            // The cohort has chosen its seats.
            request.sample = None;
            request.clients = None;
            request.only = None;
        }
        request
    }

    /// Waits for the open round, and saves its result.
    fn finish_round(&mut self) -> Result<(), TrainingError> {
        let round = self.progress.round;
        let watch = |poll: Poll| (self.observe)(Event::Polled(poll));
        let fetch = |remote: &Remote, status: RoundStatus| {
            let is_done = status.phase == Phase::Done;
            let result = is_done.then(|| remote.tensors(round, self.model.layout()));
            Ok((status, result.transpose()?))
        };
        let (mut status, result) =
            follow_then(self.connect, Some(round), watch, fetch)?.ok_or(TrainingError::Stopped)?;
        let Some((model, error_bound)) = result else {
            let is_blank = self.progress.done == 0 && self.progress.spent.is_none();
            if is_blank && let Some(checkpoint) = &self.checkpoint {
                checkpoint.remove_progress()?;
            }
            return Err(TrainingError::Aborted(status.into()));
        };
        status.error_bound = error_bound;
        self.save_result(model)?;

        let privacy = self.progress.spent.zip(status.delta).map(|(spent, delta)| {
            Privacy::of(Rho::from_bits(spent), delta, status.noise_deviation.unwrap_or_default())
        });
        let count = self.progress.done;
        stop_if((self.observe)(Event::Done { count, status: &status, model: &self.model, privacy }))
    }

    fn save_result(&mut self, model: Tensors) -> Result<(), TrainingError> {
        self.model = model;
        if let Some(checkpoint) = &self.checkpoint
            && self.output != OutputState::Replaceable
            && checkpoint.last_result(&self.progress, self.model.layout()).is_none()
        {
            self.set_aside()?;
        }
        if let Some(checkpoint) = &self.checkpoint {
            checkpoint.out.write(&self.model)?;
        }
        self.output = OutputState::Replaceable;
        self.progress.model = digest(&self.model);
        self.progress.done += 1;
        self.progress.pending = false;
        Ok(self.save_progress()?)
    }

    /// Keeps a model that is in the way under another name, and warns of that.
    fn set_aside(&mut self) -> Result<(), TrainingError> {
        let Some(checkpoint) = &self.checkpoint else { return Ok(()) };
        let out = checkpoint.out.path();
        let warning = if self.output == OutputState::OfAnotherTraining {
            checkpoint.set_aside_with_progress()?.map(|aside| {
                format!(
                    "{out:?} held an unfinished training from another first model, which is now \
                     in {aside:?}; to go on with it, give its first model, and that file as --out"
                )
            })
        } else {
            checkpoint.set_aside()?.map(|aside| {
                format!(
                    "{out:?} held an earlier model, which is now in {aside:?}; to train that \
                     further, give it as the model"
                )
            })
        };
        self.output = OutputState::Replaceable;
        match warning {
            Some(warning) => stop_if((self.observe)(Event::Warning(&warning))),
            None => Ok(()),
        }
    }

    fn save_progress(&self) -> Result<(), FileError> {
        match &self.checkpoint {
            Some(checkpoint) => checkpoint.write_progress(&self.progress),
            None => Ok(()),
        }
    }
}

/// Whether the round that an earlier run opened last can still give its result.
fn can_finish(remote: &Remote, progress: &Progress) -> Result<bool, RemoteError> {
    if !progress.pending {
        return Ok(false);
    }
    let status = match remote.status(Some(progress.round), false) {
        // The server has dropped it.
        Err(RemoteError::Refused(_)) => return Ok(false),
        other => other?,
    };
    // Another server, or a restored one, may have a round of that number.
    let is_ours = status.model.as_ref() == progress.sent.as_ref().or(Some(&progress.model));
    Ok(is_ours && status.phase != Phase::Aborted && !status.deleted)
}

fn stop_if(flow: ControlFlow<()>) -> Result<(), TrainingError> {
    flow.continue_value().ok_or(TrainingError::Stopped)
}
