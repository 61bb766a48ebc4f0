//! The tasks that need the product itself. `cargo xtask` checks their arguments and runs this.

mod demo;

use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use rig::memory::BOARDS;
use rig::report::{self, M0, M4};
use serde_json::{Value, json};
use xtask::counts;

/// The size of the boards' region for samples.
const SAMPLES_BYTES: usize = 28 * 1024;

fn main() -> ExitCode {
    xtask::main(|args| match *args {
        ["demo"] => demo::run(),
        ["firmware"] => firmware(None),
        ["firmware", option] => firmware(Some(option)),
        ["samples", index, shares, file] => samples(index, shares, file),
        ["relay"] => rig::network::relay(),
        _ => bail!("run this through `cargo xtask`"),
    })
}

fn firmware(option: Option<&str>) -> Result<()> {
    let mut boards = Vec::new();
    for board in BOARDS {
        boards.push((board.measure()?, board));
    }
    let mut counts = counts::Machines::new();
    for core in [M4, M0] {
        counts.insert(core.machine.into(), core.measure()?);
    }

    if option == Some("--json") {
        let mut all: Value =
            counts.iter().map(|(machine, counts)| (machine, report::to_json(counts))).collect();
        for (memory, board) in &boards {
            let fields = [
                ("flash_bytes", Some(memory.flash)),
                ("statics_bytes", Some(memory.statics)),
                ("stack_bytes", memory.stack),
                ("ram_bytes", memory.ram()),
            ];
            for (field, bytes) in fields.into_iter().filter(|(_, bytes)| bytes.is_some()) {
                all[board.image.name][field] = json!(bytes);
            }
        }
        println!("{all:#}");
    } else {
        println!("\n{:<18} {:>8} {:>8} {:>8} {:>8}", "bytes", "flash", "statics", "stack", "RAM");
        for (memory, board) in &boards {
            let (name, flash, statics) = (board.image.name, memory.flash, memory.statics);
            let [stack, ram] = [memory.stack, memory.ram()]
                .map(|bytes| bytes.map_or("not run".into(), |bytes| bytes.to_string()));
            println!("{name:<18} {flash:>8} {statics:>8} {stack:>8} {ram:>8}");
        }
        for (machine, counts) in counts.iter().rev() {
            println!("\nOn {machine}:");
            counts::print(counts);
        }
    }
    if option == Some("--bless") {
        std::fs::write(counts::baseline_path(), format!("{:#}\n", json!(counts)))?;
    }
    boards.iter().try_for_each(|(memory, board)| board.hold(memory))?;
    [M4, M0].iter().try_for_each(|core| core.hold(&counts[core.machine]))
}

fn samples(index: &str, shares: &str, file: &str) -> Result<()> {
    let (index, shares) = match (index.parse(), shares.parse()) {
        (Ok(index), Ok(shares)) if index < shares => (index, shares),
        _ => bail!("in `samples I N FILE`, I counts from 0 and is less than N"),
    };
    let share = rig::training::share(index, shares);
    ensure!(share.len() <= SAMPLES_BYTES, "that share does not fit a board; make 4 or more");
    std::fs::write(file, share).with_context(|| format!("cannot write {file}"))
}
