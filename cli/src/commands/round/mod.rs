//! `ringsum round`.

mod describe;
mod follow;
mod open;
mod seats;
mod training;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::bail;

use super::target::Target;
use crate::files::Output;
use describe::describe;
pub(super) use describe::metrics;
use follow::{follow, save, warn};
use open::Open;

const EXAMPLES: &str = "\
Examples:
  ringsum round open --like update.npy --out mean.npy    open a round, follow it, save the mean
  ringsum round open --model global.safetensors --sample 1000 --max-weight 5000
  ringsum round status --clients
  ringsum round result --out mean.safetensors
  ringsum round abort";

/// Open, follow and end rounds
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print the round's status on stdout as one JSON object
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    Open(Box<Open>),
    /// Show where a round is, and who was lost and why
    Status {
        /// The round's number [default: the newest]
        round: Option<u64>,
        /// Follow the round to its end, and fail if it is aborted
        #[arg(long)]
        wait: bool,
        /// List every client, and not only those that were lost, and every one that is absent
        #[arg(long)]
        clients: bool,
    },
    /// Wait for a round, and save its result
    Result {
        /// The round's number [default: the newest]
        round: Option<u64>,
        /// The file to write, in the format of its extension
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Stop taking uploads in a trustee round, and sum those that are there
    Close {
        /// The round's number [default: the newest]
        round: Option<u64>,
        /// Follow the round to its end
        #[arg(long)]
        wait: bool,
    },
    /// End a round without a result
    Abort {
        /// The round's number [default: the newest]
        round: Option<u64>,
    },
    /// Delete a round's result from the server; its status stays, but for what the result showed
    Delete {
        /// The round's number
        round: u64,
    },
    /// Stop waiting for clients that are known to be gone
    Expel {
        /// Their names; they may join the next round
        #[arg(value_name = "NAME", required = true)]
        names: Vec<String>,
    },
}

pub fn run(Args { action, json, target }: Args) -> anyhow::Result<()> {
    let lists_everyone = matches!(action, Action::Status { clients: true, .. });
    let saves_result = match &action {
        Action::Open(open) => open.out.is_some(),
        other => matches!(other, Action::Result { .. }),
    };
    let fails_if_aborted = matches!(
        action,
        Action::Open(_)
            | Action::Status { wait: true, .. }
            | Action::Result { .. }
            | Action::Close { .. }
    );
    let status = match action {
        Action::Open(open) => match open.run(&target, json)? {
            Some(status) => status,
            None => return Ok(()),
        },
        Action::Status { round, wait: false, .. } => target.remote()?.status(round, true)?,
        Action::Status { round, wait: true, .. } => follow(&target, round)?,
        Action::Result { round, out } => save(&target, round, &Output::new(out, &[""; 0])?)?,
        Action::Close { round, wait } => {
            let closed = target.remote()?.close(round)?;
            if wait { follow(&target, Some(closed.round))? } else { closed }
        }
        Action::Abort { round } => target.remote()?.abort(round)?,
        Action::Delete { round } => target.remote()?.delete(round)?,
        Action::Expel { names } => target.remote()?.expel(None, names)?,
    };
    warn(&status);
    if json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&status)?)?;
    } else {
        describe(&status, lists_everyone, saves_result, &mut io::stdout().lock())?;
    }
    match status.abort {
        Some(reason) if fails_if_aborted => bail!("round {} was aborted: {reason}", status.round),
        _ => Ok(()),
    }
}
