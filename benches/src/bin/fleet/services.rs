//! The server and the trustees, each in a process of its own.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result};
use ringsum::server::{Directory, Remote};
use serde_json::Value;

/// This program as `ringsum`, which ends with this value.
pub struct Process(Child);

impl Process {
    /// Starts a service, gives each line of its log to `log`, and returns what it says once ready.
    fn start(
        command: &mut Command,
        mut log: impl FnMut(&Value) + Send + 'static,
    ) -> Result<(Self, Value)> {
        command.args("--listen 127.0.0.1:0 --api 127.0.0.1:0 --json --log-format json".split(' '));
        let mut process = Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?);
        let lines = BufReader::new(process.0.stderr.take().context("no log")?).lines();
        thread::spawn(move || {
            for line in lines.map_while(Result::ok) {
                let event: Value = serde_json::from_str(&line).unwrap_or_default();
                log(&event);
                if event["level"] != "INFO" {
                    eprintln!("{line}");
                }
            }
        });
        let mut ready = String::new();
        BufReader::new(process.0.stdout.take().context("no stdout")?).read_line(&mut ready)?;
        Ok((process, serde_json::from_str(&ready).context("a service did not start")?))
    }

    /// Its peak resident memory in bytes, and its processor time in seconds, where Linux tells.
    pub fn usage(&self) -> Option<(u64, f64)> {
        let read = |file| fs::read_to_string(format!("/proc/{}/{file}", self.0.id())).ok();
        let (status, stat) = (read("status")?, read("stat")?);
        let peak = status.split_once("VmHWM:")?.1.split_whitespace().next()?.parse::<u64>().ok()?;
        // User and system time, in hundredths of a second.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        Some((peak << 10, times.map(|t| t.parse::<f64>().ok()).sum::<Option<f64>>()? / 100.0))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// `ringsum serve`.
pub struct Server {
    pub process: Process,
    pub address: String,
    pub remote: Remote,
    /// Each phase, with the time that its line reached us.
    pub phases: mpsc::Receiver<(String, Instant)>,
}

impl Server {
    pub fn start(state: &Path, connections: u32, trustees: &[Trustee]) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["serve", "--max-connections", &(connections + 64).to_string()]);
        command.args(trustees.iter().flat_map(|trustee| ["--trustee", &trustee.route]));
        let (sender, phases) = mpsc::channel();
        let (process, _) = Process::start(command.arg("--state").arg(state), move |event| {
            let done = (event["message"] == "round done").then_some("done");
            if let Some(phase) = event["phase"].as_str().or(done) {
                let _ = sender.send((phase.to_owned(), Instant::now()));
            }
        })?;
        let (at, token) = Directory::running(state)?.context("the server did not start")?;
        let remote = Remote::new(&at.api.to_string(), &token);
        Ok(Self { process, address: at.listen.to_string(), remote, phases })
    }
}

/// `ringsum trustee serve`.
pub struct Trustee {
    pub process: Process,
    pub key: [u8; 32],
    /// `KEY@ADDR`.
    route: String,
}

impl Trustee {
    pub fn start(state: &Path, members: &Path, server: [u8; 32]) -> Result<Self> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["trustee", "serve", "--server-key", &hex::encode(server)]);
        command.arg("--state").arg(state).arg("--members").arg(members);
        let (process, ready) = Process::start(&mut command, |_| {})?;
        let [key, address] =
            ["key", "listen"].map(|field| ready[field].as_str().unwrap_or_default());
        Ok(Self { process, key: hex::FromHex::from_hex(key)?, route: format!("{key}@{address}") })
    }
}
