//! A server in a directory of its own, and the processes around it, each of any version.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::build::Programs;
use super::cluster::{Cluster, Objects};
use super::process::{Process, directory, wait_for};

/// The first node's state directory, where the operator's commands look by default.
const STATE: &str = "ringsum-state";
/// Any free port.
const LOOPBACK: &str = "127.0.0.1:0";
/// A command for `--train` that waits for as long as its client lives.
pub const ENDLESS_TRAINING: &str = "while kill -0 $PPID; do sleep 0.1; done";

/// `ringsum` with the words of `line`, at the site. It inherits no variable that could lead it to
/// another server or store.
pub fn ringsum(programs: &Programs, line: &str) -> Command {
    let mut command = Command::new(programs.directory.join("ringsum"));
    command.args(line.split_whitespace()).current_dir(directory());
    for (name, _) in std::env::vars_os() {
        let text = name.to_string_lossy();
        if ["RINGSUM_", "AWS_", "PG"].iter().any(|prefix| text.starts_with(prefix)) {
            command.env_remove(&name);
        }
    }
    command
}

/// Runs `ringsum` to its end, and returns what it printed.
fn run(programs: &Programs, line: &str) -> Result<String> {
    let ended = Process::start("operator", &mut ringsum(programs, line))?.exits(0);
    Ok(ended.with_context(|| format!("`ringsum {line}` failed"))?.0.trim().to_owned())
}

/// The same, with `--json`.
pub fn json(programs: &Programs, line: &str) -> Result<Value> {
    Ok(serde_json::from_str(&run(programs, &format!("{line} --json"))?)?)
}

/// A server or a trustee. It keeps its state directory and its address from one start to the next.
struct Service {
    state: String,
    address: String,
    process: Option<Process>,
}

impl Service {
    fn new(state: impl Into<String>) -> Self {
        Self { state: state.into(), address: LOOPBACK.into(), process: None }
    }

    /// Kills it if it runs, and starts `serve` in its place.
    fn start(&mut self, mut serve: Command) -> Result<()> {
        self.process = None;
        serve.args([
            "--state",
            &self.state,
            "--listen",
            &self.address,
            "--api",
            LOOPBACK,
            "--json",
        ]);
        self.address = self.process.insert(Process::start(&self.state, &mut serve)?).address()?;
        Ok(())
    }
}

struct Trustee {
    key: String,
    options: String,
    service: Service,
}

impl Trustee {
    /// Makes the state of trustee `index`, for the server with this key.
    fn new(programs: &Programs, index: usize, server_key: &str, options: &str) -> Result<Self> {
        let service = Service::new(format!("trustee-{index}"));
        let key = run(programs, &format!("trustee key --state {}", service.state))?;
        let options = format!("--server-key {server_key} --members members.txt {options}");
        Ok(Self { key, options, service })
    }

    fn start(&mut self, programs: &Programs) -> Result<()> {
        self.service.start(ringsum(programs, &format!("trustee serve {}", self.options)))
    }
}

/// A running server, with the clients `c-0`, `c-1` and so on.
pub struct Site<'a> {
    operator: &'a Programs,
    /// The server, or the nodes of a cluster.
    nodes: Vec<Service>,
    trustees: Vec<Trustee>,
    cluster: Option<Cluster>,
}

impl<'a> Site<'a> {
    pub fn new(server: &Programs, operator: &'a Programs, clients: usize) -> Result<Self> {
        let mut site = Self::empty(operator)?;
        site.serve(server)?;
        site.run(&format!("enroll c --count {clients}"))?;
        Ok(site)
    }

    /// The same for clients that pin trustees. Those have the directories `trustee-0`, `trustee-1`
    /// and so on, and are served with `options`.
    pub fn with_trustees(
        server: &Programs,
        operator: &'a Programs,
        clients: usize,
        trustees: &[&Programs],
        options: &str,
    ) -> Result<Self> {
        let mut site = Self::empty(operator)?;
        let server_key = run(server, "key")?;
        let mut provision = format!("provision c --count {clients} --server-key {server_key}");
        for (index, programs) in trustees.iter().enumerate() {
            let trustee = Trustee::new(programs, index, &server_key, options)?;
            provision += &format!(" --trustee {}", trustee.key);
            site.trustees.push(trustee);
        }
        site.run(&provision)?;
        for (trustee, programs) in site.trustees.iter_mut().zip(trustees) {
            trustee.start(programs)?;
        }
        site.serve(server)?;
        site.run("enroll --members members.txt")?;
        Ok(site)
    }

    /// Restarts the server with a trustee that lists nobody, so that it can open trustee rounds.
    pub fn add_idle_trustee(&mut self, programs: &Programs) -> Result<()> {
        fs::write(directory().join("members.txt"), "")?;
        let mut trustee = Trustee::new(programs, self.trustees.len(), &self.run("key")?, "")?;
        trustee.start(programs)?;
        self.trustees.push(trustee);
        self.serve(programs)
    }

    fn empty(operator: &'a Programs) -> Result<Self> {
        xtask::empty_directory(&directory())?;
        Ok(Self { operator, nodes: vec![Service::new(STATE)], trustees: Vec::new(), cluster: None })
    }

    /// Kills every node, and then starts these in their place. The first keeps its directory. Any
    /// other gets a new one, so that it knows only what the database and the objects hold.
    fn serve(&mut self, server: &Programs) -> Result<()> {
        self.stop_nodes();
        let mut line = String::from("serve");
        for Trustee { key, service, .. } in &self.trustees {
            line += &format!(" --trustee {key}@{}", service.address);
        }
        for node in &mut self.nodes {
            if node.state != STATE {
                let state = directory().join(&node.state);
                xtask::empty_directory(&state)?;
                for secret in ["server.key", "token"] {
                    fs::copy(directory().join(STATE).join(secret), state.join(secret))?;
                }
            }
            let mut serve = ringsum(server, &line);
            serve.envs(self.cluster.iter().flat_map(Cluster::variables));
            node.start(serve)?;
        }
        Ok(())
    }

    fn stop_nodes(&mut self) {
        for node in &mut self.nodes {
            node.process = None;
        }
    }

    /// Replaces the server and the operator's commands.
    pub fn upgrade(&mut self, programs: &'a Programs) -> Result<()> {
        self.operator = programs;
        self.serve(programs)
    }

    /// Kills each trustee, and starts this one on its state and at its address.
    pub fn upgrade_trustees(&mut self, programs: &Programs) -> Result<()> {
        self.trustees.iter_mut().try_for_each(|trustee| trustee.start(programs))
    }

    /// Moves the server's state into a cluster of two nodes, all with this version.
    pub fn migrate(&mut self, programs: &'a Programs, objects: Objects) -> Result<()> {
        self.stop_nodes();
        let cluster = self.cluster.insert(Cluster::start(objects)?);
        Process::start("migrate", ringsum(programs, "migrate").envs(cluster.variables()))?
            .exits(0)?;
        self.nodes.push(Service::new("second-node"));
        self.upgrade(programs)
    }

    /// Runs one of the operator's commands, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        run(self.operator, line)
    }

    /// The same, with `--json`.
    pub fn json(&self, line: &str) -> Result<Value> {
        json(self.operator, line)
    }

    /// Waits until the round is in `phase`, so many clients have answered in it, and every trustee
    /// has seen their tickets.
    pub fn reach(&self, phase: &str, answered: usize) -> Result<()> {
        wait_for(&format!("{answered} to answer in the {phase} phase"), || {
            let status = self.json("round status")?;
            ensure!(status["abort"].is_null(), "the round was aborted: {}", status["abort"]);
            let mut trustees = status["trustees"].as_array().into_iter().flatten();
            let is_checked = trustees.all(|trustee| trustee["unchecked"] == 0);
            let is_reached = status["phase"] == phase && status["answered"] == answered;
            Ok((is_reached && is_checked).then_some(()))
        })
    }

    /// Where client `index` connects. The clients of a cluster take its nodes in turn.
    pub fn address(&self, index: usize) -> &str {
        &self.nodes[index % self.nodes.len()].address
    }

    /// Starts a host client. In `line`, `#` stands for its number. One that is `held` does not
    /// upload.
    pub fn client(
        &self,
        programs: &Programs,
        index: usize,
        line: &str,
        held: bool,
    ) -> Result<Process> {
        self.training_client(programs, index, line, held.then_some(ENDLESS_TRAINING))
    }

    /// The same, with any shell command for `--train`.
    pub fn training_client(
        &self,
        programs: &Programs,
        index: usize,
        line: &str,
        train: Option<&str>,
    ) -> Result<Process> {
        let numbered = |text: &str| text.replace('#', &index.to_string());
        let line = format!("client {line} --credential c-#.credential");
        let mut command = ringsum(programs, &numbered(&line));
        command.args(["--server", self.address(index)]);
        if let Some(train) = train {
            command.args(["--train", &numbered(train)]);
        }
        Process::start(&format!("c-{index}"), &mut command)
    }
}
