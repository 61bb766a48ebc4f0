//! `ringsum client`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use indicatif::{HumanBytes, MultiProgress, ProgressBar};
use ringsum_aggregator::Phase;
use serde::Serialize;

use super::round::metrics;
use super::signals::StopSignals;
use crate::client::{
    self, Event, Files, Guards, HostOptions, LinkError, Recipe, RoundReport, Setup, Worker,
};
use crate::files::{Output, check_output};
use crate::options::Floors;

const EXAMPLES: &str = "\
Examples:
  ringsum client update.npy --credential alice.credential --server 127.0.0.1:7464 --out mean.npy
  ringsum client update.npy --credential alice.credential --server 127.0.0.1:7464 \\
      --rounds 0 --model global.npy --train 'python train.py global.npy update.npy' --precompute
  ringsum client update.npy --credential alice.credential --server https://fleet.example

The client waits for a round, and reconnects if the server goes away. If it is stopped in
mid-round, the same command goes on where it was. It fails unless every round gave it a result.
Unless --rounds is 1, it leaves a round whose training fails, tells the server, and goes on.
In a trustee round it is done once its upload is stored, unless it has --out.";

/// Take part in rounds from this host
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The update. It is read anew in each round
    file: PathBuf,
    /// The file that `ringsum enroll` or `ringsum provision` wrote
    #[arg(long, value_name = "FILE")]
    credential: PathBuf,
    /// Where the aggregator listens for clients, as HOST:PORT; or an http://, https:// or mqtt:// URL, to
    /// take part in trustee rounds by message
    #[arg(long, value_name = "ADDR")]
    server: String,
    /// Save each round's result here, in the format of its extension
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// The update's weight, such as its number of examples. Nobody else sees it. With 0 the client
    /// stays off the roster, and gets no result
    #[arg(long, value_name = "W", default_value_t = 1)]
    weight: u32,
    /// How many rounds to take part in; 0 is for ever. A round counts once any of the upload has
    /// left, whatever the server says then
    #[arg(long, value_name = "N", default_value_t = 1)]
    rounds: u64,
    /// Save each round's model here, before the update is sent
    #[arg(long, help_heading = "Training", value_name = "FILE")]
    model: Option<PathBuf>,
    /// A shell command that writes the update in each round, once the model is saved
    #[arg(long, help_heading = "Training", value_name = "COMMAND")]
    train: Option<String>,
    /// The model that the update was trained on; a round with any other model is declined
    #[arg(long, help_heading = "Training", value_name = "FILE")]
    trained_on: Option<PathBuf>,
    /// Encrypt ahead while --train runs. It takes as much memory as the upload has bytes
    #[arg(long, help_heading = "Training")]
    precompute: bool,
    /// Decline a round sooner than send an update that was sent before
    #[arg(long, help_heading = "Training")]
    no_repeats: bool,
    /// Where to keep the round's state [default: beside the credential]
    #[arg(long, help_heading = "State and connection", value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Fail after this long without an answer; 0 is never
    #[arg(
        long,
        help_heading = "State and connection",
        value_name = "SECONDS",
        default_value_t = 600
    )]
    give_up: u64,
    /// Fail if no round has come after this long; with 0, ask once [default: wait for ever]
    #[arg(long, help_heading = "State and connection", value_name = "SECONDS", value_parser = parse_seconds)]
    wait: Option<Duration>,
    /// By message, write the sealed upload here in place of sending it; it counts as sent
    #[arg(
        long,
        help_heading = "State and connection",
        value_name = "FILE",
        conflicts_with = "out"
    )]
    save_upload: Option<PathBuf>,
    /// The largest frame to send or take; by message, the largest record
    #[arg(
        long,
        help_heading = "State and connection",
        value_name = "BYTES",
        default_value_t = 65_519
    )]
    #[arg(value_parser = clap::value_parser!(u16).range(256..=65_519))]
    frame: u16,
    /// Print one JSON object on stdout at the end
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    floors: Floors,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("give a number of seconds, from 0 up")
}

/// What `--json` prints.
#[derive(Default, Serialize)]
struct Report {
    /// The last round.
    round: u64,
    delivered: u64,
    /// Trustee rounds whose result was not waited for.
    uploaded: u64,
    /// Uploads that went to `--save-upload`.
    saved: u64,
    missed: u64,
    clipped: u64,
    upload_bytes: u64,
    download_bytes: u64,
    /// Only by message.
    #[serde(skip_serializing_if = "Option::is_none")]
    exchanges: Option<u64>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    metrics: BTreeMap<String, f64>,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let screen = MultiProgress::new();
    let mut worker = start(&args, screen.clone())?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::new()?;
        tokio::select! {
            ended = rounds(&args, &mut worker, &screen) => ended,
            () = stop.next() => bail!("stopped by a signal; the same command goes on where it was"),
        }
    })
}

async fn rounds(args: &Args, worker: &mut Worker, screen: &MultiProgress) -> anyhow::Result<()> {
    let (mut report, mut turns) = (Report::default(), 0);
    while args.rounds == 0 || turns < args.rounds {
        let (round, miss) = match take_part(worker, screen).await? {
            RoundReport::Late { round } => {
                say(format_args!("round {round} is already under way; waiting for the next"));
                continue;
            }
            RoundReport::Delivered { round, clipped } => {
                report.metrics = worker.metrics();
                let shown = metrics(&report.metrics).map(|metrics| format!(", {metrics}"));
                say(format_args!("round {round}: done{}", shown.unwrap_or_default()));
                report.clipped += clipped;
                report.delivered += 1;
                (round, None)
            }
            RoundReport::Uploaded { round, clipped } => {
                say(format_args!("round {round}: uploaded"));
                report.clipped += clipped;
                report.uploaded += 1;
                (round, None)
            }
            RoundReport::Saved { round, clipped } => {
                say(format_args!(
                    "round {round}: the upload is saved, and has yet to be delivered"
                ));
                report.clipped += clipped;
                report.saved += 1;
                (round, None)
            }
            RoundReport::Weightless { round } => {
                say(format_args!("round {round}: stayed off the roster, since the weight is 0"));
                let miss = format!("no result from round {round}: it goes only to the roster");
                (round, args.out.is_some().then_some(miss))
            }
            RoundReport::Missed { round, why } => (round, Some(why)),
        };
        report.round = round;
        turns += 1;
        let Some(miss) = miss else { continue };
        if args.rounds == 1 {
            bail!(miss);
        }
        warn(screen, &miss);
        report.missed += 1;
    }
    let traffic = worker.traffic();
    report.upload_bytes = traffic.sent;
    report.download_bytes = traffic.received;
    report.exchanges = worker.exchanges();
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    }
    if report.missed > 0 {
        bail!("{} of {} rounds gave no result; the warnings say why", report.missed, args.rounds);
    }
    Ok(())
}

fn output(path: &Option<PathBuf>, args: &Args) -> anyhow::Result<Option<Output>> {
    if path.as_ref() == Some(&args.file) {
        bail!("{:?} is the update, which is never overwritten; choose another output", args.file);
    }
    Ok(path.as_ref().map(|path| Output::new(path, &[&args.file, &args.credential])).transpose()?)
}

fn start(args: &Args, screen: MultiProgress) -> anyhow::Result<Worker> {
    if let Some(file) = &args.save_upload {
        if args.rounds != 1 {
            bail!("--save-upload has room for one round's upload; leave out --rounds");
        } else if [Some(&args.file), args.model.as_ref()].contains(&Some(file)) {
            bail!("{file:?} is the update or the model; choose another file for --save-upload");
        }
        check_output(file, &[&args.file])?;
    }
    let recipe = Recipe {
        file: args.file.clone(),
        weight: args.weight,
        result: output(&args.out, args)?,
        model: output(&args.model, args)?,
        train: args.train.clone(),
        precompute: args.precompute,
    };
    let settings = args.floors.apply(client::settings())?;
    let give_up_after = (args.give_up > 0).then(|| Duration::from_secs(args.give_up));
    let setup = Setup {
        server: args.server.clone(),
        credential: args.credential.clone(),
        state_dir: args.state_dir.clone(),
        settings,
        guards: Guards { no_repeats: args.no_repeats, trained_on: args.trained_on.clone() },
        options: HostOptions {
            frame: args.frame.into(),
            give_up_after,
            wait: args.wait,
            ..HostOptions::default()
        },
        keep_seat: args.rounds == 1,
        save_upload: args.save_upload.clone(),
    };
    Worker::open(setup, Files::new(recipe), Box::new(move |warning| warn(&screen, warning)))
}

/// Prints a line on stderr in one write, so that clients in one terminal do not mix their words.
fn say(line: std::fmt::Arguments) {
    let line = format!("{line}\n");
    eprint!("{line}");
}

fn warn(screen: &MultiProgress, warning: &str) {
    screen.suspend(|| say(format_args!("warning: {warning}")));
}

/// Takes part in one round, with a spinner on a terminal and a line for each phase elsewhere.
async fn take_part(worker: &mut Worker, screen: &MultiProgress) -> anyhow::Result<RoundReport> {
    let spinner = screen.add(ProgressBar::new_spinner().with_message("waiting for a round"));
    if screen.is_hidden() {
        say(format_args!("waiting for a round"));
    } else {
        spinner.enable_steady_tick(Duration::from_millis(120));
    }
    let (mut last, mut shared) = (None, false);
    let turn = worker.round(|event| match event {
        Event::Working { round, phase, traffic } => {
            let doing = if phase == Phase::Done { "result" } else { phase.name() };
            if last.replace(phase) != Some(phase) && screen.is_hidden() {
                say(format_args!("round {round}: {doing}"));
            }
            spinner
                .set_message(format!("round {round}: {doing}, {} sent", HumanBytes(traffic.sent)));
        }
        Event::OldNews { round, ending } => screen.suspend(|| {
            say(format_args!("round {round}, which an earlier run joined, is over: {ending}"));
        }),
        Event::Reconnecting { error: error @ LinkError::InUse, .. } => {
            if !std::mem::replace(&mut shared, true) {
                warn(screen, &error.to_string());
            }
        }
        // One failure is routine: the server closes connections that are idle or in the way.
        Event::Reconnecting { error, failures, pause } => {
            if failures > 1 && failures.is_power_of_two() {
                warn(screen, &format!("no server: {error}; next try in {pause:.1?}"));
            }
        }
    });
    let turn = turn.await;
    spinner.finish_and_clear();
    screen.remove(&spinner);
    turn
}
