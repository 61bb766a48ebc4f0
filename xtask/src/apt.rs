//! Debian's packages. Set-up says what it will install, and never removes anything.

use std::fs;
use std::io::IsTerminal;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::setup::works;
use crate::{empty_directory, output, run, target_dir};

/// With `--no-remove` apt itself gives up, should its plan change after the simulation.
const INSTALL: [&str; 3] = ["install", "--no-install-recommends", "--no-remove"];

/// Runs the unpacked program of its own name, with the unpacked libraries.
const LAUNCHER: &str = r#"#!/bin/sh
files=$(dirname "$0")/../files
for libraries in "$files"/usr/lib/*-linux-* "$files"/lib/*-linux-*; do
  export LD_LIBRARY_PATH="$libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
done
name=$(basename "$0")
[ -x "$files/usr/sbin/$name" ] && exec "$files/usr/sbin/$name" "$@"
exec "$files/usr/bin/$name" "$@"
"#;

/// Installs packages, and fails if apt would have to remove another for them.
pub fn install(packages: &[&str]) -> Result<()> {
    Plan::simulate(packages)?.install(packages)
}

/// The same, but where apt would remove a package these are only unpacked, under the target directory.
/// [`unpacked_programs`] then has `program`.
pub fn install_or_unpack(packages: &[&str], program: &str) -> Result<()> {
    let plan = Plan::simulate(packages)?;
    let Err(conflict) = plan.removes_nothing() else { return plan.install(packages) };
    eprintln!("set-up: {conflict}");
    plan.unpack(&[program])?;
    output(Command::new(unpacked_programs().join(program)).arg("--version")).map(drop)
}

/// Only unpacks packages, so that none starts a service. [`unpacked_programs`] then has `programs`.
pub fn unpack(packages: &[&str], programs: &[&str]) -> Result<()> {
    Plan::simulate(packages)?.unpack(programs)
}

/// The directory of the programs that were unpacked.
pub fn unpacked_programs() -> PathBuf {
    unpacked().join("bin")
}

fn unpacked() -> PathBuf {
    target_dir().join("unpacked")
}

/// What apt would do to install some packages.
#[derive(Debug, Default, PartialEq, Eq)]
struct Plan {
    /// What it would install or upgrade.
    installs: Vec<String>,
    removes: Vec<String>,
}

impl Plan {
    fn simulate(packages: &[&str]) -> Result<Self> {
        ensure!(works(&mut Command::new("apt-get")), "this system has no apt-get");
        eprintln!("set-up: {} needed; refreshing apt's package lists", packages.join(", "));
        // One stale repository fails the refresh, yet the lists that matter are usually there.
        if let Err(error) = run(privileged()?.args(["update", "-qq"])) {
            eprintln!("set-up: {error}; going on with the lists at hand");
        }
        let simulate = ["--simulate", "install", "--no-install-recommends"];
        Ok(Self::parse(&output(Command::new("apt-get").args(simulate).args(packages))?))
    }

    /// Reads what `apt-get --simulate` printed.
    fn parse(simulation: &str) -> Self {
        let mut plan = Self::default();
        for line in simulation.lines() {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["Inst", package, ..] => plan.installs.push(package.into()),
                ["Remv" | "Purg", package, ..] => plan.removes.push(package.into()),
                _ => {}
            }
        }
        plan
    }

    fn removes_nothing(&self) -> Result<()> {
        let removes = self.removes.join(", ");
        ensure!(
            removes.is_empty(),
            "to install that, apt would remove {removes}, and set-up removes nothing"
        );
        Ok(())
    }

    fn install(&self, packages: &[&str]) -> Result<()> {
        self.removes_nothing()?;
        eprintln!("set-up: apt will install or upgrade: {}", self.installs.join(" "));
        let mut apt = privileged()?;
        if !std::io::stdin().is_terminal() {
            apt.args(["--yes", "-qq"]).env("DEBIAN_FRONTEND", "noninteractive");
        }
        run(apt.args(INSTALL).args(packages))
    }

    /// Unpacks all that apt would install. The system stays as it is.
    fn unpack(&self, programs: &[&str]) -> Result<()> {
        let (archives, files) = (unpacked().join("archives"), unpacked().join("files"));
        eprintln!("set-up: unpacking into {}: {}", files.display(), self.installs.join(" "));
        empty_directory(&archives)?;
        output(
            Command::new("apt-get").arg("download").args(&self.installs).current_dir(&archives),
        )?;
        for archive in fs::read_dir(&archives)? {
            output(Command::new("dpkg-deb").arg("--extract").arg(archive?.path()).arg(&files))?;
        }
        fs::remove_dir_all(archives)?;

        fs::create_dir_all(unpacked_programs())?;
        for program in programs {
            let launcher = unpacked_programs().join(program);
            fs::write(&launcher, LAUNCHER)?;
            fs::set_permissions(&launcher, fs::Permissions::from_mode(0o755))?;
        }
        Ok(())
    }
}

fn privileged() -> Result<Command> {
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

#[cfg(test)]
mod tests {
    use super::*;

    /// On Debian 12, where `qemu-utils` from the backports conflicts with the release's own QEMU.
    const WITH_A_CONFLICT: &str = "\
The following packages will be REMOVED:
  qemu-utils
0 upgraded, 2 newly installed, 1 to remove and 0 not upgraded.
Remv qemu-utils [1:10.0.2+ds-2+deb13u1~bpo12+1]
Inst libfdt1 (1.6.1-4+b1 Debian:12/oldstable [amd64])
Inst qemu-system-arm (1:7.2+dfsg-7+deb12u18+b3 Debian:12/oldstable [amd64])
Conf libfdt1 (1.6.1-4+b1 Debian:12/oldstable [amd64])
";

    #[test]
    fn a_plan_that_removes_a_package_is_refused_and_names_it() {
        let plan = Plan::parse(WITH_A_CONFLICT);
        assert_eq!(plan.installs, ["libfdt1", "qemu-system-arm"]);
        assert!(plan.removes_nothing().unwrap_err().to_string().contains("remove qemu-utils"));
        assert!(Plan::parse("Purg rustc [1.63.0]\n").removes_nothing().is_err());
    }

    #[test]
    fn a_plan_that_installs_and_upgrades_is_accepted() {
        let plan = Plan::parse(
            "Use 'apt autoremove' to remove them.\n\
             Inst libcurl4 [7.88.1-10] (7.88.1-11 Debian:12/oldstable [amd64])\n\
             Inst cmake (3.25.1-1 Debian:12/oldstable [amd64])\n",
        );
        assert_eq!(plan.installs, ["libcurl4", "cmake"]);
        assert!(plan.removes_nothing().is_ok());
    }
}
