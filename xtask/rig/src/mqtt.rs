//! A real Mosquitto on loopback, the `ringsum bridge` behind it, and a board in front of it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use tempfile::TempDir;
use xtask::cortex_m::Image;
use xtask::setup::{self, MOSQUITTO};

use crate::fleet::Member;
use crate::machine::{Machine, Process};
use crate::{network, wait_for};

/// The prefix of the firmware's topics.
pub const PREFIX: &str = "ringsum";

/// A broker of its own, which keeps nothing across a restart.
pub struct Broker {
    process: Option<Process>,
    port: u16,
    directory: TempDir,
}

impl Broker {
    /// Starts one that lets anyone in.
    pub fn start() -> Result<Self> {
        Self::with(TempDir::new()?, "allow_anonymous true")
    }

    /// Starts one that lets in only this user.
    pub fn with_user(user: &str, password: &str) -> Result<Self> {
        let directory = TempDir::new()?;
        let passwords = directory.path().join("passwords");
        let mut write = setup::command(setup::MOSQUITTO_PASSWD);
        xtask::output(write.args(["-b", "-c"]).arg(&passwords).args([user, password]))?;
        Self::with(directory, &format!("password_file {}", passwords.display()))
    }

    fn with(directory: TempDir, access: &str) -> Result<Self> {
        let mut broker = Self { process: None, port: 0, directory };
        // Mosquitto cannot choose a port, and another program may take this one first.
        wait_for("a free port", || {
            broker.port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
            // Under root it would otherwise change to a user who cannot read its files.
            let settings = format!(
                "user root\nlistener {} 127.0.0.1\nset_tcp_nodelay true\n{access}\n",
                broker.port
            );
            fs::write(broker.directory.path().join("mosquitto.conf"), settings)?;
            broker.launch()
        })?;
        Ok(broker)
    }

    /// Kills it, and starts another at the same address.
    pub fn restart(&mut self) -> Result<()> {
        self.process = None;
        wait_for("the broker's port", || self.launch())
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port).into()
    }

    /// Its URL, with a prefix.
    pub fn url(&self, prefix: &str) -> String {
        format!("mqtt://{}/{prefix}", self.address())
    }

    /// `None` if its port is taken.
    fn launch(&mut self) -> Result<Option<()>> {
        let (mut command, log) = (setup::command(MOSQUITTO), self.directory.path().join("log"));
        command.arg("-c").arg(self.directory.path().join("mosquitto.conf"));
        self.process = start(&mut command, &log, " running")
            .context("cannot run Mosquitto; try `cargo xtask test`")?;
        let log = fs::read_to_string(log)?;
        anyhow::ensure!(self.process.is_some() || log.contains("in use"), "Mosquitto said: {log}");
        Ok(self.process.as_ref().map(drop))
    }
}

/// A running `ringsum bridge`.
pub struct Bridge {
    process: Option<Process>,
    command: Command,
    directory: TempDir,
}

impl Bridge {
    /// Starts one between the URLs of a broker and of a server, and waits until it has
    /// subscribed.
    pub fn start(broker: &str, server: &str) -> Result<Self> {
        Self::with_environment(broker, server, &[])
    }

    /// The same, with these variables set.
    pub fn with_environment(broker: &str, server: &str, set: &[(&str, &str)]) -> Result<Self> {
        let mut command = crate::ringsum()?;
        command.envs(set.iter().copied());
        command.args(["bridge", broker, "--log-level", "debug", "--server", server]);
        let mut bridge = Self { process: None, command, directory: TempDir::new()? };
        bridge.restart().map(|()| bridge)
    }

    /// Kills it, and starts another.
    pub fn restart(&mut self) -> Result<()> {
        self.process = None;
        let log = self.directory.path().join("log");
        let started = start(&mut self.command, &log, "carrying messages")?;
        self.process = Some(started.with_context(|| self.log())?);
        Ok(())
    }

    /// What it has logged since it last started.
    pub fn log(&self) -> String {
        fs::read_to_string(self.directory.path().join("log")).unwrap_or_default()
    }
}

/// Runs a program until its log has `ready`. `None` if it ends first.
fn start(command: &mut Command, log: &Path, ready: &str) -> Result<Option<Process>> {
    let mut process = Process(command.stdin(Stdio::null()).stderr(File::create(log)?).spawn()?);
    let is_ready = wait_for(ready, || {
        let has_ended = process.0.try_wait()?.is_some();
        Ok((has_ended || fs::read_to_string(log)?.contains(ready)).then_some(!has_ended))
    })?;
    Ok(is_ready.then_some(process))
}

/// Powers up a member's Cortex-M4, whose Ethernet reaches this broker and nothing else.
pub fn board(member: &Member, broker: &Broker) -> Result<Machine> {
    let listener = UnixListener::bind(member.directory.join(network::SOCKET))?;
    let broker = broker.address();
    std::thread::spawn(move || {
        for board in listener.incoming().flatten() {
            // A connection fails when either end is killed, and the board connects anew.
            std::thread::spawn(move || network::join(board, broker));
        }
    });
    Machine::start(&member.name, Image::MPS2_MQTT, &member.directory, "none")
}
