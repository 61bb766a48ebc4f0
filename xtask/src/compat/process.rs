//! The programs that a check starts, and that end with it.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// How long anything may take before it counts as hung.
const PATIENCE: Duration = Duration::from_secs(180);

/// Where the running check's files and logs are.
pub fn directory() -> PathBuf {
    super::directory().join("site")
}

pub fn wait_for<T>(what: &str, mut ready: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let start = Instant::now();
    loop {
        if let Some(answer) = ready()? {
            return Ok(answer);
        }
        ensure!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A child process that is killed with its owner.
pub struct Process {
    child: Child,
    name: String,
}

impl Process {
    /// Starts a command, whose output goes to `NAME.out` and `NAME.log`.
    pub fn start(name: &str, command: &mut Command) -> Result<Self> {
        let file = |extension| File::create(directory().join(format!("{name}.{extension}")));
        let child = command.stdin(Stdio::null()).stdout(file("out")?).stderr(file("log")?).spawn();
        Ok(Self {
            child: child.with_context(|| format!("cannot start {name}"))?,
            name: name.into(),
        })
    }

    /// Waits until `find` has something in its standard output.
    pub fn says<T>(&mut self, find: impl Fn(&str) -> Option<T>) -> Result<T> {
        wait_for(&format!("{} to start", self.name), || {
            ensure!(self.child.try_wait()?.is_none(), "{} ended:\n{}", self.name, self.read("log"));
            Ok(find(&self.read("out")))
        })
    }

    /// Waits for a service that was started with `--json` to say where it listens.
    pub fn address(&mut self) -> Result<String> {
        self.says(|out| Some(serde_json::from_str::<Value>(out).ok()?["listen"].as_str()?.into()))
    }

    /// Waits for it to end with this code, and returns its standard output and its log.
    pub fn exits(mut self, code: i32) -> Result<(String, String)> {
        let status = wait_for(&format!("{} to end", self.name), || Ok(self.child.try_wait()?))?;
        let log = self.read("log");
        ensure!(status.code() == Some(code), "{} ended with {status}:\n{log}", self.name);
        Ok((self.read("out"), log))
    }

    fn read(&self, extension: &str) -> String {
        let bytes = fs::read(directory().join(format!("{}.{extension}", self.name)));
        String::from_utf8_lossy(&bytes.unwrap_or_default()).into_owned()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the process has ended already.
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
