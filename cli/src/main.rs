//! The `ringsum` binary.

use std::io;
use std::process::ExitCode;

use ringsum::commands::Cli;

fn main() -> ExitCode {
    match Cli::from_arguments().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            // Whoever closed the pipe, as `head` does, has read all that they want.
            let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
            if kind != Some(io::ErrorKind::BrokenPipe) || error.chain().count() > 1 {
                eprintln!("error: {error:#}");
            }
            ExitCode::FAILURE
        }
    }
}
