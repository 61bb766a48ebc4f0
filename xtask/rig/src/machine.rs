//! One emulated board: a QEMU process, its monitor, and its decoded logs.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Stdio};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
use defmt_decoder::DecodeError;
use xtask::cortex_m::Image;

use crate::firmware::Firmware;
use crate::{lock, network, wait_for};

/// The word that `cortex-m-rt` fills the stack with at reset.
const PAINT: [u8; 4] = [0xcc; 4];
/// How a board starts to say what an interrupt costs it.
const INTERRUPT: &str = "an interrupt takes ";

/// A child process that ends with its owner.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        // Either fails only if the process has ended already.
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// What a machine has logged. Each line also goes to standard error as it comes.
#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    /// The lines so far.
    pub fn lines(&self) -> Vec<String> {
        lock(&self.0).clone()
    }

    /// Waits until `count` lines start with `start`.
    pub fn wait_for_lines(&self, start: &str, count: usize) -> Result<()> {
        wait_for(&format!("a device to log {start:?} {count} times"), || {
            let lines = self.lines().into_iter().filter(|line| line.starts_with(start));
            Ok((lines.count() >= count).then_some(()))
        })
    }

    /// Waits for a line that starts with `start`, and returns the rest of it.
    pub fn wait_for(&self, start: &str) -> Result<String> {
        wait_for(&format!("a device to log {start:?}"), || {
            let lines = lock(&self.0);
            ensure!(!lines.iter().any(|line| line.starts_with("fault")), "the device crashed");
            Ok(lines.iter().find_map(|line| line.strip_prefix(start)).map(str::to_owned))
        })
    }

    fn follow(&self, name: &str, firmware: &Firmware, mut output: ChildStdout) {
        let Some(strings) = &firmware.strings else {
            for line in BufReader::new(output).lines().map_while(Result::ok) {
                eprintln!("    {name:>10} | {line}");
                lock(&self.0).push(line);
            }
            return;
        };
        let (mut decoder, mut bytes) = (strings.new_stream_decoder(), [0; 256]);
        while let Ok(len @ 1..) = output.read(&mut bytes) {
            decoder.received(&bytes[..len]);
            loop {
                match decoder.decode() {
                    Ok(frame) => {
                        let line = frame.display_message().to_string();
                        if !line.starts_with(INTERRUPT) {
                            eprintln!("    {name:>10} | {}", frame.display(false));
                        }
                        lock(&self.0).push(line);
                    }
                    // QEMU's own words, or a line that a power cut broke off.
                    Err(DecodeError::Malformed) => {}
                    Err(DecodeError::UnexpectedEof) => break,
                }
            }
        }
    }
}

/// A board. Its directory holds the `credential` and `samples` that it is provisioned with.
pub struct Machine {
    name: String,
    firmware: Arc<Firmware>,
    directory: PathBuf,
    /// The argument of QEMU's `-serial`.
    serial: &'static str,
    log: Log,
    running: Option<(Process, UnixStream)>,
}

impl Machine {
    /// Powers a board up.
    pub fn start(name: &str, image: Image, directory: &Path, serial: &'static str) -> Result<Self> {
        let (name, firmware, directory) = (name.into(), Firmware::get(image)?, directory.into());
        let mut machine =
            Self { name, firmware, directory, serial, log: Log::default(), running: None };
        machine.power_up()?;
        Ok(machine)
    }

    /// What it logs, across reboots.
    pub fn log(&self) -> Log {
        self.log.clone()
    }

    /// Cuts the power, lets `meanwhile` change the board's files, and restores it.
    pub fn power_cycle(&mut self, meanwhile: fn(&Path)) -> Result<()> {
        if self.firmware.image.machine == Some("microbit") {
            // This machine's flash lives in QEMU's memory, so the process has to stay.
            return self.monitor("system_reset").map(drop);
        }
        self.running = None;
        meanwhile(&self.directory);
        self.power_up()
    }

    /// The most stack that it has used since it was powered up, with an interrupt on top of that.
    pub fn peak_stack_bytes(&mut self) -> Result<u64> {
        let (start, len) = (self.firmware.stack.start, self.firmware.stack.clone().count());
        self.monitor(&format!("memsave {start} {len} \"stack\""))?;
        let stack = std::fs::read(self.directory.join("stack"))?;
        let untouched = 4 * stack.as_chunks().0.iter().take_while(|&&word| word == PAINT).count();
        ensure!(untouched > 0, "the stack of {} overflowed", self.name);
        let lines = self.log.lines();
        let interrupt =
            lines.iter().find_map(|line| line.strip_prefix(INTERRUPT)?.split(' ').next());
        // The board in C takes no interrupts.
        ensure!(interrupt.is_some() == self.firmware.strings.is_some(), "no word of interrupts");
        Ok((len - untouched) as u64 + interrupt.map_or(Ok(0), str::parse)?)
    }

    /// The pseudo-terminal of a machine that was started on one.
    pub fn pty(&mut self) -> Result<PathBuf> {
        let devices = self.monitor("info chardev")?;
        let path = devices.split_once("pty:").and_then(|(_, rest)| rest.split_whitespace().next());
        Ok(path.context("the machine has no pty")?.into())
    }

    fn power_up(&mut self) -> Result<()> {
        let firmware = self.firmware.clone();
        let mut qemu = xtask::setup::command(xtask::setup::QEMU);
        qemu.args(["-machine", firmware.image.machine.context("QEMU has no such board")?])
            .args(["-display", "none", "-semihosting", "-serial", self.serial])
            .args(["-monitor", "unix:monitor,server=on,wait=off", "-kernel"])
            .arg(&firmware.path);
        for (file, address) in [("credential", firmware.credential), ("samples", firmware.samples)]
        {
            qemu.args(["-device", &format!("loader,file={file},addr={address},force-raw=on")]);
        }
        if [Image::PROBE, Image::PROBE_M0].contains(&firmware.image) {
            qemu.args(xtask::counts::ICOUNT);
        }
        if firmware.image == Image::MPS2_EMBASSY {
            qemu.args(["-nic", &network::nic(&self.directory, network::AGGREGATOR)?]);
        }
        if firmware.image == Image::MPS2_MQTT {
            qemu.args(["-nic", &network::nic(&self.directory, network::BROKER)?]);
        }
        let qemu = qemu.current_dir(&self.directory).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut qemu = Process(qemu.spawn().context("cannot run QEMU; try `cargo xtask test`")?);

        let output = qemu.0.stdout.take().context("QEMU has no output")?;
        let (log, name) = (self.log(), self.name.clone());
        std::thread::spawn(move || log.follow(&name, &firmware, output));

        let mut monitor = wait_for("QEMU's monitor", || match qemu.0.try_wait()? {
            Some(status) => bail!("QEMU stopped ({status})"),
            None => Ok(UnixStream::connect(self.directory.join("monitor")).ok()),
        })?;
        read_to_prompt(&mut monitor)?;
        self.running = Some((qemu, monitor));
        Ok(())
    }

    fn monitor(&mut self, command: &str) -> Result<String> {
        let (_, monitor) = self.running.as_mut().context("the machine is off")?;
        writeln!(monitor, "{command}")?;
        read_to_prompt(monitor)
    }
}

fn read_to_prompt(monitor: &mut UnixStream) -> Result<String> {
    let (mut said, mut bytes) = (Vec::new(), [0; 1024]);
    while !said.ends_with(b"(qemu) ") {
        let len = monitor.read(&mut bytes)?;
        ensure!(len > 0, "QEMU closed its monitor");
        said.extend(&bytes[..len]);
    }
    Ok(String::from_utf8_lossy(&said).into_owned())
}
