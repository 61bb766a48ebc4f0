//! Installs the tools that a task needs. It says what will change before it changes anything, and
//! where it cannot install, it gives the command that does.

use std::io::IsTerminal;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail};

use crate::{cargo, output, run};

/// The emulator's program.
pub const QEMU: &str = "qemu-system-arm";

/// Whether a program is there and answers.
pub fn works(command: &mut Command) -> bool {
    output(command.arg("--version")).is_ok()
}

/// A program, and its package for each of Debian, Fedora, Arch and Homebrew.
struct Tool(&'static str, [&'static str; 4]);

/// Makes sure of QEMU for Arm.
pub fn qemu() -> Result<()> {
    tools(&[Tool(QEMU, [QEMU, QEMU, QEMU, "qemu"])])
}

/// Makes sure of what builds the example in C.
pub fn c_tools() -> Result<()> {
    let gcc = "arm-none-eabi-gcc";
    tools(&[
        Tool(gcc, ["gcc-arm-none-eabi", "arm-none-eabi-gcc-cs", gcc, gcc]),
        Tool("cmake", ["cmake"; 4]),
        Tool("make", ["make"; 4]),
    ])
}

fn tools(tools: &[Tool]) -> Result<()> {
    let missing: Vec<_> = tools.iter().filter(|tool| !works(&mut Command::new(tool.0))).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let packages = |system: usize| missing.iter().map(|tool| tool.1[system]).collect::<Vec<_>>();
    let [debian, fedora, arch, brew] = [0, 1, 2, 3].map(|system| packages(system).join(" "));
    let installed = if works(&mut Command::new("brew")) {
        eprintln!("set-up: running `brew install {brew}`");
        run(Command::new("brew").arg("install").args(packages(3)).stdout(std::io::stderr()))
    } else {
        apt(&packages(0))
    };
    installed.context(format!(
        "a tool is missing and could not be installed. Run the line for your system, then try again:
    Debian, Ubuntu:  sudo apt-get install {debian}
    Fedora:          sudo dnf install {fedora}
    Arch:            sudo pacman -S {arch}
    macOS:           brew install {brew}"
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

/// Installs Debian packages, after listing all that apt would install or remove for them.
pub fn apt(packages: &[&str]) -> Result<()> {
    if !works(&mut Command::new("apt-get")) {
        bail!("this system has no apt-get");
    }
    eprintln!("set-up: {} needed; refreshing apt's package lists", packages.join(", "));
    // One stale repository fails the refresh, yet the lists that matter are usually there.
    if let Err(error) = run(privileged_apt()?.args(["update", "-qq"])) {
        eprintln!("set-up: {error}; going on with the lists at hand");
    }
    let install = [&["install", "--no-install-recommends"], packages].concat();
    let plan = output(Command::new("apt-get").arg("--simulate").args(&install))?;
    eprintln!("set-up: apt will install or upgrade: {}", planned(&plan, "Inst"));
    eprintln!("set-up: apt will remove: {}", planned(&plan, "Remv"));
    let mut apt = privileged_apt()?;
    if !std::io::stdin().is_terminal() {
        apt.args(["--yes", "-qq"]).env("DEBIAN_FRONTEND", "noninteractive");
    }
    run(apt.args(&install))
}

fn privileged_apt() -> Result<Command> {
    let mut command;
    if output(Command::new("id").arg("-u"))?.trim() == "0" {
        command = Command::new("apt-get");
    } else {
        command = Command::new("sudo");
        command.arg("apt-get");
    }
    // A task's own standard output may be JSON.
    command.stdout(std::io::stderr());
    Ok(command)
}

/// The packages that a simulated apt run lists under `action`.
fn planned(plan: &str, action: &str) -> String {
    let names =
        plan.lines().filter_map(|line| line.strip_prefix(action)?.split_whitespace().next());
    let names: Vec<_> = names.collect();
    if names.is_empty() { "nothing".into() } else { names.join(" ") }
}

/// Makes a virtual environment of Python, with these options of `venv`.
pub fn venv(directory: &Path, options: &[&str]) -> Result<()> {
    let create =
        || output(Command::new("python3").args(["-m", "venv"]).args(options).arg(directory));
    // Debian ships the module `venv` apart.
    create()
        .or_else(|error| apt(&["python3-venv"]).context(error).and_then(|()| create()))
        .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn removals_are_listed_apart_from_installs() {
        let plan = "Reading package lists...\nRemv qemu-utils [1:10.0]\n\
                    Inst libfdt1 (1.6 [amd64])\nInst qemu-system-arm (1:7.2)\nConf libfdt1 (1.6)\n";
        assert_eq!(planned(plan, "Inst"), "libfdt1 qemu-system-arm");
        assert_eq!(planned(plan, "Remv"), "qemu-utils");
        assert_eq!(planned("", "Remv"), "nothing");
    }
}
