//! `cargo xtask bench`: builds the programs in `benches/`, and runs them one after another.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, bail};
use xtask::{cargo, output, root, run, setup, target_dir};

const USAGE: &str = "\
Usage: cargo xtask bench [--json] [--flower] [--scale] [--write-docs] [--values N]
       cargo xtask bench trustee | privacy | fleet OPTION...

  --json          print one JSON object in place of the tables
  --flower        time Flower's SecAgg+ too, installing it from PyPI into the target directory
  --scale         add rounds of 1,000 and 10,000 clients
  --write-docs    run all of that, and rewrite the tables and the chart of docs/performance.md
  --values N      the values in each of Ringsum's updates (16384000)

  trustee         time a trustee, for each device
  privacy         train the digits classifier under noise, and redraw docs/privacy.svg
  fleet           run one whole round of any size; --help lists its options";

const FLOWER: &str = "flwr==1.42.0";

pub fn task(args: &[&str]) -> Result<()> {
    if let [which @ ("trustee" | "privacy")] = *args {
        return of_trustees(which);
    }
    if let ["fleet", options @ ..] = args {
        build("benches", "")?;
        return run(fleet().args(options));
    }
    let mut host = Command::new(directory("benches").join("release/host"));
    let (mut args, mut flower, mut scale, mut values) = (args.iter(), false, false, "16384000");
    while let Some(arg) = args.next() {
        match *arg {
            "--json" => _ = host.arg(arg),
            "--flower" => flower = true,
            "--scale" => scale = true,
            "--write-docs" => {
                (flower, scale) = (true, true);
                host.arg("--docs").arg(root().join("docs"));
            }
            "--values" => values = args.next().context(USAGE)?,
            "--help" | "-h" => {
                println!("{USAGE}");
                return Ok(());
            }
            _ => bail!("no such option: `{arg}`\n\n{USAGE}"),
        }
    }

    // Ringsum gets a default release build. Only the peers are built for this very processor.
    build("benches", "")?;
    build("peers", "-C target-cpu=native")?;
    let python = flower.then(install_flower).transpose()?;

    eprintln!("bench: peers");
    let mut peers = output(&mut Command::new(directory("peers").join("release/ringsum-peers")))?;
    if let Some(python) = python {
        peers += &output(Command::new(python).arg(root().join("benches/flower.py")))?;
    }
    host.args(peers.lines().flat_map(|row| ["--peer", row])).args(["--values", values]);

    for round in rounds(values, scale) {
        eprintln!("bench: a whole round with {round}");
        host.arg("--round").arg(output(fleet().args(round.split(' ')))?);
    }
    run(&mut host)
}

fn fleet() -> Command {
    let mut fleet = Command::new(directory("benches").join("release/fleet"));
    // The temporary directory may be in memory, and the disk is to be counted.
    fleet.env("TMPDIR", target_dir());
    fleet
}

fn of_trustees(which: &str) -> Result<()> {
    build("trustee-benches", "")?;
    let mut program =
        Command::new(directory("trustee-benches").join("release/ringsum-trustee-benches"));
    match which {
        "trustee" => run(program.arg("cost")),
        _ => run(program.arg("privacy").arg(root().join("docs/privacy.svg"))),
    }
}

/// The options of each whole round. Only Linux can confine one to some of the cores.
fn rounds(values: &str, scale: bool) -> Vec<String> {
    let paper = format!("--preset paper-1 --clients 32 --values {values}");
    let mut rounds = match std::thread::available_parallelism().map_or(1, usize::from) {
        2.. if cfg!(target_os = "linux") => {
            [1, 2].map(|cores| format!("{paper} --cores {cores}")).into()
        }
        _ => vec![paper],
    };
    if scale {
        rounds.extend([1000, 10_000].map(|n| format!("--clients {n} --values 10000 --silent 25")));
    }
    rounds
}

fn directory(name: &str) -> PathBuf {
    target_dir().join(name)
}

fn build(name: &str, flags: &str) -> Result<()> {
    run(cargo()
        .args(["build", "--release", "--locked", "--package", &format!("ringsum-{name}")])
        .current_dir(root().join("benches"))
        .env("CARGO_TARGET_DIR", directory(name))
        .env("RUSTFLAGS", flags))
}

/// Returns a Python that has Flower.
fn install_flower() -> Result<PathBuf> {
    let environment = directory("flower");
    let python = environment.join("bin/python");
    eprintln!("set-up: making sure of {FLOWER} in {}", environment.display());
    setup::venv(&environment, &[])?;
    output(Command::new(&python).args(["-m", "pip", "install", "--quiet", FLOWER]))?;
    Ok(python)
}
