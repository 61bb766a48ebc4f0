//! Instruction counts on QEMU's Cortex-M4 and Cortex-M0, and the baseline that they are held to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::cortex_m::Image;
use crate::{output, root, setup};

/// Under this option an instruction takes 256 ns of the machine's time, which is more than four
/// ticks of either timer. So the firmware's stopwatch is exact.
pub const ICOUNT: [&str; 2] = ["-icount", "shift=8"];

/// How far a count may grow past the baseline.
const SLACK: f64 = 1.05;

/// Counts by what was counted and the parameter set, such as `encrypt` and `paper-1`.
pub type Counts = BTreeMap<String, BTreeMap<String, f64>>;

/// Counts by the QEMU machine that they were taken on.
pub type Machines = BTreeMap<String, Counts>;

/// Runs the Cortex-M4's counter.
pub fn of_scheme(elf: &Path) -> Result<Counts> {
    of_counter(Image::COUNTER, elf)
}

/// Runs a counter from its ELF file. It fails if a kernel is wrong, or a count depends on a secret.
pub fn of_counter(counter: Image, elf: &Path) -> Result<Counts> {
    let mut qemu = setup::command(setup::QEMU);
    qemu.args(["-machine", counter.machine.context("QEMU has no such board")?]);
    qemu.args(["-nodefaults", "-display", "none", "-semihosting", "-no-reboot"]);
    let counts = parse(&output(qemu.args(ICOUNT).arg("-kernel").arg(elf))?)?;
    // A fault resets the machine, which ends QEMU as if all were well.
    ensure!(counts.contains_key("end"), "{} stopped half way", counter.name);
    Ok(counts.into_iter().filter(|(name, _)| name != "end").collect())
}

/// Each line is a name, a set, a divisor, and a count for each choice of secrets.
fn parse(lines: &str) -> Result<Counts> {
    let mut counts = Counts::new();
    for line in lines.lines() {
        let words: Vec<_> = line.split(' ').collect();
        let [name, set, divisor, count, others @ ..] = &words[..] else {
            anyhow::bail!("the counter printed {line:?}");
        };
        ensure!(others.iter().all(|other| other == count), "a count depends on a secret: {line}");
        let each = count.parse::<f64>()? / divisor.parse::<f64>()?;
        counts
            .entry((*name).into())
            .or_default()
            .insert((*set).into(), (each * 10.0).round() / 10.0);
    }
    Ok(counts)
}

/// Prints a line for each count.
pub fn print(counts: &Counts) {
    for (name, sets) in counts {
        for (set, count) in sets {
            println!("{:<40} {set:<10} {count:>12}", name.replace('_', " "));
        }
    }
}

/// The file that holds the baseline.
pub fn baseline_path() -> PathBuf {
    root().join("firmware-example/instruments/baseline.json")
}

/// Fails if any of a machine's counts is more than 5% over the baseline.
pub fn hold(machine: &str, counts: &Counts) -> Result<()> {
    let mut baseline: Machines = serde_json::from_slice(&std::fs::read(baseline_path())?)?;
    compare(counts, &baseline.remove(machine).unwrap_or_default()).with_context(|| {
        format!("on {machine}; if that is meant, run `cargo xtask firmware --bless`")
    })
}

fn compare(counts: &Counts, baseline: &Counts) -> Result<()> {
    for (name, sets) in counts {
        for (set, count) in sets {
            let before = baseline.get(name).and_then(|sets| sets.get(set));
            let before = before.with_context(|| format!("{name} of {set} has no baseline"))?;
            ensure!(*count <= before * SLACK, "{name} of {set} grew from {before} to {count}");
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_single_instruction_of_difference_is_caught() {
        assert_eq!(parse("encrypt planned 10 995 995").unwrap()["encrypt"]["planned"], 99.5);
        assert!(parse("encrypt planned 10 995 995 996").is_err());
    }

    #[test]
    fn growth_past_five_percent_or_without_a_baseline_is_caught() {
        let counts = |line| parse(line).unwrap();
        let baseline = counts("encrypt planned 1 100");
        assert!(compare(&counts("encrypt planned 1 105"), &baseline).is_ok());
        assert!(compare(&counts("encrypt planned 1 106"), &baseline).is_err());
        assert!(compare(&counts("encrypt paper-1 1 1"), &baseline).is_err());
    }
}
