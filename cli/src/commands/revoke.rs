//! `ringsum revoke`.

use super::target::Target;

const EXAMPLES: &str = "\
Examples:
  ringsum revoke alice
  ringsum revoke sensor-17 sensor-40 --state /var/lib/ringsum

It works whether or not the server runs. A running server disconnects the client at once, and the
round goes on without it. Its update is left out, unless the roster was already fixed: that can
never change.";

/// Withdraw clients' credentials
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The clients' names, which are then free to enroll again
    #[arg(value_name = "NAME", required = true)]
    names: Vec<String>,
    #[command(flatten)]
    target: Target,
}

pub fn run(Args { names, target }: Args) -> anyhow::Result<()> {
    target.registry(false)?.revoke(names.clone())?;
    eprintln!("revoked {}", names.join(", "));
    Ok(())
}
