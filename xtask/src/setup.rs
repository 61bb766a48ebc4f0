//! Installs the tools that a task needs. It says what will change before it changes anything, it
//! removes nothing, and where it cannot install, it gives the command that does.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::{apt, cargo, output, run, target_dir};

/// The emulator's program.
pub const QEMU: &str = "qemu-system-arm";
/// The MQTT broker's program.
pub const MOSQUITTO: &str = "mosquitto";
/// The program that writes its passwords.
pub const MOSQUITTO_PASSWD: &str = "mosquitto_passwd";

/// Whether a program is there and answers.
pub fn works(command: &mut Command) -> bool {
    output(command.arg("--version")).is_ok()
}

/// A program, and its package on each system.
struct Tool {
    program: &'static str,
    debian: &'static str,
    fedora: &'static str,
    arch: &'static str,
    brew: &'static str,
}

impl Tool {
    /// One whose package has its name everywhere.
    fn named(program: &'static str) -> Self {
        Self { program, debian: program, fedora: program, arch: program, brew: program }
    }
}

/// The search path for programs, and after it those that set-up has unpacked.
pub fn path() -> OsString {
    let mut path = std::env::var_os("PATH").unwrap_or_default();
    // Debian keeps servers off a user's path.
    path.push(":/usr/sbin:");
    path.push(apt::unpacked_programs());
    path
}

/// A program that is installed, or that set-up has unpacked.
pub fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", path());
    command
}

/// Makes sure of QEMU for Arm, which [`command`] then finds.
pub fn qemu() -> Result<()> {
    // Debian's QEMU conflicts with the `qemu-utils` of its backports.
    let qemu = Tool { brew: "qemu", ..Tool::named(QEMU) };
    tools(&[qemu], |packages| apt::install_or_unpack(packages, QEMU))
}

/// Makes sure of Mosquitto, which [`command`] then finds.
pub fn mosquitto() -> Result<()> {
    // It has no `--version`, and its help ends with an error status.
    let help = command(MOSQUITTO).arg("--help").output();
    if help.is_ok_and(|help| help.stdout.starts_with(b"mosquitto version")) {
        return Ok(());
    }
    // Installing Debian's package would start a broker for the whole system.
    install(&[&Tool::named(MOSQUITTO)], |packages| {
        apt::unpack(packages, &[MOSQUITTO, MOSQUITTO_PASSWD])
    })
}

/// Makes sure of what builds the example in C.
pub fn c_tools() -> Result<()> {
    let gcc = Tool {
        debian: "gcc-arm-none-eabi",
        fedora: "arm-none-eabi-gcc-cs",
        ..Tool::named("arm-none-eabi-gcc")
    };
    tools(&[gcc, Tool::named("cmake"), Tool::named("make")], apt::install)
}

fn tools(tools: &[Tool], with_apt: fn(&[&str]) -> Result<()>) -> Result<()> {
    let missing: Vec<_> = tools.iter().filter(|tool| !works(&mut command(tool.program))).collect();
    if missing.is_empty() { Ok(()) } else { install(&missing, with_apt) }
}

fn install(missing: &[&Tool], with_apt: fn(&[&str]) -> Result<()>) -> Result<()> {
    let packages =
        |of: fn(&Tool) -> &'static str| -> Vec<_> { missing.iter().map(|tool| of(tool)).collect() };
    let debian = packages(|tool| tool.debian);
    let brew = packages(|tool| tool.brew);
    let installed = if works(&mut Command::new("brew")) {
        eprintln!("set-up: running `brew install {}`", brew.join(" "));
        run(Command::new("brew").arg("install").args(&brew).stdout(std::io::stderr()))
    } else {
        with_apt(&debian)
    };
    installed.context(format!(
        "a tool is missing and could not be installed. Run the line for your system, then try again:
    Debian, Ubuntu:  sudo apt-get install {}
    Fedora:          sudo dnf install {}
    Arch:            sudo pacman -S {}
    macOS:           brew install {}",
        debian.join(" "),
        packages(|tool| tool.fedora).join(" "),
        packages(|tool| tool.arch).join(" "),
        brew.join(" "),
    ))
}

/// Makes sure of `cargo fmt` and `cargo clippy`.
pub fn linters() -> Result<()> {
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if !works(cargo().arg(subcommand)) {
            rustup(&["component", "add", component])?;
        }
    }
    Ok(())
}

pub(crate) fn rustup(args: &[&str]) -> Result<()> {
    eprintln!("set-up: running `rustup {}`", args.join(" "));
    output(Command::new("rustup").args(args)).map(drop)
}

/// Makes a virtual environment of Python, with these options of `venv`.
pub fn venv(directory: &Path, options: &[&str]) -> Result<()> {
    let create =
        || output(Command::new("python3").args(["-m", "venv"]).args(options).arg(directory));
    // Debian ships the module `venv` apart.
    create()
        .or_else(|error| apt::install(&["python3-venv"]).context(error).and_then(|()| create()))
        .map(drop)
}

/// Makes sure of a program from PyPI, in a virtual environment of this name, and returns its path.
pub fn from_pypi(environment: &str, program: &str, requirements: &[&str]) -> Result<PathBuf> {
    let environment = target_dir().join(environment);
    let program = environment.join("bin").join(program);
    if output(Command::new(&program).arg("--help")).is_err() {
        let names = requirements.join(", ");
        eprintln!("set-up: installing {names} with pip into {}", environment.display());
        venv(&environment, &[])?;
        run(Command::new(environment.join("bin/pip")).args(["install", "-q"]).args(requirements))?;
    }
    Ok(program)
}
