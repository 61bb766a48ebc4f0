//! Following a round to its end, and saving its result.

use std::io::{
    self,
    ErrorKind::{ConnectionReset, UnexpectedEof},
};
use std::ops::ControlFlow;
use std::sync::{Mutex, PoisonError};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ringsum_aggregator::Phase;

use super::describe::{expected, time_left};
use crate::commands::target::Target;
use crate::files::{Output, write_atomically};
use crate::operator::{self, Remote, RemoteError, RoundStatus, follow::Poll};

/// Prints a line on stderr, unless this command has printed it already.
fn say(line: String) {
    static SAID: Mutex<Vec<String>> = Mutex::new(Vec::new());
    let mut said = SAID.lock().unwrap_or_else(PoisonError::into_inner);
    if !said.contains(&line) {
        eprintln!("{line}");
        said.push(line);
    }
}

/// Prints those of a round's warnings that are new.
pub fn warn(status: &RoundStatus) {
    status.warnings.iter().for_each(|warning| say(format!("warning: {warning}")));
}

/// Follows a round, and writes its result if it has one.
pub fn save(target: &Target, round: Option<u64>, output: &Output) -> anyhow::Result<RoundStatus> {
    let fetch = |remote: &Remote, mut status: RoundStatus| {
        if status.phase != Phase::Done {
            return Ok(Ok(status));
        }
        let (mut file, error_bound) = remote.result(status.round, output.format())?;
        status.error_bound = error_bound;
        let mut cut = None;
        let written = write_atomically(output.path(), |out| {
            let copied = io::copy(&mut file, out).map(drop);
            let lost = |error: &&io::Error| matches!(error.kind(), UnexpectedEof | ConnectionReset);
            cut = copied.as_ref().err().filter(lost).map(|error| remote.unreachable(error));
            Ok(copied?)
        });
        cut.map_or(Ok(written.map(|()| status)), Err)
    };
    let status = follow_then(target, round, fetch).context("cannot get the result")??;
    if status.phase == Phase::Done {
        eprintln!("wrote {:?}", output.path());
    }
    Ok(status)
}

/// Shows a round's progress until it is over, through a restart of the server too.
pub fn follow(target: &Target, round: Option<u64>) -> anyhow::Result<RoundStatus> {
    follow_then(target, round, |_, status| Ok(status)).context("cannot follow the round")
}

fn follow_then<T>(
    target: &Target,
    round: Option<u64>,
    fetch: impl FnMut(&Remote, RoundStatus) -> Result<T, RemoteError>,
) -> anyhow::Result<T> {
    let view = ProgressView::new()?;
    let show = |poll: Poll| {
        view.show(&poll, "");
        ControlFlow::Continue(())
    };
    operator::follow::follow_then(&connect(target), round, show, fetch)?.context("interrupted")
}

/// The way to the server, as the library takes it.
pub fn connect(target: &Target) -> impl Fn() -> Result<Remote, RemoteError> {
    || target.remote().map_err(|error| RemoteError::Refused(format!("{error:#}")))
}

/// A bar on a terminal, and a line for each phase elsewhere. It goes when it is dropped.
pub struct ProgressView {
    pub bar: ProgressBar,
}

impl ProgressView {
    pub fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len} {msg}")?;
        let bar = ProgressBar::new(0).with_style(style.progress_chars("=> "));
        Ok(Self { bar: bar.with_finish(ProgressFinish::AndClear) })
    }

    /// `suffix` follows the round's number.
    pub fn show(&self, poll: &Poll, suffix: &str) {
        let Self { bar } = self;
        let status = match poll {
            Poll::Running(status) => status,
            Poll::Waiting(why) => return bar.suspend(|| say(format!("warning: {why}"))),
        };
        bar.suspend(|| warn(status));
        let title = format!("round {}{suffix}: {}", status.round, status.phase);
        if bar.is_hidden() {
            say(title.clone());
        }
        bar.set_prefix(title);
        bar.set_length(expected(status) as u64);
        bar.set_position(status.answered as u64);
        bar.set_message(format!("answered, {} lost{}", status.lost, time_left(status)));
    }
}
