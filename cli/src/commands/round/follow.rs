//! Following a round to its end, and saving its result.

use std::io;
use std::sync::{Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use ringsum_aggregator::Phase;

use super::describe::{expected, time_left};
use crate::commands::target::Target;
use crate::files::{Output, write_atomically};
use crate::server::{RemoteError, RoundStatus};

/// How often a followed round is asked for its status.
const POLL: Duration = Duration::from_millis(100);
/// How long a followed round's server may stay away.
const RESTART: Duration = Duration::from_secs(60);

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
    let mut status = follow(target, round)?;
    if status.phase == Phase::Done {
        let (mut file, error_bound) = target.remote()?.result(status.round, output.format())?;
        status.error_bound = error_bound;
        write_atomically(output.path(), |out| Ok(io::copy(&mut file, out).map(drop)?))?;
        eprintln!("wrote {:?}", output.path());
    }
    Ok(status)
}

/// Shows a round's progress until it is over, through a restart of the server too.
pub fn follow(target: &Target, mut round: Option<u64>) -> anyhow::Result<RoundStatus> {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len} {msg}")?;
    let bar = ProgressBar::new(0).with_style(style.progress_chars("=> "));
    let (mut remote, mut heard) = (target.remote()?, None::<Instant>);
    let say = |line| bar.suspend(|| say(line));
    loop {
        match remote.status(round, false) {
            Ok(status) if status.phase.is_over() => {
                bar.finish_and_clear();
                return Ok(remote.status(Some(status.round), true)?);
            }
            Ok(status) => {
                (round, heard) = (Some(status.round), Some(Instant::now()));
                bar.suspend(|| warn(&status));
                let title = format!("round {}: {}", status.round, status.phase);
                if bar.is_hidden() {
                    say(title.clone());
                }
                bar.set_prefix(title);
                bar.set_length(expected(&status) as u64);
                bar.set_position(status.answered as u64);
                bar.set_message(format!("answered, {} lost{}", status.lost, time_left(&status)));
            }
            Err(error @ RemoteError::Unavailable(_)) => say(format!("warning: {error}")),
            Err(RemoteError::Unreachable { .. })
                if heard.is_some_and(|at| at.elapsed() < RESTART) =>
            {
                say("warning: the server is away; waiting for it to return".to_owned());
                remote = target.remote().unwrap_or(remote);
            }
            Err(error) => return Err(error).context("cannot follow the round"),
        }
        thread::sleep(POLL);
    }
}
