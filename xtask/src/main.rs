//! The tasks of a checkout. Each sets up what it needs.

mod bench;
mod check;
mod cluster;
mod compat;
mod deny;
mod mqtt;
mod notices;
mod package;
mod python;

use std::io::{self, Write};
use std::process::{Command, ExitCode};

use anyhow::{Result, bail};
use xtask::cortex_m::{Image, Toolchain};
use xtask::{cargo, counts, run, setup, target_dir};

const USAGE: &str = "\
Usage: cargo xtask TASK

  demo                 average the sample updates, then train on emulated devices
  test                 check format, lints and documentation, and run every test
  compat [ARG...]      try today's programs against each release; --list shows what to choose
  deny [CHECK...]      check the licences and the sources of every dependency
  cluster [ARG...]     only the tests of several nodes; the arguments choose among them
  mqtt [ARG...]        only the tests through Mosquitto; the arguments choose among them
  python [ARG...]      only the Python package's part of `test`; the arguments are pytest's
  python --bench       time Flower rounds under Ringsum and under SecAgg+
  firmware [--json]    build every board's image; report memory and instruction counts
  firmware --bless     the same, and make these counts the baseline of the tests
  count                only the scheme's instruction counts, for tuning
  samples I N FILE     write share I of N of the training digits, for a board's flash
  bench [--json]       run the host benchmarks beside the peers
  notices PACKAGE      print the licences of the crates that a package links
  package [OPTION...]  make the crates that users need, each with those notices";

fn main() -> ExitCode {
    xtask::main(task)
}

fn task(args: &[&str]) -> Result<()> {
    match *args {
        ["test"] => check::all(),
        ["compat", ..] => compat::task(&args[1..]),
        ["deny", ..] => deny::task(&args[1..]),
        ["cluster", ..] => cluster::Services::set_up()?.test(&args[1..]),
        ["python", ..] => python::task(&args[1..]),
        ["mqtt", ..] => mqtt::task(&args[1..]),
        ["count"] => {
            setup::qemu()?;
            counts::print(&counts::of_scheme(&Toolchain::set_up()?.build(Image::COUNTER)?)?);
            Ok(())
        }
        ["demo"] | ["firmware"] | ["firmware", "--json" | "--bless"] => {
            setup::qemu()?;
            Toolchain::set_up()?;
            rig(args)
        }
        ["bench", ..] => bench::task(&args[1..]),
        ["samples", _, _, _] => rig(args),
        ["notices", package] => Ok(io::stdout().write_all(notices::of(package)?.as_bytes())?),
        ["package", ..] => package::task(&args[1..]),
        [] | ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("no such task: `{}`\n\n{USAGE}", args.join(" ")),
    }
}

/// Hands a task to the rig. It is a program apart because it links the whole product.
fn rig(args: &[&str]) -> Result<()> {
    build_programs()?;
    run(Command::new(target_dir().join("debug/rig")).args(args))
}

/// Builds `ringsum`, and the programs that test it.
fn build_programs() -> Result<()> {
    let programs = ["--bin=ringsum", "--bin=rig", "--bin=cheater"];
    run(cargo().args(["build", "--locked", "--workspace"]).args(programs))
}
