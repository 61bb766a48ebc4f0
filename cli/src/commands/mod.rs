//! The command line: one module per command, each with its `Args` and a `run`.

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

mod bridge;
mod client;
mod completions;
mod daemon;
mod enroll;
mod help;
mod key;
mod migrate;
mod options;
mod plan;
mod provision;
mod revoke;
mod round;
mod serve;
mod signals;
mod simulate;
mod target;
mod trustee;

const EXAMPLES: &str = "\
Examples:
  ringsum simulate client-*.npy --out mean.npy    average files through a real round
  ringsum plan --clients 1000 --values 50000      see what a round would cost
  ringsum serve                                   run the aggregator

`ringsum COMMAND -h` shows the options that most people need, and `--help` all of them.";

/// Average model updates so that nobody, the server included, sees any one of them.
#[derive(Debug, Parser)]
#[command(name = "ringsum", version, after_help = EXAMPLES, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    Simulate(simulate::Args),
    Plan(plan::Args),
    Serve(serve::Args),
    Key(key::Args),
    Enroll(enroll::Args),
    Provision(provision::Args),
    Revoke(revoke::Args),
    Round(round::Args),
    Client(client::Args),
    Bridge(bridge::Args),
    Trustee(trustee::Args),
    Migrate(migrate::Args),
    Completions(completions::Args),
}

impl Cli {
    /// Parses the process's arguments. It prints the help or an error, and exits, if they ask for that.
    pub fn from_arguments() -> Self {
        let matches = help::shorten(Self::command()).get_matches();
        Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit())
    }

    /// Runs the chosen command to its end.
    pub fn run(self) -> anyhow::Result<()> {
        match self.command {
            Command::Simulate(args) => simulate::run(args),
            Command::Plan(args) => plan::run(args),
            Command::Serve(args) => serve::run(args),
            Command::Key(args) => key::run(args),
            Command::Enroll(args) => enroll::run(args),
            Command::Provision(args) => provision::run(args),
            Command::Revoke(args) => revoke::run(args),
            Command::Round(args) => round::run(args),
            Command::Client(args) => client::run(args),
            Command::Bridge(args) => bridge::run(args),
            Command::Trustee(args) => trustee::run(args),
            Command::Migrate(args) => migrate::run(args),
            Command::Completions(args) => completions::run(args),
        }
    }
}
