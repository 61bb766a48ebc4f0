//! What the commands that serve share: their log, their runtime and how they stop.

use std::io::{self, IsTerminal};

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{Level, info};

use super::signals::StopSignals;

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "The log", about = None, long_about = None)]
pub struct Log {
    /// The form of the log on stderr
    #[arg(long, value_enum, value_name = "FORMAT", default_value_t)]
    log_format: LogFormat,
    /// The least level to log: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: Level,
}

#[derive(Clone, Copy, Debug, Default, clap::ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    Json,
}

impl Log {
    /// Sends the log to stderr from now on.
    pub fn start(self) {
        let writer =
            tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(self.log_level);
        // A log that cannot be written, as on a full disk, must not take the service with it.
        let writer = writer.with_target(false).log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => writer.with_ansi(io::stderr().is_terminal()).init(),
            LogFormat::Json => writer.json().flatten_event(true).init(),
        }
    }
}

/// Starts the log, and runs `serve` to its end.
pub fn run(log: Log, serve: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    log.start();
    let runtime =
        tokio::runtime::Runtime::new().context("cannot start; is `ulimit -n` too low?")?;
    let served = runtime.block_on(async {
        // Once this is handled, passing `ulimit -f` is an error like a full disk, and not the end.
        let _file_size = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
        serve.await
    });
    runtime.shutdown_background();
    served
}

/// Waits for a signal, and then for `stopping` or a second signal.
pub async fn until_stopped(stop: &mut StopSignals, stopping: impl Future<Output = ()>) {
    stop.next().await;
    info!("stopping; a second signal does so at once");
    tokio::select! { () = stopping => info!("stopped"), () = stop.next() => {} }
}
