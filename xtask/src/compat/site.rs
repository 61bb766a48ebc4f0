//! A server in a directory of its own, and the processes around it, each of any version.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtask::target_dir;

use super::build::Programs;

/// How long anything may take before it counts as hung.
const PATIENCE: Duration = Duration::from_secs(180);

/// Where the latest site's files and logs are.
pub fn directory() -> PathBuf {
    target_dir().join("compat/site")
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

/// `ringsum` with the words of `line`, at the site.
pub fn ringsum(programs: &Programs, line: &str) -> Command {
    let mut command = Command::new(&programs.ringsum);
    command.args(line.split_whitespace()).current_dir(directory());
    for variable in ["RINGSUM_STATE", "RINGSUM_API", "RINGSUM_TOKEN"] {
        command.env_remove(variable);
    }
    command
}

/// Every value of a table that `ringsum` wrote.
pub fn values(file: &str) -> Result<Vec<f64>> {
    let text = fs::read_to_string(directory().join(file)).with_context(|| format!("no {file}"))?;
    Ok(text.lines().flat_map(|row| row.split(',')).map(str::parse).collect::<Result<_, _>>()?)
}

/// A running server, with the clients `c-0`, `c-1` and so on.
pub struct Site<'a> {
    pub address: String,
    operator: &'a Programs,
    server: Option<Process>,
}

impl<'a> Site<'a> {
    pub fn new(server: &Programs, operator: &'a Programs, clients: usize) -> Result<Self> {
        if directory().exists() {
            fs::remove_dir_all(directory())?;
        }
        fs::create_dir_all(directory())?;
        let mut site = Self { address: "127.0.0.1:0".into(), operator, server: None };
        site.serve(server, "")?;
        site.run(&format!("enroll c --count {clients}"))?;
        Ok(site)
    }

    /// Kills the server, and starts this one on its state and at its address.
    pub fn serve(&mut self, server: &Programs, options: &str) -> Result<()> {
        self.server = None;
        let line = format!("serve --listen {} --api 127.0.0.1:0 --json {options}", self.address);
        let server = self.server.insert(Process::start("server", &mut ringsum(server, &line))?);
        self.address = server.address()?;
        Ok(())
    }

    /// Replaces the server and the operator's commands.
    pub fn upgrade(&mut self, programs: &'a Programs) -> Result<()> {
        self.operator = programs;
        self.serve(programs, "")
    }

    /// Runs one of the operator's commands, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        let ended = Process::start("operator", &mut ringsum(self.operator, line))?.exits(0);
        Ok(ended.with_context(|| format!("`ringsum {line}` failed"))?.0)
    }

    /// The same, with `--json`.
    pub fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.run(&format!("{line} --json"))?)?)
    }

    /// Waits until the round is in `phase`, and so many clients have answered in it.
    pub fn reach(&self, phase: &str, answered: usize) -> Result<()> {
        wait_for(&format!("{answered} to answer in the {phase} phase"), || {
            let status = self.json("round status")?;
            ensure!(status["abort"].is_null(), "the round was aborted: {}", status["abort"]);
            Ok((status["phase"] == phase && status["answered"] == answered).then_some(()))
        })
    }

    /// Starts a host client. In `line`, `#` stands for its number. One that is `held` does not
    /// upload: its training waits for as long as it lives.
    pub fn client(
        &self,
        programs: &Programs,
        index: usize,
        line: &str,
        held: bool,
    ) -> Result<Process> {
        let line = format!("client {line} --credential c-#.credential --server {}", self.address);
        let mut command = ringsum(programs, &line.replace('#', &index.to_string()));
        if held {
            command.args(["--train", "while kill -0 $PPID; do sleep 0.1; done"]);
        }
        Process::start(&format!("c-{index}"), &mut command)
    }
}
