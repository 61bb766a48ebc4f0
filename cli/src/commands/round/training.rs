//! The options of `round open` for trainers, and `--rounds`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::ControlFlow;

use anyhow::{Context, ensure};
use serde::Serialize;

use super::describe::{describe, metrics};
use super::follow::{ProgressView, connect, warn};
use crate::commands::target::Target;
use crate::operator::noise::Privacy;
use crate::operator::training::{Event, Training, TrainingError};
use crate::operator::{RoundRequest, RoundStatus};
use crate::update::setting;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Training", about = None, long_about = None)]
pub struct TrainingArgs {
    /// Run N rounds, each result being the next model. With --out, the same command goes on after an
    /// interruption, and an earlier model in that file is moved aside
    #[arg(long, value_name = "N", requires = "model", conflicts_with_all = ["sum", "like", "values"])]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub rounds: Option<u64>,
    /// A setting for the trainers, who find it in $RINGSUM_CONFIG. It can be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_setting)]
    config: Vec<(String, String)>,
    /// Numbers that each trainer reports, to average in private by weight
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    metrics: Vec<String>,
}

fn parse_setting(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("write KEY=VALUE")
}

impl TrainingArgs {
    pub fn fill(&self, request: &mut RoundRequest) -> anyhow::Result<()> {
        for (key, value) in &self.config {
            ensure!(
                request.config.insert(key.clone(), setting(value)).is_none(),
                "--config sets {key:?} twice"
            );
        }
        request.metrics = self.metrics.iter().map(|name| name.trim().into()).collect();
        Ok(())
    }
}

/// What `--json` prints: the last round's status, and each round of this run in brief.
#[derive(Default, Serialize)]
struct Report {
    #[serde(flatten)]
    last: Option<RoundStatus>,
    rounds: Vec<Brief>,
    /// With noise, the ε of every round that was opened.
    #[serde(skip_serializing_if = "Option::is_none")]
    total_epsilon: Option<f64>,
}

#[derive(Serialize)]
struct Brief {
    round: u64,
    updates: usize,
    total_weight: Option<u64>,
    error_bound: Option<f64>,
    metrics: BTreeMap<String, f64>,
    warnings: Vec<String>,
}

pub fn train(training: Training, target: &Target, json: bool) -> anyhow::Result<()> {
    let view = ProgressView::new()?;
    let rounds = training.rounds;
    let out = training.out.clone();
    if out.is_none() {
        eprintln!(
            "warning: without --out nothing is saved here, and an interrupted run begins anew"
        );
    }
    let mut done = 0;
    let mut report = Report::default();
    let ended = training.run(&connect(target), |event| {
        match event {
            Event::Resumed(count) => {
                done = count;
                eprintln!("going on from an earlier run, which did {count} of {rounds} rounds");
            }
            Event::Warning(warning) => view.bar.suspend(|| eprintln!("warning: {warning}")),
            Event::Polled(poll) => view.show(&poll, &format!(" ({}/{rounds})", done + 1)),
            Event::Done { count, status, privacy, .. } => {
                done = count;
                view.bar.suspend(|| {
                    warn(status);
                    let line = line(status, count, rounds, privacy);
                    // A reader that has gone must not end the training.
                    let _ = if json {
                        writeln!(io::stderr(), "{line}")
                    } else {
                        writeln!(io::stdout(), "{line}")
                    };
                });
                let RoundStatus { round, total_weight, error_bound, metrics, warnings, .. } =
                    status.clone();
                let updates = status.roster.len();
                report.rounds.push(Brief {
                    round,
                    updates,
                    total_weight,
                    error_bound,
                    metrics,
                    warnings,
                });
                report.total_epsilon = privacy.map(|spent| spent.epsilon);
                report.last = Some(status.clone());
            }
        }
        ControlFlow::Continue(())
    });
    drop(view);

    if let Err(TrainingError::Aborted(status)) = &ended {
        warn(status);
        report.last = Some(*status.clone());
        if !json {
            describe(status, false, false, &mut io::stdout().lock())?;
        }
    }
    if json && matches!(ended, Ok(_) | Err(TrainingError::Aborted(_))) {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    }
    match (ended, out) {
        (Ok(_), Some(out)) => eprintln!("wrote {:?}", out.path()),
        (Ok(_), None) => {}
        (Err(error), Some(out)) if done > 0 => Err(error).with_context(|| {
            format!("{:?} has {done} of {rounds} rounds, and the same command goes on", out.path())
        })?,
        (Err(error), _) => Err(error)?,
    }
    Ok(())
}

fn line(status: &RoundStatus, count: u64, rounds: u64, privacy: Option<Privacy>) -> String {
    let mut line =
        format!("round {} ({count}/{rounds}): {} updates", status.round, status.roster.len());
    line.extend(status.total_weight.map(|weight| format!(", weight {weight}")));
    line.extend(metrics(&status.metrics).map(|metrics| format!(", {metrics}")));
    line.extend(privacy.map(|spent| format!(", ε {:.3} so far", spent.epsilon)));
    // Each warning is printed only once, so this shows the rounds that it holds for.
    if !status.warnings.is_empty() {
        line += &format!("; {} warning(s)", status.warnings.len());
    }
    line
}
