//! The `--train` command, which never outlives its round or its client.

use std::{
    io::{self, Read},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, ensure};
pub(crate) use ringsum_service::disk::Stamp;
use rustix::process::{Pid, Signal, kill_process_group};

/// Waits for the end of its input, which comes when this process ends in any way at all, and then
/// kills its process group. It ignores what a trainer might send that group, and prints a line
/// once it does.
const GUARD: &str =
    "trap '' HUP INT QUIT TERM USR1 USR2 TSTP TTIN TTOU; echo; read _; kill -s KILL 0";

/// A training command, in a process group with all that it starts. Anything left of that group
/// could overwrite a later round's update.
pub(crate) struct Trainer {
    guard: Child,
    command: Option<Child>,
}

impl Trainer {
    /// `sh -c script`, to be given its environment and then to [`Self::start`].
    pub fn shell(script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]).stdin(Stdio::null()).stdout(io::stderr());
        command
    }

    pub fn start(command: &mut Command) -> anyhow::Result<Self> {
        let mut start = || -> io::Result<Self> {
            let mut guard = Self::shell(GUARD);
            guard.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
            let mut trainer = Self { guard: guard.process_group(0).spawn()?, command: None };
            trainer.guard.stdout.take().map_or(Ok(()), |mut ready| ready.read_exact(&mut [0]))?;
            trainer.command = Some(command.process_group(trainer.guard.id() as i32).spawn()?);
            Ok(trainer)
        };
        start().context("cannot start the --train command")
    }

    /// Whether the command has ended well. It is an error if it has ended badly.
    pub fn has_succeeded(&mut self) -> anyhow::Result<bool> {
        let ended = self.command.as_mut().map(Child::try_wait).transpose()?.flatten();
        let Some(status) = ended else { return Ok(false) };
        ensure!(status.success(), "the --train command failed ({status})");
        Ok(true)
    }
}

impl Drop for Trainer {
    fn drop(&mut self) {
        // The guard has not been waited for, so the group's number is still its own.
        let _ = kill_process_group(Pid::from_child(&self.guard), Signal::KILL);
        for child in self.command.iter_mut().chain([&mut self.guard]) {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
